"""The IMS half of the phone, for the life of one PDN connection."""

from collections.abc import Sequence

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint
from epdg_client.ims.agent import Agent
from epdg_client.ims.call import EmergencyCall
from epdg_client.ims.identity import ImsIdentity
from epdg_client.ims.invite import Wish
from epdg_client.ims.location import place_of
from epdg_client.ims.media.session import Content
from epdg_client.ims.options import ImsOptions
from epdg_client.ims.registration import Registration
from epdg_client.ims.result import CallResult
from epdg_client.ims.session import capabilities, extensions, unsupported
from epdg_client.ims.sip.transactions import ServerTransaction
from epdg_client.inner.stack import IpStack

# This phone takes no calls, not even a callback. A P-CSCF may use OPTIONS to see that it lives.
_OUT_OF_DIALOG = {"OPTIONS": 200, "INVITE": 480, "BYE": 481, "PRACK": 481, "UPDATE": 481}


class ImsClient:
    """Makes one call at a time, and keeps the registration for the next.

    A phone with no `identity` has no credentials. `options.whereabouts.pcscf` outranks `pcscfs`.
    """

    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        options: ImsOptions,
        *,
        identity: ImsIdentity | None,
        pcscfs: Sequence[Endpoint],
    ) -> None:
        self._agent = Agent(ctx, stack, options, self._on_request)
        self._agent.set_pcscfs(pcscfs)
        self._identity = None if options.manner.anonymous else identity
        self._registration: Registration | None = None
        self._call: EmergencyCall | None = None
        self._closed = False

    @property
    def in_call(self) -> bool:
        return self._call is not None

    @property
    def local_addresses(self) -> set[str]:
        return self._agent.local_addresses

    async def call(
        self, urn: str, *, duration: float, content: Content, decided_at: float
    ) -> CallResult:
        """Call, and hang up `duration` seconds after the answer. Do not cancel it: `hang_up`."""
        if self._closed:
            gone = EpdgError("not-attached", "The tunnel is gone.", "Attach again.")
            return CallResult(urn, gone)
        if self._call is not None:
            busy = EpdgError("call-in-progress", "A call is in progress.", "Hang up first.")
            return CallResult(urn, busy)
        held = self._registration
        if held is not None and not (held.valid or held.outcome == "pending"):
            held.close()
            held = self._registration = None
        register, options = self._register if self._identity else None, self._agent.options
        wish = Wish(urn, place_of(options.whereabouts), content, options.manner.preconditions)
        self._call = EmergencyCall(self._agent, register, held, wish, decided_at)
        result = await self._call.run(duration)
        self._call = None
        return result

    def hang_up(self) -> None:
        """End the call, answered or not. Does nothing if there is none."""
        if self._call is not None:
            self._call.hang_up()

    def set_pcscfs(self, pcscfs: Sequence[Endpoint]) -> None:
        """Take a new list. A call that is up stays with its P-CSCF."""
        self._agent.set_pcscfs(pcscfs)
        if self._registration is not None:
            self._registration.pcscfs_changed()

    def set_access(self, *, is_3gpp: bool) -> None:
        if self._agent.on_3gpp != is_3gpp:
            self._agent.on_3gpp = is_3gpp
            if self._registration is not None:
                self._registration.access_changed()

    def close(self, error: EpdgError | None = None) -> None:
        """The tunnel is gone, or about to go. A call ends with `error`."""
        self._closed = True
        self._agent.endpoint.close()
        if self._call is not None:
            self._call.abort(error)
        if self._registration is not None:
            self._registration.close()

    def _register(self, pcscf: Endpoint, deadline: float | None) -> Registration:
        assert self._identity is not None
        if self._registration is not None:
            self._registration.close()  # There is only ever one (TS 24.229 5.1.6.2).
        self._registration = Registration(self._agent, self._identity, pcscf, deadline)
        return self._registration

    def _on_request(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        if self._call and self._call.invites and self._call.invites[-1].take_request(transaction):
            return
        tags = extensions(preconditions=self._agent.options.manner.preconditions)
        if request.tag("To"):
            self._agent.ctx.drop("sip-stray", f"a {request.method[:20]} is in no dialog of ours")
            transaction.respond(481)
        elif request.method in _OUT_OF_DIALOG and (lacking := unsupported(request, tags)):
            transaction.respond(420, lacking)
        else:
            transaction.respond(_OUT_OF_DIALOG.get(request.method, 405), capabilities(tags))

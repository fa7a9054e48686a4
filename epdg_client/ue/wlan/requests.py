"""What an ePDG may ask of a phone that is attached, beyond keeping the SAs up."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.ike.exchanges.configuration import pcscf_types, read_servers
from epdg_client.ike.exchanges.identity import asks_device_identity, device_identity
from epdg_client.ike.exchanges.outcomes import Redirect, unoffered_redirect
from epdg_client.ike.session import Session
from epdg_client.ike.wire.constants import ConfigType, NotifyType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Config, Notify, Payload
from epdg_client.ike.wire.redirect import decode_gateway
from epdg_client.ue.handset import Handset
from epdg_client.ue.wlan.attach import MAX_REDIRECTS, redirect_error

MIN_AUTH_LIFETIME = 5.0
_AUTH_MARGIN = 30.0  # At most this early, and at most a tenth, we authenticate again.
# More new attaches than MAX_REDIRECTS within this many seconds is a loop (RFC 5685 7).
LOOP_PERIOD = 300.0


class Loss(NamedTuple):
    """Why the tunnel must be replaced."""

    cause: EpdgError
    ordered: bool = False  # The ePDG asked for it, so --no-reattach has no say.
    handover: bool = True  # The network still holds the addresses.
    redirect: Redirect | None = None


class EpdgRequests:
    """Serves each tunnel of an access in turn, and so sees when they form a loop."""

    def __init__(
        self,
        handset: Handset,
        on_loss: Callable[[Loss], object],
        on_pcscf: Callable[[Sequence[str]], object],
    ) -> None:
        self._handset = handset
        self._ctx = handset.ctx
        self._on_loss = on_loss
        self._on_pcscf = on_pcscf
        self._auth_timer = Timer()
        self._ordered: list[float] = []  # When the ePDG made us attach again.

    def serve(self, session: Session, auth_lifetime: Notify | None) -> None:
        session.on_informational = lambda request: self._answer(session, request)
        self._plan_authentication(session, auth_lifetime)

    def stop(self) -> None:
        self._auth_timer.cancel()

    def is_looping(self) -> bool:
        """Count one more new attach, and tell whether it is one too many."""
        now = self._ctx.now
        self._ordered = [*(at for at in self._ordered if at > now - LOOP_PERIOD), now]
        del self._ordered[: -MAX_REDIRECTS - 1]
        return len(self._ordered) > MAX_REDIRECTS

    def _answer(self, session: Session, request: Message) -> list[Payload]:
        payloads: list[Payload] = []
        if asks_device_identity(request):
            payloads.append(device_identity(self._handset.settings.identity.imei))
        self._plan_authentication(session, request.notify(NotifyType.AUTH_LIFETIME))
        config = request.find(Config)
        if config and config.type == ConfigType.CFG_REQUEST:
            payloads.append(self._restore_pcscf(config))
        if notify := request.notify(NotifyType.REDIRECT):
            try:
                redirect = Redirect(decode_gateway(notify.data)[0], authenticated=True)
            except MalformedError as error:
                self._ctx.drop("ike-malformed", error)
            else:  # After our acknowledgement has left (RFC 5685 5).
                self._ctx.call_later(0.0, lambda: self._follow(session, redirect))
        return payloads

    def _restore_pcscf(self, request: Config) -> Config:
        """TS 24.302 7.2.3.2."""
        types = pcscf_types(self._handset.settings.ike_manner.pcscf_attributes)
        if pcscf := read_servers(request, *types):
            self._on_pcscf(pcscf)
        echoed = dict.fromkeys(kind for kind, _ in request.attributes if kind in types)
        return Config(ConfigType.CFG_REPLY, tuple((kind, b"") for kind in echoed))

    def _plan_authentication(self, session: Session, notify: Notify | None) -> None:
        """Authenticating again takes a new IKE SA (RFC 4478 2)."""

        def due() -> None:
            if not (session.closed or session.deleting):
                cause = EpdgError("auth-expired", "The ePDG's AUTH_LIFETIME is running out.")
                self._on_loss(Loss(cause, ordered=True))

        if notify and len(notify.data) == 4:
            lifetime = int.from_bytes(notify.data)
            delay = lifetime - min(lifetime / 10, _AUTH_MARGIN)
            self._auth_timer.cancel()
            self._auth_timer = self._ctx.call_later(max(delay, MIN_AUTH_LIFETIME), due)

    def _follow(self, session: Session, redirect: Redirect) -> None:
        if session.closed or session.deleting:
            return
        if fault := unoffered_redirect(session.sa.manner):
            self._ctx.note(f"The ePDG's request is not followed: {fault}.", warning=True)
        elif self.is_looping():
            self._ctx.note(redirect_error(redirect, MAX_REDIRECTS).message, warning=True)
        else:
            cause = EpdgError("redirected", f"The ePDG redirected the phone to {redirect.gateway}.")
            self._on_loss(Loss(cause, ordered=True, redirect=redirect))

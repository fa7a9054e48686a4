"""Calls on the emergency connection, and the detach that follows them."""

from collections.abc import Callable

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import Endpoint
from epdg_client.ims.client import ImsClient
from epdg_client.ims.identity import ImsIdentity, ims_identity
from epdg_client.ims.media.session import Content
from epdg_client.ims.numbers import service_urn
from epdg_client.ims.options import ImsOptions
from epdg_client.ims.result import CallResult
from epdg_client.inner.stack import IpStack
from epdg_client.ue.access import Access
from epdg_client.ue.commands import Call
from epdg_client.ue.handset import Handset

INACTIVITY = 10.0  # Seconds for which a phone in limited service stays attached for a redial.
SIP_PORT = 5060


class Calling:
    """One IMS client, which is kept so that a redial finds the registration."""

    def __init__(
        self, handset: Handset, stack: IpStack, access: Access, detach: Callable[[], None]
    ) -> None:
        self._detach = detach
        self._handset = handset
        self._stack = stack
        self._access = access
        self._ims: ImsClient | None = None
        self._addresses = stack.addresses
        self._settings = handset.settings
        self._inactivity = Timer()
        self._closed = False

    @property
    def lingering(self) -> bool:
        return self._inactivity.running

    @property
    def in_call(self) -> bool:
        return self._ims is not None and self._ims.in_call

    async def call(self, call: Call, decided_at: float, *, limited: bool) -> CallResult:
        handset, settings, card = self._handset, self._handset.settings, self._handset.card
        self._access.check_guard()
        urn = service_urn(
            call.dialled,
            has_sim=card is not None,
            card_numbers=card.emergency_numbers if card else (),
            network_numbers=handset.local_numbers,
        )
        ims = self._client()
        self._inactivity.cancel()

        duration = settings.call.duration if call.duration is None else call.duration
        dtmf = settings.call.dtmf if call.dtmf is None else call.dtmf
        text = settings.call.text if call.text is None else call.text
        content = Content(call.audio, dtmf or "", text, settings.call.keep_audio)
        result = await ims.call(urn, duration=duration, content=content, decided_at=decided_at)
        handset.report.call = result

        linger = (
            (INACTIVITY if limited else 0.0)
            if settings.call.linger is None
            else settings.call.linger
        )
        if not self._closed:
            if linger:
                handset.ctx.note(f"staying attached for {linger:g} s, in case of a redial")
            self._inactivity = handset.ctx.call_later(linger, self._leave)
        return result

    def _leave(self) -> None:
        self._handset.on_inactivity(self._stack)
        self._detach()

    def hang_up(self) -> None:
        if self._ims:
            self._ims.hang_up()

    def follow(self, access: Access) -> None:
        """The access is another, or its ePDG, addresses or P-CSCFs are."""
        handed_over, self._access = access.is_3gpp != self._access.is_3gpp, access
        if handed_over and self._ims:  # It can do without a family that it has not used.
            self._addresses = list(self._ims.local_addresses)
        try:
            access.check_guard()
        except InputError as error:
            self._drop_client(error)
        if not set(self._addresses) <= set(self._stack.addresses):
            what = "The handover did not keep the" if handed_over else "The new tunnel has other"
            message = f"{what} inner addresses, so the call cannot go on."
            self._drop_client(EpdgError("address-changed", message, "Call again."))
        elif self._ims:
            self._ims.set_pcscfs(self._pcscfs())
            self._ims.set_access(is_3gpp=access.is_3gpp)

    def close(self, error: EpdgError) -> None:
        self._closed = True
        self._inactivity.cancel()
        self._drop_client(error)

    def _client(self) -> ImsClient:
        handset, settings = self._handset, self._handset.settings
        if not self._pcscfs() and self._access.is_3gpp:
            raise no_pcscf_on_3gpp()
        if not self._pcscfs():
            raise EpdgError(
                "no-pcscf",
                "The tunnel is up, but the ePDG named no P-CSCF to call through.",
                "Try --ip 6, other --pcscf-attributes such as 16384,16386, or give --pcscf.",
            )
        if self._ims is None or settings != self._settings:
            self._drop_client(EpdgError("not-attached", "The settings have changed."))
            self._settings, self._addresses = settings, self._stack.addresses
            self._ims = ImsClient(
                handset.ctx,
                self._stack,
                ImsOptions(settings.identity.imei, settings.whereabouts, settings.ims_manner),
                identity=self._identity(),
                pcscfs=self._pcscfs(),
            )
            self._ims.set_access(is_3gpp=self._access.is_3gpp)
        return self._ims

    def _identity(self) -> ImsIdentity | None:
        card, home, given = self._handset.card, self._handset.home, self._handset.settings.identity
        if card is None or home is None:
            return None
        return ims_identity(card.imsi, home, given.ims_domain, given.impi, given.impu, card.isim)

    def _drop_client(self, error: EpdgError) -> None:
        ims, self._ims = self._ims, None
        if ims:
            ims.close(error)

    def _pcscfs(self) -> list[Endpoint]:
        given = [Endpoint(ip, SIP_PORT) for ip in self._access.pcscf]
        return list(self._handset.settings.whereabouts.pcscf) or given


def no_pcscf_on_3gpp() -> InputError:
    return InputError(
        "no-pcscf", "A 3GPP interface names no P-CSCF to call through.", "Give --pcscf."
    )

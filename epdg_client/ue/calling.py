"""Calls on the emergency connection, and the detach that follows them."""

from __future__ import annotations

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import Endpoint
from epdg_client.ims.client import ImsClient
from epdg_client.ims.numbers import service_urn
from epdg_client.ims.result import CallResult
from epdg_client.ue.commands import Call
from epdg_client.ue.connection import Connection
from epdg_client.ue.guard import check_guard
from epdg_client.ue.handset import Handset
from epdg_client.ue.outputs import Reply

INACTIVITY = 10.0  # Seconds for which a phone in limited service stays attached for a redial.
SIP_PORT = 5060


class Calling:
    """One IMS client, which is kept so that a redial finds the registration."""

    def __init__(self, handset: Handset, connection: Connection) -> None:
        self._handset = handset
        self._connection = connection
        self._ims: ImsClient | None = None
        self._addresses = connection.stack.addresses
        self._settings = handset.settings
        self._inactivity = Timer()
        connection.on_changed = self._on_changed

    @property
    def lingering(self) -> bool:
        return self._inactivity.running

    def call(self, call: Call, decided_at: float, reply: Reply, *, limited: bool) -> None:
        handset, settings, card = self._handset, self._handset.settings, self._handset.card
        if self._ims and self._ims.in_call:
            raise EpdgError("call-in-progress", "The phone is in a call.", "Let it end first.")
        self._guard()
        urn = service_urn(
            call.dialled,
            has_sim=card is not None,
            card_numbers=card.emergency_numbers if card else (),
            network_numbers=handset.local_numbers,
        )
        if not self._pcscfs():
            raise EpdgError(
                "no-pcscf",
                "The tunnel is up, but the ePDG named no P-CSCF to call through.",
                "Try --ip 6, other --pcscf-attributes such as 16384,16386, or give --pcscf.",
            )
        if self._ims is None or settings != self._settings:
            self.close(EpdgError("not-attached", "The settings have changed."))
            self._settings, self._addresses = settings, self._connection.stack.addresses
            self._ims = ImsClient(
                handset.ctx,
                self._connection.stack,
                settings,
                imsi=card.imsi if card else None,
                home=handset.home,
                pcscfs=self._pcscfs(),
            )
        self._inactivity.cancel()
        linger = (INACTIVITY if limited else 0.0) if settings.linger is None else settings.linger

        def ended(result: CallResult) -> None:
            handset.report.call = result
            if not self._connection.closed:
                if linger:
                    handset.ctx.note(f"staying attached for {linger:g} s, in case of a redial")
                self._inactivity = handset.ctx.call_later(linger, self._connection.delete)
            reply(result)

        duration = settings.duration if call.duration is None else call.duration
        self._ims.call(
            urn, duration=duration, audio=call.audio, decided_at=decided_at, on_done=ended
        )

    @property
    def in_call(self) -> bool:
        return self._ims is not None and self._ims.in_call

    def hang_up(self) -> None:
        if self._ims:
            self._ims.hang_up()

    def close(self, error: EpdgError) -> None:
        ims, self._ims = self._ims, None
        if ims:
            ims.close(error)
        if self._connection.closed:
            self._inactivity.cancel()

    def _guard(self) -> None:
        handset, attempt = self._handset, self._connection.attempt
        plmns, waived = (attempt.candidate.plmn, handset.home), handset.settings.allow_live_call
        address = self._connection.epdg
        if doubt := check_guard("call", address, attempt.resolved, plmns, waived=waived):
            handset.ctx.note(doubt, warning=True)

    def _pcscfs(self) -> list[Endpoint]:
        given = [Endpoint(ip, SIP_PORT) for ip in self._connection.pcscf]
        return list(self._handset.settings.pcscf) or given

    def _on_changed(self) -> None:
        try:
            self._guard()  # A redirect or a new attach may lead to another ePDG.
        except InputError as error:
            self.close(error)
        if not set(self._addresses) <= set(self._connection.stack.addresses):
            message = "The new tunnel has other inner addresses, so the call cannot go on."
            self.close(EpdgError("address-changed", message, "Call again."))
        elif self._ims:
            self._ims.set_pcscfs(self._pcscfs())

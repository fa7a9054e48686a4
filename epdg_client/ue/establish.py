"""Which ePDG a new connection goes to, given those that exist (TS 24.302 7.2.5)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.ike.exchanges.configuration import Wanted
from epdg_client.ue.attach import Attached, AttachProcedure, Goal
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.commands import Attach
from epdg_client.ue.connection import Connection
from epdg_client.ue.handset import Handset


class Establishment:
    """Raises EpdgError at once if the rules forbid the connection."""

    def __init__(
        self, handset: Handset, command: Attach, on_done: Callable[[Connection | EpdgError], object]
    ) -> None:
        _check_allowed(handset, command.apn)
        self._handset = handset
        self._goal = Goal(command.apn, _wanted(handset, command), command.allow_live)
        self._on_done = on_done
        self._started = handset.ctx.now
        self._deadline = self._started + handset.settings.timeout
        self._procedure: AttachProcedure | None = None

    def start(self) -> None:
        handset = self._handset
        handset.report.timings_ms = {}
        if handset.settings.insecure:
            handset.ctx.note("--insecure: the ePDG's identity is not verified.", warning=True)
        existing = next(iter(handset.connections), None)
        if existing is None:
            self._select()
        elif self._goal.apn is not None:  # One ePDG serves all PDN connections (7.2.1.3).
            self._run(self._finish, first=existing.again())
        elif reason := self._why_not_reuse(existing):
            self._disconnect_and_select(reason)
        else:
            self._reuse(existing.again())

    def cancel(self) -> None:
        if self._procedure:
            self._procedure.cancel()

    def _why_not_reuse(self, existing: Connection) -> str | None:
        plmn = existing.attempt.candidate.plmn
        if not existing.emergency_support:
            return "the connected ePDG did not send EMERGENCY_SUPPORT"
        if plmn is None or not self._handset.is_here(plmn.mcc):
            return "the connected ePDG is not in the country that the phone is in"
        return None

    def _reuse(self, attempt: Attempt) -> None:
        def done(result: Attached | EpdgError) -> None:
            if isinstance(result, Attached) or self._handset.ctx.now >= self._deadline:
                self._finish(result)
            else:
                self._disconnect_and_select("the connected ePDG gave no emergency tunnel", attempt)

        self._handset.ctx.note("reusing the connected ePDG: it supports emergencies, and is local")
        self._run(done, first=attempt)

    def _disconnect_and_select(self, reason: str, *avoid: Attempt) -> None:
        self._handset.ctx.note(f"{reason}: disconnecting, and selecting again")
        for connection in list(self._handset.connections):
            connection.delete(wait=False)  # The reply need not be awaited (TS 23.402 7.2.5).
        self._select(avoid)

    def _select(self, avoid: Sequence[Attempt] = ()) -> None:
        self._run(lambda result: self._finish(result, reused=False), avoid=avoid)

    def _run(
        self,
        on_done: Callable[[Attached | EpdgError], object],
        *,
        first: Attempt | None = None,
        avoid: Sequence[Attempt] = (),
    ) -> None:
        handset = self._handset
        self._procedure = AttachProcedure(
            handset,
            self._goal,
            first=[first] if first else [],
            search=None if first else handset.search(emergency=self._goal.apn is None),
            avoid=avoid,
            deadline=self._deadline,
            on_done=on_done,
        )
        self._procedure.start()

    def _finish(self, result: Attached | EpdgError, *, reused: bool = True) -> None:
        handset, now = self._handset, self._handset.ctx.now
        spans = {"total": now - self._started}
        outcome: Connection | EpdgError
        if isinstance(result, Attached):
            attempt = result.attempt
            spans |= {
                "selection": attempt.started - self._started,
                "attach": now - attempt.started,
                "ike_sa_init": attempt.answered - attempt.started,
                "ike_auth": now - attempt.answered,
            }
            outcome = Connection(handset, self._goal, result, reused=reused)
        else:
            outcome = result
        handset.report.timings_ms = {name: span * 1e3 for name, span in spans.items()}
        handset.remember()
        self._on_done(outcome)


def _check_allowed(handset: Handset, apn: str | None) -> None:
    if apn is not None and handset.card is None:
        message = "A normal attach needs a USIM; by IMEI only an emergency attach is possible."
        raise InputError("usim-needed", message, "Give a USIM, or leave out --apn.")
    for connection in handset.connections:
        if (connection.apn or "").lower() == (apn or "").lower():
            what = "an emergency connection" if apn is None else f"a connection to the APN {apn}"
            raise EpdgError("already-attached", f"The phone already has {what}.", "Detach first.")
        if connection.apn is None and not connection.reused:
            raise EpdgError(
                "attached-for-emergency",
                "The phone is attached for emergency services, so it may start no further tunnel.",
                "Detach first.",
            )


def _wanted(handset: Handset, command: Attach) -> Wanted:
    if command.ip4 or command.ip6:  # Exactly what was held on 3GPP access.
        return Wanted(command.ip4, command.ip6)
    families = handset.memory.only_family.get((command.apn or "").lower(), handset.settings.ip)
    return Wanted(None if families == "6" else "", None if families == "4" else "")

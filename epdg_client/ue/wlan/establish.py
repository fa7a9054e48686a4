"""Which ePDG a new connection goes to, given those that exist (TS 24.302 7.2.5)."""

from collections.abc import Sequence

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.ike.exchanges.configuration import Wanted
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.commands import Attach
from epdg_client.ue.handset import Handset
from epdg_client.ue.wlan.access import WlanAccess
from epdg_client.ue.wlan.attach import Attached, Goal, Race


async def establish(
    handset: Handset, tunnels: Sequence[WlanAccess], command: Attach
) -> tuple[Goal, Attached]:
    _check_allowed(handset, tunnels, command.apn)
    goal = Goal(command.apn, _wanted(handset, command), command.allow_live)
    started, handset.report.timings_ms = handset.ctx.now, {}
    if handset.settings.trust.insecure:
        handset.ctx.note("--insecure: the ePDG's identity is not verified.", warning=True)
    try:
        attached = await _attach(handset, tunnels, goal, started + handset.settings.request.timeout)
    except EpdgError:
        _conclude(handset, goal, started, None)
        handset.remember()
        raise
    _conclude(handset, goal, started, attached.attempt)
    return goal, attached


async def _attach(
    handset: Handset, tunnels: Sequence[WlanAccess], goal: Goal, deadline: float
) -> Attached:
    ctx, tried = handset.ctx, []
    if tunnels:
        attempt = tunnels[0].again()
        if goal.apn is not None:  # One ePDG serves all PDN connections (7.2.1.3).
            return (await Race(handset, goal).run(deadline, attempt))._replace(reused=True)
        if not (reason := _why_not_reuse(handset, tunnels[0])):
            ctx.note("reusing the connected ePDG: it supports emergencies, and is local")
            try:
                return (await Race(handset, goal).run(deadline, attempt))._replace(reused=True)
            except EpdgError:
                if ctx.now >= deadline:
                    raise
            reason, tried = "the connected ePDG gave no emergency tunnel", [attempt]
        ctx.note(f"{reason}: disconnecting, and selecting again")
        for tunnel in list(tunnels):
            tunnel.delete(wait=False)  # The reply need not be awaited (TS 23.402 7.2.5).
    search = handset.search(emergency=goal.apn is None)
    return await Race(handset, goal, search, tried).run(deadline)


def _why_not_reuse(handset: Handset, existing: WlanAccess) -> str | None:
    plmn = existing.attempt.candidate.plmn
    if not existing.emergency_support:
        return "the connected ePDG did not send EMERGENCY_SUPPORT"
    if plmn is None or not handset.is_here(plmn.mcc):
        return "the connected ePDG is not in the country that the phone is in"
    return None


def _conclude(handset: Handset, goal: Goal, started: float, success: Attempt | None) -> None:
    now, attempts = handset.ctx.now, handset.report.attempts
    spans = {"total": now - started}
    if success:
        spans |= {
            "selection": success.started - started,
            "attach": now - success.started,
            "ike_sa_init": success.answered - success.started,
            "ike_auth": now - success.answered,
        }
    handset.report.timings_ms = {name: span * 1e3 for name, span in spans.items()}
    if goal.apn is not None:
        refused = bool(attempts) and attempts[-1].outcome in ("rejected", "barred")
        handset.normal_refused = refused and not success


def _check_allowed(handset: Handset, tunnels: Sequence[WlanAccess], apn: str | None) -> None:
    if apn is not None and handset.card is None:
        message = "A normal attach needs a USIM; by IMEI only an emergency attach is possible."
        raise InputError("usim-needed", message, "Give a USIM, or leave out --apn.")
    for tunnel in tunnels:
        if (tunnel.apn or "").lower() == (apn or "").lower():
            what = "an emergency connection" if apn is None else f"a connection to the APN {apn}"
            raise EpdgError("already-attached", f"The phone already has {what}.", "Detach first.")
        if tunnel.apn is None and not tunnel.reused:
            raise EpdgError(
                "attached-for-emergency",
                "The phone is attached for emergency services, so it may start no further tunnel.",
                "Detach first.",
            )


def _wanted(handset: Handset, command: Attach) -> Wanted:
    if command.ip4 or command.ip6:  # Exactly what was held on 3GPP access.
        return Wanted(command.ip4, command.ip6)
    families = handset.memory.only_family.get(
        (command.apn or "").lower(), handset.settings.request.ip
    )
    return Wanted(None if families == "6" else "", None if families == "4" else "")

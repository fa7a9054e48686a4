"""The errors with which a call or a registration can end."""

from collections.abc import Sequence
from typing import Literal

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint
from epdg_client.base.text import printable
from epdg_client.ims.alternative import Alternative
from epdg_client.ims.result import Mode, RegistrationOutcome
from epdg_client.ims.sip.message import SipMessage
from epdg_client.ims.sip.reasons import explained

_NEEDS_REGISTRATION = (
    "The network may take calls only from registered phones. Give a USIM that it knows; "
    "if registration was tried, the notes say why it failed."
)
_HINTS = {
    380: "The network wants another access or service, and this phone has only Wi-Fi.",
    486: "The emergency centre is busy. Call again.",
    488: "No codec was acceptable. Check --codec; AMR and AMR-WB need their libraries.",
    494: "The network demands the security agreement. Leave --sec-agree on.",
}

# After a setback: give up, try the same P-CSCF, or try the next. `avoid` also puts this one last.
Step = Literal["stop", "again", "next", "avoid"]


class SetbackError(EpdgError):
    """It ends one attempt to register, and never reaches the user."""

    def __init__(self, outcome: RegistrationOutcome, why: str, step: Step = "stop") -> None:
        super().__init__(outcome, why)
        self.outcome, self.step = outcome, step


def no_pcscf(pcscfs: Sequence[Endpoint]) -> EpdgError:
    if pcscfs:
        names = ", ".join(each.ip for each in pcscfs)
        return EpdgError(
            "no-pcscf",
            f"No P-CSCF ({names}) is in an address family that the tunnel has.",
            "Check --ip, or name another with --pcscf.",
        )
    return EpdgError(
        "no-pcscf",
        "The ePDG gave no P-CSCF address, so there is nowhere to send the call.",
        "Name one with --pcscf, or ask with other --pcscf-attributes.",
    )


def cancelled() -> EpdgError:
    return EpdgError(
        "call-cancelled", "The call was hung up before it was answered.", "Call again."
    )


def unanswered(seconds: float) -> EpdgError:
    return EpdgError(
        "call-unanswered",
        f"The call rang for {seconds:g} s and was not answered.",
        "Check that the test PSAP answers.",
    )


def bad_sdp(fault: Exception) -> EpdgError:
    return EpdgError(
        "call-bad-sdp",
        f"The call was answered, but with no usable SDP: {fault}.",
        "Record the call with --record and look at the 200 to the INVITE.",
    )


def dropped(why: str) -> EpdgError:
    hint = "Look for the last SIP messages in the ladder or a recording."
    return EpdgError("call-dropped", f"The call was dropped: {why}.", hint)


def unreachable(why: str) -> EpdgError:
    return EpdgError(
        "pcscf-unreachable",
        f"The INVITE could not be delivered: {why}.",
        "Check the P-CSCF's address and port, or try another --sip-transport.",
    )


def no_response(pcscf: Endpoint, seconds: float, mode: Mode, *, heard: bool) -> EpdgError:
    what, hint = "did not answer the INVITE", "Check that the P-CSCF is up and reachable."
    if heard:
        what, hint = "took the INVITE, but nothing rang", "Check the route to the PSAP."
    elif mode == "anonymous":
        hint += " " + _NEEDS_REGISTRATION
    message = f"The P-CSCF {pcscf} {what} within emerg-request ({seconds:g} s)."
    return EpdgError("call-no-response", message, hint)


def rejected(response: SipMessage, mode: Mode, alternative: Alternative | None) -> EpdgError:
    reason = f' ("{alternative.reason}")' if alternative and alternative.reason else ""
    hint = _HINTS.get(response.status, "The P-CSCF's log should say why.")
    if response.status == 421:
        demanded = printable(", ".join(response.values("Require"))[:100]) or "it names none"
        hint = f"The network demands an extension ({demanded}) that this phone could not supply."
    if response.status == 403 and mode == "anonymous":
        hint = _NEEDS_REGISTRATION
    message = f"The network refused the {mode} call with {explained(response)}{reason}."
    return EpdgError("call-rejected", message, hint)

"""From what was dialled to a service URN (TS 22.101 10.1.1, TS 24.229 R.2.2.6.1A)."""

import re
from collections.abc import Sequence

from epdg_client.base.errors import InputError
from epdg_client.base.identities import EmergencyNumber

SOS = "urn:service:sos"
ALWAYS = ("112", "911")
WITHOUT_SIM = ("000", "08", "110", "118", "119", "999")
MAX_DIALLED = 200

_URN = re.compile(SOS + r"(\.[a-z0-9]([a-z0-9-]*[a-z0-9])?)*")  # RFC 5031 3.


def check_dialled(dialled: str) -> str:
    """Return the bare digits or the URN in lower case. Only the syntax is checked."""
    text = dialled.strip().lower() if len(dialled) <= MAX_DIALLED else ""
    if _URN.fullmatch(text):
        if text.split(".")[1:2] == ["ecall"]:
            raise InputError(
                "not-an-emergency-number",
                "An eCall is not allowed over WLAN (TS 24.229 R.2.2.6.2).",
                f"Dial 112 or {SOS}.",
            )
        return text
    digits = re.sub(r"[\s().-]", "", text.removeprefix("tel:"))
    if not re.fullmatch("[0-9]{1,20}", digits):
        raise InputError(
            "not-an-emergency-number",
            f"{dialled[:60]!r} is neither an emergency number nor an emergency service URN.",
            f"Dial digits, such as 112, or a URN, such as {SOS}.police.",
        )
    return digits


def service_urn(
    dialled: str,
    *,
    has_sim: bool,
    card_numbers: Sequence[EmergencyNumber],
    network_numbers: Sequence[EmergencyNumber],
) -> str:
    """Where the two lists disagree, the network wins: it knows where the phone is."""
    number = check_dialled(dialled)
    if number.startswith(SOS):
        return number
    listed = [*network_numbers, *card_numbers] if has_sim else []
    for entry in listed:
        if entry.number == number:
            return ".".join([SOS, *entry.services[:1]])  # A URN names one service only.
    fixed = ALWAYS if has_sim else ALWAYS + WITHOUT_SIM
    if number in fixed:
        return SOS
    known = ", ".join(dict.fromkeys([*fixed, *(entry.number for entry in listed)]))
    raise InputError(
        "not-an-emergency-number",
        f"{number} is not an emergency number {'with' if has_sim else 'without'} a SIM.",
        f"Dial one of {known}, or a URN such as {SOS}.police.",
    )

"""Why a peer refuses or ends a call: Reason (RFC 3326) and Warning (RFC 3261 20.43)."""

from typing import NamedTuple

from epdg_client.base.text import printable
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import SipMessage

MAX_REASONS = 16
_HUNG_UP = (("sip", 200), ("q.850", 16), ("q.850", 31), ("release_cause", 1))


class Reason(NamedTuple):
    source: str  # `BYE`, or such as `480 to INVITE`.
    header: str
    value: str
    cause: int | None


def reasons(message: SipMessage) -> list[Reason]:
    source = f"{message.status} to {message.method}" if message.status else message.method
    return [
        Reason(source, header, printable(value[:200]), fields.number(cause(value)))
        for header, cause in (
            ("Reason", lambda value: fields.with_parameters(value)[1].get("cause")),
            ("Warning", lambda value: value.split()[0]),
        )
        for value in message.values(header)[: MAX_REASONS // 4]
    ]


def explained(message: SipMessage) -> str:
    """Return the status or the method, and the reasons for it."""
    name = message.status_text if message.status else message.method
    return name + "".join(f" ({each.header}: {each.value})" for each in reasons(message))


def abnormal(bye: SipMessage) -> bool:
    """Tell whether it names a cause other than that somebody hung up."""
    return any(
        (protocol.lower(), fields.number(found["cause"])) not in _HUNG_UP
        for protocol, found in map(fields.with_parameters, bye.values("Reason"))
        if "cause" in found
    )

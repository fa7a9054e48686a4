"""The status table of a stream's QoS preconditions (RFC 3312).

Over WLAN nothing is reserved, so all that depends on us is met from the start.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from epdg_client.base.errors import MalformedError

Row = tuple[str, str]  # A status type, and "send" or "recv", as we see them.

_STRENGTHS = ("none", "optional", "mandatory")
_WAYS = {"none": (), "send": ("send",), "recv": ("recv",), "sendrecv": ("send", "recv")}
_INVERSE = {"local": "remote", "remote": "local", "e2e": "e2e", "send": "recv", "recv": "send"}
_OURS = frozenset({("local", "send"), ("local", "recv"), ("e2e", "send")})
_LINE = re.compile(
    rf"(curr:qos|conf:qos|des:qos +({'|'.join(_STRENGTHS)})) +(local|remote|e2e)"
    rf" +({'|'.join(_WAYS)})"
)
_UNKNOWN = re.compile(r"des:(?!qos )([!-~]+) +mandatory +(?:remote|e2e) +(?:send|recv|sendrecv)")


class UnknownTypeError(MalformedError):
    """The offer is to be refused with 580."""


def check_offer(lines: Iterable[str]) -> None:
    """Refuse a mandatory precondition of an unknown type, unless it is the peer's alone (9)."""
    for line in lines:
        if match := _UNKNOWN.fullmatch(line.lower()):
            raise UnknownTypeError(f"the SDP needs the unknown precondition {match[1][:24]}")


def refusal(error: Exception) -> int:
    """Return the status for an offer that could not be answered (8)."""
    return 580 if isinstance(error, UnknownTypeError) else 488


class Status(NamedTuple):
    """With no rows, the stream has no preconditions."""

    desired: dict[Row, str]
    current: frozenset[Row] = _OURS
    to_confirm: frozenset[Row] = frozenset()  # What the peer wants to hear of.

    @property
    def unmet(self) -> set[Row]:
        return {row for row, each in self.desired.items() if each == "mandatory"} - self.current

    def after(self, lines: Iterable[str]) -> "Status":
        """Take the peer's lines. A strength never falls, and with no lines it has none (5.2)."""
        desired: dict[Row, str] = {}
        current, to_confirm = set(_OURS), set[Row]()
        for match in filter(None, (_LINE.fullmatch(each.lower()) for each in lines)):
            kind = _INVERSE[match[3]]
            for each in ("e2e",) if kind == "e2e" else ("local", "remote"):
                for row in (each, "send"), (each, "recv"):
                    desired.setdefault(row, self.desired.get(row, "none"))
            for row in ((kind, _INVERSE[way]) for way in _WAYS[match[4]]):
                if match[2]:
                    desired[row] = max(desired[row], match[2], key=_STRENGTHS.index)
                else:
                    (current if match[1] == "curr:qos" else to_confirm).add(row)
        return Status(desired, frozenset(current), frozenset(to_confirm))

    def lines(self, *, answering: bool) -> tuple[str, ...]:
        """Write it as 5.1.1 says. An answer asks to be told when the rest is met (6)."""
        current, desired, confirm = [], [], []
        for kind in dict.fromkeys(kind for kind, _ in self.desired):
            current.append(f"curr:qos {kind} {_ways(kind, self.current)}")
            for strength in _STRENGTHS:
                rows = {row for row, each in self.desired.items() if each == strength}
                if (ways := _ways(kind, rows)) != "none":
                    desired.append(f"des:qos {strength} {kind} {ways}")
            if answering and (ways := _ways(kind, self.unmet)) != "none":
                confirm.append(f"conf:qos {kind} {ways}")
        return (*current, *desired, *confirm)


def _ways(kind: str, rows: set[Row] | frozenset[Row]) -> str:
    return "".join(way for way in _WAYS["sendrecv"] if (kind, way) in rows) or "none"


NONE = Status({})
OFFERED = Status(  # TS 24.229 6.1.2.
    {
        (kind, way): strength
        for kind, strength in (("local", "mandatory"), ("remote", "optional"))
        for way in _WAYS["sendrecv"]
    }
)

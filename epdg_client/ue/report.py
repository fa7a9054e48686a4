"""What happened, as the fields of the JSON result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from epdg_client.inner.ping import PingResult
from epdg_client.selection.search import Candidate
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.tunnel import Tunnel

if TYPE_CHECKING:
    from epdg_client.ims.result import CallResult

MAX_ATTEMPTS = 1000  # The latest are kept.


class Report:
    """Every attempt so far; and the latest tunnel, ping and call."""

    def __init__(self) -> None:
        self.attempts: list[Attempt] = []
        self.tunnel: Tunnel | None = None
        self.ping: PingResult | None = None
        self.call: CallResult | None = None
        self.timings_ms: dict[str, float] = {}

    def add(self, attempt: Attempt) -> None:
        self.attempts.append(attempt)
        del self.attempts[:-MAX_ATTEMPTS]

    def as_dict(self, barred_plmns: list[str]) -> dict[str, Any]:
        timings = {"selection": None, "attach": None} | self.timings_ms
        if self.call:
            timings |= self.call.timings_ms
        return {
            "attempts": [attempt.as_dict() for attempt in self.attempts],
            "tunnel": self.tunnel and self.tunnel.as_dict(),
            "barred_plmns": barred_plmns,
            "ping": self.ping and ping_as_dict(self.ping),
            "call": self.call and self.call.as_dict(),
            "timings_ms": {key: value and round(value, 3) for key, value in timings.items()},
        }


def ping_as_dict(ping: PingResult) -> dict[str, Any]:
    rtts = sorted(ping.rtts_ms)
    spread = None
    if rtts:
        median = (rtts[len(rtts) // 2] + rtts[(len(rtts) - 1) // 2]) / 2
        spread = {"min": round(rtts[0], 3), "median": round(median, 3), "max": round(rtts[-1], 3)}
    return {
        "address": ping.address,
        "sent": ping.sent,
        "received": ping.received,
        "rtt_ms": spread,
        "longest_gap_ms": round(ping.longest_gap_ms, 3),
    }


def candidate_as_dict(candidate: Candidate) -> dict[str, Any]:
    return {
        "name": candidate.name,
        "plmn": candidate.plmn and str(candidate.plmn),
        "addresses": list(candidate.addresses),
        "reason": candidate.reason,
        "note": candidate.note or None,
    }

"""When each audio packet of a call came, and what that says about any stretch of the call."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left
from typing import NamedTuple

from epdg_client.ims.media.e_model import estimate_mos

PACKET_TIME = 0.02


class Quality(NamedTuple):
    """Each is None unless it was measured."""

    audio_gap_ms: float | None = None
    round_trip_ms: float | None = None
    mos: float | None = None


class Arrivals:
    """Times are those of the Context."""

    def __init__(self) -> None:
        self.ended = 0.0  # When the talking stopped. Audio that died before shows as a last gap.
        self._times = array("d")
        self._lost = array("l", [0])  # In all, before each packet and after the last.
        self._trips = array("d"), array("d")  # When a round trip ended, and what it took.

    @property
    def last(self) -> float | None:
        return self._times[-1] if self._times else None

    @property
    def missed_at_end(self) -> int:
        """Packets that were due after the last, so that no sequence number shows their loss."""
        return max(int((self.ended - self._times[-1]) / PACKET_TIME) - 1, 0) if self._times else 0

    def begin(self, now: float) -> None:
        """The call is answered. The silence that followed an announcement is no gap in it."""
        if self._times:
            self._times, self._lost = array("d", [now]), self._lost[-1:] * 2

    def add(self, now: float, lost_so_far: int) -> None:
        self._times.append(now)
        self._lost.append(lost_so_far)

    def add_round_trip(self, now: float, seconds: float) -> None:
        self._trips[0].append(now)
        self._trips[1].append(seconds)

    def quality(self, codec: str | None, start: float = 0.0, end: float = math.inf) -> Quality:
        """A gap counts whole for each stretch in which a packet was missed because of it."""
        times, (at, took) = self._times, self._trips
        trips = took[bisect_left(at, start) : bisect_left(at, end)]
        trip_ms = round(sum(trips) / len(trips) * 1e3, 3) if trips else None
        if not times or end <= times[0] or start >= max(self.ended, times[-1]):
            return Quality(round_trip_ms=trip_ms)
        first, last = bisect_left(times, start), bisect_left(times, end)
        gaps = {
            index: (times[index] if index < len(times) else self.ended) - before - PACKET_TIME
            for index in range(max(first, 1), last + 1)
            if (before := times[index - 1]) + PACKET_TIME < end
        }
        lost = max(self._lost[last] - self._lost[first], 0)
        if len(times) in gaps:  # No later packet shows these losses.
            silence = min(end, self.ended) - max(start, times[-1] + PACKET_TIME)
            lost += max(int(silence / PACKET_TIME), 0)
        gap_ms = round(max([0.0, *gaps.values()]) * 1e3, 3)
        if trip_ms is None:
            return Quality(gap_ms)
        loss = lost / (lost + last - first) if last > first else 1.0
        mos = estimate_mos(codec, trip_ms / 2 + PACKET_TIME * 1e3, loss)
        return Quality(gap_ms, trip_ms, mos)

"""When each audio packet of a call came, and what that says about any stretch of the call."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left
from typing import NamedTuple

from epdg_client.ims.media.e_model import estimate_mos

PACKET_TIME = 0.02
MAX_PAUSE = 0.2  # A silent AMR sender has only a comfort noise frame every 160 ms.


class Quality(NamedTuple):
    """Each is None unless it was measured."""

    audio_gap_ms: float | None = None
    round_trip_ms: float | None = None
    mos: float | None = None


class Arrivals:
    """Times are those of the Context."""

    def __init__(self) -> None:
        self.ended = 0.0  # When the talking stopped. Audio that died before shows as a last gap.
        self.heard = False  # Since the answer, if there was one.
        self._answered: float | None = None
        self._holds: list[tuple[float, float]] = []
        self._times = array("d")
        self._lost = array("l", [0])  # In all, before each packet and after the last.
        self._trips = array("d"), array("d")  # When a round trip ended, and what it took.

    @property
    def last(self) -> float | None:
        return self._times[-1] if self._times else None

    @property
    def missed_at_end(self) -> int:
        """Packets that were due after the last, so that no sequence number shows their loss."""
        return self._missed(0.0, math.inf) if self._times else 0

    def begin(self, now: float) -> None:
        """The call is answered. The silence that followed an announcement is no gap in it."""
        self._answered, self.heard = now, False
        if self._times:
            self._times, self._lost = array("d", [now]), self._lost[-1:] * 2

    def hold(self, now: float, *, held: bool) -> None:
        was_held = bool(self._holds) and self._holds[-1][1] == math.inf
        if held and not was_held:
            self._holds.append((now, math.inf))
        elif was_held and not held:
            self._holds[-1] = self._holds[-1][0], now

    def add(self, now: float, lost_so_far: int) -> None:
        self.heard = True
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
        if not times or start >= max(self.ended, times[-1]):
            return Quality(round_trip_ms=trip_ms)
        # No audio is due until our ACK has gone there, and the first packet has come back.
        due = times[0] if self._answered is None else self._answered + (took[0] if took else 0)
        if end <= min(due, times[0]):
            return Quality(round_trip_ms=trip_ms)
        first, last = bisect_left(times, start), bisect_left(times, end)
        gaps = {
            index: (times[index] if index < len(times) else self.ended) - before - PACKET_TIME
            for index in range(max(first, 1), last + 1)
            if (before := times[index - 1]) + PACKET_TIME < end
        }
        if first == 0:
            gaps[0] = times[0] - due - PACKET_TIME
        lost = max(self._lost_by(end) - self._lost_by(start), 0)
        if len(times) in gaps:  # No later packet shows these losses.
            lost += self._missed(start, end)
        gap_ms = round(max([0.0, *gaps.values()]) * 1e3, 3)
        if trip_ms is None or not (expected := lost + last - first):
            return Quality(gap_ms, trip_ms)
        mos = estimate_mos(codec, trip_ms / 2 + PACKET_TIME * 1e3, lost / expected)
        return Quality(gap_ms, trip_ms, mos)

    def _lost_by(self, at: float) -> int:
        """A loss shows only with the next packet, but belongs to the silence before that."""
        times, lost, index = self._times, self._lost, bisect_left(self._times, at)
        if not 0 < index < len(times) or at <= (since := times[index - 1] + PACKET_TIME):
            return lost[index]
        share = (at - since) / (times[index] - since)
        return lost[index] + round(share * (lost[index + 1] - lost[index]))

    def _missed(self, start: float, end: float) -> int:
        """Count a stretch's packets that were due after the last. A hold or a pause has none."""
        last, until = self._times[-1], self.ended

        def unheld(since: float, to: float) -> float:
            held = (min(to, over) - max(since, began) for began, over in self._holds)
            return to - since - sum(each for each in held if each > 0)

        if unheld(last, until) <= MAX_PAUSE:
            return 0
        return max(int(unheld(max(start, last + PACKET_TIME), min(end, until)) / PACKET_TIME), 0)

"""What a call that has ended says about a stretch of a run."""

import math

from epdg_client.ims.media.arrivals import PACKET_TIME
from epdg_client.ims.result import CallResult
from epdg_client.scenario.figures import Figures

DEAD_AFTER = 1.0  # Seconds. A call whose audio stopped this long before its end was not kept.


class CallRecord:
    """Of a call that was answered. `dialled` is when its step began."""

    def __init__(self, dialled: float, result: CallResult) -> None:
        self.answered = dialled + result.timings_ms["time_to_answer"] / 1e3
        self.ended = self.answered + result.timings_ms["talk"] / 1e3
        self.lag = (result.round_trip_ms or 0.0) / 1e3 + PACKET_TIME  # Until a loss shows.
        self._result = result
        self._lost_at = self.ended if result.error else math.inf
        last = result.arrivals.last
        if last is not None and last < self.ended - DEAD_AFTER:
            self._lost_at = last + self.lag

    def measure(self, start: float = 0.0, end: float = math.inf) -> Figures:
        if end <= self.answered or start > self.ended:
            return {}
        quality = self._result.arrivals.quality(self._result.codec, start, end)
        # Without any audio, only a failure shows whether the call was there.
        kept = False if self._lost_at < end else True if self._result.rtp_received else None
        return {"audio_gap_ms": quality.audio_gap_ms, "call_kept": kept, "mos": quality.mos}


def worst(calls: list[CallRecord], start: float = 0.0, end: float = math.inf) -> Figures:
    """Return the figures from `start` up to `end`, or none if no call was up then."""
    found = [figures for call in calls if (figures := call.measure(start, end))]
    return {
        name: None if None in (values := [each[name] for each in found]) else choose(values)
        for name, choose in (("audio_gap_ms", max), ("call_kept", all), ("mos", min))
        if found
    }

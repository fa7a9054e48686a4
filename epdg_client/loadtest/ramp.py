"""A rising rate in steps, and the rates at which failures and latency take off."""

from collections.abc import Sequence
from typing import Any

from epdg_client.loadtest import events as e
from epdg_client.loadtest.samples import Samples
from epdg_client.loadtest.schedule import Schedule

MAX_STEPS = 20
MIN_PER_STEP = 25  # Attaches, on average.
FAILING = 0.05  # Failures for each phone of a step.
SLOWER, SLOWER_MS = 2, 50.0  # A median must pass the best before it by this factor, and this much.
LAG_LIMIT_MS = 50.0  # For the 95th percentile of how late the attaches started.


class _Step:
    def __init__(self) -> None:
        self.failures = 0
        self.unpaced = 0
        self.lag_ms, self.latency_ms, self.answer_ms = (Samples(exact=500) for _ in range(3))

    @property
    def generator_late(self) -> bool:
        return self.lag_ms.percentiles([95])[0] > LAG_LIMIT_MS


class Ramp:
    """A phone counts for the step in which it was due to start."""

    def __init__(self, schedule: Schedule, start: float) -> None:
        self._schedule, self._start = schedule, start
        expected = schedule.length * (schedule.rate + schedule.top) / 2
        count = max(2, min(MAX_STEPS, round(expected / MIN_PER_STEP)))
        self._steps = [_Step() for _ in range(count)]
        self._width = schedule.length / count

    def add(self, event: e.Attempted | e.Failed | e.Called) -> None:
        number = int((event.scheduled - self._start) / self._width)
        step = self._steps[min(number, len(self._steps) - 1)]
        match event:
            case e.Attempted(scheduled, started, ended, attached):
                step.lag_ms.add(max(started - scheduled, 0) * 1e3)
                if attached:
                    step.latency_ms.add((ended - scheduled) * 1e3)
            case e.Called(scheduled, answered):
                step.answer_ms.add((answered - scheduled) * 1e3)
                step.unpaced += not event.paced
            case e.Failed():
                step.failures += 1

    def result(self) -> dict[str, Any]:
        steps = {
            round(self._schedule.rate_at((number + 0.5) * self._width), 3): step
            for number, step in enumerate(self._steps)
            if step.lag_ms.total
        }
        late = {rate: step.generator_late for rate, step in steps.items()}
        limit = _take_off(late)
        # What happened while the generator was behind says nothing about the ePDG.
        judged = {r: s for r, s in steps.items() if not late[r] and (limit is None or r < limit)}
        failing = {rate: s.failures > FAILING * s.lag_ms.total for rate, s in judged.items()}
        attaching = _slow([step.latency_ms for step in judged.values()])
        answering = _slow([step.answer_ms for step in judged.values()])
        slow = {rate: any(both) for rate, *both in zip(judged, attaching, answering, strict=True)}
        return {
            "to": self._schedule.top,
            "failures_take_off_at": _take_off(failing),
            "latency_takes_off_at": _take_off(slow),
            "generator_limit_at": limit,
            "steps": [
                {
                    "rate": rate,
                    "attaches": step.lag_ms.total,
                    "failures": step.failures,
                    "latency_ms": step.latency_ms.spread(),
                    "time_to_answer_ms": step.answer_ms.spread(),
                    "unpaced": step.unpaced,
                    "generator_late": late[rate],
                }
                for rate, step in steps.items()
            ],
        }


def _slow(steps: Sequence[Samples]) -> list[bool]:
    """A step with no success after a slow one is slow too."""
    best, slow = float("inf"), [False]
    for samples in steps:
        if samples.total:
            (median,) = samples.percentiles([50])
            slow.append(median > max(SLOWER * best, best + SLOWER_MS))
            best = min(best, median)
        else:
            slow.append(slow[-1])
    return slow[1:]


def _take_off(bad: dict[float, bool]) -> float | None:
    """One bad step is a hiccup, unless it is the last."""
    following = [*bad.values(), True][1:]
    return next((rate for rate, on in zip(bad, following, strict=True) if bad[rate] and on), None)

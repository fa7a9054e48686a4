"""One run: the steps in turn, their figures, and the verdict on each expectation."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.expectations import Expectation, spell
from epdg_client.runtime.driver import Event
from epdg_client.scenario.figures import CALL, PHASES, Figures
from epdg_client.scenario.probes import Record, Stream, measure
from epdg_client.scenario.stage import Stage, phases
from epdg_client.scenario.steps import ENDINGS, Step

_NO_ERROR = Expectation("error", (None,))


class Miss(NamedTuple):
    """An expectation that did not hold. Without a `step` it is one of the whole run."""

    step: Step | None
    expectation: Expectation
    got: object
    error: EpdgError | None = None  # The step's, if the expectation is about that.

    def __str__(self) -> str:
        place = f"step {self.step.number} ({self.step.label})" if self.step else "the whole run"
        if self.error and self.expectation is _NO_ERROR:
            return f"{place} failed. {self.error.message}"
        got = "nothing was measured" if self.got is None and not self.expectation.allowed else ""
        got = got or f"it was {spell(self.got)}"
        return f"{place}: {self.expectation.path} should be {self.expectation}, but {got}."


@dataclass(slots=True)
class Done:
    """A step that has begun. Times are seconds since the phone was switched on."""

    step: Step
    start: float
    end: float | None = None  # None if it was cut short.
    error: EpdgError | None = None
    figures: Figures = field(default_factory=dict)

    @property
    def expectations(self) -> tuple[Expectation, ...]:
        expect = self.step.expect
        return expect if any(each.path == "error" for each in expect) else (_NO_ERROR, *expect)

    @property
    def failed(self) -> bool:
        """It ended in an error that was not expected, so that the run cannot go on."""
        error = self.error
        about_it = (each for each in self.expectations if each.path == "error")
        return error is not None and not next(about_it).holds(error.code)


class Detail(NamedTuple):
    """What a timeline needs. Only a few runs keep it."""

    events: list[Event]
    streams: list[Stream]
    stays: list[tuple[float, float | None]]
    end: float


@dataclass(slots=True)
class Run:
    number: int
    steps: list[Done] = field(default_factory=list)
    figures: Figures = field(default_factory=dict)
    misses: list[Miss] = field(default_factory=list)
    stopped: EpdgError | None = None  # Why no further run may follow.
    detail: Detail | None = None

    @property
    def ok(self) -> bool:
        return not (self.misses or self.stopped)


def interrupted() -> EpdgError:
    return EpdgError("interrupted", "The run was interrupted.")


async def play(
    run: Run, stage: Stage, steps: Sequence[Step], expect: Sequence[Expectation]
) -> None:
    """Fill in `run`, also when cancelled. The caller detaches."""
    call: asyncio.Task[None] | None = None
    try:
        for step in steps:
            if call and step.do in ("call", *ENDINGS):
                await call
            if step.do in ENDINGS:
                await stage.end_probes()
            if any(done.failed for done in run.steps):
                break
            run.steps.append(Done(step, stage.driver.now))
            if step.keys.get("background"):
                call = asyncio.create_task(_perform(stage, run.steps[-1]))
                await asyncio.sleep(0)
            else:
                await _perform(stage, run.steps[-1])
        if call and not any(done.failed for done in run.steps):
            await call
        await stage.end_probes()
    except asyncio.CancelledError:
        run.stopped = interrupted()
        await stage.end_probes()
    finally:
        stage.stop_probes()
        if call:
            call.cancel()
        _measure(run, stage)
        _judge(run, expect, complete=len(run.steps) == len(steps))


async def _perform(stage: Stage, done: Done) -> None:
    report, figures = stage.driver.ue.handset.report, done.figures
    timings, attempts, tunnel = report.timings_ms, report.attempts[-1:], stage.driver.tunnel
    try:
        await stage.perform(done.step, figures)
    except EpdgError as error:
        done.error = error
    done.end = stage.driver.now
    figures |= stage.state() | {"duration_ms": round((done.end - done.start) * 1e3, 3)}
    figures["error"] = done.error and done.error.code
    if done.step.gives == "wlan" and report.timings_ms is not timings:
        figures |= phases(report.timings_ms)
    for attempt in reversed(report.attempts):
        if attempt in attempts:
            break
        figures["notify"] = figures.get("notify") or attempt.as_dict()["notify"]
    now = stage.driver.tunnel
    if tunnel and now and now.reattaches > tunnel.reattaches:
        figures["address_kept"] = (now.ip4, now.ip6) == (tunnel.ip4, tunnel.ip6)
        figures |= phases({"reattach": report.timings_ms.get("reattach", 0.0)})


def _measure(run: Run, stage: Stage) -> None:
    """The waits that follow a step count towards it, as that is when its effects show."""
    records = [Record(stream) for stream in stage.streams]
    lag = max((record.lag for record in records), default=0.0)
    first = min((record.sent[0] for record in records), default=math.inf)
    next_step = next_action = math.inf
    for done in reversed(run.steps):
        waits = done.step.do == "wait"
        until = next_step if waits else next_action
        if done.end is not None and done.end > first and done.step.do not in ("wait", "probe"):
            until = max(until, done.end + lag)  # Even if the next step follows at once.
        done.figures |= measure(records, done.start, until)
        next_step, next_action = done.start, next_action if waits else done.start
    for done in run.steps:
        run.figures |= {k: value for k, value in done.figures.items() if k in (*PHASES, *CALL)}
    kept = [done.figures["address_kept"] for done in run.steps if "address_kept" in done.figures]
    run.figures |= stage.state() | measure(records) | {"address_kept": all(kept) if kept else None}
    ends = [done.end for done in run.steps if done.end is not None]
    run.figures["duration_ms"] = round((max(ends) - run.steps[0].start) * 1e3, 3) if ends else None


def _judge(run: Run, expect: Sequence[Expectation], *, complete: bool) -> None:
    """After a failed step or an interruption, the other figures are of half a run."""
    if failed := next((done for done in run.steps if done.failed), None):
        expected = next(each for each in failed.expectations if each.path == "error")
        run.misses.append(Miss(failed.step, expected, failed.figures["error"], failed.error))
        # Bad input stays bad, and a card's PIN must not be tried run after run.
        if isinstance(failed.error, InputError) or failed.step.do == "change-card":
            run.stopped = failed.error
    if failed or run.stopped or not complete:
        return
    groups = [(done.step, done.expectations, done.figures) for done in run.steps]
    for step, expectations, figures in [*groups, (None, expect, run.figures)]:
        for each in expectations:
            if not each.holds(got := figures.get(each.path)):
                run.misses.append(Miss(step, each, got))

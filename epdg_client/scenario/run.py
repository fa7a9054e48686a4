"""One run: the steps in turn, their figures, and the verdict on each expectation."""

import asyncio
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.expectations import Expectation, spell
from epdg_client.report.timeline import Probe
from epdg_client.runtime.driver import Event
from epdg_client.scenario.calls import worst
from epdg_client.scenario.figures import CALL, NUMBERS, OF_REPLIES, PHASES, PROBES, Figures
from epdg_client.scenario.probes import Record, measure, unended
from epdg_client.scenario.stage import NEW_PATH, Stage, phases
from epdg_client.scenario.steps import ENDINGS, Step

NO_ERROR = Expectation("error", (None,))


class Miss(NamedTuple):
    """An expectation that did not hold. Without a `step` it is one of the whole run."""

    step: Step | None
    expectation: Expectation
    got: object
    error: EpdgError | None = None  # The step's, if the expectation is about that.
    at_least: bool = False  # `got` is an interruption that had not ended.

    @property
    def place(self) -> str:
        return f"step {self.step.number} ({self.step.label})" if self.step else "the whole run"

    @property
    def unmeasured(self) -> bool:
        return self.got is None and self.expectation.path in NUMBERS

    def __str__(self) -> str:
        if self.error and self.expectation is NO_ERROR:
            return f"{self.place} failed. {self.error.message}"
        outcome = "nothing was measured" if self.unmeasured else f"it was {spell(self.got)}"
        if self.at_least:
            outcome += " when the probes ended, and the traffic had not come back"
        return f"{self.place}: {self.expectation.unmet(outcome)}"


@dataclass(slots=True)
class Done:
    """A step that has begun. Times are seconds since the phone was switched on."""

    step: Step
    start: float
    end: float | None = None  # None if it was cut short.
    error: EpdgError | None = None
    figures: Figures = field(default_factory=dict)
    blind: bool = False  # The probes could not see it.
    unended: bool = False  # Its interruption outlasted the probes.
    early: bool = False  # It changed the path before the first probe had come back.

    @property
    def expectations(self) -> tuple[Expectation, ...]:
        expect = self.step.expect
        return expect if any(each.path == "error" for each in expect) else (NO_ERROR, *expect)

    @property
    def failed(self) -> bool:
        """It ended in an error that was not expected, so that the run cannot go on."""
        error = self.error
        about_it = (each for each in self.expectations if each.path == "error")
        return error is not None and not next(about_it).holds(error.code)


class Detail(NamedTuple):
    """What a timeline needs. Only a few runs keep it."""

    events: list[Event]
    probes: list[Probe]
    stays: list[tuple[float, float | None]]
    end: float


@dataclass(slots=True)
class Run:
    number: int
    steps: list[Done] = field(default_factory=list)
    figures: Figures = field(default_factory=dict)
    misses: list[Miss] = field(default_factory=list)
    passed_over: list[Miss] = field(default_factory=list)  # Not measured, and need not be.
    judged: bool = False  # It came to its end, so that its expectations were compared.
    unended: bool = False
    stopped: EpdgError | None = None  # Why no further run may follow.
    detail: Detail | None = None
    audio: bytes = b""  # What its calls heard. Only a first run keeps it.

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
                await stage.probe_new_path()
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
        await stage.probe_new_path()
        await stage.end_probes()
    except asyncio.CancelledError:
        run.stopped = interrupted()
        await stage.end_probes()
    finally:
        stage.stop_probes()
        if call:
            call.cancel()
        _measure(run, stage)
        run.audio = stage.audio if run.number == 1 else b""
        _judge(run, expect, complete=len(run.steps) == len(steps))
        if run.judged and run.ok:
            run.stopped = _nothing_checked(run, expect, in_lab=stage.in_lab)


async def _perform(stage: Stage, done: Done) -> None:
    report, figures = stage.driver.ue.handset.report, done.figures
    timings, attempts, tunnel = report.timings_ms, report.attempts[-1:], stage.driver.tunnel
    done.blind = stage.blind
    try:
        await stage.perform(done.step, figures)
    except EpdgError as error:
        done.error = error
    done.end = stage.driver.now
    figures |= stage.state() | {"duration_ms": round((done.end - done.start) * 1e3, 3)}
    done.blind |= stage.blind
    if done.step.do == "attach-3gpp" and stage.assumed:
        figures["duration_ms"] = None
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
        figures |= phases({k: ms for k, ms in report.timings_ms.items() if k == "reattach"})


def _measure(run: Run, stage: Stage) -> None:
    """The waits that follow a step count towards it, as that is when its effects show."""
    records = [Record(stream) for stream in stage.streams if stream.sent]
    lag = max((record.lag for record in records), default=0.0)
    first = min((record.sent[0] for record in records), default=math.inf)
    audio_lag = max((call.lag for call in stage.calls), default=0.0)
    next_step = next_action = math.inf
    for done in reversed(run.steps):
        waits = done.step.do == "wait"
        until = next_step if waits else next_action
        # An action's effects count towards it even if the next step follows at once.
        end = -math.inf if done.end is None or done.step.do in ("wait", "probe") else done.end
        if done.step.do != "call":
            done.figures |= worst(stage.calls, done.start, max(until, end + audio_lag))
        if end > first:
            until = max(until, end + lag)
        if done.blind:
            done.figures |= dict.fromkeys(PROBES)
        else:
            done.figures |= measure(records, done.start, until)
            done.unended = unended(records, done.start, until)
            done.early = done.step.do in NEW_PATH and any(
                each.sent[0] <= done.start < each.first_reply - 1e-6 for each in records
            )
        next_step, next_action = done.start, next_action if waits else done.start
    for done in run.steps:
        run.figures |= {k: value for k, value in done.figures.items() if k in (*PHASES, *CALL)}
    kept = [k for done in run.steps if (k := done.figures.get("address_kept")) is not None]
    run.figures |= stage.state() | measure(records) | {"address_kept": all(kept) if kept else None}
    run.figures |= worst(stage.calls)
    run.unended = unended(records)
    if any(done.blind for done in run.steps):
        run.figures |= dict.fromkeys(OF_REPLIES)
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
    run.judged = True
    groups = [(done.step, done.expectations, done.figures, done.unended) for done in run.steps]
    for step, expectations, figures, endless in [*groups, (None, expect, run.figures, run.unended)]:
        for each in expectations:
            got = figures.get(each.path)
            if got is None and each.if_measured:
                run.passed_over.append(Miss(step, each, got))
            elif not each.holds(got):
                run.misses.append(Miss(step, each, got))
            elif (
                endless
                and each.path == "interruption_ms"
                and (each.allowed or each.high < math.inf)
            ):
                run.misses.append(Miss(step, each, got, at_least=True))


def _nothing_checked(run: Run, expect: Sequence[Expectation], *, in_lab: bool) -> EpdgError | None:
    """That an attach or a call succeeds is check enough only if nothing else is expected."""
    written = len(expect) + sum(len(done.step.expect) for done in run.steps)
    asked = any(done.step.gives == "wlan" or done.step.do == "call" for done in run.steps)
    if written and written == len(run.passed_over):
        why, hint = "none of the figures that it expects was measured", "Expect one that can be."
    elif not asked and not (written and in_lab):
        why, hint = "no step goes to an ePDG", "Add an attach, a handover or a call."
    else:
        return None
    return EpdgError("nothing-checked", f"The scenario has checked nothing: {why}.", hint)


def remarks(run: Run) -> Iterator[str]:
    """Say what a reader might otherwise take for measured or judged."""
    if any(done.blind for done in run.steps):
        yield (
            "Without --cellular the 3GPP access is only assumed and carries no probes, so "
            "interruption_ms, lost and reordered are not measured there, in a handover from it, "
            "or for the whole run."
        )
    for step in (done.step for done in run.steps if done.early):
        yield (
            f"Step {step.number} ({step.label}) began before any probe was answered, so it may "
            "cost a steady stream more than is shown. Put a wait of a round trip or more before it."
        )
    if run.unended:
        yield "The last probes got no reply, so the interruption may be longer than is shown."
    for each in run.passed_over:
        yield f"Not judged in {each.place}: {each.expectation.path} was not measured."

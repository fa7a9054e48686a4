"""Every run of every variant, each with a new phone and a new lab."""

import asyncio
import contextlib
import multiprocessing
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.events import Note, Trace
from epdg_client.config.settings import Settings
from epdg_client.lab.lab import Lab
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.lab.network.virtual_time import run_in_virtual_time
from epdg_client.lab.spec_file import unit_doubts
from epdg_client.report.timeline import Probe
from epdg_client.runtime.driver import Driver, Event
from epdg_client.runtime.network import Network
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.scenario.file import Variant
from epdg_client.scenario.plan import Plan
from epdg_client.scenario.pool import in_order
from epdg_client.scenario.run import NO_ERROR, Detail, Run, interrupted, play, remarks
from epdg_client.scenario.stage import Stage
from epdg_client.ue.outputs import TunnelEvent

T = TypeVar("T")

MAX_EVENTS = 1000  # Kept of one run, for its ladder; and as many again of its tunnels.
_SILENCES = (
    *("timeout", "dns-unreachable", "epdg-silent", "auth-silent", "epdg-dead"),
    *("call-no-response", "pcscf-unreachable"),
)


class _Outcome(NamedTuple):
    run: Run | None  # None if it never began.
    warnings: list[str]
    error: EpdgError | None  # Of what is around the steps.


class Experiment:
    """Call `check`, then `perform`. Each run has its own loop, so that none depends on another.

    `plans`, `settings` and `runs` hold those of each variant. With `tracing` a few runs keep
    their details. `on_event` hears only the runs of this process.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        tracing: bool = False,
        on_event: Callable[[Event], object] = lambda event: None,
    ) -> None:
        self.plan = plan
        self.plans = [plan.of(variant) for variant in plan.scenario.variants]
        self.settings: list[Settings] = []
        self.runs: list[list[Run]] = [[] for _ in self.plans]
        self.total = plan.scenario.repeat * len(self.plans)
        self.started = datetime.now(UTC)
        self.warnings: list[str] = []
        self._stopped: EpdgError | None = None
        self._interrupted = False
        self._task: asyncio.Task[Any] | None = None
        self._failed: set[int] = set()  # The variants of which a run has failed.
        self._tracing = tracing
        self._on_event = on_event

    def check(self) -> None:
        """Raise InputError for whatever can be found without sending a packet."""
        for sweep in self.plan.scenario.sweeps:
            if flag := self.plan.outranked(sweep.path):
                message = f"The sweep of {sweep.key} would have no effect, as {flag} is set."
                hint = "Leave that out of the flags, the variables and --config."
                raise InputError("option-conflict", message, hint)
        self._complete(self._check())

    async def _check(self) -> None:
        for variant, plan in zip(self.plan.scenario.variants, self.plans, strict=True):
            self._warn(self._doubts(variant))
            async with self._world(variant, 1) as (network, lab):
                try:
                    loaded = plan.check(variant, lab, network)
                except InputError as error:
                    if not (option := plan.left_lab_for):
                        raise
                    why = f"The scenario's lab is not used, as the option {option} is set."
                    raise InputError(error.code, f"{error.message} {why}", error.hint) from None
            self._warn(loaded.warnings)
            self.settings.append(loaded.settings)

    def perform(
        self, workers: int = 1, on_run: Callable[[Variant, Run], object] = lambda variant, run: None
    ) -> None:
        """Share simulated runs among so many processes. The results are the same for any number."""
        try:
            with contextlib.closing(self._outcomes(workers)) as outcomes:
                for job, outcome in enumerate(outcomes):
                    self._take(job % len(self.plans), outcome, on_run)
                    if self._stopped:
                        return
        except EpdgError as error:
            if not any(self.runs):
                raise
            self._stopped = error

    def interrupt(self) -> None:
        """Detach, and keep what has been measured. For a signal handler, which workers inherit."""
        self._interrupted = True
        if task := self._task:
            task.get_loop().call_soon_threadsafe(task.cancel)
        for worker in multiprocessing.active_children():
            worker.terminate()

    def _outcomes(self, workers: int) -> Generator[_Outcome, None, None]:
        steps = [step for plan in self.plans for step in plan.steps]
        # A real card or a state file carries something from each run to the next.
        chained = any(each.identity.sim or each.files.state for each in self.settings)
        chained |= any(step.keys.get("sim") for step in steps)
        workers = 1 if chained or self.plan.clock == "real" else min(workers, self.total)
        if workers == 1:
            return (self._outcome(job) for job in range(self.total))
        return in_order(self._outcome, self.total, workers, [NO_ERROR, *steps])

    def _take(
        self, index: int, outcome: _Outcome, on_run: Callable[[Variant, Run], object]
    ) -> None:
        run, runs = outcome.run, self.runs[index]
        self._warn(outcome.warnings)
        if run:
            if run.detail and runs and not all(each.ok for each in runs):
                run.detail = None  # It was the first to fail only in its own worker.
            runs.append(run)
            self._stopped = run.stopped
            on_run(self.plan.scenario.variants[index], run)
        if outcome.error and outcome.error.code != "interrupted":
            raise outcome.error
        self._stopped = outcome.error or self._stopped

    @property
    def error(self) -> EpdgError | None:
        """Why the runs were cut short, or else the first expectation that failed."""
        if self._stopped:
            return self._stopped
        variants = zip(self.plan.scenario.variants, self.runs, strict=True)
        failed = [(variant, run) for variant, runs in variants for run in runs if run.misses]
        if not failed:
            return None
        variant, run = failed[0]
        miss, total = run.misses[0], sum(map(len, self.runs))
        place = f"run {run.number}" + (f" of {variant.label!r}" if variant.label else "")
        message = f"{len(failed)} of {total} runs failed. In {place}, {miss}"
        if miss.error:
            silence = miss.error.code in _SILENCES
            doubts = " ".join(self._doubts(variant)) if silence else ""
            return EpdgError(miss.error.code, message, doubts or miss.error.hint)
        hint = "To see what happened, add --ladder or --html FILE."
        if miss.unmeasured:
            hint = "If it need not be measured here, write it as a range with if_measured = true."
        return EpdgError("expectation-failed", message, hint)

    @contextlib.asynccontextmanager
    async def _world(
        self, variant: Variant, number: int
    ) -> AsyncIterator[tuple[Network, Lab | None]]:
        spec = variant.lab
        if spec is None or not self.plan.in_lab:
            yield SystemNetwork(), None
            return
        if spec.network_seed is not None:  # Else every run would meet the same losses.
            spec = replace(spec, network_seed=spec.network_seed + number - 1)
        nat = any(step.keys.get("action") == "rebind-nat" for step in variant.steps)
        network = MemoryNetwork(nat=nat)
        async with await Lab.start(spec, network, seed=self._seed(number), tracing=False) as lab:
            yield network, lab

    def _doubts(self, variant: Variant) -> list[str]:
        return unit_doubts(variant.lab) if variant.lab and self.plan.in_lab else []

    def _seed(self, number: int) -> bytes:
        return f"run {number} of seed {self.plan.scenario.seed}".encode()

    def _complete(self, work: Coroutine[Any, Any, T]) -> T:
        return run_in_virtual_time(work) if self.plan.clock == "simulated" else asyncio.run(work)

    def _outcome(self, job: int) -> _Outcome:
        """The variants take turns, so that a drift of a real network hits them alike."""
        turn, index = divmod(job, len(self.plans))
        run, known, error = Run(turn + 1), len(self.warnings), None
        try:
            self._complete(self._run(index, run))
        except asyncio.CancelledError:
            error = interrupted()
        except EpdgError as failure:
            error = failure
        return _Outcome(run if run.steps else None, self.warnings[known:], error)

    async def _run(self, index: int, run: Run) -> None:
        self._task = asyncio.current_task()
        try:
            if self._interrupted:
                raise interrupted()
            variant = self.plan.scenario.variants[index]
            async with self._world(variant, run.number) as (network, lab):
                await self._play(index, run, network, lab)
        finally:
            self._task = None

    async def _play(self, index: int, run: Run, network: Network, lab: Lab | None) -> None:
        plan, variant, events = self.plans[index], self.plan.scenario.variants[index], list[Event]()

        def on_event(event: Event) -> None:
            room = (2 if isinstance(event, TunnelEvent) else 1) * MAX_EVENTS
            if isinstance(event, Trace | Note | TunnelEvent) and len(events) < room:
                events.append(event)
            if isinstance(event, Note) and event.warning:
                self._warn([event.text])
            self._on_event(event)

        settings = plan.load(variant, lab).settings
        if settings.files.record and self.total > 1:
            folder = f"variant{index + 1}-run{run.number}" if variant.label else f"run{run.number}"
            settings = settings.changed(record=str(Path(settings.files.record, folder)))
        driver = Driver(
            settings,
            network,
            on_event=on_event,
            tracing=self._tracing,
            seed=self._seed(run.number) if lab else None,  # A real ePDG gets secret keys.
        )
        stage = Stage(driver, network, lab)
        try:
            async with driver:
                await play(run, stage, plan.steps, variant.expect)
        finally:
            self._warn([*driver.warnings, *remarks(run)])
            first_to_fail = not run.ok and index not in self._failed
            if not run.ok:
                self._failed.add(index)
            if self._tracing and run.steps and (run.number == 1 or first_to_fail):
                run.detail = Detail(events, _probes(stage), stage.stays, driver.now)

    def _warn(self, warnings: list[str]) -> None:
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))


def _probes(stage: Stage) -> list[Probe]:
    return [
        Probe(at, stream.replies[index] - at if index in stream.replies else None)
        for stream in stage.streams
        for index, at in enumerate(stream.sent)
    ]

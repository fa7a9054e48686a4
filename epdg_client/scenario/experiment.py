"""Every run of every variant, each with a new phone and a new lab."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from pathlib import Path

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.events import Note
from epdg_client.lab.lab import Lab
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.lab.spec_file import unit_doubts
from epdg_client.runtime.driver import Driver, Event
from epdg_client.runtime.network import Network
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.scenario.file import Variant
from epdg_client.scenario.plan import Plan
from epdg_client.scenario.run import Detail, Run, interrupted, play, remarks
from epdg_client.scenario.stage import Stage
from epdg_client.ue.outputs import TunnelEvent

MAX_EVENTS = 1000  # Kept of one run, for its ladder; and as many again of its tunnels.
_SILENCES = (
    *("timeout", "dns-unreachable", "epdg-silent", "auth-silent", "epdg-dead"),
    *("call-no-response", "pcscf-unreachable"),
)


class Experiment:
    """Await `check`, then `perform`: in virtual time if `plan.clock` is simulated.

    `runs` holds those of each variant. With `tracing` the details have the message ladder.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        tracing: bool = False,
        on_event: Callable[[Event], object] = lambda event: None,
        on_run: Callable[[Variant, Run], object] = lambda variant, run: None,
    ) -> None:
        self.plan = plan
        self.runs: list[list[Run]] = [[] for _ in plan.scenario.variants]
        self.warnings: list[str] = []
        self._stopped: EpdgError | None = None
        self._tracing = tracing
        self._on_event = on_event
        self._on_run = on_run

    async def check(self) -> None:
        """Raise InputError for whatever can be found without sending a packet."""
        for variant in self.plan.scenario.variants:
            self._warn(self._doubts(variant))
            async with self._world(variant, 1) as (network, lab):
                try:
                    self._warn(self.plan.check(variant, lab, network))
                except InputError as error:
                    if not (option := self.plan.left_lab_for):
                        raise
                    why = f"The scenario's lab is not used, as the option {option} is set."
                    raise InputError(error.code, f"{error.message} {why}", error.hint) from None

    async def perform(self) -> None:
        """Cancelling this detaches, and keeps what has been measured."""
        scenario = self.plan.scenario
        try:
            # The variants take turns, so that a drift of a real network hits them alike.
            for number in range(1, scenario.repeat + 1):
                for index, variant in enumerate(scenario.variants):
                    run = await self._run(index, number)
                    self._on_run(variant, run)
                    if run.stopped:
                        self._stopped = run.stopped
                        return
        except asyncio.CancelledError:
            self._stopped = interrupted()
        except EpdgError as error:
            if not any(self.runs):
                raise
            self._stopped = error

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
        place = f"run {run.number}" + (f" of {variant.name!r}" if variant.name else "")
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
        nat = any(step.keys.get("action") == "rebind-nat" for step in self.plan.steps)
        network = MemoryNetwork(nat=nat)
        async with await Lab.start(spec, network, seed=self._seed(number), tracing=False) as lab:
            yield network, lab

    def _doubts(self, variant: Variant) -> list[str]:
        return unit_doubts(variant.lab) if variant.lab and self.plan.in_lab else []

    def _seed(self, number: int) -> bytes:
        return f"run {number} of seed {self.plan.scenario.seed}".encode()

    async def _run(self, index: int, number: int) -> Run:
        scenario, run, events = self.plan.scenario, Run(number), list[Event]()
        variant, runs = scenario.variants[index], self.runs[index]

        def on_event(event: Event) -> None:
            if len(events) < (2 if isinstance(event, TunnelEvent) else 1) * MAX_EVENTS:
                events.append(event)
            if isinstance(event, Note) and event.warning:
                self._warn([event.text])
            self._on_event(event)

        async with self._world(variant, number) as (network, lab):
            settings = self.plan.load(variant, lab).settings
            if settings.files.record and scenario.repeat * len(scenario.variants) > 1:
                folder = f"variant{index + 1}-run{number}" if variant.name else f"run{number}"
                settings = settings.changed(record=str(Path(settings.files.record, folder)))
            driver = Driver(
                settings,
                network,
                on_event=on_event,
                tracing=self._tracing,
                seed=self._seed(number) if lab else None,  # A real ePDG gets secret keys.
            )
            stage = Stage(driver, network, lab)
            try:
                async with driver:
                    runs.append(run)
                    await play(run, stage, self.plan.steps, variant.expect)
            finally:
                self._warn([*driver.warnings, *remarks(run)])
                if runs[-1:] == [run] and (len(runs) == 1 or _first_to_fail(run, runs)):
                    run.detail = Detail(events, stage.streams, stage.stays, driver.now)
        return run

    def _warn(self, warnings: list[str]) -> None:
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))


def _first_to_fail(run: Run, runs: list[Run]) -> bool:
    return not run.ok and next(each for each in runs if not each.ok) is run

"""Running the checks against one ePDG."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, cast

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note, Trace
from epdg_client.config.settings import Settings
from epdg_client.conformance.bench import Bench, Expected, Target
from epdg_client.conformance.catalogue import CHECKS, Check
from epdg_client.conformance.late_network import LateNetwork
from epdg_client.conformance.moving_network import MovingNetwork
from epdg_client.conformance.verdicts import Blocked, Finding
from epdg_client.report.cells import Verdict
from epdg_client.runtime.driver import Driver, Event
from epdg_client.runtime.network import Network
from epdg_client.runtime.state_file import StateFile


class Result(NamedTuple):
    check: Check
    verdict: Verdict
    evidence: str
    events: Sequence[Trace | Note] = ()
    seconds: float = 0.0
    blocked: bool = False


class Suite:
    """`results` has one for each check from the start, so a run that is cut short has a report."""

    def __init__(
        self,
        settings: Settings,
        expected: Expected,
        *,
        only: Collection[str] = (),
        skip: Collection[str] = (),
    ) -> None:
        self.settings = settings
        self.expected = expected
        self.target: Target | None = None
        self.warnings: list[str] = []
        self.started = False
        self._skip = skip
        self._unreachable: EpdgError | None = None
        self._no_tunnel: EpdgError | None = None
        self.results = [
            Result(check, Verdict.SKIP, self._why_not_run(check))
            for check in CHECKS
            if check.name in only or not only
        ]

    def _why_not_run(self, check: Check) -> str:
        return (
            "It was left out with --skip." if check.name in self._skip else "The run ended first."
        )

    def named(self, verdict: Verdict) -> list[str]:
        return [each.check.name for each in self.results if each.verdict == verdict]

    @property
    def error(self) -> EpdgError | None:
        """Why the run is no success. One that judged nothing must not turn a CI job green."""
        if failed := self.named(Verdict.FAIL):
            message = f"{len(failed)} of {len(self.results)} checks failed: {', '.join(failed)}."
            hint = "To see the messages of each, add --html FILE. To drop one, --skip it."
            if (cause := self._no_tunnel) and "emergency-attach" in failed:
                # Most checks need that tunnel, so skipping it would mend nothing.
                message, hint = f"{message} {cause.message}", cause.hint
            return EpdgError("checks-failed", message, hint)
        if self._unreachable:
            return self._unreachable
        passed = self.named(Verdict.PASS)
        if blocked := [each for each in self.results if each.blocked]:
            names = ", ".join(each.check.name for each in blocked)
            message = f"{len(blocked)} of {len(self.results)} checks could not be made: {names}."
            why, hint = blocked[0].evidence, "Mend that, or leave them out with --skip NAME."
            if cause := self._no_tunnel:
                why, hint = f"The emergency attach failed. {cause.message}", cause.hint
            code = "checks-blocked" if passed else "nothing-checked"
            return EpdgError(code, f"{message} {why}", hint)
        if passed:
            return None
        message = "Every check was skipped."
        return EpdgError("nothing-checked", message, "The evidence of each says what it needs.")

    async def run(
        self,
        network: Network,
        *,
        on_event: Callable[[Event], object] = lambda event: None,
        on_check: Callable[[Check], object] = lambda check: None,
        seed: bytes | None = None,
        epoch: float | None = None,
    ) -> None:
        """Raises EpdgError only for a fault of ours, such as a file or a card that fails."""
        moving = MovingNetwork(network)
        late = LateNetwork(cast(Network, moving), self.settings.network.nat_port)
        with _sqns_of(self.settings) as sqns:
            sqn = max(self.settings.identity.sqn, sqns.get(self.settings.identity.imsi or "", 0))
            settings = self.settings.changed(state=None, sqn=sqn)
            driver = Driver(
                settings, cast(Network, late), on_event=on_event, seed=seed, epoch=epoch
            )
            async with driver:
                self.started = True
                try:
                    await self._run(Bench(driver, late, moving, self.expected), on_check)
                finally:
                    self.warnings = driver.warnings
                    sqns.update(driver.sqns)

    async def _run(self, bench: Bench, on_check: Callable[[Check], object]) -> None:
        chosen = {
            index: each.check
            for index, each in enumerate(self.results)
            if each.check.name not in self._skip
        }
        await bench.pin(handover=any(check.name == "handover" for check in chosen.values()))
        self.target = bench.target
        self._no_tunnel = bench.baseline.failure.error if bench.baseline.failure else None
        if not bench.baseline.answered:
            self._unreachable = self._no_tunnel or bench.selection.error
        for index, check in chosen.items():
            on_check(check)
            bench.events, start, blocked = [], bench.driver.now, False
            try:
                verdict, evidence = Verdict.PASS, await check.judge(bench)
            except Finding as finding:
                verdict, evidence = finding.verdict, str(finding).strip()
                blocked = isinstance(finding, Blocked)
            events = bench.events
            # Some checks judge an exchange that ran while the ePDG was being chosen.
            seconds = max(bench.driver.now - start, events[-1].at - events[0].at if events else 0)
            self.results[index] = Result(check, verdict, evidence, list(events), seconds, blocked)


@contextlib.contextmanager
def _sqns_of(settings: Settings) -> Iterator[dict[str, int]]:
    """Lend out the SQNs of the state file. Its bars and identities are neither used nor changed."""
    if settings.files.state is None:
        yield {}
        return
    state = StateFile(settings.files.state)
    memory, sqns = state.load()
    state.save(memory, sqns)  # So that a file that cannot be written shows before any packet.
    try:
        yield sqns
    finally:
        state.save(memory, sqns)

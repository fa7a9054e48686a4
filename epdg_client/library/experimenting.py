"""A scenario's experiment, from its options to its files."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.events import Note
from epdg_client.base.output_files import check_writable, report_folder, write_report
from epdg_client.config import values
from epdg_client.config.tables import own_value
from epdg_client.devices.wav import write_wav
from epdg_client.runtime.cellular_bridge import cellular_request
from epdg_client.runtime.cores import MAX_WORKERS, handling_signals, usable_cores
from epdg_client.runtime.driver import Event
from epdg_client.scenario import page, results
from epdg_client.scenario.experiment import Experiment
from epdg_client.scenario.file import MAX_REPEAT, MAX_SEED, Variant, find, read_scenario
from epdg_client.scenario.plan import Overrides, Plan
from epdg_client.scenario.run import Run

T = TypeVar("T")

FILES = ("csv", "html", "plots", "save_audio")


class Trial:
    """Making one raises InputError for all that can be found without sending a packet.

    `given` holds the options of `run`, and loses those that are not the phone's.
    """

    def __init__(
        self,
        name: str,
        given: dict[str, Any],
        *,
        environ: Mapping[str, str] = {},
        on_warning: Callable[[str], object],
        on_rung: Callable[[Event], object] | None = None,
    ) -> None:
        self._csv, self._html, plots, self._audio = (given.pop(key, None) for key in FILES)
        count = partial(values.parse_integer, low=1, high=MAX_WORKERS)
        workers = _take(given, "workers", count, usable_cores())
        self._workers = 1 if on_rung else workers  # Others' events would not be heard.
        plan = _plan(name, given, environ)
        if self._audio and all(step.do != "call" for step in plan.steps):
            raise _no_effect("--save-audio", "call step")
        self._plots = None if plots is None else report_folder(plots, page.PLOT_NAMES)
        check_writable(self._csv, self._html, self._audio)
        self._on_warning, self._on_rung, self._warned = on_warning, on_rung, 0
        tracing = bool(on_rung or self._html or self._plots)
        self.experiment = Experiment(plan, tracing=tracing, on_event=self._hear)
        self.experiment.check()
        self._tell_warnings()

    def carry_out(
        self, on_run: Callable[[Variant, Run], object] = lambda variant, run: None
    ) -> EpdgError | None:
        def after(variant: Variant, run: Run) -> None:
            self._tell_warnings()
            on_run(variant, run)

        with handling_signals(lambda number: self.experiment.interrupt()):
            self.experiment.perform(self._workers, after)
        try:  # Before any printing: a closed pipe must not cost the files.
            self._write_files()
        except InputError as unwritten:  # Nor a full disk the figures.
            return unwritten
        return self.experiment.error

    def _write_files(self) -> None:
        experiment = self.experiment
        if self._csv:
            write_report(self._csv, results.as_csv(experiment))
        if self._html:
            write_report(self._html, page.as_html(experiment))
        if self._plots:
            for file, picture in page.plots(experiment):
                write_report(self._plots / file, picture)
        if self._audio and (runs := experiment.runs[0]) and runs[0].audio:
            write_wav(self._audio, runs[0].audio)
        elif self._audio:
            text = f"The first run heard nothing, so {self._audio} was not written."
            experiment.warnings.append(text)
            self._tell_warnings()

    def _hear(self, event: Event) -> None:
        if isinstance(event, Note) and event.warning:
            self._tell_warnings()  # At once: the guard's must come before the INVITE.
        elif self._on_rung:
            self._on_rung(event)

    def _tell_warnings(self) -> None:
        for warning in self.experiment.warnings[self._warned :]:
            self._on_warning(warning)
        self._warned = len(self.experiment.warnings)


def _take(given: dict[str, Any], key: str, parse: Callable[[object], T], default: T) -> T:
    return own_value({key: given.pop(key, None)}, key, parse, default)


def _plan(name: str, given: dict[str, Any], environ: Mapping[str, str]) -> Plan:
    scenario = read_scenario(find(name))
    repeats = partial(values.parse_integer, low=1, high=MAX_REPEAT)
    seeds = partial(values.parse_integer, low=0, high=MAX_SEED)
    scenario = scenario._replace(
        repeat=_take(given, "repeat", repeats, scenario.repeat),
        seed=_take(given, "seed", seeds, scenario.seed),
    )
    addresses = partial(values.parse_list, parse=values.parse_address)
    none: tuple[str, ...] = ()
    hosts, move_to = (_take(given, key, addresses, none) for key in ("ping", "move_to"))
    for flag, kind, value in ("--ping", "probe", hosts), ("--move-to", "move", move_to):
        if value and all(step.do != kind for step in scenario.steps):
            raise _no_effect(flag, f"{kind} step")
    cellular = cellular_request(given.pop("cellular", None), given.pop("cellular_hook", None))
    if cellular and all(step.gives != "3gpp" for step in scenario.steps):
        raise _no_effect("--cellular", "step on 3GPP access")
    no_lab, real_time = (_take(given, k, values.parse_flag, False) for k in ("no_lab", "real_time"))
    config = given.pop("config", None)
    overrides = Overrides(given, environ, config, hosts, move_to, no_lab, real_time, cellular)
    return Plan(scenario, overrides)


def _no_effect(flag: str, lacking: str) -> InputError:
    message = f"{flag} has no effect, as the scenario has no {lacking}."
    return InputError("option-conflict", message, "Leave it out.")

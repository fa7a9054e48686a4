"""`epdg-client run`: a scripted experiment with expectations."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import click

from epdg_client.base.errors import InputError
from epdg_client.base.output_files import check_writable, report_folder, write_report
from epdg_client.base.text import printable
from epdg_client.cli.options import ATTACH_GROUPS, PhoneCommand
from epdg_client.cli.output import console, expectations, finish, json_option, warn
from epdg_client.config import values

if TYPE_CHECKING:
    from epdg_client.runtime.driver import Event
    from epdg_client.scenario.experiment import Experiment
    from epdg_client.scenario.file import Variant
    from epdg_client.scenario.plan import Plan
    from epdg_client.scenario.run import Run

T = TypeVar("T")

_CLEAR = "\x1b[K"
_MANY_RUNS = 30  # From here on, a log gets a line for each tenth of them.


@click.command("run", cls=PhoneCommand, groups=(*ATTACH_GROUPS, "Call"))
@click.argument("name", metavar="SCENARIO", required=False)
@click.option("--list", "listing", is_flag=True, help="List the shipped scenarios.")
@click.option("--show", is_flag=True, help="Print the scenario, to start one of your own from.")
@click.option("--repeat", metavar="N", help="Runs of each variant, in place of the file's number.")
@click.option(
    "--seed", metavar="N", help="Fix the lab's jitter and loss. Default: the file's, or 0."
)
@click.option("--workers", metavar="N", help="Processes for simulated runs. Default: one a core.")
@click.option("--real-time", is_flag=True, help="Run the lab by the real clock.")
@click.option("--no-lab", is_flag=True, help="Go to a real ePDG. --epdg and --dns imply this.")
@click.option("--ping", metavar="ADDRESS", multiple=True, help="The host that the probes go to.")
@click.option(
    "--move-to", metavar="ADDRESS", multiple=True, help="The local address of each move, in turn."
)
@click.option("--cellular", metavar="INTERFACE", help="Use this interface as the 3GPP access.")
@click.option(
    "--cellular-hook", metavar="COMMAND", help="Run with `up` or `down` added, to tell the modem."
)
@click.option("--save-audio", metavar="FILE", help="Write what the first run heard, as WAV.")
@click.option("--csv", metavar="FILE", help="Write the figures of every step of every run.")
@click.option("--html", metavar="FILE", help="Write a page with the results and timelines.")
@click.option("--plots", metavar="DIR", help="Write each plot of that page as an SVG file.")
@click.option("--ladder/--no-ladder", help="Show the messages of every run.")
@json_option
def command(
    name: str | None,
    listing: bool,
    show: bool,
    csv: str | None,
    html: str | None,
    plots: str | None,
    save_audio: str | None,
    workers: str | None,
    ladder: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Run a scripted experiment with expectations.

    SCENARIO is a TOML file, or a name from --list. One with a [lab] table runs against the
    embedded lab, in simulated time. The phone's options, given here, replace those of the file.
    """
    from epdg_client.base.files import read_text
    from epdg_client.scenario import page, results
    from epdg_client.scenario.file import find

    if listing:
        _list(as_json)
    if name is None:
        hint = "Give a TOML file, or a name from `epdg-client run --list`."
        raise InputError("bad-usage", "No scenario is named.", hint)
    path = find(name)
    if show:
        text = read_text(path, "scenario")
        if not as_json:
            click.echo(text, nl=False)
        finish(as_json, None, text=text)
    plan, processes = _plan(name, given), _workers(workers)
    if save_audio and all(step.do != "call" for step in plan.steps):
        raise _no_effect("--save-audio", "call step")
    folder = None if plots is None else report_folder(plots, page.PLOT_NAMES)
    check_writable(csv, html, save_audio)
    experiment = _perform(
        plan, processes, as_json=as_json, ladder=ladder, tracing=ladder or bool(html or folder)
    )
    error = experiment.error
    try:  # The files first: a closed pipe must not cost them, nor a full disk the tables.
        if csv:
            write_report(csv, results.as_csv(experiment))
        if html:
            write_report(html, page.as_html(experiment))
        if folder:
            for file, picture in page.plots(experiment):
                write_report(folder / file, picture)
        if save_audio:
            _save_audio(experiment, save_audio)
    except InputError as unwritten:
        error = unwritten
    if not as_json:
        for table in results.tables(experiment):
            console().print("", table.for_terminal())
        console().print("", results.conditions(experiment), sep="\n")
    finish(as_json, error, **(results.as_json(experiment) if as_json or expectations else {}))


def _list(as_json: bool) -> None:
    from epdg_client.report.table import Table
    from epdg_client.scenario.file import read_scenario, shipped

    rows = [(name, read_scenario(path).description) for name, path in shipped().items()]
    if not as_json:
        console().print(Table(["Name", "What it shows"], rows).for_terminal())
    finish(as_json, None, scenarios=[{"name": name, "description": text} for name, text in rows])


def _plan(name: str, given: dict[str, Any]) -> Plan:
    from epdg_client.config.tables import own_value
    from epdg_client.runtime.cellular_bridge import cellular_request
    from epdg_client.scenario.file import MAX_REPEAT, MAX_SEED, find, read_scenario
    from epdg_client.scenario.plan import Overrides, Plan

    def take(key: str, parse: Callable[[object], T], default: T) -> T:
        return own_value({key: given.pop(key)}, key, parse, default)

    scenario = read_scenario(find(name))
    scenario = scenario._replace(
        repeat=take(
            "repeat", partial(values.parse_integer, low=1, high=MAX_REPEAT), scenario.repeat
        ),
        seed=take("seed", partial(values.parse_integer, low=0, high=MAX_SEED), scenario.seed),
    )
    addresses = partial(values.parse_list, parse=values.parse_address)
    none: tuple[str, ...] = ()
    hosts, move_to = take("ping", addresses, none), take("move_to", addresses, none)
    for flag, kind, value in ("--ping", "probe", hosts), ("--move-to", "move", move_to):
        if value and all(step.do != kind for step in scenario.steps):
            raise _no_effect(flag, f"{kind} step")
    cellular = cellular_request(given.pop("cellular"), given.pop("cellular_hook"))
    if cellular and all(step.gives != "3gpp" for step in scenario.steps):
        raise _no_effect("--cellular", "step on 3GPP access")
    config, no_lab, real_time = map(given.pop, ("config", "no_lab", "real_time"))
    overrides = Overrides(given, os.environ, config, hosts, move_to, no_lab, real_time, cellular)
    return Plan(scenario, overrides)


def _no_effect(flag: str, lacking: str) -> InputError:
    message = f"{flag} has no effect, as the scenario has no {lacking}."
    return InputError("option-conflict", message, "Leave it out.")


def _save_audio(experiment: Experiment, path: str) -> None:
    from epdg_client.devices.wav import write_wav

    if (runs := experiment.runs[0]) and runs[0].audio:
        write_wav(path, runs[0].audio)
    else:
        experiment.warnings.append(f"The first run heard nothing, so {path} was not written.")
        warn(experiment.warnings[-1])


def _workers(given: str | None) -> int:
    from epdg_client.config.tables import bad_value
    from epdg_client.config.values import parse_integer
    from epdg_client.runtime.cores import MAX_WORKERS, usable_cores

    try:
        return usable_cores() if given is None else parse_integer(given, 1, MAX_WORKERS)
    except ValueError as reason:
        raise bad_value("workers", given, "--workers", reason) from None


def _perform(plan: Plan, workers: int, *, as_json: bool, ladder: bool, tracing: bool) -> Experiment:
    from epdg_client.base.events import Note
    from epdg_client.cli.running import show_rung
    from epdg_client.runtime.cores import handling_signals
    from epdg_client.scenario.experiment import Experiment

    scenario, terminal = plan.scenario, sys.stderr.isatty()
    warned = done = failed = 0

    def show_warnings() -> None:
        nonlocal warned
        for warning in experiment.warnings[warned:]:
            warn(warning)
        warned = len(experiment.warnings)

    def on_event(event: Event) -> None:
        if isinstance(event, Note) and event.warning:
            show_warnings()  # At once: the guard's must come before the INVITE.
        elif ladder:
            show_rung(event, err=as_json)

    def on_run(variant: Variant, run: Run) -> None:
        nonlocal done, failed
        show_warnings()
        done, failed, total = done + 1, failed + bool(run.misses), experiment.total
        count = f"{done} of {total} runs, {failed} failed."
        if ladder or (plan.clock == "real" and (terminal or not as_json)):
            which = f" ({printable(variant.label)})" if variant.label else ""
            word = "passed" if run.ok else "failed" if run.misses else "stopped"
            click.echo(f"Run {run.number} of {scenario.repeat}{which} {word}.", err=True)
        elif terminal:
            click.echo(f"{_CLEAR}{count}\r", nl=False, err=True)
        elif total >= _MANY_RUNS and done * 10 // total > (done - 1) * 10 // total:
            click.echo(count, err=True)

    experiment = Experiment(plan, tracing=tracing, on_event=on_event, on_run=on_run)
    experiment.check()
    show_warnings()
    if not as_json:
        console().print(printable(f"{scenario.name}: {scenario.description}".rstrip(": ")))
    with handling_signals(lambda number: experiment.interrupt()):
        experiment.perform(1 if ladder else workers)
    if terminal:
        click.echo(_CLEAR, nl=False, err=True)
    return experiment

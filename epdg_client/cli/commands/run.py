"""`epdg-client run`: a scripted experiment with expectations."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable
from epdg_client.cli.options import ATTACH_GROUPS, PhoneCommand
from epdg_client.cli.output import console, expectations, finish, json_option, warn

if TYPE_CHECKING:
    from epdg_client.scenario.file import Variant
    from epdg_client.scenario.plan import Plan
    from epdg_client.scenario.run import Run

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
    ladder: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Run a scripted experiment with expectations.

    SCENARIO is a TOML file, or a name from --list. One with a [lab] table runs against the
    embedded lab, in simulated time. The phone's options, given here, replace those of the file.
    """
    from epdg_client.base.files import read_text
    from epdg_client.cli.running import show_rung
    from epdg_client.library.experimenting import Trial
    from epdg_client.scenario import results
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
    on_rung = partial(show_rung, err=as_json) if ladder else None
    trial = Trial(name, given, environ=os.environ, on_warning=warn, on_rung=on_rung)
    experiment, scenario = trial.experiment, trial.experiment.plan.scenario
    if not as_json:
        console().print(printable(f"{scenario.name}: {scenario.description}".rstrip(": ")))
    error = trial.carry_out(_progress(experiment.plan, as_json=as_json, ladder=ladder))
    if sys.stderr.isatty():
        click.echo(_CLEAR, nl=False, err=True)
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


def _progress(plan: Plan, *, as_json: bool, ladder: bool) -> Callable[[Variant, Run], None]:
    scenario, terminal = plan.scenario, sys.stderr.isatty()
    done, failed, total = 0, 0, scenario.repeat * len(scenario.variants)

    def on_run(variant: Variant, run: Run) -> None:
        nonlocal done, failed
        done, failed = done + 1, failed + bool(run.misses)
        count = f"{done} of {total} runs, {failed} failed."
        if ladder or (plan.clock == "real" and (terminal or not as_json)):
            which = f" ({printable(variant.label)})" if variant.label else ""
            word = "passed" if run.ok else "failed" if run.misses else "stopped"
            click.echo(f"Run {run.number} of {scenario.repeat}{which} {word}.", err=True)
        elif terminal:
            click.echo(f"{_CLEAR}{count}\r", nl=False, err=True)
        elif total >= _MANY_RUNS and done * 10 // total > (done - 1) * 10 // total:
            click.echo(count, err=True)

    return on_run

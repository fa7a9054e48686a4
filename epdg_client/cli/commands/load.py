"""`epdg-client load`: many attaches and calls against a test ePDG."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

from epdg_client.cli.options import PhoneCommand, load, wants_json
from epdg_client.cli.output import console, finish, json_option, warn

if TYPE_CHECKING:
    from epdg_client.loadtest.plan import Plan
    from epdg_client.loadtest.tally import Tally

_SHOWN = (
    *("imsi", "k", "opc", "op", "sqn", "res_length", "imei", "plmn", "epdg", "dns"),
    *("local_address", "ike_port", "nat_port", "Trust", "apn", "idr", "plain_realm", "imei_key"),
    *("ip", "ike", "esp", "timeout", "mtu", "child_rekey", "ike_rekey", "liveness", "keepalive"),
    *("handover_ip4", "handover_ip6", "profile", "allow_live_call", "anonymous", "codec", "pcscf"),
)


@click.command("load", cls=PhoneCommand, groups=_SHOWN)
@click.option("--attaches", metavar="N", help="How many phones attach. Required.")
@click.option("--rate", metavar="N", help="Start this many a second, however the ePDG copes.")
@click.option(
    "--ramp-to", metavar="N", help="Raise the rate to this, and find where trouble starts."
)
@click.option("--arrivals", metavar="even|poisson", help="How starts are spaced. Default: even.")
@click.option(
    "--concurrency", metavar="N", help="With no rate, keep this many under way. Default: 10."
)
@click.option("--soak", metavar="S", help="Let the phones attach again and again for this long.")
@click.option("--mix", metavar="PROFILE=N,...", help="Profiles by weight: android=3,samsung=1.")
@click.option("--subscribers", metavar="FILE", help="Identities in CSV, in place of a range.")
@click.option("--ping", metavar="ADDRESS", help="Send echo requests through each tunnel.")
@click.option("--count", metavar="N", help="How many. Default: 3.")
@click.option("--interval", metavar="S", help="Time between them. Default: 0.2.")
@click.option("--call", metavar="SECONDS", help="Call 112 from each phone, and talk this long.")
@click.option("--hold", metavar="S", help="Then keep each tunnel; inf is until Ctrl-C.")
@click.option("--workers", metavar="N", help="Processes. Default: one for each core.")
@click.option(
    "--allow-live-load",
    is_flag=True,
    default=None,
    help="Allow an ePDG with a globally routable address.",
)
@click.option("--html", metavar="FILE", help="Write a report with plots.")
@json_option
def command(as_json: bool, html: str | None, **given: Any) -> None:
    """Attach many phones to a test ePDG, let them call, and detach them.

    --epdg is required, once. --imsi, or else --imei, is the first of a range, and so are
    --handover-ip4 and --handover-ip6.
    """
    from epdg_client.library.loading import NO_DURATION, carry_out, prepare_load
    from epdg_client.loadtest import views
    from epdg_client.loadtest.plan import KEYS, PACE_KEYS

    as_json = wants_json(load(given, KEYS + PACE_KEYS), as_json)
    plan = prepare_load(lambda more: load({**given, **more}, KEYS + PACE_KEYS), html)
    if given["duration"] is not None:
        warn(NO_DURATION)
    for warning in plan.warnings:
        warn(warning)
    with _progress(plan, bar=not as_json and sys.stderr.isatty()) as on_progress:
        error, result = carry_out(plan, html, on_progress)

    if not as_json:
        _show(result)
    elif result["generator"]["was_limit"]:
        warn(views.limit_verdict(result))
    for warning in result["warnings"]:
        if warning not in plan.warnings:
            warn(warning)
    finish(as_json, error, **result)


def _show(result: dict[str, Any]) -> None:
    from epdg_client.loadtest import views
    from epdg_client.report.cells import cell_text

    click.echo(views.headline(result) + "\n")
    for name, value in views.figures(result).items():
        click.echo(f"{name:22}{cell_text(value)}")
    for table in views.tables(result):
        click.echo()
        console().print(table.for_terminal())
    if verdict := views.ramp_verdict(result):
        click.echo(f"\n{verdict}")
    colour = "yellow" if result["generator"]["was_limit"] else None
    click.secho(f"\n{views.limit_verdict(result)}", fg=colour)


@contextlib.contextmanager
def _progress(plan: Plan, *, bar: bool) -> Iterator[Callable[[Tally], None]]:
    """A bar on a terminal. Elsewhere, a line when the phones hold and when they detach."""
    said, attaches = {""}, None if plan.soak else plan.attaches

    def state(tally: Tally) -> str:
        if tally.stopping and tally.tunnels:
            return "Detaching. Another Ctrl-C leaves the tunnels behind."
        if plan.stay and tally.tunnels and tally.attached + tally.failed == attaches:
            return f"Holding the {'calls' if plan.call else 'tunnels'}. Ctrl-C detaches."
        return ""

    def say(tally: Tally) -> None:
        if (text := state(tally)) not in said:
            said.add(text)
            with contextlib.suppress(OSError):  # The terminal may have hung up.
                print(text, file=sys.stderr, flush=True)

    if not bar:
        yield say
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
    shown = progress.Progress(
        *columns,
        progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        auto_refresh=False,  # That takes a thread, and the workers are forked.
        transient=True,
    )
    task = shown.add_task("", total=attaches)

    def draw(tally: Tally) -> None:
        say(tally)
        text = f"{tally.failed} failed, {tally.tunnels} up"
        with contextlib.suppress(OSError):
            done = tally.attached + tally.failed
            shown.update(task, completed=done, description=text, refresh=True)

    shown.start()
    try:
        yield draw
    finally:
        with contextlib.suppress(OSError):
            shown.stop()

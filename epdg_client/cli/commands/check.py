"""`epdg-client check`: judge one ePDG's emergency behaviour."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, NoReturn

import click

from epdg_client.base.errors import EpdgError
from epdg_client.cli.options import PhoneCommand, load, wants_json
from epdg_client.cli.output import console, finish, json_option, warn

if TYPE_CHECKING:
    from epdg_client.library.checking import Checking


@click.command("check", cls=PhoneCommand)
@click.option(
    "--regulation",
    metavar="WHO",
    help="Whom the network should admit: normal-only, valid-imsi, imsi-present or all.",
)
@click.option("--unknown-imsi", metavar="IMSI", help="An IMSI that the network does not know.")
@click.option(
    "--handsets/--no-handsets",
    default=None,
    help="The network should admit each shipped profile. Default: off.",
)
@click.option("--move-to", metavar="ADDRESS", help="A second local address. Default: a new port.")
@click.option("--ping", metavar="ADDRESS", help="A host that answers. Default: the P-CSCF.")
@click.option("--count", metavar="N", help="How many echo requests it gets. Default: 3.")
@click.option("--interval", metavar="S", help="Time between them. Default: 0.2.")
@click.option("--only", metavar="NAME,...", multiple=True, help="Run just these checks.")
@click.option("--skip", metavar="NAME,...", multiple=True, help="Leave these checks out.")
@click.option("--list", "listing", is_flag=True, help="List the checks, and send nothing.")
@click.option("--junit", metavar="FILE", help="Write the verdicts as JUnit XML.")
@click.option("--html", metavar="FILE", help="Write a report with the ladder of each check.")
@click.option("--ladder/--no-ladder", default=False, help="Show each message. Default: off.")
@json_option
def command(
    as_json: bool, listing: bool, ladder: bool, junit: str | None, html: str | None, **given: Any
) -> None:
    """Check one ePDG's emergency behaviour against the standards. Places no call."""
    if listing:
        _list(as_json)
    import asyncio

    from epdg_client.conformance import reports
    from epdg_client.library.checking import KEYS, Checking

    loaded = load(given, KEYS)
    as_json, checking = wants_json(loaded, as_json), Checking(loaded, junit, html)
    for warning in loaded.warnings:
        warn(warning)
    error, result = asyncio.run(_run(checking, ladder=ladder, as_json=as_json))
    suite = checking.suite
    for warning in suite.warnings[len(loaded.warnings) :]:
        warn(warning)
    if not as_json:
        console().print(f"ePDG: {suite.target or 'none was found'}\n")
        console().print(reports.as_table(suite).for_terminal())
        click.echo("\n" + ", ".join(f"{n} {word}" for word, n in reports.counts(suite).items()))
    finish(as_json, error, **result)


def _list(as_json: bool) -> NoReturn:
    from epdg_client.conformance.catalogue import CHECKS
    from epdg_client.report.table import Table

    rows = [(check.name, check.clause, check.rule) for check in CHECKS]
    if not as_json:
        console().print(Table(["Check", "Clause", "Rule"], rows).for_terminal())
    keys = ("name", "clause", "rule")
    finish(as_json, None, checks=[dict(zip(keys, row, strict=True)) for row in rows])


async def _run(
    checking: Checking, *, ladder: bool, as_json: bool
) -> tuple[EpdgError | None, dict[str, Any]]:
    from epdg_client.cli.running import cancel_on_signal, show_rung

    def show(name: str) -> None:
        if ladder:
            click.secho(name, bold=True, err=as_json)
        elif sys.stderr.isatty():
            click.echo(f"\r\x1b[K{name}", nl=False, err=True)

    with cancel_on_signal():
        try:
            show("selecting the ePDG")
            return await checking.carry_out(
                lambda event: show_rung(event, err=as_json) if ladder else None, show
            )
        finally:
            show("")

"""`epdg-client check`: judge one ePDG's emergency behaviour."""

from __future__ import annotations

import sys
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import click

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.output_files import check_writable, write_report
from epdg_client.cli.options import PhoneCommand, load, wants_json
from epdg_client.cli.output import console, finish, json_option, warn
from epdg_client.config import values

if TYPE_CHECKING:
    from epdg_client.config.load import Loaded
    from epdg_client.conformance.suite import Suite

_OWN = (
    *("regulation", "unknown_imsi", "handsets", "move_to"),
    *("only", "skip", "ping", "count", "interval"),
)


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

    loaded = load(given, _OWN)
    as_json, suite = wants_json(loaded, as_json), _suite(loaded)
    check_writable(junit, html)
    for warning in loaded.warnings:
        warn(warning)
    started = datetime.now(UTC)
    error = asyncio.run(_run(suite, ladder=ladder, as_json=as_json)) or suite.error
    for warning in suite.warnings:
        warn(warning)
    suite.warnings = [*loaded.warnings, *suite.warnings]
    try:
        if junit:
            write_report(junit, reports.as_junit(suite, error))
        if html:
            write_report(html, reports.as_html(suite, error, started))
    except InputError as unwritten:
        error = unwritten
    if not as_json:
        console().print(f"ePDG: {suite.target or 'none was found'}\n")
        console().print(reports.as_table(suite).for_terminal())
        click.echo("\n" + ", ".join(f"{n} {word}" for word, n in reports.counts(suite).items()))
    finish(as_json, error, **reports.as_fields(suite))


def _list(as_json: bool) -> NoReturn:
    from epdg_client.conformance.catalogue import CHECKS
    from epdg_client.report.table import Table

    rows = [(check.name, check.clause, check.rule) for check in CHECKS]
    if not as_json:
        console().print(Table(["Check", "Clause", "Rule"], rows).for_terminal())
    keys = ("name", "clause", "rule")
    finish(as_json, None, checks=[dict(zip(keys, row, strict=True)) for row in rows])


def _suite(loaded: Loaded) -> Suite:
    from epdg_client.conformance.admission import REGULATIONS
    from epdg_client.conformance.bench import Expected
    from epdg_client.conformance.catalogue import NAMES
    from epdg_client.conformance.suite import Suite
    from epdg_client.ue.commands import Ping

    def name(value: object) -> str:
        if (text := values.parse_text(value)) not in NAMES:
            near = values.nearest(text, NAMES)
            raise ValueError(
                f"no check is called {text!r}; " + (f"try {near}" if near else "see --list")
            )
        return text

    def names(key: str) -> tuple[str, ...]:
        return loaded.own(key, partial(values.parse_list, parse=name), ())

    regulation = loaded.own("regulation", partial(values.parse_choice, choices=REGULATIONS), "")
    imsi = loaded.own("unknown_imsi", values.parse_imsi, "")
    only, skip = names("only"), names("skip")
    if imsi == loaded.settings.identity.imsi:
        message = "--unknown-imsi is the IMSI of the USIM."
        raise InputError("option-conflict", message, "Give one that the network does not know.")
    if set(only or NAMES) <= set(skip):
        raise InputError("option-conflict", "--skip leaves no check to run.", "Skip fewer.")
    named = any(each.startswith("profile-") for each in only)
    handsets = loaded.own("handsets", values.parse_flag, named)
    move_to = loaded.own("move_to", values.parse_address, "")
    expected = Expected(
        regulation or None, imsi or None, loaded.ping(Ping), handsets, move_to or None
    )
    return Suite(loaded.settings, expected, only=only, skip=skip)


async def _run(suite: Suite, *, ladder: bool, as_json: bool) -> EpdgError | None:
    """Return what cut the run short, if anything did."""
    import asyncio

    from epdg_client.cli.running import cancel_on_signal, interrupted, show_rung
    from epdg_client.runtime.system_network import SystemNetwork

    def show(name: str) -> None:
        if ladder:
            click.secho(name, bold=True, err=as_json)
        elif sys.stderr.isatty():
            click.echo(f"\r\x1b[K{name}", nl=False, err=True)

    with cancel_on_signal():
        try:
            show("selecting the ePDG")
            await suite.run(
                SystemNetwork(),
                on_event=lambda event: show_rung(event, err=as_json) if ladder else None,
                on_check=lambda check: show(check.name),
            )
        except EpdgError as error:
            if not suite.started:
                raise
            return error
        except asyncio.CancelledError:
            return interrupted()
        finally:
            show("")
    return None

"""`epdg-client select`: the ePDG candidates in order, each with its reason."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from epdg_client.base.text import printable
from epdg_client.cli.options import PhoneCommand, load, wants_json
from epdg_client.cli.output import finish, json_option

if TYPE_CHECKING:
    from epdg_client.runtime.driver import Driver


@click.command(
    "select",
    cls=PhoneCommand,
    groups=("Identity", "Selection", "local_address", "apn", "timeout", "state"),
)
@click.option("--ladder/--no-ladder", help="Show each DNS message.")
@json_option
def command(as_json: bool, ladder: bool, **given: Any) -> None:
    """List the ePDG candidates in order, with the rule behind each.

    This sends DNS queries and nothing else. With --apn it lists those of a normal attach.
    """
    from epdg_client.cli.running import run_quietly
    from epdg_client.ue.commands import Select
    from epdg_client.ue.report import candidate_as_dict

    loaded = load(given, identity=False)
    as_json = wants_json(loaded, as_json)
    candidates: list[dict[str, Any]] = []

    async def work(driver: Driver) -> None:
        selection = await driver.run(Select(emergency=loaded.settings.request.apn is None))
        candidates.extend(map(candidate_as_dict, selection.candidates))
        if selection.error:
            raise selection.error

    error, result = run_quietly(loaded, work, as_json=as_json, ladder=ladder)
    for number, each in enumerate([] if as_json else candidates, 1):
        plmn = f"  (PLMN {each['plmn']})" if each["plmn"] else ""
        found = "; ".join(filter(None, (" ".join(each["addresses"]), each["note"])))
        click.secho(printable(f"{number}. {each['name'] or found}{plmn}"), bold=True)
        if each["name"]:
            click.echo(printable(f"   {found}"))
        click.echo(printable(f"   why: {each['reason']}"))
    extra = {key: result[key] for key in ("barred_plmns", "warnings")}
    finish(as_json, error, candidates=candidates, **extra)

"""`epdg-client state`: show a state file, and apply a power cycle or a card change."""

import os
import time
from pathlib import Path
from typing import Any

import click

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable
from epdg_client.cli.output import finish, json_option
from epdg_client.config.values import parse_imsi


@click.command("state")
@click.argument("file", required=False)
@click.option("--state", metavar="FILE", help="The same as FILE.")
@click.option("--config", metavar="FILE", help="Take the state file's name from here.")
@click.option("--power-cycle", is_flag=True, help="Switch the phone off and on.")
@click.option("--insert-card", metavar="IMSI", help="Put this card in, or in again.")
@click.option("--remove-card", is_flag=True, help="Take the card out.")
@json_option
def command(
    file: str | None,
    state: str | None,
    config: str | None,
    power_cycle: bool,
    insert_card: str | None,
    remove_card: bool,
    as_json: bool,
) -> None:
    """Show a state file; apply a power cycle or a card change."""
    from epdg_client.config.load import load_settings
    from epdg_client.config.tables import own_value
    from epdg_client.runtime.state_file import StateFile

    if insert_card is not None and remove_card:
        message = "The options --insert-card and --remove-card conflict."
        raise InputError("option-conflict", message, "--insert-card also replaces a card.")
    imsi = own_value({"insert_card": insert_card}, "insert_card", parse_imsi, None)
    path = file or state
    path = (
        path
        or load_settings({}, environ=os.environ, config=config, need_identity=False)[0].files.state
    )
    if not path:
        raise InputError("bad-usage", "No state file is named.", "Run `epdg-client state FILE`.")
    if not Path(path).expanduser().exists():
        message = f"The state file {printable(path)} does not exist."
        raise InputError("file-not-found", message, "A run with --state FILE makes it.")
    store = StateFile(path)
    memory, sqns = store.load()
    if power_cycle:
        memory.power_cycle()
    if imsi or remove_card:
        memory.change_card(imsi)
    if power_cycle or imsi or remove_card:
        store.save(memory, sqns)

    bars = memory.current_bars(time.time())
    shown: dict[str, Any] = {
        "imsi": memory.imsi,
        "sqn": sqns.get(memory.imsi or ""),
        "pseudonym": memory.aka["pseudonym"],
        "fast_reauthentication": memory.aka["reauth"] is not None,
        "barred_plmns": memory.barred_plmns(time.time()),
        "bars": [bar.as_dict() for bar in bars],
        "only_family": memory.only_family,
        "emergency_numbers": [{"number": n.number, "services": n.services} for n in memory.numbers],
    }
    rows = [
        ("Card", memory.imsi or "none"),
        ("SQN", shown["sqn"]),
        ("Pseudonym", shown["pseudonym"]),
        ("Numbers", " ".join(each.number for each in memory.numbers) or None),
        *(("Only", f"IPv{v} for {apn or 'emergencies'}") for apn, v in memory.only_family.items()),
        *(("Bar", bar) for bar in [*map(str, bars)] or ["none"]),
    ]
    for label, value in [] if as_json else rows:
        if value is not None:
            click.echo(f"{label:<10} {printable(str(value))}")
    finish(as_json, None, **shown)

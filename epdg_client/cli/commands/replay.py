"""`epdg-client replay`: run a recording again, or play a capture, and compare."""

import importlib
import os
from pathlib import Path
from types import ModuleType
from typing import Any

import click

from epdg_client.cli.options import PhoneCommand
from epdg_client.cli.output import finish, json_option, warn

_GROUPS = ("Identity", "Trust", "epdg", "dns", "ike_port", "nat_port", "allow_live_call", "record")
_PATH = click.Path(path_type=Path, readable=False)


@click.command("replay", cls=PhoneCommand, groups=_GROUPS)
@click.argument("path", metavar="DIR|CAPTURE", type=_PATH)
@click.option(
    "--keys", metavar="DIR|LOG", type=_PATH, help="The capture's keys. Default: beside it."
)
@click.option("--session", metavar="N", help="Which attach to play, as decode numbers them.")
@click.option("--ignore", metavar="FIELD", multiple=True, help="Do not compare this. Repeatable.")
@click.option("--ladder/--no-ladder", help="Show the messages.")
@json_option
def command(path: Path, ladder: bool, as_json: bool, **given: Any) -> None:
    """Run a recording again, or play the phone of a capture.

    DIR is a folder that --record wrote. It is run offline, and must give the same bytes.

    CAPTURE is anyone's capture. Its phone is played at the ePDG that --epdg or --dns leads to, or
    else offline at an imitation of its own ePDG. The answers must mean the same.

    The status is 1 if something differs, or if there is nothing to compare. A failed attach that
    fails in the same way again is a success.
    """
    from epdg_client.replaying.either import replay_either

    def show(event: Any) -> None:
        _running().show_rung(event, err=as_json)

    error, result = replay_either(
        path,
        given,
        environ=os.environ,
        on_event=show if ladder else None,
        while_live=lambda: _running().cancel_on_signal(),
    )
    for warning in result["warnings"]:
        warn(warning)
    if not as_json and result.get("played"):
        click.echo(_summary(result))
    elif not as_json and "frames" in result and error is None:
        click.echo(
            f"No difference in {result['frames']} frames over {result['seconds']:.3f} s, offline: "
            f"{result['sent']} sent, {result['received']} received, {result['dns']} DNS."
        )
    finish(as_json, error, **result)


def _running() -> ModuleType:
    """A recording that is only compared is spared the import of all the I/O."""
    return importlib.import_module("epdg_client.cli.running")


def _summary(result: dict[str, Any]) -> str:
    from epdg_client.base.text import printable

    session, played, differences = result["session"], result["played"], result["differences"]
    where = "offline" if result["offline"] else f"at {played['epdg']}"
    names = ", ".join(dict.fromkeys(result["actions"]))
    lines = [f"Session {session['number']} ({names}), played {where}: {played['outcome']}."]
    lines += [
        "  Frame {frame}, {step}, {field}: was {recorded}, is {found}".format(**each)
        for each in differences
    ]
    if result["compared"] and not differences:
        lines.append(f"No difference in {result['compared']} comparisons.")
    return "\n".join(map(printable, lines))

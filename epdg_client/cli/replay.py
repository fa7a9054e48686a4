"""`epdg-client replay`: run a recording again, or play a capture, and compare."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import click

from epdg_client.base.errors import EpdgError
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
    from epdg_client.replaying.either import capture_at

    show = None
    if ladder:
        from functools import partial

        from epdg_client.cli.running import show_rung

        show = partial(show_rung, err=as_json)
    given = {key: value for key, value in given.items() if value not in (None, ())}
    if capture := capture_at(path, wanted=bool(given)):
        _play(capture, given, show, as_json)
    _run_again(path, show, as_json)


def _run_again(folder: Path, show: Callable[[Any], object] | None, as_json: bool) -> NoReturn:
    from epdg_client.replaying.exact import Replay

    replay = Replay(folder, show)
    error = replay.run()
    result = replay.as_dict()
    for warning in replay.warnings:
        warn(warning)
    if not as_json and error is None:
        click.echo(
            f"No difference in {result['frames']} frames over {result['seconds']:.3f} s: "
            f"{result['sent']} sent, {result['received']} received, {result['dns']} DNS."
        )
    finish(as_json, error, **result)


def _play(
    capture: Path, given: dict[str, Any], show: Callable[[Any], object] | None, as_json: bool
) -> NoReturn:
    import asyncio

    from epdg_client.cli.running import cancel_on_signal, interrupted
    from epdg_client.config.load import given_keys
    from epdg_client.replaying.either import is_at_an_epdg, session_number
    from epdg_client.replaying.playing import Play
    from epdg_client.runtime.system_network import SystemNetwork

    own = given.pop("keys", None), session_number(given.pop("session", None))
    ignore, named = given.pop("ignore", ()), list(given)
    config = given.pop("config", None)
    live = is_at_an_epdg(named, given_keys(given, os.environ, config))
    play = Play(capture, *own, ignore, show)

    async def at_the_epdg() -> EpdgError | None:
        with cancel_on_signal():
            try:
                loaded = play.load(given, environ=os.environ, config=config)
                return await play.at(loaded, SystemNetwork())
            except asyncio.CancelledError:
                return interrupted()

    error = asyncio.run(at_the_epdg()) if live else play.offline(given)
    result = play.as_dict()
    for warning in play.warnings:
        warn(warning)
    if not as_json and result["played"]:
        click.echo(_summary(result))
    finish(as_json, error, **result)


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

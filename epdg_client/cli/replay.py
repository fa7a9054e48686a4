"""`epdg-client replay`: run the engine again on a recording, and compare."""

from pathlib import Path

import click

from epdg_client.cli.output import finish, json_option, warn


@click.command("replay")
@click.argument("directory", metavar="DIR", type=click.Path(path_type=Path, readable=False))
@click.option("--ladder/--no-ladder", help="Show the messages, up to the first difference.")
@json_option
def command(directory: Path, ladder: bool, as_json: bool) -> None:
    """Run the engine again on a recording, offline.

    DIR is a folder that --record wrote. The status is 1 if a datagram or an outcome differs from
    the recorded one, or if there is none to compare. A failed attach that fails in the same way
    again is a success.
    """
    from epdg_client.replaying.exact import Replay

    if ladder:
        from epdg_client.cli.running import show_rung

    replay = Replay(directory, (lambda event: show_rung(event, err=as_json)) if ladder else None)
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

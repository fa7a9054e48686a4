"""`epdg-client profile`: print the profile of the phone in a capture."""

from pathlib import Path

import click

from epdg_client.cli.output import finish, json_option, warn


@click.command("profile")
@click.argument("capture", type=click.Path(path_type=Path))
@click.option(
    "--keys",
    type=click.Path(path_type=Path),
    metavar="DIR|LOG",
    help="The capture's keys, as for decode. Default: those in its folder.",
)
@click.option(
    "--session",
    type=click.IntRange(min=1),
    metavar="N",
    help="The attach, as decode numbers them. Default: the first that shows an IKE_AUTH.",
)
@json_option
def command(capture: Path, keys: Path | None, session: int | None, as_json: bool) -> None:
    """Print the profile of the phone in a capture.

    Save it, and give it to --profile. It holds no subscriber's identity and no key.
    """
    from epdg_client.capture.decode import read_sessions
    from epdg_client.capture.profiling.profile import profile_of
    from epdg_client.config.profile import PROFILE_VERSION, as_toml

    sessions = read_sessions(capture, keys, session)
    # An IKE_AUTH that could not be read is to be reported, not passed over.
    chosen = min(sessions, key=lambda each: (not each.idi, not each.unread and not each.idi))
    profile = profile_of(chosen)
    warnings = chosen.gaps("is not in the profile") + profile.warnings
    if sessions[1:]:
        count = f"The capture has {len(sessions)} attaches."
        warnings.insert(0, f"{count} This is session {chosen.number}; --session picks another.")
    for warning in warnings:
        warn(warning)
    if not as_json:
        click.echo(as_toml(profile.keys), nl=False)
    table = {"version": PROFILE_VERSION} | profile.keys
    finish(as_json, None, session=chosen.number, profile=table, warnings=warnings)

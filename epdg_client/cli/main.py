"""The `epdg-client` command. A subcommand's module is imported only when it is needed."""

import functools
import importlib
import os
import sys
from collections.abc import Sequence

import click

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.cli.output import expectations, finish, options_given

COMMANDS = (
    *("demo", "select", "attach", "call", "run", "decode", "profile", "replay"),
    *("check", "load", "lab", "state"),
)


def _show_help(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from epdg_client.cli.help import help_text

        click.echo(help_text(ctx))
        ctx.exit()


_with_help = click.help_option("-h", "--help", callback=_show_help)


@functools.cache
def _command(name: str) -> click.Command:
    command: click.Command = importlib.import_module(f"epdg_client.cli.commands.{name}").command
    return _with_help(command)


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _command(cmd_name) if cmd_name in COMMANDS else None


@click.group(
    "epdg-client",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="epdg-client")
@_with_help
def group() -> None:
    """Play a phone that makes an emergency attach and call over Wi-Fi.

    Exit status: 0 done; 1 the network refused or stayed silent, or an expectation failed;
    2 bad input.
    """


def main(argv: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if argv is None else argv)
    as_json = "--json" in arguments
    expectations.clear()
    options_given.clear()
    try:
        sys.exit(group.main(arguments, "epdg-client", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        from epdg_client.cli.help import help_text

        click.echo(help_text(error.ctx), err=True)
        sys.exit(2)
    except click.ClickException as error:
        expectations.clear()  # A command line that was not understood has tested nothing.
        context = getattr(error, "ctx", None)
        hint = f"See `{context.command_path if context else 'epdg-client'} --help`."
        finish(as_json, InputError("bad-usage", error.format_message(), hint))
    except click.Abort:
        finish(as_json, EpdgError("interrupted", "The run was interrupted."))
    except EpdgError as error:
        finish(as_json, error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Quiet the last flush.
        sys.exit(1)
    except Exception as fault:
        if sys.flags.dev_mode:
            raise
        expectations.clear()
        message = f"epdg-client has a bug: {type(fault).__name__}: {fault}."
        hint = "Please report it, with the traceback that PYTHONDEVMODE=1 shows."
        finish(as_json, EpdgError("internal-error", message, hint))

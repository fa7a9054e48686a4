"""The phone's options on a command, listed in groups, and their way into Settings."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import click

from epdg_client.base.text import HIDDEN
from epdg_client.cli.output import options_given
from epdg_client.config.options import Option
from epdg_client.config.settings import BY_NAME, MANNER
from epdg_client.config.values import parse_flag
from epdg_client.runtime.hints import given_options

if TYPE_CHECKING:
    from epdg_client.config.load import Loaded

ATTACH_GROUPS = ("Identity", "Selection", "Network", "Trust", "Request", "Tunnel", "Files")
_SECRET_FLAG = "--(k|op|pin(?!g))"


class _Grouped(click.Option):
    group = ""


class PhoneCommand(click.Command):
    """Takes every option of a phone, so that one script can serve all commands.

    Its help lists only `groups`: names of groups, or of single options.
    """

    def __init__(self, *args: Any, groups: Collection[str] = ATTACH_GROUPS, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        text = "These options in TOML. Flags beat EPDG_* variables, which beat the file."
        self.params.append(click.Option(["--config"], metavar="FILE", help=text))
        self.params += [_as_click(each, groups) for each in BY_NAME.values()]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A slip must not turn a key or a PIN into a word that an error repeats."""
        options = [each for each in self.params if isinstance(each, click.Option)]
        takes_value = {flag: not each.is_flag for each in options for flag in each.opts}
        for word, following in itertools.pairwise(args):
            if takes_value.get(word) and following.partition("=")[0] in takes_value:
                raise click.UsageError(f"Option {word!r} requires an argument.", ctx)
        secrets = [word for word in args if re.match(_SECRET_FLAG, word)]
        try:
            return super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            if error.option_name in secrets and re.search("[0-9]", error.option_name):
                message = "An option and its secret value have no space between them."
                raise click.UsageError(message, ctx) from None
            raise
        except click.UsageError as error:
            if secrets and "extra argument" in error.message:
                message = re.sub(r"[^\s(]*[0-9][^\s)]*|\b[a-fA-F]+\b", HIDDEN, error.message)
                message += ". Put a key that holds spaces in quotes."
                raise click.UsageError(message, ctx) from None
            raise

    def invoke(self, ctx: click.Context) -> Any:
        options_given.update({key: value for key, value in ctx.params.items() if value is not None})
        return super().invoke(ctx)


def _as_click(option: Option, groups: Collection[str]) -> click.Option:
    extra: dict[str, Any] = {"metavar": option.metavar, "multiple": option.kind == "repeatable"}
    flag = option.flag
    if option.kind in ("flag", "negatable"):
        extra = {"is_flag": True, "default": None}
        if option.kind == "negatable" or option.name in MANNER:  # A profile may turn it on.
            flag += f"/--no-{flag[2:]}"
    hidden = option.group not in groups and option.name not in groups
    made = _Grouped([flag, option.name], help=option.help, hidden=hidden, **extra)
    made.group = option.group
    return made


def load(given: Mapping[str, Any], extra: Collection[str] = (), *, identity: bool = True) -> Loaded:
    """`given` is what click passed to the command; `extra` names the command's own keys in it."""
    from epdg_client.config.load import load_settings

    flags = {key: value for key, value in given.items() if key != "config"}
    loaded = load_settings(
        flags,
        environ=os.environ,
        config=given["config"],
        extra=(*extra, "json"),
        need_identity=identity,
    )
    options_given.update(given_options(loaded.settings))
    return loaded


def wants_json(loaded: Loaded, flag: bool) -> bool:

    return flag or loaded.own("json", parse_flag, False)


def ladder_options(function: Callable[..., Any]) -> Callable[..., Any]:
    text = "Show the message ladder. Default: on, unless --json is given."
    return click.option("--ladder/--no-ladder", default=None, help=text)(function)

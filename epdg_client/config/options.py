"""How an option is declared: `name: Annotated[type, kind(...)] = default`, in its room's tuple.

Its flag, variable, TOML key, keyword and row in the manual all come from that.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from epdg_client.config import values as v

Parser = Callable[[object], object]

# Keys of single commands. One file serves all commands, so each accepts them all.
COMMAND_KEYS = (
    *("regulation", "unknown_imsi", "handsets", "move_to", "only", "skip"),
    *("ping", "count", "interval", "hold", "tun", "tun_netns", "tun_route", "tun_dns"),
    *("play", "save_audio", "attaches", "concurrency", "rate", "allow_live_load", "json"),
    *("subscribers", "workers", "call", "soak", "mix", "arrivals", "ramp_to"),
)
# In a file, these are relative to that file.
PATH_KEYS = ("profile", "ca", "state", "record", "play", "save_audio", "subscribers", "trace")


class Option(NamedTuple):
    """`parser` turns all that was given (for a repeatable option, the list) into the field."""

    metavar: str
    parser: Parser
    help: str
    kind: Literal["value", "repeatable", "flag", "negatable", "stored"] = "value"
    name: str = ""  # These three are filled in from where it is declared.
    part: str = ""
    group: str = ""

    @property
    def flag(self) -> str:
        return flag_of(self.name)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def many(metavar: str, parser: Parser, text: str) -> Option:
    return Option(metavar, partial(v.parse_list, parse=parser), text, "repeatable")


def choice(choices: str, text: str) -> Option:
    return Option(choices, partial(v.parse_choice, choices=choices.split("|")), text)


def integer(metavar: str, low: int, high: int, text: str) -> Option:
    return Option(metavar, partial(v.parse_integer, low=low, high=high), text)


def seconds(low: float, text: str, high: float = v.MAX_SECONDS) -> Option:
    """An infinite `high` allows inf."""
    parser = partial(v.parse_seconds, low=low, high=min(high, v.MAX_SECONDS))
    return Option("S", partial(parser, infinite=high == math.inf), text)


def flag(text: str) -> Option:
    """One that is on by default has a --no- form."""
    return Option("", v.parse_flag, text, "flag")


def stored(parser: Parser) -> Option:
    """A setting with no flag, variable or key. In a manner, a profile can give it."""
    return Option("", parser, "", "stored")

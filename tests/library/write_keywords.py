"""Writes the library's typed keywords from the declarations of the options and the commands."""

import importlib
import re
from pathlib import Path

from epdg_client.config.settings import BY_NAME, Settings

MODULE = Path(__file__).parents[2] / "epdg_client/library/keywords.py"
HEAD = '''"""The keywords, for editors and mypy. None is the same as leaving one out.

Do not edit: `make docs` writes this from the options' declarations.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from epdg_client.library.events import Event

File = str | os.PathLike[str]
'''
# What only a terminal needs.
NO_KEYWORDS = ("as_json", "expect", "ladder", "listing", "show", "help_all")
_BY_METAVAR = {"FILE": "File", "DIR": "File", "S": "float", "SECONDS": "float", "N": "int"}
_BY_METAVAR |= {"NAME|FILE": "File", "HEX": "str | bytes", "PORT|random": 'int | Literal["random"]'}
# Where Python has a form that the command line has not.
_SPECIAL = {
    "ca": "File | bytes | Sequence[File | bytes]",
    "ip": 'Literal["4", "6", "both", 4, 6]',
    "location": "str | Sequence[float] | Mapping[str, float]",
    "civic": "str | Mapping[str, str | int]",
    "pcscf_attributes": "str | Sequence[int]",
    "mix": "str | Mapping[str, int]",
    "rate": "float",
    "ramp_to": "float",
    **dict.fromkeys(("ike", "esp", "eap", "cellular_hook"), "Sequence[str]"),
}


def _line(name, metavar, *, flag, many, default=None):
    if name in _SPECIAL:
        kind = _SPECIAL[name]
    elif flag:
        kind = "bool"
    elif many:
        kind = "Sequence[str]"  # A str is one too.
    elif re.fullmatch(r"[a-z0-9-]+(\|[a-z0-9-]+)+", metavar):
        kind = 'Literal["{}"]'.format(metavar.replace("|", '", "'))
    else:
        kind = _BY_METAVAR.get(metavar, "int" if type(default) is int else "str")
    return f"    {name}: {kind} | None\n"


def _of_phone():
    for name, option in BY_NAME.items():
        flag, many = option.kind in ("flag", "negatable"), option.kind == "repeatable"
        yield _line(name, option.metavar, flag=flag, many=many, default=Settings().get(name))


def _of_command(name):
    for each in importlib.import_module(f"epdg_client.cli.commands.{name}").command.params:
        own = each.expose_value and each.name not in (*BY_NAME, *NO_KEYWORDS, "config")
        if own and each.param_type_name == "option":
            yield _line(each.name, each.metavar, flag=each.is_flag, many=each.multiple)


def source():
    classes = {
        "Options(TypedDict": ["    config: File | None\n", *_of_phone()],
        "PhoneKeywords(Options": [
            "    cellular: str | None\n",
            "    cellular_hook: Sequence[str] | None\n",
            "    on_send: Callable[[Any], object] | None\n",
            "    on_event: Callable[[Event], object] | None\n",
        ],
        **{f"{n.title()}Keywords(Options": _of_command(n) for n in ("check", "run", "load")},
    }
    parts = (f"\n\nclass {head}, total=False):\n{''.join(body)}" for head, body in classes.items())
    return HEAD + "".join(parts)


if __name__ == "__main__":
    MODULE.write_text(source(), encoding="utf-8")

"""Reading the tables of a TOML file, with errors that name the place and the nearest known key."""

from __future__ import annotations

import dataclasses
import math
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

from epdg_client.base.errors import InputError
from epdg_client.config import values
from epdg_client.config.identity import SECRETS
from epdg_client.config.options import flag_of

T = TypeVar("T")
D = TypeVar("D")

REQUIRED: Any = object()  # The default of a key that must be there.


def plain_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def unknown_key(key: str, where: str, known: Iterable[str]) -> InputError:
    names = sorted(known)
    if match := values.nearest(plain_key(key[:200]), names):
        hint = f"The nearest known key is {match!r}."
    else:
        hint = f"The known keys are {', '.join(names)}." if 0 < len(names) <= 20 else "Remove it."
    return InputError("unknown-key", f"The key {key[:200]!r} in {where} is not known.", hint)


def bad_value(key: str, value: object, origin: str, reason: object, hint: str = "") -> InputError:
    """Return the error for a value that a parser refused. `origin` says where it was given."""
    shown = ""
    if plain_key(key) not in SECRETS and (texts := _short_texts(value)):
        shown = f" {', '.join(texts)}"
    message = f"The value{shown} of {origin} is not valid: {reason}."
    return InputError("bad-value", message, hint or "Correct it and try again.")


def parsed(key: str, value: object, parse: Callable[[object], T], origin: str, hint: str = "") -> T:
    try:
        return parse(value)
    except ValueError as reason:
        raise bad_value(key, value, origin, reason, hint) from None


def own_value(given: Mapping[str, object], key: str, parse: Callable[[object], T], default: T) -> T:
    """Parse one of a command's own keys, which are no options of the phone."""
    hint = f"Correct it; --help describes {flag_of(key)}."
    return default if given.get(key) is None else parsed(key, given[key], parse, flag_of(key), hint)


def _short_texts(value: object) -> list[str]:
    """Return what may be shown of a value: not a table, nor a key that landed in a wrong place."""
    items = values.as_list(value)
    if len(items) > 4 or not all(isinstance(item, str | int | float) for item in items):
        return []
    texts = [repr(item) for item in items if not isinstance(item, int) or abs(item) < 10**30]
    bare = (text.strip("'").lower().replace("0x", "") for text in texts)
    if any(len(t) >= 32 and not t.strip("0123456789abcdef :") and "::" not in t for t in bare):
        return []
    return [text if len(text) <= 200 else text[:200] + "..." for text in texts]


class Table:
    """A TOML table. `where` names it after "in", such as "lab.toml". `-` and `_` are alike.

    A getter with no default requires its key. `finish` refuses keys that nobody asked for.
    """

    def __init__(self, data: Mapping[str, Any], where: str) -> None:
        self.where = where
        self._entries: dict[str, tuple[str, Any]] = {}
        self._asked: set[str] = set()
        for key, value in data.items():
            if plain_key(key) in self._entries:
                raise InputError(
                    "repeated-key", f"The key {key!r} is in {where} twice.", "Remove one spelling."
                )
            self._entries[plain_key(key)] = key, value

    def __contains__(self, key: str) -> bool:
        self._asked.add(plain_key(key))
        return plain_key(key) in self._entries

    def get(self, key: str, parse: Callable[[Any], T], default: D = REQUIRED) -> T | D:
        """Read a value with any parser that raises ValueError, such as those of values.py."""
        if key not in self:
            if default is REQUIRED:
                raise self._missing(key)
            return default
        try:
            return parse(self._entries[plain_key(key)][1])
        except ValueError as reason:
            raise self.error(key, str(reason)) from None

    def error(self, key: str, reason: str, hint: str = "") -> InputError:
        """Return the error for a value that the caller finds wrong."""
        spelt, value = self._entries.get(plain_key(key), (key, None))
        return bad_value(key, value, f"{spelt} in {self.where}", reason, hint)

    def text(self, key: str, default: D = REQUIRED) -> str | D:
        return self.get(key, values.parse_text, default)

    def texts(self, key: str, default: D = REQUIRED) -> tuple[str, ...] | D:
        """Read a list of texts, or a single one."""
        return self.get(key, lambda v: tuple(map(values.parse_text, values.as_list(v))), default)

    def flag(self, key: str, default: D = REQUIRED) -> bool | D:
        return self.get(key, values.parse_flag, default)

    def choice(self, key: str, choices: Sequence[str], default: D = REQUIRED) -> str | D:
        return self.get(key, lambda value: values.parse_choice(value, choices), default)

    def integer(
        self, key: str, default: D = REQUIRED, *, low: float = -math.inf, high: float = math.inf
    ) -> int | D:
        return self.get(key, lambda value: values.parse_integer(value, low, high), default)

    def number(
        self, key: str, default: D = REQUIRED, *, low: float = -math.inf, high: float = math.inf
    ) -> float | D:
        return self.get(key, lambda value: values.parse_number(value, low, high), default)

    def table(self, key: str) -> Table:
        """Return a sub-table, which is empty if it is absent. It needs its own `finish`."""
        return Table(self.get(key, _as_table, dict[str, Any]()), f"[{key}] of {self.where}")

    def tables(self, key: str) -> list[Table]:
        """Return an array of tables. Each needs its own `finish`."""
        items = self.get(key, lambda value: tuple(map(_as_table, values.as_list(value))), ())
        return [Table(item, f"[[{key}]] {n} of {self.where}") for n, item in enumerate(items, 1)]

    def rest(self) -> dict[str, Any]:
        """Take all that nobody has asked for, with `_` in the keys."""
        rest = {key: value for key, (_, value) in self._entries.items() if key not in self._asked}
        self._asked.update(rest)
        return rest

    def finish(self) -> None:
        for key, (spelt, _) in self._entries.items():
            if key not in self._asked:
                raise unknown_key(spelt, self.where, self._asked)

    def _missing(self, key: str) -> InputError:
        slip = values.nearest(key, (name for name in self._entries if name not in self._asked))
        hint = f"Add it, or correct {slip!r} if that was meant." if slip else "Add it."
        return InputError("missing-key", f"The key {key!r} is missing in {self.where}.", hint)


def _as_table(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("it must be a table")
    return value


def check_version(table: Table, current: int) -> int:
    """Return the optional `version` of a file, which must not be newer than `current`."""
    version = table.integer("version", 1, low=1)
    if version > current:
        raise InputError(
            "newer-format",
            f"The version in {table.where} is {version}, but this release reads up to {current}.",
            "Upgrade epdg-client.",
        )
    return version


def read_dataclass(cls: type[T], table: Table, **fixed: object) -> T:
    """Build a flat dataclass from a table, and finish the table.

    `fixed` gives fields that the caller has read itself. A field's metadata may hold `low` and
    `high`, or a `parse` function.
    """
    hints = typing.get_type_hints(cls)
    found = dict(fixed)
    fields = [f for f in dataclasses.fields(typing.cast("Any", cls)) if f.init]
    required = []
    for field in fields:
        if field.name in fixed:
            continue
        if field.name in table:
            parse = field.metadata.get("parse") or _parser(hints[field.name], field.metadata)
            found[field.name] = table.get(field.name, parse)
        elif field.default is field.default_factory:  # Both are MISSING.
            required.append(field.name)
    table.finish()  # First, as a misspelt key explains a missing one.
    for name in required:
        table.text(name)
    return cls(**found)


def _parser(hint: Any, bounds: Mapping[str, Any]) -> Callable[[Any], object]:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    low, high = bounds.get("low", -math.inf), bounds.get("high", math.inf)
    if origin in (typing.Union, types.UnionType):
        parsers = [_parser(each, bounds) for each in arguments if each is not types.NoneType]
        return lambda value: _first_fit(value, parsers)
    if origin is Literal:
        choices = {str(each): each for each in arguments}
        return lambda value: choices[values.parse_choice(value, list(choices))]
    if origin is tuple:
        parse = _parser(arguments[0], bounds)
        return lambda value: tuple(map(parse, values.as_list(value)))
    simple: dict[object, Callable[[Any], object]] = {
        str: values.parse_text,
        bool: values.parse_flag,
        int: lambda value: values.parse_integer(value, low, high),
        float: lambda value: values.parse_number(value, low, high),
    }
    return simple[hint]


def _first_fit(value: object, parsers: list[Callable[[Any], object]]) -> object:
    reasons = []
    for parse in parsers:
        try:
            return parse(value)
        except ValueError as reason:
            reasons.append(str(reason))
    raise ValueError(", or ".join(reasons))

"""What a user expects of a result, as `--expect PATH=VALUE` or in a scenario."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from epdg_client.base.errors import EpdgError, InputError

_PATH = r"[\w-]+(?:\.[\w-]+|\[-?[0-9]+\])*"
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_MAX_SHOWN = 200  # Characters of a value.
_OTHER_KIND = object()


class Written(str):
    """A value from the command line. It is read as the kind of value that it is compared with."""

    def like(self, got: object) -> object:
        if self.lower() == "null":
            return None
        if isinstance(got, bool):
            return {"true": True, "false": False}.get(self.lower(), _OTHER_KIND)
        if _is_number(got):
            return _OTHER_KIND if (number := _number(self)) is None else number
        if isinstance(got, str) and not self.startswith('"'):
            return str(self)
        try:
            value = json.loads(self)
        except (ValueError, RecursionError):
            return _OTHER_KIND
        return value if type(value) is type(got) else _OTHER_KIND


class Expectation(NamedTuple):
    """Holds if the value is one of `allowed`, or else a number from `low` to `high`.

    None was not measured and did not happen, so it meets only an expectation that asks for it.
    """

    path: str
    allowed: tuple[object, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    negated: bool = False  # It must differ from all of `allowed`, yet be of their kind.
    if_measured: bool = False  # A scenario passes over it, and says so, if the value is None.

    def holds(self, value: Any) -> bool:
        if not self.allowed:
            return _is_number(value) and self.low <= value <= self.high
        wanted = [each.like(value) if isinstance(each, Written) else each for each in self.allowed]
        if self.negated:
            return value is not None and value not in wanted and _OTHER_KIND not in wanted
        return value in wanted

    def __str__(self) -> str:
        if self.allowed:
            return "other than " * self.negated + " or ".join(map(spell, self.allowed))
        if self.low == -math.inf:
            return f"at most {spell(self.high)}"
        if self.high == math.inf:
            return f"at least {spell(self.low)}"
        return f"from {spell(self.low)} to {spell(self.high)}"

    def unmet(self, outcome: str) -> str:
        return f"{self.path} should be {self}, but {outcome}."


def spell(value: object, none: str = "none") -> str:
    """Return a value as a user would write it."""
    if value is None:
        return none
    if isinstance(value, float):
        return f"{value:.12g}"
    text = str(value) if isinstance(value, Written) else json.dumps(value)
    return text if len(text) <= _MAX_SHOWN else text[:_MAX_SHOWN] + "..."


def parse_expectation(text: str) -> Expectation:
    """Read PATH=VALUE, or the same with !=, >= or <=. Raises InputError."""

    def bad(reason: str) -> InputError:
        hint = "Write it like call.mode=registered or, in quotes, 'call.rtp_received>=50'."
        return InputError("bad-value", f"The expectation {text!r} is malformed: {reason}.", hint)

    match = re.fullmatch(rf"({_PATH})\s*([!<>]?=)\s*(?![\s=<>])(.*)", text.strip())
    if not match:
        raise bad("it needs a path, one of =, !=, >= and <=, and a value")
    path, operator, value = match.groups()
    path = path.replace("[", ".").replace("]", "")
    if not value:  # Most likely a shell variable that is not set.
        raise bad('it has no value; empty text is ""')
    if operator in ("=", "!="):
        return Expectation(path, (Written(value),), negated=operator == "!=")
    if (number := _number(value)) is None:
        raise bad(f"{operator} needs a number")
    return Expectation(path, low=number) if operator == ">=" else Expectation(path, high=number)


def judge(
    expectations: Sequence[Expectation], error: EpdgError | None, result: Mapping[str, object]
) -> EpdgError | None:
    """Return what a run that ended in `error` has failed by, if anything.

    An error that was not expected stays the cause, as it explains what else is amiss.
    """
    unmet = [(each, said) for each in expectations if (said := _check(each, result))]
    if error:
        codes = [e for e in expectations if e.path == "error.code" and e.allowed and not e.negated]
        if not any(each.holds(error.code) for each in codes):
            unmet = [(each, said) for each, said in unmet if each.path.split(".")[0] == "error"]
            if not unmet or isinstance(error, InputError):
                return error
    if not unmet:
        return None
    message = " ".join(said for _, said in unmet)
    if error:
        message += f" The run ended in {error.code}: {error.message}"
    hint = "A path names a field of the result that --json prints."
    return EpdgError("expectation-failed", message, hint)


def _check(expectation: Expectation, result: Mapping[str, object]) -> str | None:
    """Return why it is unmet. A path that leads nowhere meets nothing, as it may be a slip."""
    value: Any = result
    parts = expectation.path.split(".")
    for depth, part in enumerate(parts):
        parent = ".".join(parts[:depth]) or "the result"
        if isinstance(value, Mapping):
            if part not in value:
                return expectation.unmet(f"{parent} has no field {part}{_nearest(part, value)}")
            value = value[part]
        elif isinstance(value, list | tuple):
            index = int(part) if re.fullmatch(r"-?[0-9]{1,9}", part) else len(value)
            if not -len(value) <= index < len(value):
                return expectation.unmet(f"{parent} is a list of {len(value)}, counted from 0")
            value = value[index]
        else:
            return expectation.unmet(f"{parent} was {spell(value, 'null')}")
    value = json.loads(json.dumps(value))  # As it is printed: no tuples, no enums.
    return None if expectation.holds(value) else expectation.unmet(f"it was {spell(value, 'null')}")


def _nearest(word: str, known: Mapping[str, object]) -> str:
    from difflib import get_close_matches

    matches = get_close_matches(word.lower(), list(map(str, known)), 1)
    return f" (the nearest is {matches[0]})" if matches else ""


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _number(text: str) -> float | None:
    return float(text) if re.fullmatch(_NUMBER, text) and math.isfinite(float(text)) else None

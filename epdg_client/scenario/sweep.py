"""The `[[sweep]]` tables of a scenario: each gives one key several values in turn."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from epdg_client.config import values as v
from epdg_client.config.tables import Table, plain_key
from epdg_client.report.about import holds_secret, setting_text

_LAB_ARRAYS = ("epdg", "subscriber", "country")
_FORMS = "such as phone.mobike, lab.network.delay or step.3.seconds"

Shown = str | int | float | bool


class Sweep(NamedTuple):
    key: str  # As the file spells it.
    path: tuple[str | int, ...]  # A number is a place in an array of tables, from 0.
    values: tuple[Any, ...]

    @property
    def shown(self) -> list[Shown]:
        """The values as results give them. A secret is known only by its place."""
        return [_shown(self.path[-1], value, n) for n, value in enumerate(self.values, 1)]

    @property
    def numbers(self) -> list[float] | None:
        """The values along an axis, if all are numbers or times."""
        with contextlib.suppress(ValueError):
            return [_number(value) for value in self.shown]
        return None

    def applied(self, data: Any, value: object) -> Any:
        """Return a copy of a scenario's tables with this value. Raises ValueError."""
        return _put(data, self.path, value)

    def is_in(self, data: Any) -> bool:
        for part in self.path:
            if isinstance(part, int):
                data = dict(enumerate(v.as_list(data)))
            elif isinstance(data, dict):
                data = {plain_key(key): value for key, value in data.items()}
            if not isinstance(data, dict) or part not in data:
                return False
            data = data[part]
        return True


def read_sweeps(tables: Sequence[Table], data: Mapping[str, Any]) -> tuple[Sweep, ...]:
    """`data` has the scenario's `phone`, `lab` and `step`."""
    sweeps: list[Sweep] = []
    for table in tables:
        key, values = table.text("key"), table.get("values", v.as_list)
        table.finish()
        if not values:
            raise table.error("values", "it must hold at least one value")
        if len(set(map(repr, values))) < len(values):
            raise table.error("values", "a value is given twice")
        try:
            sweep = Sweep(key, _path(key, data), tuple(values))
            sweep.applied(data, values[0])
        except ValueError as reason:
            raise table.error("key", str(reason)) from None
        if any(all(a == b for a, b in zip(sweep.path, s.path, strict=False)) for s in sweeps):
            raise table.error("key", "another sweep varies that too")
        sweeps.append(sweep)
    return tuple(sweeps)


def short_names(sweeps: Sequence[Sweep]) -> dict[str, str]:
    """Return the last word of each key, or the whole where that is not enough."""
    words = [str(sweep.path[-1]) for sweep in sweeps]
    return {
        sweep.key: word if words.count(word) == 1 and not word.isdigit() else sweep.key
        for sweep, word in zip(sweeps, words, strict=True)
    }


def _path(key: str, data: Mapping[str, Any]) -> tuple[str | int, ...]:
    words = [plain_key(word) for word in re.sub(r"\[(\d+)\]", r".\1", key).split(".")]
    if not 2 <= len(words) <= 8 or not all(words) or words[0] not in ("phone", "lab", "step"):
        raise ValueError(f"it must name a key of phone, lab or a step, {_FORMS}")
    path: list[str | int] = [int(w) - 1 if re.fullmatch("[0-9]{1,4}", w) else w for w in words]
    if path[0] == "step":
        if len(path) < 3:
            raise ValueError(f"it must name a step and one of its keys, {_FORMS}")
        if isinstance(path[1], str):
            kinds = [plain_key(str(Table(step, "").rest().get("do"))) for step in data["step"]]
            if (count := kinds.count(path[1])) != 1:
                raise ValueError(f"{count} steps are of that kind; give the step's number, from 1")
            path[1] = kinds.index(path[1])
    elif path[0] == "lab":
        if data["lab"] is None:
            raise ValueError("the scenario has no [lab] table")
        if path[1] in _LAB_ARRAYS and len(path) > 2 and isinstance(path[2], str):
            path.insert(2, 0)
    return tuple(path)


def _put(data: Any, path: Sequence[str | int], value: object) -> Any:
    if not path:
        return value
    part, rest = path[0], path[1:]
    if isinstance(part, int):
        items = list(v.as_list({} if data is None else data))
        if not 0 <= part < len(items):
            raise ValueError(f"there is no number {part + 1}: they count from 1 to {len(items)}")
        return [*items[:part], _put(items[part], rest, value), *items[part + 1 :]]
    if isinstance(data, list):
        return _put(data, (0, *path), value)
    if not isinstance(data, dict | None):
        raise ValueError(f"what stands before {part!r} is not a table")
    table = {plain_key(key): each for key, each in (data or {}).items()}
    return table | {part: _put(table.get(part), rest, value)}


def _shown(name: str | int, value: Any, number: int) -> Shown:
    if holds_secret({str(name): value}):
        return f"value {number}"
    finite = isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))
    return value if finite else setting_text(value)


def _number(value: Shown) -> float:
    if isinstance(value, bool) or (isinstance(value, str) and not value.endswith("s")):
        raise ValueError("no number")
    return v.parse_seconds(value) if isinstance(value, str) else value

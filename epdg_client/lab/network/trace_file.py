"""A CSV trace of a link, as people and spreadsheets write it: a row for each change."""

import csv
import re
from collections.abc import Callable, Sequence
from functools import partial

from epdg_client.base.errors import InputError
from epdg_client.base.files import decode_lines, read_bytes
from epdg_client.base.text import printable
from epdg_client.config import values as v

MAX_TITLE_LINES = 50  # Above the header.
MAX_TIME = 5.0  # Of a delay or a burst. More was surely meant in milliseconds.

Row = tuple[float, dict[str, float]]  # Seconds since the first row, and fields of Impairment.


def parse_share(value: object) -> float:
    """Take a fraction, or a percentage with its sign."""
    if isinstance(value, str) and value.strip().endswith("%"):
        return v.parse_number(value.strip()[:-1], 0, 100) / 100
    try:
        return v.parse_number(value, 0, 1)
    except ValueError as reason:
        raise ValueError(f"{reason}, or end in %") from None


_short_time = partial(v.parse_seconds, high=MAX_TIME)
# What can change while the lab runs.
FADING: dict[str, Callable[[object], float]] = {
    "delay": _short_time,
    "jitter": _short_time,
    "loss": parse_share,
    "burst": _short_time,
}
_PARSERS: dict[str, Callable[[object], float]] = {
    "time": partial(v.parse_seconds, high=1e10),
    **FADING,
}
_COMMENT = r"#(?!N/A$|[A-Z/0]+[!?]$)"  # But not a spreadsheet's error, such as #REF!.
_ALIASES = {"t": "time", "at": "time", "seconds": "time", "timestamp": "time"}
_UNITS = {"": "", "s": "", "sec": "", "seconds": "", "ms": "ms", "%": "%", "percent": "%"}


def read_trace(path: str) -> tuple[Row, ...]:
    """Raises InputError."""
    reader = _Reader()
    try:
        return reader.read(list(decode_lines(read_bytes(path, "trace"))))
    except (ValueError, csv.Error) as reason:
        at = f" at line {reader.line}" if reader.line else ""
        cause = re.sub("^(?=holds )", "it ", str(reason))
        raise InputError(
            "bad-trace",
            printable(f"The trace {path} is not valid{at}: {cause}."),
            "Write CSV with a header such as time,delay_ms,loss, and numbers in rising time.",
        ) from None


class _Reader:
    line = 0

    def read(self, lines: Sequence[str]) -> tuple[Row, ...]:
        above, delimiter, header = self._header(lines[:MAX_TITLE_LINES])
        columns = _columns(header)
        rows: list[Row] = []
        table = csv.reader(lines[above:], delimiter=delimiter, skipinitialspace=True, strict=True)
        for raw in table:
            self.line, cells = above + table.line_num, [cell.strip() for cell in raw]
            if not any(cells) or re.match(_COMMENT, cells[0]) or cells == header:
                continue
            if any(cells[len(header) :]):
                raise ValueError("it has more cells than the header")
            cells += [""] * len(header)
            row = {name: _number(name, cells[i], unit) for i, name, unit in columns if cells[i]}
            if (at := row.pop("time", None)) is None:
                raise ValueError("it has no time")
            if rows and at < rows[-1][0]:
                raise ValueError("its time is before that of the row above")
            rows.append((at, (rows[-1][1] if rows else {}) | row))  # An empty cell is no change.
        self.line = 0
        if not (rows and rows[-1][1]):
            raise ValueError("it has no values below its header")
        return tuple((at - rows[0][0], row) for at, row in rows)

    def _header(self, lines: Sequence[str]) -> tuple[int, str, list[str]]:
        for number, line in enumerate(lines, 1):
            for delimiter in ",;\t|":
                row = csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True)
                cells = [cell.strip() for cell in next(row, [])]
                names = {_split(cell)[0] for cell in cells}
                if "time" in names and names & FADING.keys():
                    self.line = number
                    return number, delimiter, cells
        raise ValueError(f"no line names the column time and one of {', '.join(FADING)}")


def _split(heading: str) -> tuple[str, str]:
    """Return the name and the unit of `delay_ms` or `Delay (ms)`."""
    name, *unit = re.findall(r"[^\W_]+|%", heading.lower()) or [""]
    return _ALIASES.get(name, name), " ".join(unit)


def _columns(header: Sequence[str]) -> list[tuple[int, str, str]]:
    """Return the place, name and unit of each. Others, such as a signal level, are left out."""
    columns: list[tuple[int, str, str]] = []
    for place, heading in enumerate(header):
        name, unit = _split(heading)
        if name not in _PARSERS:
            if match := v.nearest(name, _PARSERS):
                raise ValueError(f"the column {heading!r} is not known; the nearest is {match}")
        elif unit not in _UNITS:
            raise ValueError(f"the unit of the column {heading!r} is not s, ms or %")
        elif any(name == other for _, other, _ in columns):
            raise ValueError(f"two columns give the {name}")
        else:
            columns.append((place, name, _UNITS[unit]))
    return columns


def _number(name: str, cell: str, unit: str) -> float:
    text = " ".join(cell.split())
    if unit == "ms" and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"the comma in the {name} {cell!r} may mark thousands or decimals")
    text = text.replace(",", ".")
    try:
        return _PARSERS[name](text + unit if text[-1].isdigit() else text)
    except ValueError as reason:
        raise ValueError(f"the {name} is {cell[:40]!r}, but {reason}") from None

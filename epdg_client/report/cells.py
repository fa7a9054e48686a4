"""The values that a report shows, and their text."""

import enum
import html
import math

from epdg_client.base.text import printable


class Verdict(enum.StrEnum):
    """Shown in colour wherever it stands. `Verdict("pass")` converts a string."""

    PASS = "pass"
    FAIL = "fail"
    SKIP = "skip"


Cell = str | int | float | bool | None
LONG_TEXT = 28  # Characters. On a page, only longer cells wrap.


def is_number(cell: Cell) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def is_missing(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, float) and not math.isfinite(cell))


def cell_text(cell: Cell, digits: int = 1) -> str:
    """Return one printable line for people. A float has `digits` decimals."""
    if is_missing(cell):
        return "-"
    if isinstance(cell, Verdict):
        return cell.upper()
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return f"{cell:z.{digits}f}"
    return printable(str(cell))


def cell_html(cell: Cell, digits: int = 1) -> str:
    """Return `cell_text` as HTML or SVG, safe between tags and in a quoted attribute."""
    text = html.escape(cell_text(cell, digits))
    return f'<span class="verdict {cell}">{text}</span>' if isinstance(cell, Verdict) else text


def printable_lines(text: str) -> str:
    """Like `printable`, but line ends stay."""
    return "\n".join(map(printable, text.replace("\r\n", "\n").split("\n")))

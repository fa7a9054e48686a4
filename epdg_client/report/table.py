"""One table for the terminal, CSV and HTML."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from epdg_client.base.text import printable
from epdg_client.report.cells import (
    LONG_TEXT,
    Cell,
    Verdict,
    cell_html,
    cell_text,
    is_missing,
    is_number,
)

if TYPE_CHECKING:
    from rich.console import RenderableType

CSV_DIGITS = 6
PHONE_CHARACTERS = 38
_STYLES = {Verdict.PASS: "bold green", Verdict.FAIL: "bold red", Verdict.SKIP: "yellow"}
# Where a spreadsheet would see a formula. In much of Europe it starts a new cell at a semicolon.
_FORMULA = re.compile(r'(^|;)(?=[ "]*[=+\-@\uff1d\uff0b\uff0d\uff20])')


class Column(NamedTuple):
    name: str
    digits: int = 1  # The decimals of a float. CSV always has up to CSV_DIGITS.
    named: bool = False  # Its text means nothing without the name, as is so for numbers.


class Table:
    """A cell is text, a number, a bool, a `Verdict`, or None for "did not happen".

    Give numbers as numbers and put the unit in the column's name: they are then aligned right,
    and stay numbers in CSV.
    """

    def __init__(
        self, columns: Iterable[str | Column], rows: Iterable[Sequence[Cell]] = (), title: str = ""
    ) -> None:
        self.title = title
        self.columns = [Column(each) if isinstance(each, str) else each for each in columns]
        self.rows: list[tuple[Cell, ...]] = []
        for row in rows:
            self.add(*row)

    def add(self, *cells: Cell) -> None:
        """Append a row."""
        if len(cells) != len(self.columns):
            raise ValueError(f"a row of {len(cells)} cells for {len(self.columns)} columns")
        self.rows.append(cells)

    def for_terminal(self) -> RenderableType:
        """Return what a rich console prints. Long cells wrap; none is cut. Imports rich."""
        from rich import box, table
        from rich.text import Text

        grid = table.Table(
            title=Text(printable(self.title), style="bold") if self.title else None,
            title_justify="left",
            min_width=len(self.title),
            box=box.SIMPLE_HEAD,
            show_edge=False,
            pad_edge=False,
        )
        for index, (column, numeric) in enumerate(zip(self.columns, self._numeric(), strict=True)):
            grid.add_column(
                Text(printable(column.name)),
                justify="right" if numeric else "left",
                overflow="fold",
                no_wrap=any(isinstance(row[index], Verdict) for row in self.rows),
            )
        for row in self.rows:
            grid.add_row(
                *(
                    Text(cell_text(cell, c.digits), _STYLES[cell] if type(cell) is Verdict else "")
                    for cell, c in zip(row, self.columns, strict=True)
                )
            )
        return grid

    def as_csv(self) -> str:
        """Return RFC 4180 text with a header row. Would-be formulas get a leading apostrophe."""
        text = io.StringIO()
        names = [column.name for column in self.columns]
        csv.writer(text).writerows(map(_csv_cell, row) for row in (names, *self.rows))
        return text.getvalue()

    def as_html(self) -> str:
        """Return a <table> element. `Page.table` is the usual way to it."""
        aligns = [' class="number"' if numeric else "" for numeric in self._numeric()]
        widths = [
            max([*map(len, c.name.split()), *(len(cell_text(r[i], c.digits)) for r in self.rows)])
            for i, c in enumerate(self.columns)
            if c.name.strip()
        ]
        # On a phone, a row that does not fit becomes a block, with a name beside each number.
        fits = sum(widths) + 2 * len(widths) <= PHONE_CHARACTERS
        lines = ["<table>" if fits else '<table class="stacked">']
        if self.title:
            lines.append(f"<caption>{cell_html(self.title)}</caption>")
        head = zip(aligns, self.columns, strict=True)
        lines.append(f"<tr>{''.join(f'<th{a}>{cell_html(c.name)}</th>' for a, c in head)}</tr>")
        for row in self.rows:
            cells = zip(aligns, row, self.columns, strict=True)
            body = "".join(_html_cell(cell, c, align) for align, cell, c in cells)
            lines.append(f"<tr>{body}</tr>")
        return "\n".join([*lines, "</table>"])

    def _numeric(self) -> list[bool]:
        return [any(is_number(row[i]) for row in self.rows) for i in range(len(self.columns))]


def _html_cell(cell: Cell, column: Column, align: str) -> str:
    style = ' class="long"' if len(cell_text(cell)) > LONG_TEXT else align
    name = f' data-name="{cell_html(column.name)}"' if align or column.named else ""
    return f"<td{style}{name}>{cell_html(cell, column.digits)}</td>"


def _csv_cell(cell: Cell) -> str:
    if is_missing(cell):
        return ""
    if isinstance(cell, str):
        return _FORMULA.sub(r"\1'", printable(str(cell)))
    if isinstance(cell, float):
        return f"{cell:z.{CSV_DIGITS}f}".rstrip("0").rstrip(".")
    return str(cell).lower()

"""One self-contained HTML page: no script, nothing fetched, light or dark as the reader likes."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial

from epdg_client.base.errors import EpdgError
from epdg_client.report import svg
from epdg_client.report.about import About, setting_text
from epdg_client.report.cells import LONG_TEXT, Cell, Verdict, cell_html, cell_text
from epdg_client.report.ladder import ladder_html
from epdg_client.report.plots import Series, histogram, plot
from epdg_client.report.table import Table

# Were some text ever to escape its escaping, the browser would still run and fetch nothing.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"


class Page:
    """Each method appends a block. All text is plain text, and is escaped.

    page = Page("ePDG check", "198.51.100.10", Verdict.FAIL, about)
    page.facts({"Passed": 14, "Failed": 1})
    with page.section("emergency-support", Verdict.FAIL, "TS 24.302 7.4.4"):
        page.paragraph("The response has no EMERGENCY_SUPPORT.")
        page.ladder(events)
    write_report(path, page.as_html())
    """

    def __init__(self, title: str, subtitle: str, verdict: Verdict, about: About) -> None:
        self._about = about
        self._title = title
        self._depth = 0
        self._blocks = [f"<h1>{cell_html(title)} {cell_html(verdict)}</h1>"]
        if subtitle:
            self.paragraph(subtitle)
        self.paragraph(str(about), quiet=True)

    def heading(self, text: str) -> None:
        tag = "h3" if self._depth else "h2"
        self._blocks.append(f"<{tag}>{cell_html(text)}</{tag}>")

    def paragraph(self, text: str, *, quiet: bool = False) -> None:
        """`quiet` is for methods and footnotes."""
        style = ' class="quiet"' if quiet else ""
        self._blocks.append(f"<p{style}>{cell_html(text)}</p>")

    def error(self, error: EpdgError) -> None:
        """Add a box with an error's code, cause and next step."""
        self._blocks.append(
            f'<div class="card fail"><p><b>{cell_html(error.message)}</b></p>'
            f'<p>{cell_html(error.hint)} <span class="quiet">({cell_html(error.code)})</span></p>'
            "</div>"
        )

    def facts(self, facts: Mapping[str, Cell]) -> None:
        """Add a row of tiles, each a name and a value. A float shows one decimal."""
        self._blocks.append('<dl class="facts">')
        for name, value in facts.items():
            style = ' class="long"' if len(cell_text(value)) > LONG_TEXT else ""
            self._blocks.append(
                f"<div><dt>{cell_html(name)}</dt><dd{style}>{cell_html(value)}</dd></div>"
            )
        self._blocks.append("</dl>")

    def table(self, table: Table) -> None:
        self._card(table.as_html())

    @contextlib.contextmanager
    def section(
        self,
        title: str,
        verdict: Verdict | None = None,
        aside: str = "",
        *,
        expanded: bool | None = None,
    ) -> Iterator[None]:
        """Fold what the `with` block adds under one line. By default only a failure starts open."""
        is_open = verdict == Verdict.FAIL if expanded is None else expanded
        self._blocks.append(
            f"<details{' open' * is_open}><summary>{cell_html(verdict or '')} {cell_html(title)} "
            f'<span class="quiet">{cell_html(aside)}</span></summary>'
        )
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            self._blocks.append("</details>")

    def ladder(self, events: Iterable[object], start: float | None = None) -> None:
        """Draw each `Trace` and `Note`; skip other events. Time 0 is `start`, or the first."""
        self._card(ladder_html(events, start))

    def draw(self, title: str, *drawings: svg.Drawing, note: str = "") -> None:
        """Add pictures, with the last beside the others.

        Each is there for a wide screen and for a phone, as to shrink it would shrink its text.
        """
        sizes = (svg.WIDE if len(drawings) == 1 else svg.HALF, "wide"), (svg.NARROW, "narrow")
        *others, body = (
            "".join(picture.inline(style) for width, style in sizes if (picture := draw(width)))
            or '<p class="quiet">Nothing was measured.</p>'
            for draw in drawings
        )
        if others:
            body = f'<div class="pair"><div>{"".join(others)}</div><div>{body}</div></div>'
        self._card(body + f'<p class="quiet">{cell_html(note)}</p>' * bool(note), title)

    def plot(self, series: Sequence[Series], x_label: str, y_label: str, title: str = "") -> None:
        """Draw dots or lines. The y axis includes zero. Put the units in the labels."""
        self.draw(title, partial(plot, series, x_label, y_label))

    def histogram(
        self, values: Collection[float], x_label: str, y_label: str = "count", title: str = ""
    ) -> None:
        """Draw how the values are spread, with their median, p95 and p99."""
        self.draw(title, partial(histogram, values, x_label, y_label))

    def _settings(self) -> Iterator[str]:
        yield '<h2>Settings</h2>\n<div class="card settings">'
        for heading, settings in self._about.settings.items():
            rows = [
                f"<dt>{cell_html(name)}</dt><dd>{cell_html(setting_text(value, name))}</dd>"
                for name, value in settings.items()
                if value not in (None, (), [], {})
            ]
            if rows:
                yield f"<h3>{cell_html(heading)}</h3>\n<dl>{''.join(rows)}</dl>"
        yield '<p class="quiet">All else is as in this release by default. Keys are left out.</p>'
        yield "</div>"

    def as_html(self) -> str:
        style = svg.stylesheet("page") + svg.stylesheet("plot")
        head = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{cell_html(self._title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
        ]
        return "\n".join([*head, *self._blocks, *self._settings(), "</body>\n</html>\n"])

    def _card(self, markup: str, title: str = "") -> None:
        caption = f"<figcaption>{cell_html(title)}</figcaption>" if title else ""
        self._blocks.append(f'<figure class="card">{caption}{markup}</figure>')

"""A timeline as inline SVG: marks, lanes of spans, and probes. Every time is in seconds."""

from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.report import svg
from epdg_client.report.cells import cell_text
from epdg_client.report.plots import NO_DATA

MAX_ROWS = 8  # Of one lane. What finds no room goes unlabelled into one more, with its tooltip.
MAX_LABEL = 48  # Characters. The tooltip has them all.
MAX_LANE_NAME = 17
_LEFT, _ROW, _PROBES_HEIGHT = 136, 24, 110


class Span(NamedTuple):
    label: str  # The plot adds the duration.
    start: float
    end: float
    failed: bool = False  # Drawn in the colour of a failure.


class Lane(NamedTuple):
    name: str
    spans: Sequence[Span]


class Mark(NamedTuple):
    """A labelled line across the whole plot."""

    label: str
    at: float


class Probe(NamedTuple):
    at: float  # When it was sent.
    rtt: float | None  # None if it was lost.


class _Rows:
    """Gives each label the first row in which it covers no other."""

    def __init__(self) -> None:
        self._ends: list[float] = []
        self.count = 1

    def place(self, left: float, right: float) -> int:
        """Return MAX_ROWS if there is no room."""
        row = next((i for i, end in enumerate(self._ends) if end <= left + 0.5), len(self._ends))
        if row < MAX_ROWS:
            self._ends[row : row + 1] = [right]
        self.count = max(self.count, row + 1)
        return row


def timeline_svg(lanes: Sequence[Lane], marks: Sequence[Mark], probes: Sequence[Probe]) -> str:
    times = [time for lane in lanes for span in lane.spans for time in (span.start, span.end)]
    times += [mark.at for mark in marks] + [probe.at for probe in probes]
    if not times:
        return NO_DATA
    axis = svg.Axis(min(times), max(times), _LEFT, svg.RIGHT, snap=False)
    labels, tops, y = _marks(marks, axis)
    top = y
    parts: list[str] = []
    for index, lane in enumerate(lanes):
        y = _lane(parts, lane, axis, y, f"c{index % svg.COLOURS}")
    if probes:
        y = _probes(parts, probes, axis, y)
    rules = [svg.line(x, start, x, y, "mark") for x, start in tops]
    behind = [*svg.x_axis(axis, top, y, "seconds"), *rules]
    return svg.picture([*behind, *parts, *labels], y + svg.AXIS_HEIGHT, "Timeline")


def _marks(
    marks: Sequence[Mark], axis: svg.Axis
) -> tuple[list[str], list[tuple[float, float]], float]:
    """Return the labels, where each line starts, and the height taken."""
    rows, labels, tops = _Rows(), [], []
    for mark in sorted(marks, key=lambda mark: mark.at):
        x, words = axis(mark.at), _short(mark.label, MAX_LABEL)
        at, left, right = _beside(x, x, words)
        row = rows.place(left, right)
        y = 4 + row * 17
        tops.append((x, y + 7.0))
        labels.append(svg.box(x - 3, y + 4, 6, 6, "pin", f"{mark.label} at {mark.at:.3f} s"))
        if row < MAX_ROWS:
            labels.append(svg.text(at, y + 11, words, "halo"))
    return labels, tops, 8 + rows.count * 17 if marks else 4


def _lane(parts: list[str], lane: Lane, axis: svg.Axis, top: float, colour: str) -> float:
    """Draw a lane, and return where it ends."""
    parts.append(svg.line(0, top, svg.RIGHT, top, "grid"))
    parts.append(svg.text(4, top + 20, _short(lane.name, MAX_LANE_NAME), "name"))
    rows = _Rows()
    for span in sorted(lane.spans, key=lambda span: span.start):
        start = axis(span.start)
        end = max(axis(span.end), start + 2)
        took = _duration(span.end - span.start)
        words = f"{_short(span.label, MAX_LABEL)} {took}".lstrip()
        inside = svg.text_width(words) + 12 <= end - start
        at, left, right = (start + 6, start, end) if inside else _beside(start, end, words)
        row = rows.place(left, right)
        y = top + 6 + row * _ROW
        tip = f"{span.label}: {took}, from {span.start:.3f} s"
        style = f"span {'fail' if span.failed else colour}"
        parts.append(svg.box(start, y, end - start, _ROW - 4, style, tip))
        if row < MAX_ROWS:
            parts.append(svg.text(at, y + 14, words, "" if inside else "halo"))
    return top + 8 + rows.count * _ROW


def _probes(parts: list[str], probes: Sequence[Probe], axis: svg.Axis, top: float) -> float:
    """Draw round-trip times over a strip of losses, and return where they end."""
    answered = [(probe.at, probe.rtt * 1000) for probe in probes if probe.rtt is not None]
    lost = [probe.at for probe in probes if probe.rtt is None]
    floor = top + 16 + _PROBES_HEIGHT
    up = svg.Axis(0, max((rtt for _, rtt in answered), default=1), floor, top + 16)
    parts += [
        svg.line(0, top, svg.RIGHT, top, "grid"),
        *svg.y_axis(up, _LEFT),
        svg.text(4, top + 20, "Round trip", "name"),
        svg.text(4, top + 36, "ms", "quiet"),
        svg.dots(((axis(at), up(rtt)) for at, rtt in answered), "c0"),
        svg.text(4, floor + 24, "Lost", "name"),
        svg.text(4, floor + 40, f"{len(lost)} of {len(probes)}", "quiet"),
    ]
    for x, at in {round(axis(at)): at for at in lost}.items():
        parts.append(svg.box(x - 1, floor + 14, 2, 22, "bar fail", f"lost: sent at {at:.3f} s"))
    return floor + 48


def _beside(start: float, end: float, words: str) -> tuple[float, float, float]:
    """Return where a label beside a shape starts, and the left and right of the two together."""
    width = svg.text_width(words) + 6
    if end + width <= svg.WIDTH:
        return end + 6, start, end + width + 6
    left = max(start - width, _LEFT)
    return left, left, end


def _short(words: str, limit: int) -> str:
    words = cell_text(words)
    return words if len(words) <= limit else f"{words[: limit - 1]}\u2026"


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.1f} ms"

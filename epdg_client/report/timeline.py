"""A timeline as SVG: marks, lanes of spans, and probes. Every time is in seconds."""

from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.report import svg
from epdg_client.report.cells import cell_text

MAX_ROWS = 8  # Of one lane. What finds no room goes unlabelled into one more, with its tooltip.
MAX_LABEL = 72  # Characters. The tooltip has them all.
MAX_LANE_NAME = 40
_LEFT, _ROW, _PROBES_HEIGHT = 48, 24, 90


class Span(NamedTuple):
    label: str  # The plot adds the duration.
    start: float
    end: float
    failed: bool = False  # Drawn in the colour of a failure.


class Lane(NamedTuple):
    name: str
    spans: Sequence[Span]
    colour: int = 0


class Mark(NamedTuple):
    """A labelled line across the whole plot."""

    label: str
    at: float


class Probe(NamedTuple):
    at: float  # When it was sent.
    rtt: float | None  # None if it was lost.


class Timeline(NamedTuple):
    lanes: Sequence[Lane]
    marks: Sequence[Mark] = ()
    probes: Sequence[Probe] = ()

    @property
    def times(self) -> list[float]:
        spans = [span for lane in self.lanes for span in lane.spans]
        times = [time for span in spans for time in (span.start, span.end)]
        return times + [mark.at for mark in self.marks] + [probe.at for probe in self.probes]


class Scale(NamedTuple):
    first: float
    last: float
    rtt: float


def scale_of(timelines: Sequence[Timeline]) -> Scale:
    """Return one that holds them all, so that they can be compared by eye."""
    times = [time for each in timelines for time in each.times] or [0.0]
    trips = [probe.rtt for each in timelines for probe in each.probes if probe.rtt is not None]
    return Scale(min(times), max(times), max(trips, default=0.001))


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


def timeline(what: Timeline, scale: Scale, width: int) -> svg.Picture | None:
    if not what.times:
        return None
    axis = svg.Axis(scale.first, scale.last, _LEFT, width - svg.MARGIN, snap=False)
    labels, tops, y = _marks(what.marks, axis)
    top = y
    parts: list[str] = []
    for lane in what.lanes:
        y = _lane(parts, lane, axis, y)
    if what.probes:
        y = _probes(parts, what.probes, scale.rtt, axis, y)
    rules = [svg.line(x, start, x, y, "mark") for x, start in tops]
    behind = [*svg.x_axis(axis, top, y, "seconds"), *rules]
    return svg.Picture([*behind, *parts, *labels], width, y + svg.AXIS_HEIGHT, "Timeline")


def _marks(
    marks: Sequence[Mark], axis: svg.Axis
) -> tuple[list[str], list[tuple[float, float]], float]:
    """Return the labels, where each line starts, and the height taken."""
    rows, labels, tops = _Rows(), [], []
    for mark in sorted(marks, key=lambda mark: mark.at):
        x, words = axis(mark.at), _short(mark.label)
        at, left, right = _beside(x, x, words, axis)
        row = rows.place(left, right)
        y = 4 + row * 17
        tops.append((x, y + 7.0))
        labels.append(svg.box(x - 3, y + 4, 6, 6, "pin", f"{mark.label} at {mark.at:.3f} s"))
        for left, place, line in _label(rows, row, at, words, axis):
            labels.append(svg.text(left, 15 + place * 17, line, "halo"))
    return labels, tops, 8 + rows.count * 17 if marks else 4


def _lane(parts: list[str], lane: Lane, axis: svg.Axis, top: float) -> float:
    """Draw a lane, and return where it ends."""
    top = _heading(parts, lane.name, axis, top)
    rows = _Rows()
    for span in sorted(lane.spans, key=lambda span: span.start):
        start = axis(span.start)
        end = max(axis(span.end), start + 2)
        took = _duration(span.end - span.start)
        words = f"{_short(span.label)}: {took}" if span.label else took
        inside = svg.text_width(words) + 12 <= end - start
        at, left, right = (start + 6, start, end) if inside else _beside(start, end, words, axis)
        row = rows.place(left, right)
        tip = f"{span.label}: {took}, from {span.start:.3f} s"
        style = "span" + " fail" * span.failed
        shape = svg.box(start, top + row * _ROW, end - start, _ROW - 4, style, tip)
        parts.append(svg.coloured(lane.colour, [shape]))
        for x, place, line in _label(rows, row, at, words, axis):
            parts.append(svg.text(x, top + place * _ROW + 14, line, "" if inside else "halo"))
    return top + 2 + rows.count * _ROW


def _probes(
    parts: list[str], probes: Sequence[Probe], slowest: float, axis: svg.Axis, top: float
) -> float:
    """Draw round-trip times over a strip of losses, and return where they end."""
    answered = [(probe.at, probe.rtt * 1000) for probe in probes if probe.rtt is not None]
    lost = [probe.at for probe in probes if probe.rtt is None]
    top = _heading(parts, "Round trip, ms", axis, top) + 6
    up = svg.Axis(0, slowest * 1000, top + _PROBES_HEIGHT, top)
    parts += svg.y_axis(up, axis.first, axis.last)
    parts.append(svg.coloured(0, [svg.dots((axis(at), up(rtt)) for at, rtt in answered)]))
    top = _heading(parts, f"Lost: {len(lost)} of {len(probes)}", axis, up.first + 10)
    for x, at in {round(axis(at)): at for at in lost}.items():
        parts.append(svg.box(x - 1, top, 2, 16, "bar fail", f"lost: sent at {at:.3f} s"))
    return top + 22 * bool(lost)


def _heading(parts: list[str], name: str, axis: svg.Axis, top: float) -> float:
    parts.append(svg.line(0, top, axis.last, top, "grid"))
    parts.append(svg.text(4, top + 15, _short(name, MAX_LANE_NAME), "name halo"))
    return top + 22


def _beside(
    start: float, end: float, words: str, axis: svg.Axis
) -> tuple[float | None, float, float]:
    """Return where a label beside a shape starts, and the left and right of the two together."""
    width = svg.text_width(words) + 6
    if end + width <= axis.last + svg.MARGIN:
        return end + 6, start, end + width + 6
    if start - width >= 4:
        return start - width, start - width, end
    return None, 0, axis.last + svg.MARGIN


def _label(
    rows: _Rows, row: int, at: float | None, words: str, axis: svg.Axis
) -> list[tuple[float, int, str]]:
    """Return the x and the row of each line. What fits on neither side goes below its shape."""
    if at is not None:
        lines = [(at, row, words)]
    else:
        below = svg.wrapped(words, axis.last)
        lines = [(4, rows.place(0, axis.last + svg.MARGIN), line) for line in below]
    return [line for line in lines if line[1] < MAX_ROWS]


def _short(words: str, limit: int = MAX_LABEL) -> str:
    words = cell_text(words)
    return words if len(words) <= limit else f"{words[: limit - 1]}\u2026"


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1000:.1f} ms"

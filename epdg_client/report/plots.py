"""An x/y plot and a histogram, as SVG."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from epdg_client.report import svg
from epdg_client.report.percentiles import counted_percentiles

MAX_BINS = 60
_TOP, _BOTTOM = 30, 240


class Series(NamedTuple):
    name: str
    points: Sequence[tuple[float, float]]
    joined: bool = False  # A line through the points, in their order; otherwise dots.
    failed: bool = False  # Drawn in the colour of a failure.


def plot(series: Sequence[Series], x_label: str, y_label: str, width: int) -> svg.Picture | None:
    series = [
        each._replace(points=[(x, y) for x, y in each.points if math.isfinite(x + y)])
        for each in series
    ]
    xs = [x for each in series for x, _ in each.points]
    ys = [0, *(y for each in series for _, y in each.points)]
    if not xs:
        return None
    up, whole = svg.Axis(min(ys), max(ys), _BOTTOM, _TOP), all(x % 1 == 0 for x in xs)
    across = svg.Axis(min(xs), max(xs), svg.room_for(up), width - svg.MARGIN, whole=whole)
    parts = _frame(across, up, x_label, y_label)
    for index, each in enumerate(series):
        points, tone = [(across(x), up(y)) for x, y in each.points], " fail" * each.failed
        joined = each.joined and len(points) > 1
        shape = svg.polyline(points, tone) if joined else svg.dots(points, f"dots{tone}")
        parts.append(svg.coloured(index, [shape]))
    keys = [(each.name, "" if each.failed else svg.colour(n)) for n, each in enumerate(series)]
    legend, height = svg.legend(keys, _BOTTOM + svg.AXIS_HEIGHT, width)
    return svg.Picture([*parts, *legend], width, height, f"{y_label} against {x_label}")


def histogram(
    values: Iterable[float], x_label: str, y_label: str, width: int
) -> svg.Picture | None:
    """`values` may be a Counter of them."""
    counts = {value: count for value, count in Counter(values).items() if math.isfinite(value)}
    if not counts:
        return None
    step = svg.round_step(max(max(0, *counts) - min(0, *counts), 1e-6) / MAX_BINS)
    bins = Counter[int]()
    for value, count in counts.items():
        bins[math.floor(value / step + 1e-9)] += count
    up = svg.Axis(0, max(bins.values()), _BOTTOM, _TOP + 44, whole=True)
    ends = min(0, min(bins) * step), (max(bins) + 1) * step
    across = svg.Axis(*ends, svg.room_for(up), width - svg.MARGIN)
    parts = _frame(across, up, x_label, y_label)
    for index, count in sorted(bins.items()):
        start, end = index * step, (index + 1) * step
        height = max(_BOTTOM - up(count), 2)  # One outlier among thousands must show.
        size = max(across(end) - across(start) - 1, 1), height
        tip = f"{start:g} to {end:g}: {count}"
        bar = svg.box(across(start) + 0.5, _BOTTOM - height, *size, "bar", tip)
        parts.append(svg.coloured(0, [bar]))
    digits = max(1, 1 - math.floor(math.log10(step)))
    marks = zip(("median", "p95", "p99"), counted_percentiles(counts, 50, 95, 99), strict=True)
    for row, (name, value) in enumerate(marks):
        x, y, words = across(value), _TOP + 4 + 15 * row, f"{name} {value:.{digits}f}"
        flipped = x + svg.text_width(words) + 6 > width
        parts.append(svg.line(x, y - 10, x, _BOTTOM, "mark"))
        parts.append(svg.text(x + (-5 if flipped else 5), y, words, "halo" + " end" * flipped))
    return svg.Picture(parts, width, _BOTTOM + svg.AXIS_HEIGHT, f"Histogram of {x_label}")


def _frame(across: svg.Axis, up: svg.Axis, x_label: str, y_label: str) -> list[str]:
    return [
        *svg.y_axis(up, across.first, across.last),
        *svg.x_axis(across, up.last, _BOTTOM, x_label),
        svg.text(4, _TOP - 16, y_label, "quiet"),
    ]

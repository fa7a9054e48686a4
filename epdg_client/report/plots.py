"""An x/y plot and a histogram, as inline SVG."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from epdg_client.report import svg
from epdg_client.report.cells import cell_text
from epdg_client.report.percentiles import summarise

MAX_BINS = 60
NO_DATA = '<p class="quiet">Nothing was measured.</p>'
_LEFT, _TOP, _BOTTOM = 64, 34, 250


class Series(NamedTuple):
    name: str
    points: Sequence[tuple[float, float]]
    joined: bool = False  # A line through the points, in their order; otherwise dots.
    failed: bool = False  # Drawn in the colour of a failure.


def plot_svg(series: Iterable[Series], x_label: str, y_label: str) -> str:
    series = [
        each._replace(points=[(x, y) for x, y in each.points if math.isfinite(x + y)])
        for each in series
    ]
    xs = [x for each in series for x, _ in each.points]
    ys = [0, *(y for each in series for _, y in each.points)]
    if not xs:
        return NO_DATA
    across = svg.Axis(min(xs), max(xs), _LEFT, svg.RIGHT, whole=all(x % 1 == 0 for x in xs))
    up = svg.Axis(min(ys), max(ys), _BOTTOM, _TOP)
    parts = _frame(across, up, x_label, y_label)
    names = [cell_text(each.name) for each in series]
    legend = svg.RIGHT - sum(svg.text_width(name) + 32 for name in names)
    for index, (each, name) in enumerate(zip(series, names, strict=True)):
        colour = "fail" if each.failed else f"c{index % svg.COLOURS}"
        points = [(across(x), up(y)) for x, y in each.points]
        if each.joined and len(points) > 1:
            path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            parts.append(f'<polyline points="{path}" class="{colour}"/>')
        else:
            parts.append(svg.dots(points, colour))
        parts += [svg.box(legend + 16, 7, 10, 10, f"bar {colour}"), svg.text(legend + 32, 16, name)]
        legend += svg.text_width(name) + 32
    return svg.picture(parts, _BOTTOM + svg.AXIS_HEIGHT, f"{y_label} against {x_label}")


def histogram_svg(values: Iterable[float], x_label: str, y_label: str) -> str:
    values = [value for value in values if math.isfinite(value)]
    spread = summarise(values)
    if spread is None:
        return NO_DATA
    low = min(0, spread.min)
    width = svg.round_step(max(max(0, spread.max) - low, 1e-6) / MAX_BINS)
    bins = Counter(math.floor(value / width + 1e-9) for value in values)
    across = svg.Axis(min(0, min(bins) * width), (max(bins) + 1) * width, _LEFT, svg.RIGHT)
    up = svg.Axis(0, max(bins.values()), _BOTTOM, _TOP + 44, whole=True)
    parts = _frame(across, up, x_label, y_label)
    for index, count in sorted(bins.items()):
        start, end = index * width, (index + 1) * width
        height = max(_BOTTOM - up(count), 2)  # One outlier among thousands must show.
        size = across(end) - across(start) - 1, height
        tip = f"{start:g} to {end:g}: {count}"
        parts.append(svg.box(across(start) + 0.5, _BOTTOM - height, *size, "bar c0", tip))
    digits = max(1, 1 - math.floor(math.log10(width)))
    marks = ("median", spread.median), ("p95", spread.p95), ("p99", spread.p99)
    for row, (name, value) in enumerate(marks):
        x, y, words = across(value), _TOP + 15 * row, f"{name} {value:.{digits}f}"
        flipped = x + svg.text_width(words) + 6 > svg.WIDTH
        parts.append(svg.line(x, y - 10, x, _BOTTOM, "mark"))
        parts.append(svg.text(x + (-5 if flipped else 5), y, words, "halo" + " end" * flipped))
    return svg.picture(parts, _BOTTOM + svg.AXIS_HEIGHT, f"Histogram of {x_label}")


def _frame(across: svg.Axis, up: svg.Axis, x_label: str, y_label: str) -> list[str]:
    return [
        *svg.y_axis(up, _LEFT),
        *svg.x_axis(across, up.last, _BOTTOM, x_label),
        svg.text(4, up.last - 18, y_label, "quiet"),
    ]

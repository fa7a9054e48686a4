"""Samples side by side: against a swept value, and as a distribution for each variant."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from epdg_client.report import svg
from epdg_client.report.percentiles import percentiles

KEY = "Boxes hold the middle half of the runs, and thin lines reach the least and the most."
_QUARTERS = 0, 25, 50, 75, 100
_TOP, _BOTTOM, _BOX = 30, 220, 8


class Line(NamedTuple):
    name: str  # Empty if it is the only one.
    colour: int
    samples: Sequence[Sequence[float]]  # At each swept value, in rising order.


class Group(NamedTuple):
    name: str
    colour: int
    samples: Sequence[float]  # In rising order.
    runs: int  # More than the samples, if some did not measure the figure.


class Swept(NamedTuple):
    name: str
    labels: Sequence[str]
    numbers: Sequence[float] | None  # None for values that have no order.


def trend(swept: Swept, lines: Sequence[Line], y_label: str, width: int) -> svg.Picture | None:
    """Draw the median and the spread at each swept value."""
    values = [value for line in lines for samples in line.samples for value in samples]
    if not values:
        return None
    up = _axis(values, _BOTTOM, _TOP)
    left, right = svg.room_for(up), width - 4.0
    shares, x_label = _shares(swept)
    inset = (right - left) / (2 * len(shares) if swept.numbers is None else 10)
    xs = [left + inset + share * (right - left - 2 * inset) for share in shares]
    room = min([b - a for a, b in pairwise(sorted(xs))] + [2 * inset])
    shift = min(_BOX + 2, 0.7 * room / len(lines))  # Or one line's boxes would hide another's.
    parts = [*svg.y_axis(up, left, right), svg.text(4, _TOP - 16, y_label, "quiet")]
    parts.append(svg.line(left, _BOTTOM, right, _BOTTOM, "axis"))
    for place, line in enumerate(lines):
        shapes, medians = [], []
        for x, label, samples in zip(xs, swept.labels, line.samples, strict=True):
            if samples:
                x += shift * (place - (len(lines) - 1) / 2)
                least, low, median, high, most = map(up, percentiles(samples, *_QUARTERS))
                tip = _tip(f"{line.name} {label}".strip(), samples)
                shapes.append(svg.line(x, least, x, most, "whisker"))
                shapes.append(svg.box(x - _BOX / 2, high, _BOX, max(low - high, 1), "span", tip))
                medians.append((x, median))
        if swept.numbers:
            shapes.append(svg.polyline(sorted(medians)))
        parts.append(svg.coloured(line.colour, [*shapes, svg.dots(medians, "median")]))
    y = _ticks(parts, xs, swept.labels, room - 6 if swept.numbers is None else 2 * inset + 8)
    for words in svg.wrapped(x_label, right - left):
        y += svg.LINE
        parts.append(svg.text((left + right) / 2, y + 4, words, "quiet middle"))
    keys = [(line.name, svg.colour(line.colour)) for line in lines if line.name]
    legend, height = svg.legend(keys, y + 12, width)
    return svg.Picture([*parts, *legend], width, height, f"{y_label} against {swept.name}")


def distribution(groups: Sequence[Group], x_label: str, width: int) -> svg.Picture | None:
    """Draw a row for each group, with a dot for each sample."""
    values = [value for group in groups for value in group.samples]
    if not values:
        return None
    across, y = _axis(values, 12, width - svg.MARGIN), 2.0
    parts = []
    for name, colour, samples, runs in groups:
        said = f"median {_text(percentiles(samples, 50)[0])}" if samples else "not measured"
        if 0 < len(samples) < runs:
            said += f" ({len(samples)} of {runs})"
        for words in svg.wrapped(name, width - svg.text_width(said) - 20) or [""]:
            y += svg.LINE
            parts.append(svg.text(4, y - 2, words, "halo"))
        parts.append(svg.text(width - 4, y - 2, said, "quiet halo end"))
        if samples:
            parts.append(svg.coloured(colour, _row(name, samples, across, y + 10)))
        y += 21
    behind = svg.x_axis(across, 2, y + 2, x_label)
    label = f"Distribution of {x_label}"
    return svg.Picture([*behind, *parts], width, y + 2 + svg.AXIS_HEIGHT, label)


def _row(name: str, samples: Sequence[float], across: svg.Axis, y: float) -> list[str]:
    least, low, median, high, most = map(across, percentiles(samples, *_QUARTERS))
    lifts = 0, -2, 2, -4, 4  # So that runs with the same figure show as several.
    runs = [(across(value), y + lifts[n % len(lifts)]) for n, value in enumerate(samples)]
    return [
        svg.line(least, y, most, y, "whisker"),
        svg.dots(runs, "runs"),
        svg.box(low, y - 7, max(high - low, 1), 14, "span", _tip(name, samples)),
        svg.box(median - 1, y - 8, 2, 16, "pin"),
    ]


def _axis(values: Sequence[float], first: float, last: float) -> svg.Axis:
    whole = all(value % 1 == 0 for value in values)
    return svg.Axis(min(0, *values), max(0, *values), first, last, whole=whole)


def _shares(swept: Swept) -> tuple[list[float], str]:
    """Return how far along the axis each value is, and the label."""

    def along(scale: Callable[[float], float]) -> list[float]:
        found = [scale(each) for each in swept.numbers or range(len(swept.labels))]
        low, span = min(found), max(found) - min(found)
        return [(each - low) / span if span else 0.5 for each in found]

    def widest_gap(shares: list[float]) -> float:
        return max(b - a for a, b in pairwise(sorted(shares)))

    linear, numbers = along(float), swept.numbers
    if numbers and 0 < 10 * min(numbers) <= max(numbers):
        logarithmic = along(math.log)
        if widest_gap(logarithmic) < widest_gap(linear):
            return logarithmic, f"{swept.name} (log scale)"
    return linear, swept.name


def _ticks(parts: list[str], xs: Sequence[float], labels: Sequence[str], room: float) -> float:
    """Label the values for which there is room, and return the last baseline."""
    free, rows = 0.0, 1
    for x, label in sorted(zip(xs, labels, strict=True)):
        parts.append(svg.line(x, _BOTTOM, x, _BOTTOM + 4, "axis"))
        lines = svg.wrapped(label, max(room, 3 * svg.CHARACTER_WIDTH + 1)) or [""]
        half = max(map(svg.text_width, lines)) / 2
        if x - half >= free:
            for row, words in enumerate(lines):
                parts.append(svg.text(x, _BOTTOM + 18 + svg.LINE * row, words, "quiet middle"))
            free, rows = x + half + 4, max(rows, len(lines))
    return _BOTTOM + 18 + svg.LINE * (rows - 1)


def _tip(name: str, samples: Sequence[float]) -> str:
    least, low, median, high, most = map(_text, percentiles(samples, *_QUARTERS))
    said = f"median {median}, quartiles {low} and {high}, {least} to {most}, runs: {len(samples)}"
    return f"{name}: {said}" if name else said


def _text(value: float) -> str:
    return f"{value:.{2 if value < 10 else 1}f}".rstrip("0").rstrip(".")

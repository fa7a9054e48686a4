"""Axes and shapes that the plots share. Colours come from the page's style, by class."""

import math
from collections.abc import Iterable

from epdg_client.report.cells import cell_html

WIDTH = 960
RIGHT = WIDTH - 24
CHARACTER_WIDTH = 7.3  # Of the 12 px monospace type in plots.
COLOURS = 5  # The classes c0 to c4.
AXIS_HEIGHT = 44


class Axis:
    """Maps the values from `low` to `high` onto the pixels from `first` to `last`.

    With `whole`, the ticks are integers. With `snap`, the range grows to end on ticks.
    """

    def __init__(
        self,
        low: float,
        high: float,
        first: float,
        last: float,
        *,
        snap: bool = True,
        whole: bool = False,
    ) -> None:
        if high - low <= max(abs(low), 1) * 1e-9:
            high = low + max(abs(low), 1)
        self.step = round_step(
            (high - low) / max(2, abs(last - first) / (90 if last > first else 36))
        )
        if whole:
            self.step = max(self.step, 1)
        if snap:
            low = math.floor(low / self.step + 1e-9) * self.step
            high = math.ceil(high / self.step - 1e-9) * self.step
        self.low, self.high, self.first, self.last = low, high, first, last

    def __call__(self, value: float) -> float:
        return self.first + (value - self.low) / (self.high - self.low) * (self.last - self.first)

    def ticks(self) -> list[tuple[float, str]]:
        """Return each tick's pixel and label."""
        digits = max(0, -math.floor(math.log10(self.step) + 1e-9))
        first = math.ceil(self.low / self.step - 1e-9)
        last = math.floor(self.high / self.step + 1e-9)
        values = (n * self.step for n in range(first, last + 1))
        return [(self(value), f"{value:z.{digits}f}") for value in values]


def round_step(least: float) -> float:
    """Return the first of 1, 2 and 5 times a power of ten that is no less than `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * n for n in (1, 2, 5, 10) if power * n >= least * (1 - 1e-9))


def text_width(words: str) -> float:
    return len(words) * CHARACTER_WIDTH


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" class="{style}">{cell_html(words)}</text>'


def line(x1: float, y1: float, x2: float, y2: float, style: str) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" class="{style}"/>'


def box(x: float, y: float, width: float, height: float, style: str, tip: str = "") -> str:
    size = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    title = f"<title>{cell_html(tip)}</title>" if tip else ""
    return f'<rect {size} class="{style}">{title}</rect>'


def dots(points: Iterable[tuple[float, float]], style: str) -> str:
    """Points on the same pixel are drawn once, which bounds the size of the page."""
    pixels = dict.fromkeys((round(x), round(y)) for x, y in points)
    return f'<path d="{"".join(f"M{x} {y}h0" for x, y in pixels)}" class="dots {style}"/>'


def x_axis(axis: Axis, top: float, bottom: float, label: str) -> list[str]:
    """Takes AXIS_HEIGHT below `bottom`."""
    parts = [line(axis.first, bottom, axis.last, bottom, "axis")]
    for x, words in axis.ticks():
        parts += [line(x, top, x, bottom + 4, "grid"), text(x, bottom + 18, words, "quiet middle")]
    return [*parts, text((axis.first + axis.last) / 2, bottom + 37, label, "quiet middle")]


def y_axis(axis: Axis, left: float) -> list[str]:
    parts = []
    for y, words in axis.ticks():
        parts += [line(left - 4, y, RIGHT, y, "grid"), text(left - 8, y + 4, words, "quiet end")]
    return parts


def picture(parts: Iterable[str], height: float, label: str) -> str:
    head = f'<svg viewBox="0 0 {WIDTH} {height:.0f}" role="img" aria-label="{cell_html(label)}">'
    return "\n".join([head, *parts, "</svg>"])

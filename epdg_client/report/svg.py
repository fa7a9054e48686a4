"""Axes, shapes and colours that the plots share. The style is in plot.css."""

import colorsys
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from typing import NamedTuple

from epdg_client.report.cells import cell_html, cell_text

WIDE, HALF, NARROW = 960, 480, 340  # A page's column, half of it, and a phone's.
MARGIN = 24  # On the right, for half of the last tick's label.
CHARACTER_WIDTH = 7.3  # Of the 12 px monospace type in plots.
LINE = 15
AXIS_HEIGHT = 44
# Each shows on white and on the dark page.
_PALETTE = ("#2f74dd", "#d9730d", "#0f9684", "#c64a9b", "#8a63d9", "#6f9414", "#8c6d4f", "#6b7c93")


class Picture(NamedTuple):
    parts: Sequence[str]
    width: int
    height: float
    label: str

    def inline(self, style: str) -> str:
        head = f'<svg viewBox="0 0 {self.width} {self.height:.0f}" class="{style}" role="img" '
        return "\n".join([f'{head}aria-label="{cell_html(self.label)}">', *self.parts, "</svg>"])

    def as_file(self, title: str, description: str) -> str:
        """Black on white, and with no CSS variables, which drawing programs do not know."""
        light = dict(reversed(re.findall(r"(--\w+): (.+?);", stylesheet("page"))))
        style = re.sub(r"var\((--\w+)\)", lambda found: light[found[1]], stylesheet("plot"))
        heading = wrapped(title, self.width - 8)
        top = len(heading) * LINE + 10
        width, height = self.width, round(self.height + top)
        lines = [
            f'<svg xmlns="http://www.w3.org/2000/svg" class="epdg-client" width="{width}" '
            f'height="{height}" viewBox="0 0 {width} {height}">',
            f"<title>{cell_html(self.label)}</title>\n<desc>{cell_html(description)}</desc>",
            f'<style>\n{style}</style>\n<rect width="100%" height="100%" fill="#fff"/>',
            *(text(4, LINE * row, words, "name") for row, words in enumerate(heading, 1)),
            f'<g transform="translate(0 {top})">',
        ]
        return "\n".join([*lines, *self.parts, "</g>\n</svg>\n"])


Drawing = Callable[[int], Picture | None]  # For a width. None if there is nothing to draw.


def stylesheet(name: str) -> str:
    return resources.files("epdg_client.report").joinpath(f"{name}.css").read_text("utf-8")


def colour(index: int) -> str:
    """No two are the same: beyond the palette, hue and lightness step by irrational amounts."""
    if index < len(_PALETTE):
        return _PALETTE[index]
    hue, light, full = (index * step % 1 for step in (0.618034, 0.414214, 0.732051))
    levels = colorsys.hls_to_rgb(hue, 0.36 + 0.22 * light, 0.5 + 0.4 * full)
    return "#" + bytes(round(255 * level) for level in levels).hex()


def coloured(index: int, parts: Iterable[str]) -> str:
    return f'<g color="{colour(index)}">{"".join(parts)}</g>'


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
            (high - low) / max(2, abs(last - first) / (64 if last > first else 36))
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


def wrapped(words: str, width: float) -> list[str]:
    return textwrap.wrap(cell_text(words), max(1, int(width / CHARACTER_WIDTH)))


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" class="{style}">{cell_html(words)}</text>'


def line(x1: float, y1: float, x2: float, y2: float, style: str) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" class="{style}"/>'


def polyline(points: Iterable[tuple[float, float]], style: str = "") -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return f'<polyline points="{path}" class="{style}"/>'


def box(x: float, y: float, width: float, height: float, style: str, tip: str = "") -> str:
    size = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    title = f"<title>{cell_html(tip)}</title>" if tip else ""
    return f'<rect {size} class="{style}">{title}</rect>'


def dots(points: Iterable[tuple[float, float]], style: str = "dots") -> str:
    """Points on the same pixel are drawn once, which bounds the size of the page."""
    pixels = dict.fromkeys((round(x), round(y)) for x, y in points)
    return f'<path d="{"".join(f"M{x} {y}h0" for x, y in pixels)}" class="{style}"/>'


def x_axis(axis: Axis, top: float, bottom: float, label: str) -> list[str]:
    """Takes AXIS_HEIGHT below `bottom`."""
    parts = [line(axis.first, bottom, axis.last, bottom, "axis")]
    free = 0.0
    for x, words in axis.ticks():
        parts.append(line(x, top, x, bottom + 4, "grid"))
        half = text_width(words) / 2
        if free <= x - half and x + half <= axis.last + MARGIN:
            parts.append(text(x, bottom + 18, words, "quiet middle"))
            free = x + half + 6
    return [*parts, text((axis.first + axis.last) / 2, bottom + 37, label, "quiet middle")]


def y_axis(axis: Axis, left: float, right: float) -> list[str]:
    parts = []
    for y, words in axis.ticks():
        parts += [line(left - 4, y, right, y, "grid"), text(left - 8, y + 4, words, "quiet end")]
    return parts


def room_for(axis: Axis) -> float:
    """Return the width that the labels of a y axis need."""
    return max(text_width(words) for _, words in axis.ticks()) + 14


def legend(keys: Iterable[tuple[str, str]], top: float, width: int) -> tuple[list[str], float]:
    """Lay names and their colours out in rows, and return where they end. No colour is failure."""
    parts, x, y = [], 4.0, top
    for name, tone in keys:
        lines = wrapped(name, width - 24) or [""]
        if x > 4 and (len(lines) > 1 or x + 16 + text_width(lines[0]) > width):
            x, y = 4, y + LINE + 2
        square = box(x, y + 3, 10, 10, "bar" if tone else "bar fail")
        parts.append(f'<g color="{tone}">{square}</g>' if tone else square)
        parts += [text(x + 16, y + 12 + LINE * row, words) for row, words in enumerate(lines)]
        y += LINE * (len(lines) - 1)
        x += text_width(lines[-1]) + 32
    return parts, y + LINE + 4 if parts else top

"""Percentiles by the nearest-rank method, so that each is a value that was really measured."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

METHOD = (
    "Percentiles are by nearest rank: the smallest sample that at least that share "
    "of the samples does not exceed."
)


class Spread(NamedTuple):
    """In the unit of the samples. `_asdict()` suits a JSON result."""

    samples: int
    min: float
    median: float
    p95: float
    p99: float
    max: float


def summarise(values: Iterable[float | None]) -> Spread | None:
    """Return the spread of the values, or None if there are none.

    None, NaN and infinities are not measurements, and are left out. Of an even number of samples
    the median is the lower middle one; of fewer than 20, p95 is the largest.
    """
    ordered = sorted(value for value in values if value is not None and math.isfinite(value))
    if not ordered:
        return None
    return Spread(len(ordered), *percentiles(ordered, 0, 50, 95, 99, 100))


def percentiles(ordered: Sequence[float], *percents: int) -> list[float]:
    return [ordered[_index(len(ordered), percent)] for percent in percents]


def counted_percentiles(counts: Mapping[float, int], *percents: int) -> list[float]:
    """The same, given how often each value was measured."""
    values = sorted(counts)
    up_to = list(accumulate(counts[value] for value in values))
    return [values[bisect_right(up_to, _index(up_to[-1], percent))] for percent in percents]


def _index(samples: int, percent: int) -> int:
    # In integers: 0.95 * n can come out a hair above a whole rank.
    return max(0, (samples * percent + 99) // 100 - 1)

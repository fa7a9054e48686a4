"""Measurements in bounded memory, however long a run lasts."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable

from epdg_client.report.percentiles import counted_percentiles

MAX_EXACT = 5000  # Distinct values. Then each power of ten has 900.
MAX_SLOTS = 64
MAX_UNSETTLED = 5000  # Changes of a Level that one which is reported late may still precede.


class Samples:
    """Past `exact` distinct values, all but the least and the greatest keep only `digits`."""

    def __init__(self, exact: int = MAX_EXACT, digits: int = 3) -> None:
        self.counts = Counter[float]()
        self.total = 0
        self.least, self.most = float("inf"), -float("inf")
        self._exact, self._digits, self._coarse = exact, digits, not exact

    def add(self, value: float) -> None:
        self.total += 1
        self.least, self.most = min(self.least, value), max(self.most, value)
        self.counts[self._rounded(value)] += 1
        if not self._coarse and len(self.counts) > self._exact:
            self._coarse, exact, self.counts = True, self.counts, Counter()
            for each, count in exact.items():
                self.counts[self._rounded(each)] += count

    def absorb(self, other: "Samples") -> None:
        self.total += other.total
        self.least, self.most = min(self.least, other.least), max(self.most, other.most)
        self.counts.update(other.counts)

    def _rounded(self, value: float) -> float:
        value = round(value, 3)
        return float(f"{value:.{self._digits}g}") if self._coarse else value

    def percentiles(self, percents: Iterable[int]) -> list[float]:
        found = counted_percentiles(self.counts, *percents)
        return [round(min(max(value, self.least), self.most), 3) for value in found]

    def spread(self, percents: Iterable[int] = (50, 95, 99)) -> dict[str, float] | None:
        """Return the form that the JSON result has, or None if nothing was measured."""
        if not self.total:
            return None
        names = {"median" if each == 50 else f"p{each}": each for each in percents}
        middle = dict(zip(names, self.percentiles(names.values()), strict=True))
        least, most = round(self.least, 3), round(self.most, 3)
        return {"samples": self.total, "min": least, **middle, "max": most}


def _slots() -> defaultdict[int, Samples]:
    return defaultdict(lambda: Samples(exact=0, digits=2))


class Timeline:
    """Samples in all, and by slots of time, which double in width as the run goes on."""

    def __init__(self) -> None:
        self.all = Samples()
        self.width = 2.0**-10
        self.end = 0.0
        self.slots = _slots()

    def add(self, at: float, value: float = 0.0) -> None:
        self.end = max(self.end, at)
        while at >= self.width * MAX_SLOTS:
            self.slots, self.width = self.widened(2 * self.width), 2 * self.width
        self.slots[int(at / self.width)].add(value)
        self.all.add(value)

    def widened(self, width: float) -> defaultdict[int, Samples]:
        """Return the slots for a width that is ours times a power of two."""
        slots = _slots()
        for number, samples in self.slots.items():
            slots[int(number * self.width / width)].absorb(samples)
        return slots


class Level:
    """How many of something there are at once. The workers' reports come a little out of order."""

    def __init__(self) -> None:
        self._unsettled: list[tuple[float, int]] = []
        self._level = 0
        self._history = Timeline()

    def change(self, at: float, step: int) -> None:
        heapq.heappush(self._unsettled, (at, step))
        self._settle(MAX_UNSETTLED)

    def history(self) -> Timeline:
        """Return the level after each change. Ask when the run is over."""
        self._settle(0)
        return self._history

    def peak(self) -> int:
        return int(max(self.history().all.most, 0))

    def _settle(self, keep: int) -> None:
        while len(self._unsettled) > keep:
            at, step = heapq.heappop(self._unsettled)
            self._level += step
            self._history.add(at, self._level)

"""When attaches start at a rate: evenly or at random, and at one rate or a rising one."""

import itertools
import math
import random
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.config import values
from epdg_client.config.load import Loaded
from epdg_client.config.options import flag_of


class Schedule(NamedTuple):
    """The rate goes in a straight line from `rate` to `top` within `length` seconds."""

    rate: float
    top: float
    length: float
    arrivals: str
    seed: int  # Each worker draws the same times, and takes its share of them.

    @property
    def ramps(self) -> bool:
        return self.top > self.rate

    def rate_at(self, seconds: float) -> float:
        return self.rate + (self.top - self.rate) * seconds / self.length

    def time_of(self, number: float) -> float:
        """Return when this many attaches have started on average: the inverse of the rate's sum."""
        slope = (self.top - self.rate) / self.length
        return 2 * number / (self.rate + math.sqrt(self.rate**2 + 2 * slope * number))

    def times(self) -> Iterator[float]:
        """Yield the seconds from the start to each attach, without end."""
        gaps: Iterator[float] = itertools.repeat(1)
        if self.arrivals == "poisson":
            gaps = map(random.Random(self.seed).expovariate, gaps)
        return map(self.time_of, itertools.accumulate(gaps, initial=0))


def make_schedule(loaded: Loaded, attaches: int, soak: float | None) -> Schedule | None:
    parse_rate = partial(values.parse_number, low=0.001, high=10**6)
    rate, top = loaded.own("rate", parse_rate, None), loaded.own("ramp_to", parse_rate, None)
    arrivals = loaded.own("arrivals", partial(values.parse_choice, choices=["even", "poisson"]), "")
    if rate is None:
        if top or arrivals:
            message = f"The option {flag_of('ramp_to' if top else 'arrivals')} needs a rate."
            raise InputError("option-conflict", message, "Give --rate N.")
        return None
    if top and top <= rate:
        message = f"A ramp rises, but --ramp-to {top:g} is not above --rate {rate:g}."
        raise InputError("option-conflict", message, "Give its lower end as --rate.")
    top = top or rate
    length = soak or 2 * attaches / (rate + top)
    return Schedule(rate, top, length, arrivals or "even", random.getrandbits(32))

"""Wi-Fi that fades: the `fade` step, and the `wait` that lasts until the probes show it."""

import asyncio
from collections.abc import Mapping, Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.config import values as v
from epdg_client.config.tables import Table
from epdg_client.lab.network.impairment import ImpairedNetwork
from epdg_client.lab.network.trace_file import FADING, read_trace
from epdg_client.scenario.probes import Stream

LONGEST_UNTIL = 60.0  # Seconds, unless the wait has its own.
PATIENCE = 0.5  # Seconds beyond the last round trip, after which a silent probe counts as lost.
LOOKS = 50  # At most, in the time of one window.

FADE_KEYS: dict[str, Any] = {name: (parse, None) for name, parse in FADING.items()} | {
    "duration": (v.parse_seconds, None),
    "trace": (lambda value: read_trace(v.parse_path(value)), None),
}


def check_fade(keys: Mapping[str, Any], where: str) -> None:
    given = {key for key, value in keys.items() if value is not None}
    if given != {"trace"} and ("trace" in given or not given & FADING.keys()):
        message = f"The fade in {where} needs either a trace or values of its own."
        raise InputError("bad-step", message, f"Give trace alone, or any of {', '.join(FADING)}.")


def fade(link: ImpairedNetwork, keys: Mapping[str, Any]) -> None:
    if keys["trace"]:
        link.follow(keys["trace"])
        return
    goal = {name: keys[name] for name in FADING if keys[name] is not None}
    link.follow([(0.0, {}), (keys["duration"] or 0.0, goal)], gliding=True)


class Until(NamedTuple):
    """Either threshold ends the wait."""

    loss: float | None  # Of the probes, there and back.
    delay: float | None  # Half their round trip.
    window: float

    def __str__(self) -> str:
        loss = self.loss and f"a loss of {self.loss * 100:g}%"
        delay = self.delay and f"a delay of {self.delay * 1e3:g} ms"
        return " or ".join(each for each in (loss, delay) if each)

    def passed(self, stream: Stream, now: float) -> bool:
        """Judge the last window's worth of probes whose fate is known."""
        sent, replies = stream.sent, stream.replies
        newest = next(reversed(replies), -1)
        overdue = now - PATIENCE - (replies[newest] - sent[newest] if replies else 0.0)
        known = newest + 1
        while known < len(sent) and (known in replies or sent[known] < overdue):
            known += 1
        size = max(1, round(self.window / stream.interval))
        window = range(max(0, known - size), known)
        trips = [replies[index] - sent[index] for index in window if index in replies]
        if self.loss and (len(window) - len(trips)) / size >= self.loss:
            return True
        return bool(self.delay and trips and round(fmean(trips) / 2, 9) >= self.delay)


def read_until(table: Table) -> Until:
    loss, delay = (table.get(name, FADING[name], None) for name in ("loss", "delay"))
    window = table.get("window", partial(v.parse_seconds, low=0.001, high=60), 1.0)
    table.finish()
    if 0 in (loss, delay) or not (loss or delay):
        message = f"The {table.where} needs a loss or a delay, and above 0."
        raise InputError("bad-step", message, "Write it as until = { loss = 0.1 }.")
    return Until(loss, delay, window)


async def wait_until(until: Until, longest: float, streams: Sequence[Stream], now: float) -> float:
    """Return the seconds that it took. `now` is by the streams' clock."""
    if not streams:
        message = "No probes are running, so neither loss nor delay is measured."
        raise EpdgError("no-trigger", message, "Wait once the phone is on an access that has them.")
    loop = asyncio.get_running_loop()
    start, pause = loop.time(), max(streams[0].interval, until.window / LOOKS)
    while True:
        waited = loop.time() - start
        if any(until.passed(stream, now + waited) for stream in streams):
            return waited
        if waited >= longest - 1e-9:
            message = f"The probes did not show {until} within {longest:g} s."
            raise EpdgError("no-trigger", message, "Lower the threshold, or give more seconds.")
        await asyncio.sleep(min(pause, longest - waited))

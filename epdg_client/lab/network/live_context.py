"""A Context that drives itself on the running loop, so that anyone may call into the lab."""

import asyncio
import math
from collections.abc import Callable

from epdg_client.base.context import Context, Timer
from epdg_client.base.events import Note


class LiveContext(Context):
    """Its time is always current, and outputs go to `deliver` at once.

    `origin` is the loop's time when `now` was 0.
    """

    def __init__(
        self,
        seed: bytes,
        epoch: float,
        origin: float,
        deliver: Callable[[object], object],
        *,
        tracing: bool,
    ) -> None:
        super().__init__(seed, epoch, tracing=tracing)
        self._loop = asyncio.get_running_loop()
        self._origin = origin
        self._deliver = deliver
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self._closed = False

    @property
    def now(self) -> float:
        # The loop may ring an alarm a hair early.
        return max(self._reached, self._loop.time() - self._origin)

    @now.setter
    def now(self, value: float) -> None:
        self._reached = value

    def call_later(self, delay: float, callback: Callable[[], object]) -> Timer:
        timer = super().call_later(delay, callback)
        self._set_alarm()
        return timer

    def emit(self, output: object) -> None:
        if not self._closed:
            self._deliver(output)

    def note(self, text: str, *, warning: bool = False) -> None:
        self.emit(Note(self.now, text, warning))

    def close(self) -> None:
        self._closed = True
        if self._alarm:
            self._alarm.cancel()

    def _set_alarm(self) -> None:
        deadline = self.deadline()
        if deadline is not None and deadline < self._alarm_at and not self._closed:
            if self._alarm:
                self._alarm.cancel()
            self._alarm_at = deadline
            self._alarm = self._loop.call_at(self._origin + deadline, self._ring)

    def _ring(self) -> None:
        try:
            self.advance(self._alarm_at)
        finally:
            self._alarm_at = math.inf
            self._set_alarm()

"""When each of a worker's attaches starts, and how busy the worker is meanwhile."""

import asyncio
import contextlib
import math
import selectors
import time
from collections.abc import Callable

from epdg_client.load.engine import Engine, Phone
from epdg_client.load.events import Busy

# Of the attaches. Waiting for the last few to time out would hide how busy the worker was.
BUSY_UNTIL = 0.9
MIN_BUSY_SPAN = 0.1  # Seconds. Over less, one attach would look like a flood.


class TimedSelector(selectors.DefaultSelector):
    """`idle` sums the time in which the loop had nothing to do."""

    idle = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if (ready := super().select(0)) or timeout == 0:
            return ready
        before = time.monotonic()
        ready = super().select(timeout)
        self.idle += time.monotonic() - before
        return ready


async def run_share(engine: Engine, worker: int, start: float, idle: Callable[[], float]) -> None:
    """Run every nth attach of the plan, from `start` on, until all those phones are off."""
    plan, loop = engine.plan, asyncio.get_running_loop()
    indexes = range(worker, plan.attaches, plan.workers)
    await _sleep_until(engine, start)
    began, idle_before = loop.time(), idle()
    to_go = math.ceil(len(indexes) * BUSY_UNTIL)

    def on_attempted(_: object) -> None:
        nonlocal to_go
        to_go -= 1
        if to_go == 0:
            report_busy()

    def report_busy() -> None:
        if (span := loop.time() - began) >= MIN_BUSY_SPAN:
            engine.tell(Busy(max(1 - (idle() - idle_before) / span, 0.0)))

    def launch(index: int, scheduled: float) -> Phone:
        phone = engine.start(index, scheduled)
        phone.attempted.add_done_callback(on_attempted)
        return phone

    places = asyncio.Semaphore(len(range(worker, plan.concurrency or 0, plan.workers)))
    for index in indexes:
        if plan.rate:  # The schedule waits for nobody, so a slow ePDG cannot hide its queue.
            await _sleep_until(engine, scheduled := start + index / plan.rate)
        else:
            await places.acquire()
            scheduled = loop.time()
        if engine.stopping.is_set():
            if to_go > 0:
                to_go = 0
                report_busy()
            break
        phone = launch(index, scheduled)
        if not plan.rate:
            freed = phone.attempted if plan.hold or plan.ping else phone.task
            freed.add_done_callback(lambda _: places.release())
        await asyncio.sleep(0)  # When behind, replies are still read between two starts.
    await engine.drain()


async def _sleep_until(engine: Engine, when: float) -> None:
    if when > asyncio.get_running_loop().time():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(when):
                await engine.stopping.wait()

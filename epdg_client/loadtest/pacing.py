"""When each of a worker's attaches starts, and how busy the worker is meanwhile."""

import asyncio
import contextlib
import itertools
import math
import selectors
import time
from collections.abc import Callable

from epdg_client.loadtest.engine import Engine, Phone
from epdg_client.loadtest.events import Busy, Starved, Unfinished

# Of the attaches. Waiting for the last few to time out would hide how busy the worker was.
BUSY_UNTIL = 0.9
MIN_BUSY_SPAN = 0.1  # Seconds. Over less, one attach would look like a flood.


class TimedSelector(selectors.DefaultSelector):
    """`idle` sums the time in which the loop had nothing to do."""

    idle = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout == 0:
            return super().select(0)
        before = time.monotonic()
        ready = super().select(timeout)
        self.idle += time.monotonic() - before
        return ready


class Starter:
    """Starts every `step`th attach of the schedule, from the `first` on, with these identities.

    In a soak an identity comes round again when its phone is off, the longest idle first.
    """

    def __init__(
        self, engine: Engine, identities: range, start: float, first: int = 0, step: int = 1
    ) -> None:
        plan = engine.plan
        self._engine = engine
        self._start = start
        self._end = start + (plan.soak or math.inf)
        self._turns = itertools.count() if plan.soak else iter(range(len(identities)))
        self._times = plan.schedule and itertools.islice(plan.schedule.times(), first, None, step)
        self._unused = iter(identities)
        self._returned = asyncio.Queue[int]()

    async def next_phone(self) -> Phone | None:
        """Wait until one is due, and switch it on. None tells that the run is over."""
        engine, now = self._engine, asyncio.get_running_loop().time
        if next(self._turns, None) is None:
            return None
        # The schedule waits for nobody, so a slow ePDG cannot hide its queue.
        due = self._start + next(self._times) if self._times else None
        if due is not None:
            await _sleep_until(engine, min(due, self._end))
        index = await self._identity() if self._is_on(due) else None
        if index is None or not self._is_on(due):
            if engine.plan.soak and now() < self._end and engine.stopping.is_set():
                engine.tell(Unfinished())
            return None
        phone = engine.start(index, now() if due is None else due)
        if engine.plan.soak:
            phone.task.add_done_callback(lambda _: self._returned.put_nowait(index))
        return phone

    def _is_on(self, due: float | None) -> bool:
        now = asyncio.get_running_loop().time()
        return max(now, due or now) < self._end and not self._engine.stopping.is_set()

    async def _identity(self) -> int:
        if (index := next(self._unused, None)) is not None:
            return index
        if self._times and self._returned.empty():
            self._engine.tell(Starved())
        return await self._returned.get()


async def run_share(engine: Engine, worker: int, start: float, idle: Callable[[], float]) -> None:
    """Run every nth attach of the plan, from `start` on, until all those phones are off."""
    plan, loop = engine.plan, asyncio.get_running_loop()
    indexes = range(worker, plan.attaches, plan.workers)
    starter = Starter(engine, indexes, start, worker, plan.workers)
    await _sleep_until(engine, start)
    began, idle_before = loop.time(), idle()
    to_go = math.inf if plan.soak else math.ceil(len(indexes) * BUSY_UNTIL)

    def on_attempted(_: object) -> None:
        nonlocal to_go
        to_go -= 1
        if to_go == 0:
            report_busy()

    def report_busy() -> None:
        if (span := loop.time() - began) >= MIN_BUSY_SPAN:
            engine.tell(Busy(max(1 - (idle() - idle_before) / span, 0.0)))

    places = asyncio.Semaphore(len(range(worker, plan.concurrency or 0, plan.workers)))
    while True:
        if plan.concurrency:
            await places.acquire()
        if (phone := await starter.next_phone()) is None:
            break
        phone.attempted.add_done_callback(on_attempted)
        if plan.concurrency:
            freed: asyncio.Future[None] = phone.attempted if plan.hold or plan.ping else phone.task
            if plan.call:
                freed = phone.called if plan.hold else phone.task
            freed.add_done_callback(lambda _: places.release())
        await asyncio.sleep(0)  # When behind, replies are still read between two starts.
    if to_go > 0 and (plan.soak or engine.stopping.is_set()):
        to_go = 0
        report_busy()
    await engine.drain()


async def _sleep_until(engine: Engine, when: float) -> None:
    if when > asyncio.get_running_loop().time():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(when):
                await engine.stopping.wait()

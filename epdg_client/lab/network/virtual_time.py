"""An asyncio loop whose clock jumps to the next timer, so that simulated hours cost nothing."""

import asyncio
import math
import selectors
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

BUSY_TURNS = 200  # Turns of the loop without a pause, after which the clock creeps on.
CREEP = 1e-9


class DeadlockError(RuntimeError):
    """Every task waits, and no timer or thread is left to wake one."""


class _Clock(selectors.DefaultSelector):
    """Stands where the loop would sleep, and moves the time instead."""

    def __init__(self) -> None:
        super().__init__()
        self.now = 0.0
        self.jobs = 0
        self._busy = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout == 0:
            self._busy += 1
            if self._busy % BUSY_TURNS:
                return []
            # A deadline that rounding left a hair ahead would otherwise be set again for ever.
            self.now = max(self.now + CREEP, math.nextafter(self.now, math.inf))
            return super().select(0)
        self._busy = 0
        ready = super().select(None if self.jobs else 0)
        if ready or self.jobs:
            return ready
        if timeout is None:
            raise DeadlockError(f"Nothing can happen after {self.now:g} s of virtual time.")
        self.now += timeout
        return []


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _Clock()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.now

    def run_in_executor(
        self, executor: Executor | None, func: Callable[[*Ts], T], *args: *Ts
    ) -> asyncio.Future[T]:
        job = super().run_in_executor(executor, func, *args)
        self._clock.jobs += 1
        job.add_done_callback(self._job_done)
        return job

    async def shutdown_default_executor(self, *args: Any, **kwargs: Any) -> None:
        self._clock.jobs += 1  # asyncio joins the workers from a thread of its own.
        try:
            await super().shutdown_default_executor(*args, **kwargs)
        finally:
            self._job_done(None)

    def _job_done(self, _job: object) -> None:
        self._clock.jobs -= 1


def run_in_virtual_time(coroutine: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, with a clock that starts at 0 and stands still while a thread works.

    Raises DeadlockError in place of hanging. An exception that escapes from a callback, which
    asyncio would only log, is raised at the end: a simulation that crashed has no result.
    """
    crashes: list[BaseException] = []

    def on_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if "handle" in context and "exception" in context and not crashes:
            crashes.append(context["exception"])
        else:
            loop.default_exception_handler(context)

    with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
        runner.get_loop().set_exception_handler(on_error)
        try:
            return runner.run(coroutine)
        finally:
            if crashes:
                raise crashes[0]

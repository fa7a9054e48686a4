"""Coroutines for protocol code, so that a procedure reads top to bottom.

There is no scheduler: a task goes on inside the call that ends its wait, as a callback would.
So the order of all that happens follows from the inputs alone. `Context` starts the tasks, and
has the waits that need time: `sleep` and `within`.
"""

from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, Self, TypeVar, cast

from epdg_client.base.errors import EpdgError

T = TypeVar("T")


class Cancelled(BaseException):
    """Raised where a cancelled task waits. Clean up with `finally` or `with`, and wait no more."""


class Future(Generic[T]):
    """A value that comes later. Any number may await it; only the first `set` or `fail` counts.

    `stop` ends the work behind it. That is done by `cancel`, on leaving `with future:`, and when a
    task that awaits it is cancelled. Without `stop`, these leave the future as it is.
    """

    __slots__ = ("_error", "_stop", "_value", "_waiters", "done")

    def __init__(self, stop: Callable[[], object] | None = None) -> None:
        self.done = False
        self._stop = stop
        self._value: T | None = None
        self._error: BaseException | None = None
        self._waiters: list[Callable[[], object]] = []

    def set(self, value: T) -> None:
        self._end(value, None)

    def fail(self, error: BaseException) -> None:
        self._end(None, error)

    def result(self) -> T:
        assert self.done
        if self._error:
            raise self._error
        return cast("T", self._value)

    def then(self, callback: Callable[[T], object]) -> None:
        """For code that is no coroutine: call back with the value, unless this fails."""
        self._watch(lambda: self._error or callback(self.result()))

    def cancel(self, reason: EpdgError | None = None) -> None:
        """Those who wait get `reason`, or are cancelled too."""
        if self._stop and not self.done:
            self._stop()
            self.fail(reason or Cancelled())

    def __await__(self) -> Generator["Future[Any]", None, T]:
        if not self.done:
            try:
                yield self
            except Cancelled:
                self.cancel()
                raise
        return self.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is not GeneratorExit:  # Collected with its Context: nobody may be woken.
            self.cancel()

    def _watch(self, waiter: Callable[[], object]) -> None:
        if self.done:
            waiter()
        else:
            self._waiters.append(waiter)

    def _unwatch(self, waiter: Callable[[], object]) -> None:
        if waiter in self._waiters:
            self._waiters.remove(waiter)

    def _end(self, value: T | None, error: BaseException | None) -> None:
        if not self.done:
            self.done, self._value, self._error, self._stop = True, value, error, None
            while self._waiters:
                self._waiters.pop(0)()


class Task(Future[T]):
    """A running coroutine. An EpdgError is its result; any other exception is a bug, and escapes.

    `running` keeps it alive, or the garbage collector would choose when its clean-up runs.
    """

    __slots__ = ("_awaited", "_cancelled", "_coroutine", "_running")

    def __init__(self, coroutine: Coroutine[Any, Any, T], running: "set[Task[Any]]") -> None:
        super().__init__()
        self._coroutine = coroutine
        self._running = running
        self._awaited: Future[Any] | None = None
        self._cancelled: BaseException | None = None
        running.add(self)
        self._step()

    def cancel(self, reason: EpdgError | None = None) -> None:
        """It ends within this call; or, if this is called from inside it, at its next wait."""
        if not (self.done or self._cancelled):
            self._cancelled = reason or Cancelled()
            if self._awaited:
                self._awaited._unwatch(self._step)
                self._step()

    def _step(self) -> None:
        self._awaited = value = None
        error: BaseException | None = None
        if getattr(self._coroutine, "cr_frame", None) is None:  # Collected with its Context.
            return
        try:
            if not self._cancelled:
                awaited = self._coroutine.send(None)
            while self._cancelled:
                self._coroutine.throw(Cancelled())
        except StopIteration as stop:
            value = stop.value
        except (EpdgError, Cancelled) as failure:
            error = self._cancelled or failure
        else:
            self._awaited = awaited
            awaited._watch(self._step)
            return
        self._running.discard(self)
        self._end(value, error)


def first(*futures: Future[Any]) -> Future[Future[Any]]:
    """Give the first of these that is done. It cancels none of them."""

    def forget() -> None:
        for future in futures:
            future._unwatch(check)

    def check() -> None:
        if winner := next((future for future in futures if future.done), None):
            forget()
            race.set(winner)

    race: Future[Future[Any]] = Future(forget)
    for future in futures:
        future._waiters.append(check)
    check()
    return race


class Signal:
    """Wakes tasks that wait for some state to change."""

    __slots__ = ("_next",)

    def __init__(self) -> None:
        self._next: Future[None] | None = None

    def notify(self) -> None:
        waiting, self._next = self._next, None
        if waiting:
            waiting.set(None)

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            self._next = self._next or Future()
            await self._next

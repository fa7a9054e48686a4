"""The whole world of protocol code: the time, timers, random bytes and an outbox.

A driver owns the context. It moves the time forward, hands in what arrived and drains the
outbox. The same inputs and seed always give the same outputs, which is what replay rests on.
"""

import hashlib
import heapq
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Generic, NamedTuple, TypeVar

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note
from epdg_client.base.tasks import Future, Task, first

A = TypeVar("A")

_FEW_TIMERS = 32


class Question(Generic[A]):
    """Something that only the driver can find out, such as a DNS or SIM answer of type A."""

    __slots__ = ()


class Ask(NamedTuple):
    """In the outbox: the driver owes a `Context.answer` with this id."""

    id: int
    question: Question[Any]


class Timer:
    """A pending callback. Cancelling twice, or after it ran, is harmless."""

    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], object] | None = None) -> None:
        self.callback = callback

    @property
    def running(self) -> bool:
        return self.callback is not None

    def cancel(self) -> None:
        self.callback = None


class Context:
    """`now` is in seconds and never goes back; `epoch` is the Unix time at which it was 0."""

    def __init__(self, seed: bytes, epoch: float, *, tracing: bool = False) -> None:
        self.now = 0.0
        self.epoch = epoch
        self.tracing = tracing  # Building a Trace costs time, so callers look here first.
        # Sees each IKE or SIP message before protection. Returns what to send, or None.
        self.hook: Callable[[str, bytes], bytes | None] | None = None
        # Sees the verdict on the certificate of the ePDG at an address. Returns the one to obey.
        self.review: Callable[[str, EpdgError | None], EpdgError | None] = lambda _, error: error
        self.dropped: dict[str, int] = {}
        self._seed = seed
        self._draws: dict[str, int] = {}
        self._timers: list[tuple[float, int, Timer]] = []
        self._timer_count = 0
        self._sweep_at = _FEW_TIMERS
        self._tasks: set[Task[Any]] = set()
        self._questions: dict[int, Future[Any]] = {}
        self._question_count = 0
        self._outbox: list[object] = []

    # For protocol code.

    def random(self, size: int, purpose: str) -> bytes:
        """Return secret random bytes.

        Each purpose is its own stream, so a new draw elsewhere leaves old recordings valid.
        """
        count = self._draws[purpose] = self._draws.get(purpose, 0) + 1
        return hashlib.shake_256(self._seed + count.to_bytes(8) + purpose.encode()).digest(size)

    def fraction(self, purpose: str) -> float:
        """Return a random number from 0 up to 1."""
        return int.from_bytes(self.random(4, purpose)) / 2**32

    def call_later(self, delay: float, callback: Callable[[], object]) -> Timer:
        timer = Timer(callback)
        self._timer_count += 1
        heapq.heappush(self._timers, (self.now + delay, self._timer_count, timer))
        if len(self._timers) > self._sweep_at:
            self._sweep()
        return timer

    def _sweep(self) -> None:
        """Forget cancelled timers, or a peer that keeps restarting a long one would fill memory."""
        self._timers[:] = [entry for entry in self._timers if entry[2].callback is not None]
        heapq.heapify(self._timers)
        self._sweep_at = 2 * len(self._timers) + _FEW_TIMERS

    def start(self, coroutine: Coroutine[Any, Any, A]) -> Task[A]:
        """Run a coroutine beside the caller. It runs up to its first wait inside this call."""
        return Task(coroutine, self._tasks)

    def sleep(self, seconds: float) -> Future[None]:
        timer = self.call_later(seconds, lambda: future.set(None))
        future: Future[None] = Future(timer.cancel)
        return future

    async def within(self, seconds: float, work: Awaitable[A]) -> A:
        """Await `work`, but after `seconds` cancel it and raise TimeoutError."""

        async def run() -> A:
            return await work

        with self.sleep(seconds) as timeout, self.start(run()) as task:
            if await first(task, timeout) is timeout:
                raise TimeoutError
            return task.result()

    def ask(self, question: Question[A]) -> Future[A]:
        """Put a question to the driver. The answer comes later, never inside this call."""
        self._question_count += 1
        answer: Future[A] = Future()
        self._questions[self._question_count] = answer
        self._outbox.append(Ask(self._question_count, question))
        return answer

    def emit(self, output: object) -> None:
        """Hand a Datagram or an event to the driver."""
        self._outbox.append(output)

    def hooked(self, protocol: str, message: bytes) -> bytes | None:
        result = self.hook(protocol, message) if self.hook else message
        if self.tracing and result != message:
            self.note(f"on_send {'changes' if result else 'drops'} the next message")
        return result

    def note(self, text: str, *, warning: bool = False) -> None:
        """Tell the user something that no single message shows."""
        self._outbox.append(Note(self.now, text, warning))

    def drop(self, kind: str, why: object = "") -> None:
        """Count a discarded packet. `kind` is a fixed word such as `esp-replayed`."""
        count = self.dropped[kind] = self.dropped.get(kind, 0) + 1
        if self.tracing and why and count <= 3:
            self.note(f"dropped ({kind}): {why}")

    # For the driver.

    def deadline(self) -> float | None:
        """Return when `advance` must be called next."""
        timers = self._timers
        while timers and timers[0][2].callback is None:
            heapq.heappop(timers)
        return timers[0][0] if timers else None

    def advance(self, now: float) -> None:
        """Move the time to `now` and run the timers that are due."""
        if now > self.now:
            self.now = now
        timers = self._timers
        while timers and timers[0][0] <= self.now:
            timer = heapq.heappop(timers)[2]
            callback, timer.callback = timer.callback, None
            if callback is not None:
                callback()

    def answer(self, question_id: int, value: object) -> None:
        if answer := self._questions.pop(question_id, None):
            answer.set(value)

    def drain(self) -> list[object]:
        """Return and forget all that was emitted, in order."""
        outputs, self._outbox = self._outbox, []
        return outputs

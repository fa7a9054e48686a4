"""Event loops for callers who have none, or whose own cannot run ours."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from epdg_client.base.errors import EpdgError, InputError

T = TypeVar("T")


class LoopThread:
    """An event loop that runs between the caller's calls too."""

    def __init__(self, name: str) -> None:
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, name=name, daemon=True)
        self._thread.start()

    def wait(self, work: Coroutine[Any, Any, T]) -> T:
        __tracebackhide__ = True  # pytest then points at the caller's line.
        if threading.current_thread() is self._thread:
            work.close()
            message = "A method that waits would never end inside on_event or on_send."
            raise InputError("bad-usage", message, "Hand the event on, as with a queue.Queue.")
        future = asyncio.run_coroutine_threadsafe(work, self.loop)
        try:
            return future.result()
        except EpdgError as error:
            raise error.with_traceback(None) from error.__cause__
        finally:
            future.cancel()  # After Ctrl-C.

    def read(self, read: Callable[[], T]) -> T:
        async def in_loop() -> T:
            return read()

        return read() if threading.current_thread() is self._thread else self.wait(in_loop())

    def stop(self) -> None:
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


def post(loop: asyncio.AbstractEventLoop, work: Callable[..., object], *arguments: object) -> None:
    """Hand work to the loop of another thread. One that has closed misses it."""
    with contextlib.suppress(RuntimeError):
        loop.call_soon_threadsafe(work, *arguments)


def outside_any_loop(work: Callable[[], T]) -> T:
    """Do work that runs loops of its own, even for a coroutine or a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(work).result()
    return work()

"""An asyncio loop that runs in a greenlet, and lets the others run whenever it would sleep."""

import asyncio
import contextlib
import functools
import selectors
import signal
from collections.abc import Coroutine
from types import FrameType
from typing import Any, TypeVar

import gevent
import gevent.event
import gevent.monkey
import gevent.socket

T = TypeVar("T")


def run_on_loop(coroutine: Coroutine[Any, Any, T]) -> T:
    """Block only the calling greenlet. If that is killed, the coroutine goes on."""
    done = gevent.event.Event()
    future = asyncio.run_coroutine_threadsafe(coroutine, _loop())
    future.add_done_callback(lambda _: done.set())
    done.wait()
    return future.result()


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    # gevent's own selector visits every socket at each turn. This way it waits for one: epoll's.
    selector = gevent.monkey.get_original("selectors", "EpollSelector")()
    poll = selector.select

    def select(timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        with contextlib.suppress(TimeoutError):
            if timeout == 0:
                gevent.sleep(0)
            else:
                gevent.socket.wait_read(selector.fileno(), timeout, TimeoutError())
        ready: list[tuple[selectors.SelectorKey, int]] = poll(0)
        return ready

    selector.select = select
    loop = asyncio.SelectorEventLoop(selector)
    _shield_from_ctrl_c(gevent.spawn(loop.run_forever))
    return loop


def _shield_from_ctrl_c(runner: gevent.Greenlet) -> None:
    """Raised within the loop, KeyboardInterrupt would cut a phone's step short, and lose its SA."""

    def on_sigint(number: int, frame: FrameType | None) -> None:
        if gevent.getcurrent() is not runner:
            raise KeyboardInterrupt
        # The main greenlet gets it, once the loop sleeps.
        gevent.spawn(gevent.get_hub().handle_system_error, KeyboardInterrupt, KeyboardInterrupt())

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        with contextlib.suppress(ValueError):  # Not the main thread, so it is not interrupted.
            signal.signal(signal.SIGINT, on_sigint)

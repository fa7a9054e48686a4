"""What the commands that fork workers share: how many, and the signals that stop them."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator

MAX_WORKERS = 256
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def usable_cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, MAX_WORKERS)


@contextlib.contextmanager
def handling_signals(handle: Callable[[int], object]) -> Iterator[None]:
    """A SIGHUP that is ignored, as under nohup, stays so. Only the main thread gets signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heeded = [n for n in SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda n, frame: handle(n)) for number in heeded}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

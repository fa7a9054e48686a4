"""What shortens the time from the start of the process to its first packet."""

import contextlib
import gc
import importlib
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Imports leave next to no garbage. Call `resume_collector` when they are done."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def resume_collector() -> None:
    if not gc.isenabled():
        gc.freeze()  # Or its first run would visit all that was loaded, in mid-attach.
        gc.enable()


def load_asyncio_without_tls() -> None:
    """No command speaks TLS, and asyncio does without `ssl` if that cannot be imported."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("asyncio")
        finally:
            del sys.modules["ssl"]

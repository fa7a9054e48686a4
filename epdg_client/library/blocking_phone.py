"""The library's phone, for programs that do not use asyncio."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from epdg_client.library.phone import AsyncPhone, not_switched_on
from epdg_client.ue.tunnel import Tunnel

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[AsyncPhone, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Phone, P], T]:
    def wait(self: Phone, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._wait(method(self._phone, *args, **kwargs))

    wait.__name__, wait.__doc__ = method.__name__, method.__doc__
    wait.__dict__["__wrapped__"] = method  # For help() and inspect.signature.
    return wait


class Phone:
    """AsyncPhone with methods that block. Use it with `with`.

    A thread of its own keeps the tunnel alive between the calls.
    """

    def __init__(
        self,
        *,
        config: str | os.PathLike[str] | None = None,
        cellular: str | None = None,
        cellular_hook: str | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        try:
            self._phone = AsyncPhone(
                config=config, cellular=cellular, cellular_hook=cellular_hook, **options
            )
        finally:
            del options  # pytest prints the arguments in a traceback, and these hold the keys.
        self._loop: asyncio.AbstractEventLoop | None = None

    def __enter__(self) -> Self:
        self._loop = loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=loop.run_forever, name="epdg-client", daemon=True)
        self._thread.start()
        try:
            self._wait(self._phone.__aenter__())
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._wait(self._phone.__aexit__(*exception))
        finally:
            self._stop()

    select = _blocking(AsyncPhone.select)
    attach = _blocking(AsyncPhone.attach)
    attach_3gpp = _blocking(AsyncPhone.attach_3gpp)
    hand_over = _blocking(AsyncPhone.hand_over)
    ping = _blocking(AsyncPhone.ping)
    call = _blocking(AsyncPhone.call)
    hang_up = _blocking(AsyncPhone.hang_up)
    hold = _blocking(AsyncPhone.hold)
    move = _blocking(AsyncPhone.move)
    detach = _blocking(AsyncPhone.detach)
    power_cycle = _blocking(AsyncPhone.power_cycle)

    @property
    def tunnel(self) -> Tunnel | None:
        """The tunnel as it is now, or None."""
        return self._read(lambda: self._phone.tunnel)

    def result(self) -> dict[str, Any]:
        """Return what the command prints with --json. `error` is that of the last method."""
        return self._read(self._phone.result)

    def _read(self, read: Callable[[], T]) -> T:
        async def in_loop() -> T:
            return read()

        return self._wait(in_loop()) if self._loop else read()

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        if self._loop is None:
            work.close()
            raise not_switched_on()
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C.

    def _stop(self) -> None:
        loop, self._loop = self._loop, None
        if loop is not None:
            loop.call_soon_threadsafe(loop.stop)
            self._thread.join()
            loop.close()

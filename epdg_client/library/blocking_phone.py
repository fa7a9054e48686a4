"""The library's phone, for programs that do not use asyncio."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

from epdg_client.library.boundary import taking
from epdg_client.library.keywords import PhoneKeywords
from epdg_client.library.phone import AsyncPhone, not_switched_on
from epdg_client.library.results import PhoneResult
from epdg_client.library.threads import LoopThread
from epdg_client.ue.tunnel import Tunnel

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[AsyncPhone, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[Phone, P], T]:
    def wait(self: Phone, /, *args: P.args, **kwargs: P.kwargs) -> T:
        __tracebackhide__ = True
        return self._wait(method(self._phone, *args, **kwargs))

    wait.__name__, wait.__doc__ = method.__name__, method.__doc__
    wait.__dict__["__wrapped__"] = method  # For help() and inspect.signature.
    return wait


class Phone:
    """AsyncPhone with methods that block. Use it with `with`.

    A thread of its own keeps the tunnel alive between the calls.
    """

    def __init__(self, **options: Unpack[PhoneKeywords]) -> None:
        with taking(options):
            self._phone = AsyncPhone(**options)
        self._thread: LoopThread | None = None

    def __enter__(self) -> Self:
        self._thread = LoopThread("epdg-client")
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
    rekey = _blocking(AsyncPhone.rekey)
    detach = _blocking(AsyncPhone.detach)
    power_cycle = _blocking(AsyncPhone.power_cycle)

    @property
    def tunnel(self) -> Tunnel | None:
        """The tunnel as it is now, or None."""
        return self._read(lambda: self._phone.tunnel)

    def result(self) -> PhoneResult:
        """Return what the command prints with --json. `error` is that of the last method."""
        return self._read(self._phone.result)

    def _read(self, read: Callable[[], T]) -> T:
        return self._thread.read(read) if self._thread else read()

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        __tracebackhide__ = True
        if self._thread is None:
            work.close()
            raise not_switched_on()
        return self._thread.wait(work)

    def _stop(self) -> None:
        thread, self._thread = self._thread, None
        if thread:
            thread.stop()

"""Sending a request until it is answered (RFC 7296 2.1, 2.4)."""

from collections.abc import Callable, Sequence

from epdg_client.base.context import Context, Timer


class Retransmission:
    """Calls `send` with the number of the try, from 1, before each wait, and at last `give_up`."""

    __slots__ = ("_ctx", "_give_up", "_send", "_timer", "_waits", "count")

    def __init__(
        self,
        ctx: Context,
        send: Callable[[int], object],
        give_up: Callable[[], object],
        waits: Sequence[float],
    ) -> None:
        self._ctx = ctx
        self._send = send
        self._give_up = give_up
        self._waits = waits
        self._timer = Timer()
        self.restart()

    def restart(self) -> None:
        self._timer.cancel()
        self.count = 0
        self._try()

    def cancel(self) -> None:
        self._timer.cancel()

    def _try(self) -> None:
        self.count += 1
        following = self._try if self.count < len(self._waits) else self._give_up
        self._timer = self._ctx.call_later(self._waits[self.count - 1], following)
        self._send(self.count)

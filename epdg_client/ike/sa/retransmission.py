"""Sending a request until it is answered (RFC 7296 2.1, 2.4)."""

from collections.abc import Callable

from epdg_client.base.context import Context, Timer

# A caller in an emergency cannot wait, so the back-off starts short and grows slowly.
FIRST_WAIT = 0.4
BACKOFF = 1.25
TRIES = 9  # About 10 s.
PATIENT_TRIES = 12  # About 22 s, for IKE_AUTH, which waits for the home network.


class Retransmission:
    """Calls `send` with the number of the try, from 1, and at last `give_up`."""

    __slots__ = ("_ctx", "_give_up", "_send", "_timer", "_tries", "_wait", "count")

    def __init__(
        self,
        ctx: Context,
        send: Callable[[int], object],
        give_up: Callable[[], object],
        tries: int = TRIES,
    ) -> None:
        self._ctx = ctx
        self._send = send
        self._give_up = give_up
        self._tries = tries
        self._timer = Timer()
        self.restart()

    def restart(self) -> None:
        self._timer.cancel()
        self.count = 0
        self._wait = FIRST_WAIT
        self._try()

    def cancel(self) -> None:
        self._timer.cancel()

    def _try(self) -> None:
        self.count += 1
        following = self._try if self.count < self._tries else self._give_up
        self._timer = self._ctx.call_later(self._wait, following)
        self._wait *= BACKOFF
        self._send(self.count)

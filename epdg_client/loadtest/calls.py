"""What a call under load says about the network, and whether the generator kept its pace."""

import asyncio
import math

from epdg_client.base.errors import EpdgError
from epdg_client.ims.media.arrivals import PACKET_TIME
from epdg_client.ims.result import CallResult
from epdg_client.loadtest.events import Audio

# Any later, and each call's packets leave in a burst, which may well overrun a queue on the way.
MAX_LATENESS = 2 * PACKET_TIME


class Pulse:
    """Ticks on the loop that paces the calls, while any has entered it, to see it fall behind."""

    def __init__(self) -> None:
        self._stalled = -math.inf
        self._calls = 0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def last_stall(self) -> float:
        """When the loop was last seen to be late, which may be now."""
        now = asyncio.get_running_loop().time()
        return now if self._timer and now - self._timer.when() > MAX_LATENESS else self._stalled

    def __enter__(self) -> None:
        self._calls += 1
        if self._calls == 1:
            self._tick()

    def __exit__(self, *_: object) -> None:
        self._calls -= 1
        if self._timer and not self._calls:
            self._stalled = self.last_stall
            self._timer.cancel()
            self._timer = None

    def _tick(self) -> None:
        self._stalled = self.last_stall
        self._timer = asyncio.get_running_loop().call_later(PACKET_TIME / 2, self._tick)


def audio_of(call: CallResult) -> Audio | None:
    if not call.rtp_received:
        return None
    lost = call.rtp_lost + call.arrivals.missed_at_end
    return Audio(call.rtp_sent, call.rtp_received, lost, call.mos)


def no_audio(call: CallResult) -> EpdgError | None:
    if call.rtp_received or call.rtp_sent < 2:
        return None
    hint = "Check that the PSAP sends or echoes RTP, and that the ePDG forwards it."
    return EpdgError("no-audio", "The call was answered, but no audio came back.", hint)

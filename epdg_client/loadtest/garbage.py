"""Python's full collections visit every tunnel, and would stall a worker ever longer."""

import gc

MIN_ENDED = 500
MAX_INTERVAL = 600.0  # Seconds. Held tunnels shed a little too.
YOUNG = 10_000  # Objects. Most phones then end before a collection has visited them.
_NEVER = 2**31 - 1


class Collector:
    """Runs one only when as many phones have ended as are on: a fixed cost for each attach."""

    def __init__(self, now: float) -> None:
        self._ended, self._at = 0, now
        gc.freeze()
        gc.set_threshold(YOUNG, 2, _NEVER)

    def consider(self, now: float, *, on: int, ended: int) -> None:
        if ended - self._ended >= max(on, MIN_ENDED) or now - self._at > MAX_INTERVAL:
            self._ended, self._at = ended, now
            gc.collect()

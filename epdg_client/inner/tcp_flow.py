"""The bookkeeping of a TCP connection: its timeout, congestion window and receive queue."""

# RFC 6298 asks for 1 s in both places. Someone is waiting for an emergency call.
INITIAL_RTO = 0.3
MIN_RTO = 0.2
MAX_RTO = 4.0

RECEIVE_WINDOW = 65535
MAX_EARLY_SEGMENTS = 128


class RetransmissionTimeout:
    """RFC 6298."""

    __slots__ = ("_base", "_mean", "_variation", "seconds")

    def __init__(self) -> None:
        self.seconds = self._base = INITIAL_RTO
        self._mean: float | None = None
        self._variation = 0.0

    def sample(self, rtt: float) -> None:
        if self._mean is None:
            self._mean, self._variation = rtt, rtt / 2
        else:
            self._variation += (abs(self._mean - rtt) - self._variation) / 4
            self._mean += (rtt - self._mean) / 8
        self.seconds = self._base = min(self._mean + max(4 * self._variation, MIN_RTO), MAX_RTO)

    def back_off(self) -> None:
        self.seconds = min(self.seconds * 2, MAX_RTO)

    def progress(self, waited: float) -> None:
        """New data was acknowledged `waited` seconds after it was first sent again.

        That is too unsure for a sample (Karn). But a quick answer shows that loss, not delay,
        caused the timeout, and under heavy loss no clean sample might come to end the back-off.
        """
        self.seconds = min(self.seconds, max(self._base, 2 * waited))


class CongestionWindow:
    """RFC 5681, with the initial window of RFC 6928. Sizes are in octets."""

    __slots__ = ("_threshold", "size")

    def __init__(self, mss: int) -> None:
        self.size = min(10 * mss, max(2 * mss, 14600))
        self._threshold = RECEIVE_WINDOW

    def grow(self, acknowledged: int, mss: int) -> None:
        slow_start = self.size < self._threshold
        step = min(acknowledged, mss) if slow_start else max(mss * mss // self.size, 1)
        self.size = min(self.size + step, RECEIVE_WINDOW)

    def halve(self, in_flight: int, mss: int) -> None:
        self.size = self._threshold = max(in_flight // 2, 2 * mss)


class ReceiveQueue:
    """Puts segments in order. Data is handed on at once, so the window never closes."""

    __slots__ = ("_early", "_fin", "finished", "next")

    def __init__(self, start: int) -> None:
        self.next = start
        self.finished = False
        self._early: dict[int, bytes] = {}
        self._fin: int | None = None

    def acceptable(self, seq: int, length: int) -> bool:
        """RFC 9293 3.10.7.4. A bare ACK at the right edge follows a full window of data."""
        edge = self.next + RECEIVE_WINDOW
        return seq < edge and seq + length > self.next if length else self.next <= seq <= edge

    def add(self, seq: int, data: bytes, fin: bool) -> bytes:
        """Take an acceptable segment and return the data that is now in order."""
        if self.finished:
            return b""
        room = self.next + RECEIVE_WINDOW - seq
        if len(data) > room:
            data, fin = data[:room], False
        if fin:
            self._fin = seq + len(data)
        if len(data) > len(self._early.get(seq, b"")) and (
            seq <= self.next or self._has_room(len(data))
        ):
            self._early[seq] = data
        ready = []
        for start in sorted(self._early):
            if start > self.next:
                break
            ready.append(self._early.pop(start)[self.next - start :])
            self.next += len(ready[-1])
        if self.next == self._fin:
            self.next += 1
            self.finished = True
            self._early.clear()
        return b"".join(ready)

    def _has_room(self, size: int) -> bool:
        held = sum(map(len, self._early.values()))
        return len(self._early) < MAX_EARLY_SEGMENTS and held + size <= RECEIVE_WINDOW

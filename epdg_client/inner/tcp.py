"""One TCP connection (RFC 9293, with the checks of RFC 5961 and NewReno of RFC 6582).

Sequence numbers are unbounded integers here; only the wire has them modulo 2**32.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from epdg_client.base.context import Context, Timer
from epdg_client.base.net import Endpoint, ip_version
from epdg_client.inner.rate_limit import RateLimit
from epdg_client.inner.tcp_flow import (
    RECEIVE_WINDOW,
    CongestionWindow,
    ReceiveQueue,
    RetransmissionTimeout,
)
from epdg_client.inner.tcp_segment import ACK, FIN, PSH, RST, SYN, Segment, unwrap

MAX_SEND_BUFFER = 1 << 20
GIVE_UP = 32.0  # Seconds without progress: the life of a SIP transaction.
TIME_WAIT = 8.0  # Twice our longest timeout, so that a repeated FIN is answered.
MAX_CHALLENGES_PER_SECOND = 10  # RFC 5961 7.
DEFAULT_MSS = {4: 536, 6: 1220}
MIN_MSS = 64
BLACK_HOLE_MSS = (512, 256)  # After one timeout, and after more in a row (RFC 4821 7.7).


class Host(Protocol):
    """What a connection needs from the table that holds it."""

    def transmit(self, segment: Segment) -> None: ...
    def mss(self, local: Endpoint, remote: Endpoint) -> int: ...
    def established(self, connection: TcpConnection) -> None: ...
    def forget(self, connection: TcpConnection) -> None: ...


class _State(Enum):
    SYN_SENT = auto()
    SYN_RECEIVED = auto()
    SYNCHRONIZED = auto()  # ESTABLISHED to LAST-ACK: which FINs are sent and seen tells them apart.
    TIME_WAIT = auto()
    CLOSED = auto()


def _ignore(*_: object) -> None:
    pass


class TcpConnection:
    """Made by `IpStack.connect_tcp` or a listener. Assign the callbacks straight away.

    `on_closed` runs once, unless `abort` comes first. Its reason is None when the peer has closed
    in order, and we then close our half too; else "refused", "reset", "timeout", or "overflow"
    when more than MAX_SEND_BUFFER octets wait.
    """

    def __init__(
        self, ctx: Context, host: Host, local: Endpoint, remote: Endpoint, iss: int
    ) -> None:
        self.local = local
        self.remote = remote
        self.on_connected: Callable[[], object] = _ignore
        self.on_data: Callable[[bytes], object] = _ignore
        self.on_closed: Callable[[str | None], object] = _ignore
        self.urgent = False  # While opening, wait for no timeout where there is a quicker sign.
        self._ctx = ctx
        self._host = host
        self._state = _State.SYN_SENT
        self._reported = self._reopened = False
        self._una = self._next = iss  # SND.UNA and SND.NXT, which a timeout moves back.
        self._highest = iss  # Just past all that was ever sent.
        self._buffer = bytearray()  # Unacknowledged and unsent data.
        self._end = iss + 1  # Just past the buffer: the number of our FIN.
        self._closing = False
        self._closed_first = False  # Our FIN left before the peer's came.
        self._window = 0
        self._window_update = (0, 0)  # SND.WL1 and SND.WL2.
        self._mss_limit = DEFAULT_MSS[ip_version(remote.ip)]
        self._congestion = CongestionWindow(self._mss_limit)
        self._duplicates = 0
        self._recover = iss  # Fast recovery lasts until this is acknowledged.
        self._rto = RetransmissionTimeout()
        self._timed: tuple[int, float] | None = None  # The ACK that will give an RTT sample.
        self._timer = Timer()
        self._timeouts = 0
        self._first_timeout = self._progress = ctx.now
        self._challenges = RateLimit(MAX_CHALLENGES_PER_SECOND)
        self._queue = ReceiveQueue(0)
        self._acknowledged = 0  # The last acknowledgment number that we sent.

    def send(self, data: bytes) -> None:
        """Queue data, even before the connection is up. Does nothing once it is closing."""
        if self._closing:
            return
        if len(self._buffer) + len(data) > MAX_SEND_BUFFER:
            self._fail("overflow", tell_peer=True)
            return
        self._buffer += data
        self._end += len(data)
        self._flush()

    def close(self) -> None:
        """Send what is queued, then FIN. Data still arrives until the peer closes too."""
        if self._state is _State.SYN_SENT and not self._buffer:
            self._fail(None)
        else:
            self._closing = True
            self._flush()

    def abort(self) -> None:
        """Reset the connection. No callback runs after this."""
        self._reported = True
        self._fail(None, tell_peer=True)

    # For the host.

    @property
    def closing(self) -> bool:
        return self._closing

    def start(self, syn: Segment | None = None) -> None:
        """Open actively, or in answer to `syn`."""
        if syn is not None:
            self._take_syn(syn)
        self._timed = self._una + 1, self._ctx.now
        self._next = self._highest = self._una + 1
        self._arm()
        self._send_syn()

    def discard(self) -> None:
        """Vanish without a word to the peer or the user."""
        self._state = _State.CLOSED
        self._closing = True
        self._timer.cancel()
        self._buffer.clear()
        self._host.forget(self)

    def yields_to(self, syn: Segment) -> bool:
        """Tell whether a SYN may start a new connection in our place (RFC 9293 3.6.1)."""
        waiting = self._state is _State.TIME_WAIT
        return waiting and unwrap(syn.seq, self._queue.next) > self._queue.next

    def in_flight(self, seq: int) -> bool:
        return self._una <= unwrap(seq, self._una) < self._highest

    def unreachable(self, *, hard: bool) -> None:
        """An ICMP error ends only a connection that is not yet up (RFC 5927 5.2, RFC 5461 4)."""
        if self._state is _State.SYN_SENT and (hard or self.urgent):
            self._fail("refused")

    def path_shrank(self) -> None:
        if self._state is _State.SYNCHRONIZED:
            self._next, self._timed = self._una, None
            self._flush()

    def receive(self, segment: Segment) -> None:
        if self._state is _State.SYN_SENT:
            self._receive_in_syn_sent(segment)
            return
        flags, queue = segment.flags, self._queue
        seq = unwrap(segment.seq, queue.next)
        if flags & RST:
            self._receive_reset(seq)
        elif flags & SYN and self._state is _State.SYN_RECEIVED and seq + 1 == queue.next:
            if not flags & ACK:
                self._timed = None
                self._send_syn()
            else:  # Both sides opened at once.
                self._receive_acceptable(segment, seq + 1)
        elif flags & SYN:
            self._challenge()
        elif queue.acceptable(seq, segment.length):
            self._receive_acceptable(segment, seq)
        elif segment.length:
            self._send(self._highest, ACK)
        else:
            self._challenge()

    # Receiving.

    def _take_syn(self, syn: Segment) -> None:
        self._state = _State.SYN_RECEIVED
        self._queue = ReceiveQueue(syn.seq + 1)
        self._window_update = syn.seq, self._una
        if syn.mss:
            self._mss_limit = max(syn.mss, MIN_MSS)
        self._congestion = CongestionWindow(self._mss())

    def _receive_in_syn_sent(self, segment: Segment) -> None:
        flags = segment.flags
        if flags & ACK and unwrap(segment.ack, self._una) != self._highest:
            if not flags & RST:
                self._host.transmit(segment.reset())
                # The peer held an earlier connection of these ports till now (RFC 9293 3.5.1).
                if self.urgent and not self._reopened:
                    self._reopened = True
                    self._send_syn()
        elif flags & RST:
            if flags & ACK:
                self._fail("refused")
        elif flags & SYN:
            self._take_syn(segment)
            if flags & ACK:
                self._receive_acceptable(segment, segment.seq + 1)
            else:
                self._send_syn()

    def _receive_reset(self, seq: int) -> None:
        """Only the exact next number resets (RFC 5961 3.2); TIME-WAIT stays (RFC 1337)."""
        if self._state is _State.TIME_WAIT:
            return
        if seq == self._queue.next:
            self._fail("refused" if self._state is _State.SYN_RECEIVED else "reset")
        elif self._queue.acceptable(seq, 0):
            self._challenge()

    def _receive_acceptable(self, segment: Segment, seq: int) -> None:
        if not segment.flags & ACK or self._state is _State.TIME_WAIT:
            return
        ack = unwrap(segment.ack, self._una)
        opening = self._state is _State.SYN_RECEIVED
        if opening and ack != self._highest:
            self._host.transmit(segment.reset())
            return
        if not self._una - RECEIVE_WINDOW <= ack <= self._highest:  # RFC 5961 5.2.
            self._challenge()
            return
        self._state = _State.SYNCHRONIZED
        self._take_ack(segment, seq, ack)
        data = self._queue.add(seq, segment.data, bool(segment.flags & FIN))
        if segment.length and self._queue.next == self._acknowledged:
            self._send(self._highest, ACK)  # A bare duplicate tells the peer of the gap.
        if opening:
            self._host.established(self)
            if not self._reported:
                self.on_connected()
        if data and not self._reported:
            self.on_data(data)
        self._settle()

    def _take_ack(self, segment: Segment, seq: int, ack: int) -> None:
        bare = not segment.length and segment.window == self._window != 0
        if ack >= self._una and (seq, ack) >= self._window_update:
            self._window, self._window_update = segment.window, (seq, ack)
        if not self._window and not self._closing:
            self._progress = self._ctx.now  # A full peer is alive (RFC 9293 3.8.6.1).
        if ack > self._una:
            self._advance(ack)
        elif bare and ack == self._una < self._highest:
            self._duplicates += 1
            if self._duplicates == 3 and ack >= self._recover:
                self._recover = self._highest
                self._congestion.halve(self._highest - ack, self._mss())
                self._resend_first()

    def _advance(self, ack: int) -> None:
        now = self._ctx.now
        if self._timed and ack >= self._timed[0]:
            self._rto.sample(now - self._timed[1])
            self._timed = None
        elif self._timeouts:
            self._rto.progress(now - self._first_timeout)
        count = max(ack - (self._end - len(self._buffer)), 0)
        del self._buffer[:count]
        self._una = ack
        self._next = max(self._next, ack)
        self._duplicates = self._timeouts = 0
        self._progress = now
        self._timer.cancel()
        if ack < self._recover and self._next == self._highest:
            self._resend_first()  # A partial acknowledgment shows the next gap (RFC 6582 3.2).
        elif count:
            self._congestion.grow(count, self._mss())

    def _settle(self) -> None:
        """Send what a segment has made possible or necessary, and notice the end."""
        finished = self._queue.finished
        self._closing |= finished
        self._flush()
        if self._state is not _State.SYNCHRONIZED:
            return
        if self._acknowledged != self._queue.next:
            self._send(self._highest, ACK)
        if finished:
            if self._una > self._end and not self._closed_first:
                self.discard()  # LAST-ACK has no TIME-WAIT: the peer may reuse its port at once.
            elif self._una > self._end:
                self._state = _State.TIME_WAIT
                self._timer.cancel()
                self._timer = self._ctx.call_later(TIME_WAIT, self.discard)
            self._report(None)

    def _challenge(self) -> None:
        if self._challenges.allows(self._ctx.now):
            self._send(self._highest, ACK)

    # Sending.

    def _mss(self) -> int:
        return min(self._mss_limit, self._host.mss(self.local, self.remote))

    def _send(self, seq: int, flags: int, data: bytes = b"", mss: int | None = None) -> None:
        ack = self._acknowledged = self._queue.next
        segment = Segment(self.local, self.remote, seq, ack, flags, RECEIVE_WINDOW, data, mss)
        self._host.transmit(segment)

    def _send_syn(self) -> None:
        flags = SYN if self._state is _State.SYN_SENT else SYN | ACK
        self._send(self._una, flags, mss=self._host.mss(self.local, self.remote))

    def _send_data(self, seq: int, size: int) -> None:
        """Send `size` sequence numbers from `seq`, the last of which may be our FIN."""
        start = len(self._buffer) - (self._end - seq)
        flags = ACK | PSH * (seq < self._end <= seq + size) | FIN * (seq + size > self._end)
        if flags & FIN and not self._queue.finished:
            self._closed_first = True
        self._send(seq, flags, bytes(self._buffer[start : start + size]))

    def _resend_first(self) -> None:
        self._timed = None
        self._send_data(self._una, min(self._highest - self._una, self._mss()))

    def _flush(self) -> None:
        mss = self._mss()
        while self._state is _State.SYNCHRONIZED and self._next <= self._end:
            # Each duplicate ACK stands for a segment that has left the network (RFC 3042).
            allowed = min(self._window, self._congestion.size + self._duplicates * mss)
            seq = self._next
            wanted = min(self._end - seq, mss)
            size = max(min(wanted, self._una + allowed - seq), 0)
            if size < wanted and seq > self._una:
                break  # An ACK will bring room for a full segment (RFC 9293 3.8.6.2.1).
            size += self._closing and seq + size == self._end
            if not size:
                break
            self._next += size
            if seq >= self._highest and self._timed is None:
                self._timed = self._next, self._ctx.now
            self._highest = max(self._highest, self._next)
            self._send_data(seq, size)
        waiting = self._buffer or self._closing
        if self._state is _State.SYNCHRONIZED and waiting and not self._timer.running:
            if not self._timeouts:
                self._progress = self._ctx.now
            self._arm()

    # Timers and endings.

    def _arm(self) -> None:
        remaining = self._progress + GIVE_UP - self._ctx.now
        # With our FIN acknowledged, we only wait for the peer's.
        if self._una > self._end or remaining <= self._rto.seconds:
            self._timer = self._ctx.call_later(remaining, self._give_up)
        else:
            self._timer = self._ctx.call_later(self._rto.seconds, self._expire)

    def _give_up(self) -> None:
        self._fail("timeout", tell_peer=True)

    def _expire(self) -> None:
        if not self._timeouts:
            self._first_timeout = self._ctx.now
        self._timeouts += 1
        self._timed = None
        self._rto.back_off()
        self._arm()
        if self._state is not _State.SYNCHRONIZED:
            self._send_syn()
            return
        self._next, self._recover, self._duplicates = self._una, self._highest, 0
        if self._buffer and not self._window:
            self._send(self._una - 1, ACK)  # An old number draws an ACK with the window.
            return
        in_flight = self._highest - self._una
        smaller = BLACK_HOLE_MSS[min(self._timeouts, len(BLACK_HOLE_MSS)) - 1]
        if min(in_flight, self._mss()) > smaller:
            self._mss_limit = smaller
            self._ctx.note(f"TCP to {self.remote} timed out; trying segments of {smaller} octets")
        if self._timeouts == 1:
            self._congestion.halve(in_flight, self._mss())
        self._congestion.size = self._mss()
        self._flush()

    def _fail(self, reason: str | None, *, tell_peer: bool = False) -> None:
        peer_knows_us = self._state in (_State.SYN_RECEIVED, _State.SYNCHRONIZED)
        self.discard()
        if tell_peer and peer_knows_us:
            self._send(self._highest, RST | ACK)
        self._report(reason)

    def _report(self, reason: str | None) -> None:
        if not self._reported:
            self._reported = True
            self.on_closed(reason)

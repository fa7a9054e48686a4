"""One RTP session (RFC 3550): its ports, what it sends, and its reports."""

import struct
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from epdg_client.base.context import Context, Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.ims.media.arrivals import Arrivals
from epdg_client.ims.media.rtcp import Block, Report, SenderInfo, build_rtcp, ntp_time, parse_rtcp
from epdg_client.ims.media.rtp import Reception, RtpPacket, build_rtp, is_keep_alive
from epdg_client.inner.stack import IpStack, UdpSocket

K = TypeVar("K")
T = TypeVar("T")

MAX_PORT_TRIES = 64
MAX_REMEMBERED = 250  # Packets and reports whose time we keep.
MIN_INTERVAL = 5.0  # 6.2.

# Even (11), and outside those that Linux picks. SIP has the odd ones among _PORTS.
_PORTS = range(61000, 65534, 2)
_PAIRS = range(16384, 32768, 2)
_REPORT_BITS = 2 * 8 * 128  # Of one from each end, with its headers.
_COMPENSATION = 1.21828  # 6.3.1.


class Peer(NamedTuple):
    rtp: Endpoint
    sending: bool  # It wants our RTP.
    rtcp: Endpoint | None = None  # None: it wants no reports.
    rtcp_bandwidth: int | None = None
    held: bool = False  # It may well send nothing.


class RtpStream:
    """With `prompt`, the peer's first report and its BYE are each answered at once."""

    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        ip: str,
        on_rtp: Callable[[bytes, Endpoint], None],
        *,
        rtcp: bool,
        prompt: bool,
    ) -> None:
        self.peer: Peer | None = None
        self.rate = 0  # Of the timestamps that we send.
        self.reception = Reception()
        self.arrivals = Arrivals()
        self.undecodable = 0  # To the ear, these are lost too.
        self.sent = self.reports_sent = self.reports_received = 0
        self.peer_lost: int | None = None  # These two are what the peer last said of our packets.
        self.peer_jitter_ms: float | None = None
        self._ctx = ctx
        self._prompt = prompt
        self._rtp, self._rtcp = self._open(stack, ip, on_rtp, rtcp=rtcp)
        self.local = self._rtp.local
        numbers = struct.unpack("!IIIH", ctx.random(14, "rtp-identifiers"))
        self.session_id, self.ssrc, self.first_timestamp, self._sequence = numbers
        self._octets = 0
        self._clock = 0.0, 0  # When the newest timestamp was sent, and that timestamp.
        self._sent_before = 0, 0  # At each of our last two reports.
        self._our_reports: dict[int, float] = {}  # When each was sent, by its middle.
        self._their_reports: dict[int, tuple[int, float]] = {}  # Its middle and arrival, by SSRC.
        self._unechoed: dict[tuple[int, int], float] = {}  # By sequence number and timestamp.
        self._timer = Timer()
        self._left = False

    def _open(
        self, stack: IpStack, ip: str, on_rtp: Callable[[bytes, Endpoint], None], *, rtcp: bool
    ) -> tuple[UdpSocket, UdpSocket | None]:
        def open_ports() -> tuple[UdpSocket, UdpSocket | None]:
            ports = _PAIRS if rtcp else _PORTS
            port = ports[int(self._ctx.fraction("rtp-port") * len(ports))]
            rtp = stack.open_udp(Endpoint(ip, port), on_rtp)
            if not rtcp:
                return rtp, None
            try:
                return rtp, stack.open_udp(Endpoint(ip, port + 1), self._take_report)
            except EpdgError:
                rtp.close()
                raise

        for _ in range(MAX_PORT_TRIES - 1):
            try:
                return open_ports()
            except EpdgError:
                continue
        return open_ports()

    def close(self) -> None:
        self._left = True  # Whoever has hung up on us takes no more reports.
        self.leave()
        for each in filter(None, (self._rtp, self._rtcp)):
            each.close()

    # RTP.

    def send(self, payload_type: int, timestamp: int, payload: bytes, *, marker: bool) -> None:
        sequence, timestamp = (self._sequence + self.sent) % 2**16, timestamp % 2**32
        _remember(self._unechoed, (sequence, timestamp), self._ctx.now)
        self.forward(RtpPacket(payload_type, sequence, timestamp, self.ssrc, payload, marker))

    def forward(self, packet: RtpPacket) -> None:
        """Send a packet with the numbers that it has."""
        assert self.peer is not None
        self.sent += 1
        self._octets += len(packet.payload)
        if packet.timestamp != self._clock[1]:
            self._clock = self._ctx.now, packet.timestamp
        self._rtp.send(build_rtp(packet), self.peer.rtp)

    def note_arrival(self, packet: RtpPacket) -> None:
        """A peer that echoes our packets with their numbers shows the round trip."""
        now = self._ctx.now
        self.arrivals.add(now, self.reception.lost + self.undecodable)
        if (sent := self._unechoed.pop((packet.sequence, packet.timestamp), None)) is not None:
            self.arrivals.add_round_trip(now, now - sent)

    # RTCP.

    def start_reports(self) -> None:
        """Between two parties the first need not wait (6.2), so a short call has a round trip."""
        if self._rtcp is not None and not (self._timer.running or self._left):
            self._report_later()
            if not self._prompt:
                self._report()

    def leave(self) -> None:
        """Send the last report, with BYE, if there has been a first (6.3.7)."""
        if self.reports_sent:
            self._report(bye=True)
        self.arrivals.ended = self.arrivals.ended or self._ctx.now
        self._timer.cancel()
        self._left = True

    def _report_later(self) -> None:
        allowed = self.peer.rtcp_bandwidth if self.peer else None
        interval = max(MIN_INTERVAL, _REPORT_BITS / allowed if allowed else 0)
        share = 0.5 + self._ctx.fraction("rtcp-interval")
        self._timer = self._ctx.call_later(interval * share / _COMPENSATION, self._report_due)

    def _report_due(self) -> None:
        self._report()
        self._report_later()

    def _report(self, *, bye: bool = False) -> None:
        if self._left or self._rtcp is None or self.peer is None or self.peer.rtcp is None:
            return
        now, sender = self._ctx.now, None
        if self.sent > self._sent_before[0]:  # 6.4.
            timestamp = self._clock[1] + round((now - self._clock[0]) * self.rate)
            sender = SenderInfo(ntp_time(self._ctx.epoch + now), timestamp, self.sent, self._octets)
            _remember(self._our_reports, sender.middle, now)
        self._sent_before = self._sent_before[1], self.sent
        blocks = tuple(map(self._timed, self.reception.blocks()))
        self.reports_sent += 1
        packet = build_rtcp(Report(self.ssrc, sender, blocks, bye), self.local.ip)
        self._rtcp.send(packet, self.peer.rtcp)

    def _timed(self, block: Block) -> Block:
        middle, arrival = self._their_reports.get(block.ssrc, (0, self._ctx.now))
        return block._replace(last_sr=middle, delay=round((self._ctx.now - arrival) * 65536))

    def _take_report(self, data: bytes, remote: Endpoint) -> None:
        try:
            report = parse_rtcp(data)
        except MalformedError as error:
            if not is_keep_alive(data):
                self._ctx.drop("rtcp-malformed", error)
            return
        if report is None:
            return
        now = self._ctx.now
        self.reports_received += 1
        if report.sender:
            _remember(self._their_reports, report.ssrc, (report.sender.middle, now))
        if report.ssrc == self.ssrc:  # Our own, from a mirror, which measures nothing.
            return
        for block in report.blocks:
            if block.ssrc == self.ssrc and self.sent:
                self._take_block(block, now)
        if self._prompt and (report.bye or self.reports_received == 1):
            self._report(bye=report.bye)
            self._left = report.bye
        self.start_reports()  # It may be playing an announcement for minutes.

    def _take_block(self, block: Block, now: float) -> None:
        self.peer_lost = max(block.lost, 0)  # Duplicates can make it negative.
        self.peer_jitter_ms = round(1000 * block.jitter / self.rate, 3)
        if block.last_sr in self._our_reports:
            trip = now - self._our_reports[block.last_sr] - block.delay / 65536  # 6.4.1.
            if trip > -0.002:  # A peer may count in milliseconds.
                self.arrivals.add_round_trip(now, max(trip, 0))


def _remember(table: dict[K, T], key: K, value: T) -> None:
    table[key] = value
    if len(table) > MAX_REMEMBERED:
        del table[next(iter(table))]

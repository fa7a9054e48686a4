"""RTP packets, and what a receiver measures of them (RFC 3550)."""

import struct
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.wire import Reader
from epdg_client.ims.media.arrivals import PACKET_TIME
from epdg_client.ims.media.rtcp import Block

RATE = 8000  # Of a call's PCM.
MAX_DROPOUT = 3000  # RFC 3550 A.1.
MAX_MISORDER = 100
MAX_SOURCES = 16
MAX_AUDIO_SECONDS = 1800
MAX_SKEW_SECONDS = 2  # Between timestamps and arrivals, before we go by arrival again.

_HEADER = struct.Struct("!BBHII")
_STUN_COOKIE = bytes.fromhex("2112a442")


class RtpPacket(NamedTuple):
    payload_type: int
    sequence: int
    timestamp: int
    ssrc: int
    payload: bytes
    marker: bool = False


def build_rtp(packet: RtpPacket) -> bytes:
    second = packet.marker << 7 | packet.payload_type
    numbers = packet.sequence % 2**16, packet.timestamp % 2**32, packet.ssrc
    return _HEADER.pack(0x80, second, *numbers) + packet.payload


def parse_rtp(data: bytes) -> RtpPacket:
    if len(data) >= _HEADER.size and data[0] == 0x80:  # Nearly all have nothing more.
        _, second, sequence, timestamp, ssrc = _HEADER.unpack_from(data)
        return RtpPacket(second & 0x7F, sequence, timestamp, ssrc, data[12:], second > 0x7F)
    reader = Reader(data, "the RTP packet")
    first, second, sequence, timestamp, ssrc = reader.unpack(_HEADER)
    if first >> 6 != 2:
        raise MalformedError(f"the RTP version is {first >> 6}")
    reader.take(4 * (first & 15))
    if first & 0x10:
        reader.take(4 * (reader.number(4) & 0xFFFF))
    payload = reader.rest()
    if first & 0x20:
        if not 0 < data[-1] <= len(payload):
            raise MalformedError("the RTP padding has a wrong length")
        payload = payload[: -data[-1]]
    return RtpPacket(second & 0x7F, sequence, timestamp, ssrc, payload, bool(second >> 7))


def is_keep_alive(data: bytes) -> bool:
    """Peers hold a media port open with empty datagrams or with STUN (RFC 6263 4)."""
    return not data or (data[0] < 4 and data[4:8] == _STUN_COOKIE)


def signed(difference: int, bits: int) -> int:
    half = 1 << (bits - 1)
    return (difference + half) % (2 * half) - half


class _Source:
    """Loss (RFC 3550 A.1, A.3) and jitter (A.8) of one SSRC."""

    def __init__(self, sequence: int) -> None:
        self.lost = 0
        self.rate = RATE
        self.jitter = 0.0  # In timestamp units.
        self.anchor: tuple[int, int] | None = None  # A timestamp, and its place in the audio.
        self._previous: tuple[float, int] | None = None
        self._restart(sequence)

    def _restart(self, sequence: int) -> None:
        self._lowest = sequence
        self._highest = sequence - 1
        self._reported = self._highest, self.lost
        self._seen = 0  # Bit n: the packet n before the highest has come.
        self._after_jump: int | None = None

    def admit(self, sequence: int) -> str | None:
        """Count a packet, or return why not."""
        step = signed(sequence - self._highest, 16)
        if not -MAX_MISORDER < step < MAX_DROPOUT:
            if sequence != self._after_jump:
                self._after_jump = (sequence + 1) % 2**16
                return "rtp-sequence-jump"
            self._restart(sequence)  # Two in a row: the sender has started again.
            self._previous, step = None, 1
        if step > 0:
            self.lost += step - 1
            self._highest += step
            self._seen = (self._seen << step | 1) % (1 << MAX_MISORDER)
        elif self._seen >> -step & 1:
            return "rtp-duplicate"
        else:
            self._seen |= 1 << -step
            # It fills a gap, unless it is from before the first that we saw.
            self.lost += max(self._lowest - (self._highest + step), 0) - 1
            self._lowest = min(self._lowest, self._highest + step)
        return None

    def resumes(self, packet: RtpPacket, now: float) -> bool:
        """Count a packet after an outage beyond MAX_DROPOUT, which A.1 would take for a restart.

        The clock, its timestamp and its sequence number must all have gone on alike.
        """
        if self._previous is None:
            return False
        elapsed = now - self._previous[0]
        ticks = (packet.timestamp - self._previous[1]) % 2**32
        due = round(ticks / self.rate / PACKET_TIME)
        step = due + signed(packet.sequence - self._highest - due, 16)
        in_step = abs(ticks / self.rate - elapsed) <= MAX_SKEW_SECONDS
        if not (in_step and MAX_DROPOUT <= step <= due + MAX_MISORDER):
            return False
        self.lost += step - 1
        self._highest += step
        self._seen, self._after_jump = 1, None
        return True

    def block(self, ssrc: int) -> Block | None:
        """Return the report on it (A.3), unless it has been silent since the last."""
        expected, lost = self._highest - self._reported[0], self.lost - self._reported[1]
        if not expected:
            return None
        self._reported = self._highest, self.lost
        fraction = min(max(lost, 0) * 256 // expected, 255)
        return Block(ssrc, fraction, self.lost, self._highest, round(self.jitter))

    def measure(self, timestamp: int, now: float, rate: int) -> None:
        if rate != self.rate:
            self.jitter *= rate / self.rate
            self.rate, self._previous, self.anchor = rate, None, None
        if self._previous is not None:
            transit = (now - self._previous[0]) * rate - signed(timestamp - self._previous[1], 32)
            if abs(transit) <= MAX_SKEW_SECONDS * rate:  # More is a new timestamp base.
                self.jitter += (abs(transit) - self.jitter) / 16
        self._previous = now, timestamp


class Reception:
    """All that arrived in one RTP session."""

    def __init__(self) -> None:
        self.counts_outages = True
        self.received = self.lost = 0
        self.jitter_ms = 0.0  # Of the source that spoke last.
        self.audio = bytearray()
        self._sources: dict[int, _Source] = {}
        self._began: float | None = None

    def blocks(self) -> list[Block]:
        return [block for ssrc, source in self._sources.items() if (block := source.block(ssrc))]

    def admit(self, packet: RtpPacket, now: float, rate: int | None) -> str | None:
        """Count a packet, or return the kind of drop. With no `rate` it shows no jitter."""
        source = self._sources.get(packet.ssrc)
        if source is None:
            if len(self._sources) == MAX_SOURCES:
                del self._sources[next(iter(self._sources))]
            source = self._sources[packet.ssrc] = _Source(packet.sequence)
        if fault := self._count(source, packet, now if self.counts_outages else None):
            return fault
        self.received += 1
        if rate:
            source.measure(packet.timestamp, now, rate)
            self.jitter_ms = source.jitter * 1000 / rate
        return None

    def skip(self, packet: RtpPacket) -> None:
        """Note a packet of a type that was not agreed, so that it does not count as lost."""
        if source := self._sources.get(packet.ssrc):
            self._count(source, packet, None)

    def _count(self, source: _Source, packet: RtpPacket, now: float | None) -> str | None:
        before = source.lost
        fault = source.admit(packet.sequence)
        if fault and now is not None and source.resumes(packet, now):
            fault = None
        self.lost += source.lost - before
        return fault

    def place(self, packet: RtpPacket, pcm: bytes, now: float) -> None:
        """Put an admitted packet's audio where its timestamp says. Gaps stay silent."""
        if self._began is None:
            self._began = now
        source = self._sources[packet.ssrc]
        position = arrival = round((now - self._began) * RATE)
        if source.anchor is not None:
            since = signed(packet.timestamp - source.anchor[0], 32)
            position = source.anchor[1] + since * RATE // source.rate
        if source.anchor is None or abs(position - arrival) > MAX_SKEW_SECONDS * RATE:
            position = arrival
            source.anchor = packet.timestamp, position
        start, end = 2 * position, 2 * position + len(pcm)
        if start >= 0 and end <= 2 * RATE * MAX_AUDIO_SECONDS:
            if start > len(self.audio):
                self.audio += bytes(start - len(self.audio))
            self.audio[start:end] = pcm

"""RTP packets, and what a receiver measures of them (RFC 3550)."""

import struct
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.wire import Reader

RATE = 8000
MAX_DROPOUT = 3000  # RFC 3550 A.1.
MAX_MISORDER = 100
MAX_SOURCES = 16
MAX_AUDIO_SECONDS = 1800
MAX_SKEW_SECONDS = 2  # Between timestamps and arrivals, before we go by arrival again.

_HEADER = struct.Struct("!BBHII")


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


def _signed(difference: int, bits: int) -> int:
    half = 1 << (bits - 1)
    return (difference + half) % (2 * half) - half


class _Source:
    """Loss (RFC 3550 A.1, A.3) and jitter (A.8) of one SSRC."""

    def __init__(self, sequence: int) -> None:
        self.lost = 0
        self.jitter = 0.0  # In samples.
        self.anchor: tuple[int, int] | None = None  # A timestamp, and its place in the audio.
        self._previous: tuple[float, int] | None = None
        self._restart(sequence)

    def _restart(self, sequence: int) -> None:
        self._lowest = sequence
        self._highest = sequence - 1
        self._seen = 0  # Bit n: the packet n before the highest has come.
        self._after_jump: int | None = None

    def admit(self, sequence: int) -> str | None:
        """Count a packet, or return why not."""
        step = _signed(sequence - self._highest, 16)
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

    def measure(self, timestamp: int, now: float) -> None:
        if self._previous is not None:
            transit = (now - self._previous[0]) * RATE - _signed(timestamp - self._previous[1], 32)
            if abs(transit) <= MAX_SKEW_SECONDS * RATE:  # More is a new timestamp base.
                self.jitter += (abs(transit) - self.jitter) / 16
        self._previous = now, timestamp


class Reception:
    """All that arrived in a call."""

    def __init__(self) -> None:
        self.received = 0
        self.jitter_ms = 0.0  # Of the source that spoke last.
        self.audio = bytearray()
        self._sources: dict[int, _Source] = {}
        self._lost_earlier = 0
        self._began: float | None = None

    @property
    def lost(self) -> int:
        return self._lost_earlier + sum(source.lost for source in self._sources.values())

    def admit(self, packet: RtpPacket, now: float) -> str | None:
        """Count an audio packet, or return the kind of drop."""
        source = self._sources.get(packet.ssrc)
        if source is None:
            if len(self._sources) == MAX_SOURCES:
                self._lost_earlier += self._sources.pop(next(iter(self._sources))).lost
            source = self._sources[packet.ssrc] = _Source(packet.sequence)
        if fault := source.admit(packet.sequence):
            return fault
        self.received += 1
        source.measure(packet.timestamp, now)
        self.jitter_ms = source.jitter * 1000 / RATE
        return None

    def skip(self, packet: RtpPacket) -> None:
        """Note a packet that is not audio, such as a DTMF event, so that it is not lost audio."""
        if source := self._sources.get(packet.ssrc):
            source.admit(packet.sequence)

    def place(self, packet: RtpPacket, pcm: bytes, now: float) -> None:
        """Put an admitted packet's audio where its timestamp says. Gaps stay silent."""
        if self._began is None:
            self._began = now
        source = self._sources[packet.ssrc]
        position = arrival = round((now - self._began) * RATE)
        if source.anchor is not None:
            position = source.anchor[1] + _signed(packet.timestamp - source.anchor[0], 32)
        if source.anchor is None or abs(position - arrival) > MAX_SKEW_SECONDS * RATE:
            position = arrival
            source.anchor = packet.timestamp, position
        start, end = 2 * position, 2 * position + len(pcm)
        if start >= 0 and end <= 2 * RATE * MAX_AUDIO_SECONDS:
            self.audio += bytes(max(end - len(self.audio), 0))
            self.audio[start:end] = pcm

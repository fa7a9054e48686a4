"""IP, UDP and TCP as a capture holds them. Checksums are often left to the network card."""

import functools
import math
import struct
from typing import NamedTuple

from epdg_client.base.context import Context
from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Datagram, Endpoint
from epdg_client.capture.frame import MAX_REMEMBERED
from epdg_client.inner.ip import IpPacket, parse_packet
from epdg_client.inner.reassembly import Reassembler

Ends = tuple[Endpoint, Endpoint]

FIN, SYN, RST = 1, 2, 4
_UDP = struct.Struct("!HHH2x")
_TCP = struct.Struct("!HHI4xBB6x")


@functools.lru_cache(MAX_REMEMBERED)
def ends_of(source: str, destination: str, source_port: int = 0, port: int = 0) -> Ends:
    return Endpoint(source, source_port), Endpoint(destination, port)


class Segment(NamedTuple):
    source: Endpoint
    destination: Endpoint
    sequence: int
    flags: int
    data: bytes


class IpReader:
    """Puts fragments together by the capture's clock."""

    def __init__(self) -> None:
        self._ctx = Context(b"", 0.0)
        self._reassembler = Reassembler(self._ctx)

    def read(self, data: bytes, time: float) -> IpPacket | None:
        """Return None for a fragment that completes nothing. Raises MalformedError."""
        packet = parse_packet(data, quoted=True)
        return packet if packet.fragment is None else self.join(packet, time)

    def join(self, packet: IpPacket, time: float) -> IpPacket | None:
        self._ctx.advance(time)
        self._ctx.deadline()  # Frees the timers of finished datagrams.
        whole = self._reassembler.add(packet)
        return whole[0] if whole else None

    def finish(self) -> int:
        """Return how many packets never became whole."""
        self._ctx.advance(math.inf)
        return self._ctx.dropped.get("inner-fragment-incomplete", 0)


def read_udp(packet: IpPacket) -> tuple[Datagram, bool]:
    """Return the datagram, and whether all of it is there."""
    if len(packet.payload) < _UDP.size:
        raise MalformedError("the UDP header is cut short")
    source, destination, length = _UDP.unpack_from(packet.payload)
    ends = ends_of(packet.source, packet.destination, source, destination)
    return Datagram(*ends, packet.payload[_UDP.size : length]), length <= len(packet.payload)


def read_tcp(packet: IpPacket) -> Segment:
    if len(packet.payload) < _TCP.size:
        raise MalformedError("the TCP header is cut short")
    source, destination, sequence, offset, flags = _TCP.unpack_from(packet.payload)
    ends = ends_of(packet.source, packet.destination, source, destination)
    return Segment(*ends, sequence, flags, packet.payload[max(_TCP.size, (offset >> 4) * 4) :])

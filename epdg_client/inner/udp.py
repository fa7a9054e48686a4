"""The UDP header (RFC 768)."""

import functools
import struct

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import UDP, Datagram, Endpoint
from epdg_client.inner.ip import MAX_FLOWS, IpPacket, transport_checksum

HEADER_SIZE = 8
_HEADER = struct.Struct("!HHHH")
_endpoint = functools.lru_cache(maxsize=2 * MAX_FLOWS)(Endpoint)  # Quicker found than made.


def build_udp(source: Endpoint, destination: Endpoint, data: bytes) -> bytes:
    """Return the UDP header and `data`: the payload of an IP packet."""
    fields = source.port, destination.port, HEADER_SIZE + len(data)
    total = transport_checksum(source.ip, destination.ip, UDP, _HEADER.pack(*fields, 0) + data)
    return _HEADER.pack(*fields, total or 0xFFFF) + data


def parse_udp(packet: IpPacket) -> Datagram:
    source, destination, _, data, _ = packet
    if len(data) < HEADER_SIZE:
        raise MalformedError("the UDP header is cut short")
    source_port, destination_port, length, total = _HEADER.unpack_from(data)
    if not HEADER_SIZE <= length <= len(data):
        raise MalformedError("the UDP length is wrong")
    if not total and ":" in source:  # Only IPv4 may go without (RFC 8200 8.1).
        raise MalformedError("the UDP checksum is missing")
    if total and transport_checksum(source, destination, UDP, data[:length]):
        raise MalformedError("the UDP checksum is wrong")
    return Datagram(
        _endpoint(source, source_port),
        _endpoint(destination, destination_port),
        data[HEADER_SIZE:length],
    )

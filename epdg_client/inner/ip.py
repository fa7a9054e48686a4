"""IPv4 (RFC 791) and IPv6 (RFC 8200) headers, fragmentation and the Internet checksum."""

import functools
import struct
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import pack_ip, unpack_ip

ICMP = 1
IPV4 = 4
TCP = 6
IPV6 = 41
ICMPV6 = 58

HOP_LIMIT = 64
MAX_PACKET = 65535
MAX_EXTENSION_HEADERS = 8
MAX_FLOWS = 4096  # Pairs of addresses that are kept ready in both forms, for a process's calls.

_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION_OPTIONS = 0, 43, 44, 60
EXTENSION_HEADERS = (_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION_OPTIONS)

_V4 = struct.Struct("!BBHHHBBH8s")
_V6 = struct.Struct("!IHBB32s")
_V6_FRAGMENT = struct.Struct("!BxHI")
_DONT_FRAGMENT, _MORE_FRAGMENTS, _OFFSET = 0x4000, 0x2000, 0x1FFF


class Fragment(NamedTuple):
    id: int
    offset: int  # In octets.
    more: bool


class IpPacket(NamedTuple):
    """`protocol` and `payload` are what follows the options or extension headers."""

    source: str
    destination: str
    protocol: int
    payload: bytes
    fragment: Fragment | None = None


@functools.lru_cache(maxsize=MAX_FLOWS)
def _pack_pair(source: str, destination: str) -> tuple[bytes, int]:
    """Return both addresses as a header has them, and the sum of their words."""
    packed = pack_ip(source) + pack_ip(destination)
    return packed, int.from_bytes(packed) % 0xFFFF


@functools.lru_cache(maxsize=MAX_FLOWS)
def _unpack_pair(packed: bytes) -> tuple[str, str]:
    return unpack_ip(packed[: len(packed) // 2]), unpack_ip(packed[len(packed) // 2 :])


def checksum(data: bytes, start: int = 0) -> int:
    """Return the checksum of RFC 1071, which is 0 over data that holds a right one.

    As 2**16 is 1 modulo 0xFFFF, one division of a big number sums all the words.
    """
    total = int.from_bytes(data)
    if len(data) & 1:
        total <<= 8
    return -(total % 0xFFFF + start) % 0xFFFF if total or start else 0xFFFF


def transport_checksum(source: str, destination: str, protocol: int, data: bytes) -> int:
    """Return the checksum of `data` under the pseudo-header of either family."""
    return checksum(data, _pack_pair(source, destination)[1] + protocol + len(data))


def header_size(ip: str) -> int:
    """Return the size of the header that we put on a packet to `ip`."""
    return _V6.size if ":" in ip else _V4.size


def max_payload(ip: str) -> int:
    """Return the most that a packet to `ip` can carry, in fragments."""
    return MAX_PACKET if ":" in ip else MAX_PACKET - _V4.size


@functools.lru_cache(maxsize=MAX_FLOWS)
def check_source(ip: str) -> None:
    """Refuse a source that names no single host, so is never answered (RFC 1122 3.2.1.3)."""
    first = pack_ip(ip)[0]
    if (ip == "::" or first == 0xFF) if ":" in ip else not 0 < first < 224:
        raise MalformedError(f"{ip} cannot be the source of a packet")


def build_packet(
    source: str,
    destination: str,
    protocol: int,
    payload: bytes,
    *,
    ident: int = 0,
    dont_fragment: bool = False,
) -> bytes:
    """Return a packet of the addresses' family. IPv6 has no use for the keywords."""
    if ":" in source:
        addresses = _pack_pair(source, destination)[0]
        return _V6.pack(6 << 28, len(payload), protocol, HOP_LIMIT, addresses) + payload
    flags = _DONT_FRAGMENT if dont_fragment else 0
    return _build_v4(source, destination, protocol, payload, ident, flags)


def build_fragments(
    source: str, destination: str, protocol: int, payload: bytes, *, ident: int, mtu: int
) -> list[bytes]:
    """Return packets of at most `mtu` octets that carry `payload`: one, if it fits."""
    room = mtu - header_size(source)
    if len(payload) <= room:
        return [build_packet(source, destination, protocol, payload, ident=ident)]
    ipv6 = ":" in source
    step = max((room - _V6_FRAGMENT.size * ipv6) & ~7, 8)
    packets = []
    for offset in range(0, len(payload), step):
        part = payload[offset : offset + step]
        more = offset + step < len(payload)
        if ipv6:
            header = _V6_FRAGMENT.pack(protocol, offset | more, ident & 0xFFFFFFFF)
            packets.append(build_packet(source, destination, _FRAGMENT, header + part))
        else:
            flags = offset >> 3 | _MORE_FRAGMENTS * more
            packets.append(_build_v4(source, destination, protocol, part, ident, flags))
    return packets


def _build_v4(
    source: str, destination: str, protocol: int, payload: bytes, ident: int, flags: int
) -> bytes:
    addresses, words = _pack_pair(source, destination)
    length, ident = _V4.size + len(payload), ident & 0xFFFF
    total = -(0x4500 + length + ident + flags + (HOP_LIMIT << 8) + protocol + words) % 0xFFFF
    return _V4.pack(0x45, 0, length, ident, flags, HOP_LIMIT, protocol, total, addresses) + payload


def parse_packet(data: bytes, *, quoted: bool = False) -> IpPacket:
    """Parse either family. Octets past the stated length are padding (RFC 4303 2.7).

    `quoted` is for the packet inside an ICMP error, which is cut short and may be altered.
    """
    version = data[0] >> 4 if data else None
    if version == 4 and len(data) >= _V4.size:
        return _parse_v4(data, quoted)
    if version == 6 and len(data) >= _V6.size:
        return _parse_v6(data, quoted)
    raise MalformedError("the packet has no whole IPv4 or IPv6 header")


def _parse_v4(data: bytes, quoted: bool) -> IpPacket:
    first, _, length, ident, flags, _, protocol, _, addresses = _V4.unpack_from(data)
    start = (first & 15) * 4
    if not _V4.size <= start <= length or (start if quoted else length) > len(data):
        raise MalformedError("the IPv4 packet is cut short or has a wrong length")
    if not quoted and checksum(data[:start]):
        raise MalformedError("the IPv4 header checksum is wrong")
    fragment = None
    if flags & (_MORE_FRAGMENTS | _OFFSET):
        fragment = Fragment(ident, (flags & _OFFSET) * 8, bool(flags & _MORE_FRAGMENTS))
    source, destination = _unpack_pair(addresses)
    return IpPacket(source, destination, protocol, data[start:length], fragment)


def _parse_v6(data: bytes, quoted: bool) -> IpPacket:
    _, length, protocol, _, addresses = _V6.unpack_from(data)
    payload = data[_V6.size : _V6.size + length]
    if len(payload) < length and not quoted:
        raise MalformedError("the IPv6 packet is cut short or has a wrong length")
    packet = IpPacket(*_unpack_pair(addresses), protocol, payload)
    return skip_extension_headers(packet) if protocol in EXTENSION_HEADERS else packet


def skip_extension_headers(packet: IpPacket) -> IpPacket:
    """Move on to the upper layer of an IPv6 packet, or to the data of a fragment."""
    source, destination, protocol, data, _ = packet
    for index in range(MAX_EXTENSION_HEADERS + 1):
        if protocol not in EXTENSION_HEADERS:
            return IpPacket(source, destination, protocol, data)
        size = 8 if protocol == _FRAGMENT or len(data) < 2 else data[1] * 8 + 8
        if size > len(data):
            raise MalformedError("an IPv6 extension header is cut short")
        if protocol == _FRAGMENT:
            following, place, ident = _V6_FRAGMENT.unpack_from(data)
            fragment = Fragment(ident, place & ~7, bool(place & 1))
            if fragment.offset or fragment.more:  # Otherwise it is whole (RFC 6946).
                return IpPacket(source, destination, following, data[size:], fragment)
        elif protocol == _ROUTING:
            if data[3]:
                raise MalformedError("the IPv6 routing header has segments left")
        elif protocol == _HOP_BY_HOP and index:
            raise MalformedError("the IPv6 hop-by-hop header is not the first")
        else:
            _check_options(data[2:size])
        protocol, data = data[0], data[size:]
    raise MalformedError(f"the packet has over {MAX_EXTENSION_HEADERS} IPv6 extension headers")


def _check_options(options: bytes) -> None:
    """We act on no option, so each must be of a type that may be skipped (RFC 8200 4.2)."""
    position = 0
    while position < len(options):
        kind = options[position]
        if kind >> 6:
            raise MalformedError(f"IPv6 option {kind} is unknown and may not be skipped")
        position += 2 + int.from_bytes(options[position + 1 : position + 2]) if kind else 1
    if position != len(options):
        raise MalformedError("an IPv6 option is cut short")

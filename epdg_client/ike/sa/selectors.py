"""What the traffic selectors of a tunnel let in (RFC 4301 5.2), and what they cover."""

from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.base.net import unpack_ip
from epdg_client.ike.wire.payloads import Selector

MAX_NETWORKS = 64
MAX_KNOWN_PAIRS = 1024

_ICMP, _ICMPV6 = 1, 58
_ICMP_ERRORS = {_ICMP: (3, 11, 12), _ICMPV6: (1, 2, 3, 4)}
_WITH_PORTS = (6, 17, 132)
_FRAGMENT = 44
_EXTENSIONS = (0, 43, _FRAGMENT, 60)
_MAX_EXTENSIONS = 8


class _Flow(NamedTuple):
    source: bytes
    destination: bytes
    protocol: int
    payload: bytes  # Empty in all fragments but the first.


class Admission:
    """`known` holds source and destination, joined, of which any packet may enter.

    The caller looks there first, so that most packets cost one look-up.
    """

    def __init__(self, local: Sequence[Selector], remote: Sequence[Selector]) -> None:
        self.known: set[bytes] = set()
        self._local = local
        self._remote = remote

    def admits(self, packet: bytes) -> bool:
        if (flow := _read(packet)) is None:
            return False
        if _wholly(self._remote, flow.source) and _wholly(self._local, flow.destination):
            if len(self.known) >= MAX_KNOWN_PAIRS:
                self.known.clear()
            self.known.add(flow.source + flow.destination)
            return True
        if _fits(flow, self._remote, self._local):
            return True
        # An ICMP error comes from any router, and is judged by the packet that it quotes (6.2).
        is_error = flow.payload and flow.payload[0] in _ICMP_ERRORS.get(flow.protocol, ())
        quoted = _read(flow.payload[8:]) if is_error else None
        if quoted is None or quoted.source != flow.destination:
            return False
        return _fits(quoted, self._local, self._remote)


def _read(packet: bytes) -> _Flow | None:
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        later = int.from_bytes(packet[6:8]) & 0x1FFF
        payload = b"" if later else packet[(packet[0] & 15) * 4 :]
        return _Flow(packet[12:16], packet[16:20], packet[9], payload)
    if len(packet) < 40 or packet[0] >> 4 != 6:
        return None
    protocol, payload = packet[6], packet[40:]
    for _ in range(_MAX_EXTENSIONS):
        if protocol not in _EXTENSIONS or len(payload) < 8:
            break
        if protocol == _FRAGMENT:
            later = int.from_bytes(payload[2:4]) >> 3
            protocol, payload = payload[0], b"" if later else payload[8:]
        else:
            protocol, payload = payload[0], payload[8 + 8 * payload[1] :]
    return _Flow(packet[8:24], packet[24:40], protocol, payload)


def _holding(selectors: Sequence[Selector], address: bytes) -> list[Selector]:
    return [s for s in selectors if len(s.first) == len(address) and s.first <= address <= s.last]


def _wholly(selectors: Sequence[Selector], address: bytes) -> bool:
    return any(each == Selector(each.first, each.last) for each in _holding(selectors, address))


def _fits(flow: _Flow, sources: Sequence[Selector], destinations: Sequence[Selector]) -> bool:
    """Ports are judged where the packet shows them."""
    has_ports = flow.protocol in _WITH_PORTS and len(flow.payload) >= 4

    def end(selectors: Sequence[Selector], address: bytes, port: bytes) -> bool:
        return any(
            each.protocol in (0, flow.protocol)
            and (not has_ports or each.first_port <= int.from_bytes(port) <= each.last_port)
            for each in _holding(selectors, address)
        )

    ports = flow.payload[:2], flow.payload[2:4]
    return end(sources, flow.source, ports[0]) and end(destinations, flow.destination, ports[1])


def networks(selectors: Sequence[Selector]) -> list[str]:
    """Return traffic selectors as prefixes."""
    found: list[str] = []
    for selector in selectors[:MAX_NETWORKS]:
        first, last = int.from_bytes(selector.first), int.from_bytes(selector.last)
        while first <= last and len(found) < MAX_NETWORKS:
            size = len(selector.first)
            aligned = (first & -first).bit_length() - 1 if first else 8 * size
            bits = min(aligned, (last - first + 1).bit_length() - 1)
            found.append(f"{unpack_ip(first.to_bytes(size))}/{8 * size - bits}")
            first += 1 << bits
    return list(dict.fromkeys(found))

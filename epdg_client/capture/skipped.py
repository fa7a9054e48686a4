"""Counts, by kind, the packets that the decoder passes over."""

from collections import Counter

from epdg_client.base.net import UDP
from epdg_client.inner.ip import TCP, IpPacket

MAX_KINDS = 32
MAX_WORDED = 6

_ETHER_TYPES = {b"\x08\x06": "ARP", b"\x88\xcc": "LLDP"}
_PROTOCOLS = {
    1: "ICMP",
    2: "IGMP",
    51: "AH",
    58: "ICMPv6",
    132: "SCTP",
}
_TRANSPORTS = {UDP: "UDP", TCP: "TCP"}


def kind_of_frame(ether_type: bytes) -> str:
    if len(ether_type) < 2:
        return "malformed"
    return _ETHER_TYPES.get(ether_type, f"EtherType 0x{ether_type.hex()}")


def kind_of_packet(packet: IpPacket) -> str:
    if transport := _TRANSPORTS.get(packet.protocol):
        ports = int.from_bytes(packet.payload[:2]), int.from_bytes(packet.payload[2:4])
        return f"{transport} port {min(ports)}"  # The lower is most often the service's.
    return _PROTOCOLS.get(packet.protocol, f"IP protocol {packet.protocol}")


class Skipped:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, kind: str) -> None:
        known = kind in self._counts or len(self._counts) < MAX_KINDS
        self._counts[kind if known else "other"] += 1

    def as_dict(self) -> dict[str, int]:
        return dict(self._counts.most_common())

    def sentence(self) -> str:
        """Name the commonest kinds. Empty if nothing was skipped."""
        counts = self._counts.most_common()
        parts = [f"{kind} ({count})" for kind, count in counts[:MAX_WORDED]]
        if rest := sum(count for _, count in counts[MAX_WORDED:]):
            parts.append(f"the rest ({rest})")
        return f"Skipped: {', '.join(parts)}." if parts else ""

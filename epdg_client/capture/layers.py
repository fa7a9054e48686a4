"""Tells what a frame or a packet carries, without reading any tunnel's header."""

from typing import NamedTuple

from epdg_client.base.net import UDP
from epdg_client.capture.skipped import kind_of_frame
from epdg_client.inner.ip import IPV4, IPV6, Fragment, IpPacket
from epdg_client.recording import links

IP = "IP"
ENCRYPTED_WLAN = "encrypted 802.11"
WLAN_LINKS = {105: "802.11", 127: "radiotap"}
WRAPPERS = {"GTP-U", "GRE", "ERSPAN", "VXLAN", "PPPoE", "MPLS", "CAPWAP", *WLAN_LINKS.values()}

_ETHER_TYPES = {
    **dict.fromkeys(links.IP_TYPES, IP),
    **dict.fromkeys((b"\x88\x47", b"\x88\x48"), "MPLS"),
    b"\x88\x64": "PPPoE",
}
_PROTOCOLS = {IPV4: IP, IPV6: IP, 47: "GRE", 137: "MPLS"}
_PORTS = {
    **dict.fromkeys((4789, 4790, 8472), "VXLAN"),
    2152: "GTP-U",
    4754: "GRE",
    5247: "CAPWAP",
    6635: "MPLS",
}


class Layer(NamedTuple):
    """`kind` is IP, Ethernet, one of WRAPPERS, or else the name under which it is skipped."""

    kind: str
    data: bytes = b""
    part: Fragment | None = None  # If CAPWAP has split it.


def of_ether_type(ether_type: bytes, data: bytes) -> Layer:
    ether_type, data = links.untagged(ether_type, data)
    return Layer(_ETHER_TYPES.get(ether_type) or kind_of_frame(ether_type), data)


def of_link(link_type: int, frame: bytes) -> Layer:
    return of_ether_type(*links.unwrap(link_type, frame))


def of_packet(packet: IpPacket) -> Layer | None:
    """Return the tunnel that a packet belongs to, if any."""
    data = packet.payload
    if packet.protocol == UDP:
        kind = _PORTS.get(int.from_bytes(data[2:4])) or _PORTS.get(int.from_bytes(data[:2]))
        data = data[8:]
    else:
        kind = _PROTOCOLS.get(packet.protocol)
    return Layer(kind, data) if kind else None

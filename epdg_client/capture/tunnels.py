"""Takes off the headers that networks and mirror ports put around a phone's packets.

Importing this imports Scapy, so it waits for the first such header. Scapy is given one header at
a time: left alone it would also dissect all that follows, at many times the cost.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any

from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III, ERSPAN_PlatformSpecific
from scapy.contrib.gtp import GTP_U_Header
from scapy.contrib.mpls import MPLS, EoMCW
from scapy.fields import BitField, ShortField
from scapy.layers.dot11 import Dot11, Dot11QoS, RadioTap
from scapy.layers.l2 import GRE
from scapy.layers.ppp import PPPoE
from scapy.layers.vxlan import VXLAN
from scapy.packet import Packet

from epdg_client.base.errors import MalformedError
from epdg_client.capture.layers import ENCRYPTED_WLAN, IP, Layer, of_ether_type, of_link
from epdg_client.inner.ip import Fragment
from epdg_client.recording.links import ETHERNET

Layers = Iterator[Layer]

_G_PDU = 255
_PPP_IP = (b"\x00\x21", b"\x00\x57", b"\x21", b"\x57")  # The short forms are compressed.
_SNAP = (b"\xaa\xaa\x03\0\0\0", b"\xaa\xaa\x03\0\0\xf8")
_MORE_FRAGMENTS, _PROTECTED, _ORDER = 0x04, 0x40, 0x80
_DATA_PAD, _BAD_FCS = 0x20, 0x40
_MAX_LABELS = 16


class Capwap(Packet):
    """RFC 5415 4.3, which Scapy lacks."""

    fields_desc = [  # noqa: RUF012
        BitField("version", 0, 4),
        BitField("dtls", 0, 4),
        BitField("words", 2, 5),
        BitField("radio", 0, 5),
        BitField("binding", 1, 5),
        BitField("native", 0, 1),
        BitField("is_fragment", 0, 1),
        BitField("last", 0, 1),
        BitField("options", 0, 2),
        BitField("keepalive", 0, 1),
        BitField("flags", 0, 3),
        ShortField("fragment_id", 0),
        BitField("offset", 0, 13),
        BitField("reserved", 0, 3),
    ]


class RadiotapStart(Packet):
    """The fields after the flags are many, and cost a millisecond."""

    fields_desc = RadioTap.fields_desc[: [f.name for f in RadioTap.fields_desc].index("Flags") + 1]


def peel(layer: Layer) -> list[Layer]:
    """Return what a layer that is in `layers.WRAPPERS` carries. Raises MalformedError."""
    return list(_READERS[layer.kind](layer.data))


def _header(kind: type[Packet], data: bytes) -> tuple[Any, bytes]:
    header = kind()
    header.original = data  # Radiotap aligns its fields by this.
    try:
        return header, header.do_dissect(data)
    except (struct.error, IndexError, ValueError, TypeError, AttributeError):
        raise MalformedError(f"a {kind.__name__} header is cut short") from None


def _gtp_u(data: bytes) -> Layers:
    header, data = _header(GTP_U_Header, data)
    if (header.version, header.gtp_type) != (1, _G_PDU):
        yield Layer("GTP-U signalling")
        return
    following = header.E and header.next_ex
    while following:  # Scapy knows only some extension headers (TS 29.281 5.2.1).
        size = 4 * int.from_bytes(data[:1])
        if not 0 < size <= len(data):
            raise MalformedError("a GTP-U extension header has a wrong length")
        following, data = data[size - 1], data[size:]
    yield Layer(IP, data)


def _gre(data: bytes) -> Layers:
    header, data = _header(GRE, data)
    if header.version or header.routing_present:
        yield Layer("GRE of another kind")
    elif header.proto == 0x6558 or (header.proto == 0x88BE and not header.seqnum_present):
        yield of_link(ETHERNET, data)  # Bridged, or ERSPAN type I, which has no header.
    elif header.proto in (0x88BE, 0x22EB):
        yield Layer("ERSPAN", data)
    else:
        yield of_ether_type(header.proto.to_bytes(2), data)


def _erspan(data: bytes) -> Layers:
    if data[:1] < b"\x20":
        yield of_link(ETHERNET, _header(ERSPAN_II, data)[1])
        return
    header, data = _header(ERSPAN_III, data)
    if header.o:
        _, data = _header(ERSPAN_PlatformSpecific, data)
    yield Layer(IP, data) if header.ft == 2 else of_link(ETHERNET, data)


def _vxlan(data: bytes) -> Layers:
    header, data = _header(VXLAN, data)
    yield Layer(IP, data) if header.NextProtocol in (1, 2) else of_link(ETHERNET, data)


def _pppoe(data: bytes) -> Layers:
    _, data = _header(PPPoE, data)
    protocol = next(filter(data.startswith, _PPP_IP), None)
    yield Layer(IP, data[len(protocol) :]) if protocol else Layer("PPP control")


def _mpls(data: bytes) -> Layers:
    """Nothing names what the last label carries, so the first nibble must (RFC 4928)."""
    for _ in range(_MAX_LABELS):
        header, data = _header(MPLS, data)
        if header.s:
            break
    nibble = int.from_bytes(data[:1]) >> 4
    if nibble in (4, 6):
        yield Layer(IP, data)
        return
    bare = of_link(ETHERNET, data)
    worded = of_link(ETHERNET, _header(EoMCW, data)[1]) if nibble == 0 else bare
    yield bare if worded.kind.startswith("EtherType") else worded


def _capwap(data: bytes) -> Layers:
    header, _ = _header(Capwap, data)
    if header.dtls or header.keepalive:
        yield Layer("CAPWAP with DTLS" if header.dtls else "CAPWAP keep-alive")
        return
    part = None
    if header.is_fragment:
        part = Fragment(header.fragment_id, 8 * header.offset, not header.last)
    yield Layer("802.11" if header.native else "Ethernet", data[4 * header.words :], part)


def _radiotap(data: bytes) -> Layers:
    size = int.from_bytes(data[2:4], "little")
    flags = int(_header(RadiotapStart, data)[0].Flags or 0)
    if flags & _BAD_FCS:
        yield Layer("damaged 802.11")
    else:
        yield from _wlan(data[size:], padded=bool(flags & _DATA_PAD))


def _wlan(frame: bytes, *, padded: bool = False) -> Layers:
    if int.from_bytes(frame[:1]) & 3:  # No such version: Cisco's CAPWAP swaps these octets.
        frame = frame[1::-1] + frame[2:]
    if int.from_bytes(frame[:1]) & 0x4C != 0x08:  # The type is not data, or there is no body.
        yield Layer("802.11 without data")
        return
    header, data = _header(Dot11, frame)
    flags, aggregate = int(header.FCfield), False
    if header.subtype & 8:
        qos, data = _header(Dot11QoS, data)
        aggregate, data = qos.A_MSDU_Present, data[4 * bool(flags & _ORDER) :]
    if padded:
        data = data[(len(data) - len(frame)) % 4 :]
    if flags & _PROTECTED and not data.startswith(_SNAP, 14 * aggregate):  # Drivers leave it set.
        yield Layer(ENCRYPTED_WLAN)
    elif flags & _MORE_FRAGMENTS or header.SC & 15:
        yield Layer("802.11 fragment")
    elif aggregate and len(data) > 14:
        while len(data) > 14:  # Two addresses, a length, the MSDU and padding.
            end = 14 + int.from_bytes(data[12:14])
            yield _llc(data[14:end])
            data = data[end + -end % 4 :]
    else:
        yield _llc(data)


def _llc(data: bytes) -> Layer:
    return of_ether_type(data[6:8], data[8:]) if data.startswith(_SNAP) else Layer("LLC")


_READERS: dict[str, Callable[[bytes], Layers]] = {
    "GTP-U": _gtp_u,
    "GRE": _gre,
    "ERSPAN": _erspan,
    "VXLAN": _vxlan,
    "PPPoE": _pppoe,
    "MPLS": _mpls,
    "CAPWAP": _capwap,
    "radiotap": _radiotap,
    "802.11": _wlan,
}

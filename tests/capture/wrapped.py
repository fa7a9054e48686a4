"""The packets of an attach, as each kind of network or mirror port would wrap them."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III, ERSPAN_PlatformSpecific
from scapy.contrib.gtp import GTP_U_Header
from scapy.contrib.mpls import MPLS
from scapy.layers.dot11 import Dot11, Dot11QoS
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import GRE
from scapy.layers.ppp import PPPoE
from scapy.layers.vxlan import VXLAN

from epdg_client.recording.capture_file import read_records
from tests.capture.make import ATTACH, THIRD_PARTY, decode, write_pcap

INPUTS = Path(__file__).parent / "inputs"
PACKETS = [record.data[14:] for record in read_records(ATTACH / "capture.pcap")]
MACS = bytes.fromhex("02fefefefe0202fefefefe01")
ADDRESSES = {f"addr{n}": f"02:00:00:00:00:0{n}" for n in (1, 2, 3, 4)}
SNAP = bytes.fromhex("aaaa030000000800")


class Form(NamedTuple):
    encapsulation: tuple[str, ...]
    wrap: Callable[[bytes], object]  # Gives a frame, or a list of them.
    link_type: int = 1


def ether(payload, kind=0x0800):
    return MACS + kind.to_bytes(2) + bytes(payload)


def over_ip(payload, **fields):
    return ether(IP(src="10.9.0.1", dst="10.9.0.2", **fields) / payload)


def over_udp(port, payload):
    return over_ip(UDP(sport=50000, dport=port) / payload)


def gtp(packet):
    return over_udp(2152, GTP_U_Header(gtp_type=255, teid=7) / packet)


def gtp_5g(packet):
    """A PDU session container and a PDCP number, in IPv6."""
    rest = bytes.fromhex("00000085011005c001000100") + packet
    header = b"\x34\xff" + len(rest).to_bytes(2) + bytes(4)
    outer = IPv6(src="2001:db8::1", dst="2001:db8::2") / UDP(sport=2152, dport=2152)
    return ether(outer / (header + rest), 0x86DD)


def gtp_fragments(packet):
    number = PACKETS.index(packet)
    whole = IP(gtp(packet)[14:])
    whole.id = number
    return [ether(part) for part in whole.fragment(128)]


def wlan(body, flags=1, qos=None):
    header = Dot11(type=2, subtype=0 if qos is None else 8, FCfield=flags, **ADDRESSES)
    return bytes(header) + (b"" if qos is None else bytes(Dot11QoS(A_MSDU_Present=qos))) + body


def subframe(packet):
    return MACS + (8 + len(packet)).to_bytes(2) + SNAP + packet


def radiotap(frame, flags=0):
    """As Linux writes it: a second word of presence bits, so the timer needs padding."""
    head = bytes.fromhex("00001c00 230000a0 20080000 00000000 0102030405060708")
    return head + bytes((flags, 0xD0, 0xD0, 0)) + frame


def capwap(payload, flags=0, fragment=bytes(4)):
    """RFC 5415 4.3: two words of header, and the binding of 802.11."""
    return over_udp(5247, (2 << 19 | 1 << 9 | flags).to_bytes(4) + fragment + payload)


def capwap_fragments(packet):
    frame, number = ether(packet), PACKETS.index(packet).to_bytes(2)
    return [
        capwap(frame[:64], 0x80, number + bytes(2)),
        capwap(frame[64:], 0xC0, number + (64).to_bytes(2)),
    ]


def cisco(packet):
    frame = wlan(SNAP + packet)
    return capwap(frame[1::-1] + frame[2:], 0x100)


def erspan(kind, header):
    return lambda p: over_ip(GRE(proto=kind, seqnum_present=1) / (bytes(header) + ether(p)))


def pppoe(packet):
    return ether(b"\0\5\x88\x64" + bytes(PPPoE(sessionid=1) / (b"\0\x21" + packet)), 0x8100)


LABELS = bytes(MPLS(label=100, s=0)) + bytes(MPLS(label=200))
FORMS = {
    "gtp-u": Form(("GTP-U",), gtp),
    "gtp-u-extensions": Form(("GTP-U",), gtp_5g),
    "gtp-u-fragments": Form(("GTP-U",), gtp_fragments),
    "gre": Form(("GRE",), lambda p: over_ip(GRE(proto=0x800, key_present=1, chksum_present=1) / p)),
    "gre-bridge": Form(("GRE",), lambda p: over_ip(GRE(proto=0x6558) / ether(p))),
    "erspan-1": Form(("GRE",), lambda p: over_ip(GRE(proto=0x88BE) / ether(p))),
    "erspan-2": Form(("GRE", "ERSPAN"), erspan(0x88BE, ERSPAN_II())),
    "erspan-3": Form(
        ("GRE", "ERSPAN"), erspan(0x22EB, ERSPAN_III(o=1) / ERSPAN_PlatformSpecific())
    ),
    "vxlan": Form(("VXLAN",), lambda p: over_udp(4789, VXLAN(flags=8, vni=5) / ether(p))),
    "vxlan-gtp-u": Form(("VXLAN", "GTP-U"), lambda p: over_udp(4789, VXLAN(flags=8) / gtp(p))),
    "pppoe": Form(("PPPoE",), pppoe),
    "mpls": Form(("MPLS",), lambda p: ether(LABELS + p, 0x8847)),
    "mpls-pseudowire": Form(("MPLS",), lambda p: ether(LABELS + bytes(4) + ether(p), 0x8847)),
    "ip-in-ip": Form(("IP in IP",), lambda p: over_ip(p, proto=4)),
    "capwap": Form(("CAPWAP",), lambda p: capwap(ether(p))),
    "capwap-fragments": Form(("CAPWAP",), capwap_fragments),
    "capwap-cisco": Form(("CAPWAP", "802.11"), cisco),
    "802.11": Form(("802.11",), lambda p: wlan(SNAP + p, flags=3), 105),
    "radiotap-fcs": Form(("radiotap",), lambda p: radiotap(wlan(SNAP + p + bytes(4)), 0x10), 127),
    "radiotap-padded": Form(
        ("radiotap",), lambda p: radiotap(wlan(bytes(2) + SNAP + p, qos=0), 0x20), 127
    ),
    "radiotap-ht-control": Form(
        ("radiotap",), lambda p: radiotap(wlan(bytes(4) + SNAP + p, 0x81, qos=0)), 127
    ),
    "radiotap-a-msdu": Form(("radiotap",), lambda p: radiotap(wlan(subframe(p), qos=1)), 127),
}


def wrapped(folder, *names):
    """Write the attach once in each form, with its keys beside it."""
    for table in ("esp_sa", "ikev2_decryption_table"):
        shutil.copy(ATTACH / table, folder)
    made = [FORMS[name].wrap(packet) for name in names for packet in PACKETS]
    frames = [frame for each in made for frame in (each if isinstance(each, list) else [each])]
    return write_pcap(folder / "wrapped.pcap", frames, FORMS[names[0]].link_type)


def bare_sip(folder):
    """Write what the tunnels of two calls held, as it is seen behind the ePDG."""
    _, frames = decode(THIRD_PARTY / "rekeys-and-calls/capture.pcap")
    inner = [f.content.message for f in frames if f.content.inner in ("sip", "tcp", "ip")]
    return write_pcap(folder / "sip.pcap", inner)

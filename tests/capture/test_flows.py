"""A packet of a known flow is read without its outer headers, and must read the same."""

import pytest
from scapy.layers.inet import ICMP, IP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt
from scapy.layers.l2 import Dot1Q, Ether

from epdg_client.capture.flows import Flows
from tests.capture.make import EPDG, UE, cbc_row, cbc_sa, decode, tunnelled, write_pcap

LINK = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
V4, V6 = IP(src=UE, dst=EPDG), IPv6(src="2001:db8::1", dst="2001:db8::2")
NAT_T = UDP(sport=40000, dport=4500)
PLAIN = {
    "udp": LINK / V4 / NAT_T,
    "esp": LINK / IP(src=UE, dst=EPDG, proto=50),
    "udp6": LINK / V6 / NAT_T,
    "esp6": LINK / IPv6(src=V6.src, dst=V6.dst, nh=50),
    "vlan": LINK / Dot1Q(vlan=7) / V4 / NAT_T,
}
OTHERS = {
    "options": LINK / IP(src=UE, dst=EPDG, options=[IPOption_NOP()] * 4) / NAT_T,
    "extension": LINK / V6 / IPv6ExtHdrDestOpt() / NAT_T,
}


def pings(folder, outer, count):
    row = cbc_row(0x1001)
    (folder / "esp_sa").write_text(row + row.replace("IPv4", "IPv6"))
    sa, inner = cbc_sa(0x1001), IP(src="10.0.0.1", dst="10.0.0.2")
    return [bytes(outer / tunnelled(inner / ICMP(seq=n), sa)) for n in range(count)]


def read(capture):
    decoder, frames = decode(capture)
    return frames, decoder.skipped.as_dict(), [each.as_dict() for each in decoder.warnings]


@pytest.mark.parametrize("name", PLAIN | OTHERS)
def test_only_plain_headers_make_a_flow(tmp_path, monkeypatch, name):
    found, find = [], Flows.find
    monkeypatch.setattr(Flows, "find", lambda *both: found.append(find(*both)) or found[-1])
    frames, _, _ = read(write_pcap(tmp_path / "c", pings(tmp_path, (PLAIN | OTHERS)[name], 3), 1))
    assert [each.content.carried.detail.sequence for each in frames] == [0, 1, 2]
    assert [bool(each) for each in found] == [False, name in PLAIN, name in PLAIN]


@pytest.mark.parametrize("name", PLAIN)
def test_a_change_of_any_octet_reads_as_without_flows(tmp_path, monkeypatch, name):
    first, second = pings(tmp_path, PLAIN[name], 2)
    packets = [first, second + bytes(4), second + bytes(4), second[:-1], second[:30], b""]
    for at, octet in enumerate(second):
        packets += [second[:at] + bytes([octet ^ bit]) + second[at + 1 :] for bit in (1, 0x20)]
    capture = write_pcap(tmp_path / "c", packets, 1)
    quick = read(capture)
    monkeypatch.setattr(Flows, "learn", lambda *_: None)
    assert quick == read(capture)

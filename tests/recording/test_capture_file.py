"""Every container and link layer gives the frames of the plain capture."""

import gzip
import io
import struct
import tracemalloc
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.dns import DNS, DNSQR, DNSRRNAPTR
from scapy.layers.inet import ICMP, IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import ARP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether, Loopback
from scapy.utils import RawPcapReader, rdpcap, wrpcapng

from epdg_client.base.errors import InputError
from epdg_client.base.net import ESP, Datagram, Endpoint
from epdg_client.capture.decode import Decoder
from epdg_client.recording.capture_file import read_records
from epdg_client.recording.pcapng import PcapngWriter
from tests.capture.make import ATTACH, THIRD_PARTY, codes, decode, summaries, udp, write_pcap

CAPTURE = ATTACH / "capture.pcap"
with RawPcapReader(str(CAPTURE)) as reader:
    PACKETS = [frame[14:] for frame, _ in reader]
EXPECTED = summaries(decode(CAPTURE)[1])
ETHER = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}


@pytest.mark.parametrize(
    ("name", "frames", "protected"),
    [("emergency-attach", 22, 16), ("ike-fragments", 21, 19), ("wrong-key", 22, 16)],
)
def test_third_party_captures_decrypt(name, frames, protected):
    decoder, found = decode(THIRD_PARTY / name / "capture.pcap")
    assert [frame.number for frame in found] == list(range(1, frames + 1))
    assert sum(frame.content.decrypted for frame in found) == protected
    assert [frame.content.problem for frame in found] == [None] * frames
    assert (decoder.error, decoder.warnings) == (None, [])


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, Ether(**ETHER) / Dot1Q(vlan=5, type=0x800)),
        (1, Ether(**ETHER) / Dot1AD() / Dot1Q(type=0x800)),
        (113, CookedLinux(proto=0x800)),
        (276, CookedLinuxV2(proto=0x800)),
        (0, Loopback(type=2)),
        (108, b"\0\0\0\2"),
        (101, b""),
        (228, b""),
    ],
)
def test_link_layers(tmp_path, link_type, header):
    frames = [bytes(header) + packet + b"padding" for packet in PACKETS]
    assert summaries(decode(write_pcap(tmp_path / "c", frames, link_type), ATTACH)[1]) == EXPECTED


@pytest.mark.parametrize("options", [{"gz": True}, {"endianness": ">"}, {"nano": True}])
def test_forms_of_pcap(tmp_path, options):
    frames = decode(write_pcap(tmp_path / "c", PACKETS, **options), ATTACH)[1]
    assert summaries(frames) == EXPECTED
    assert frames[3].time == 3


def pcapng(tmp_path):
    wrpcapng(str(tmp_path / "whole"), rdpcap(str(CAPTURE)))
    return (tmp_path / "whole").read_bytes()


def test_pcapng_sections_have_their_own_interfaces(tmp_path):
    file = io.BytesIO()
    writer = PcapngWriter(file)
    for frame in decode(CAPTURE)[1]:
        assert writer.write(frame.datagram, 1.7e9 + frame.time) == frame.number
    (tmp_path / "c").write_bytes(gzip.compress(pcapng(tmp_path) + file.getvalue()))
    frames = decode(tmp_path / "c", ATTACH)[1]
    assert summaries(frames) == EXPECTED * 2
    assert frames[14].time == pytest.approx(0.42535, abs=1e-5)


def test_scapy_reads_what_the_writer_writes(tmp_path):
    with (tmp_path / "c").open("wb") as file:
        writer = PcapngWriter(file)
        writer.write(Datagram(Endpoint("2001:db8::1", 1), Endpoint("2001:db8::2", 2), b"odd"), 5.25)
        writer.write(Datagram(Endpoint("192.0.2.1", 0), Endpoint("192.0.2.2", 0), bytes(9), ESP), 6)
    first, second = rdpcap(str(tmp_path / "c"))
    assert bytes(first) == bytes(
        IPv6(src="2001:db8::1", dst="2001:db8::2") / UDP(sport=1, dport=2) / b"odd"
    )
    assert bytes(second) == bytes(IP(src="192.0.2.1", dst="192.0.2.2", id=2, proto=50) / bytes(9))
    assert (first.time, second.time) == (5.25, 6)


def cut_gzip(data):
    compressor = zlib.compressobj(wbits=31)
    return compressor.compress(data) + compressor.flush(zlib.Z_SYNC_FLUSH)


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
@pytest.mark.parametrize("pack", [bytes, cut_gzip])
def test_a_cut_capture_gives_all_before_the_cut(tmp_path, form, pack):
    whole = pcapng(tmp_path) if form == "pcapng" else CAPTURE.read_bytes()
    (tmp_path / "c").write_bytes(pack(whole[:-20]))
    decoder, frames = decode(tmp_path / "c", ATTACH)
    assert summaries(frames) == EXPECTED[:21]
    assert [w.message for w in decoder.warnings] == ["The capture is cut short after packet 21."]


def test_an_impossible_length_is_not_read(tmp_path):
    (tmp_path / "c").write_bytes(CAPTURE.read_bytes() + struct.pack("<4I", 0, 0, 2**32 - 1, 0))
    decoder, frames = decode(tmp_path / "c", ATTACH)
    assert len(frames) == 22
    assert "damaged" in decoder.warnings[0].message


def test_snapped_packets_are_not_blamed_on_the_key(tmp_path):
    data = CAPTURE.read_bytes()[:24]
    for record in read_records(CAPTURE):
        data += struct.pack("<4I", 0, 0, len(record.data[:96]), record.wire_size) + record.data[:96]
    (tmp_path / "c").write_bytes(data)
    decoder, frames = decode(tmp_path / "c", ATTACH)
    assert (codes(decoder), decoder.error) == (["packets-snapped"], None)
    assert frames[-1].content.summary == "INFORMATIONAL"


@pytest.mark.parametrize(
    ("content", "code"),
    [(None, "capture-unreadable"), (b"", "not-a-capture"), (b"hello there", "not-a-capture")],
)
def test_what_is_no_capture(tmp_path, content, code):
    if content is not None:
        (tmp_path / "c").write_bytes(content)
    with pytest.raises(InputError) as caught:
        decode(tmp_path / "c")
    assert caught.value.code == code


def test_an_unknown_link_type_is_named(tmp_path):
    decoder, _ = decode(write_pcap(tmp_path / "c", PACKETS, 147))
    assert codes(decoder) == ["link-type-unknown", "nothing-to-decode"]


@pytest.mark.parametrize("version", [4, 6])
def test_ip_fragments_in_any_order(tmp_path, version):
    whole = IP(PACKETS[7])
    if version == 4:
        parts = fragment(whole, 512)
    else:
        head = IPv6(src="2001:db8::1", dst="2001:db8::2") / IPv6ExtHdrFragment(nh=17)
        parts = fragment6(head / bytes(whole.payload), 560)
    frames = decode(write_pcap(tmp_path / "c", parts[::-1]), ATTACH)[1]
    assert [(f.number, f.content.summary) for f in frames] == [(len(parts), EXPECTED[7])]
    assert "fragments-missing" in codes(decode(write_pcap(tmp_path / "c", parts[:1]), ATTACH)[0])


def test_unrelated_traffic_is_skipped(tmp_path):
    ether = Ether(**ETHER)
    ip = ether / IP(src="192.0.2.10", dst="192.0.2.1")
    noise = [
        ether / ARP(hwsrc=ETHER["src"], psrc="192.0.2.10"),
        ip / TCP(dport=443) / b"text",
        ip / ICMP(),
        ip / UDP(dport=53) / DNS(qd=DNSQR(qname="example.org")),
        ether / udp(bytes(range(100)), ports=(443, 50000)),
        b"\1",
    ]
    capture = write_pcap(tmp_path / "c", [*noise, *(r.data for r in read_records(CAPTURE))], 1)
    frames = decode(capture, ATTACH)[1]
    assert summaries(frames) == EXPECTED
    assert frames[0].number == 7


def test_other_ports_need_no_keys_to_be_recognised(tmp_path):
    def moved(packet):
        ports = [port + 20000 for port in struct.unpack("!HH", packet[20:24])]
        return packet[:20] + struct.pack("!HH", *ports) + packet[24:]

    frames = decode(write_pcap(tmp_path / "c", [moved(p) for p in PACKETS]))[1]
    protocols = [frame.content.protocol for frame in frames]
    assert protocols == ["dns"] * 2 + ["ike"] * 12 + ["esp"] * 6 + ["ike"] * 2
    assert [frame.from_ue for frame in frames] == [True, False] * 11


def test_memory_is_flat(tmp_path):
    def peak(times):
        decoder = Decoder(write_pcap(tmp_path / "c", PACKETS[2:] * times), ATTACH)
        tracemalloc.start()
        assert sum(1 for _ in decoder.frames()) == 20 * times
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(50) < peak(5) + 50_000


@given(st.lists(st.tuples(st.integers(4, 5000), st.integers(0, 255)), min_size=1, max_size=30))
def test_any_damage_gives_printable_frames(tmp_path, changes):
    data = bytearray(CAPTURE.read_bytes())
    for position, value in changes:
        data[position] = value
    (tmp_path / "c").write_bytes(data)
    decoder, frames = decode(tmp_path / "c", ATTACH)
    assert frames or decoder.warnings
    assert all(summary.isprintable() for summary in summaries(frames))


@pytest.mark.parametrize(("rclass", "text"), [("IN", "epdg.example.org"), (77, "a NAPTR record")])
@pytest.mark.parametrize("over_tcp", [False, True])
def test_visited_country_answers(tmp_path, rclass, text, over_tcp):
    name = "sos.epdg.epc.mcc002.visited-country.pub.3gppnetwork.org"
    record = DNSRRNAPTR(rrname=name, rclass=rclass, replacement="epdg.example.org")
    answer = DNS(qr=1, qd=DNSQR(qname=name, qtype="NAPTR"), an=record)
    packet = IP(src="192.0.2.1", dst="192.0.2.10") / (TCP if over_tcp else UDP)(sport=53) / answer
    frames = decode(write_pcap(tmp_path / "c", [packet]))[1]
    assert summaries(frames) == [f"DNS answer NAPTR {name}: {text}"]

"""Tunnels, mirror ports and 802.11 around the packets, and SIP with none."""

import random
import subprocess
import sys

import pytest
from scapy.layers.inet import IP

from tests.capture import wrapped as w
from tests.capture.make import ATTACH, cbc_sa, codes, decode, summaries, udp, write_pcap
from tests.capture.test_tunnel import INVITE

EXPECTED = summaries(decode(ATTACH / "capture.pcap")[1])


@pytest.mark.parametrize("name", w.FORMS)
def test_each_form_reads_as_the_bare_attach(tmp_path, name):
    decoder, frames = decode(w.wrapped(tmp_path, name))
    assert summaries(frames) == EXPECTED
    assert {frame.encapsulation for frame in frames} == {w.FORMS[name].encapsulation}
    assert ([each.outcome for each in decoder.sessions], decoder.warnings) == (["connected"], [])


def test_the_sample_files():
    assert summaries(decode(w.INPUTS / "erspan.pcap", ATTACH)[1]) == EXPECTED
    _, frames = decode(w.INPUTS / "gtp-u/capture.pcap")
    assert [(f.encapsulation, f.content.inner) for f in frames] == [
        ((), "icmp"),
        (("GTP-U",), "icmp"),
    ]


def test_each_packet_of_an_aggregate_is_a_frame(tmp_path):
    first, second = map(w.subframe, w.PACKETS[:2])
    frame = w.wlan(first + bytes(-len(first) % 4) + second, qos=1)
    _, frames = decode(write_pcap(tmp_path / "c", [frame], 105))
    assert (summaries(frames), [each.number for each in frames]) == (EXPECTED[:2], [1, 1])


def test_frames_from_the_air_that_cannot_be_read(tmp_path):
    frames = [
        w.radiotap(w.wlan(bytes(60), flags=0x41)),
        w.radiotap(w.wlan(w.SNAP + w.PACKETS[0]), 0x40),
        w.radiotap(w.wlan(w.SNAP + w.PACKETS[0], flags=5)),
        w.radiotap(b"\x80" + bytes(40)),
    ]
    decoder, _ = decode(write_pcap(tmp_path / "c", frames, 127))
    kinds = "encrypted 802.11", "damaged 802.11", "802.11 fragment", "802.11 without data"
    assert decoder.skipped.as_dict() == dict.fromkeys(kinds, 1)
    assert codes(decoder) == ["wlan-encrypted", "nothing-to-decode"]


@pytest.mark.parametrize("name", w.FORMS)
def test_damaged_headers_are_counted(tmp_path, name):
    form, rng = w.FORMS[name], random.Random(name)
    made = form.wrap(w.PACKETS[-1])
    whole = made[0] if isinstance(made, list) else made
    frames = [whole[:size] for size in range(0, 90, 3)]
    for at in rng.choices(range(70), k=30):
        frames.append(whole[:at] + rng.randbytes(1) + whole[at + 1 :])
    decoder, found = decode(write_pcap(tmp_path / "c", frames, form.link_type))
    assert len(found) + sum(decoder.skipped.as_dict().values()) >= len(frames)


def test_nesting_is_bounded(tmp_path):
    packet = w.PACKETS[0]
    for _ in range(20):
        packet = w.over_ip(packet, proto=4)[14:]
    assert decode(write_pcap(tmp_path / "c", [packet]))[0].skipped.as_dict() == {
        "too many tunnels": 1
    }


def test_scapy_waits_for_a_wrapper():
    script = (
        "import sys; from pathlib import Path; from epdg_client.capture.decode import Decoder\n"
        "for one in sys.argv[1:]: list(Decoder(Path(one)).frames()); print('scapy' in sys.modules)"
    )
    command = [sys.executable, "-c", script, ATTACH / "capture.pcap", w.INPUTS / "erspan.pcap"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["False", "True"], "")


def test_sip_outside_a_tunnel_makes_sessions(tmp_path):
    decoder, frames = decode(w.bare_sip(tmp_path))
    assert {frame.content.protocol for frame in frames} == {"sip"}
    for frame in frames:
        assert frame.from_ue == (not frame.datagram.source.ip.endswith("20"))
    calls = [(s.epdg, s.registration, s.call.status, s.call.ended_by) for s in decoder.sessions]
    assert calls == [(None, 401, 200, "phone")] * 2


def test_sip_with_integrity_alone_needs_no_key(tmp_path):
    sa = cbc_sa(7, crypt_algo="NULL", crypt_key=None)
    packet = sa.encrypt(IP(bytes(udp(INVITE, ports=(5100, 5102)))))
    (frame,) = decode(write_pcap(tmp_path / "c", [packet]))[1]
    assert (frame.content.inner, frame.from_ue) == ("sip", True)


def test_malformed_sip_shows_its_start_and_its_fault(tmp_path):
    packet = udp(INVITE.replace(b"Call-ID", b"X"), ports=(5060, 5060))
    (frame,) = decode(write_pcap(tmp_path / "c", [packet]))[1]
    assert frame.content.summary.startswith("SIP INVITE urn:service:sos")
    assert frame.content.problem == "malformed: a SIP message has no Call-ID"

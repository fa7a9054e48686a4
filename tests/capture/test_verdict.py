"""Having understood, decrypted or seen nothing is not success."""

import pytest
from scapy.layers.inet import ICMP, IP, TCP
from scapy.layers.l2 import ARP, GRE, Ether

from epdg_client.capture.skipped import MAX_KINDS
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.payloads import IdI, Notify
from tests.capture.make import ATTACH, EPDG, THIRD_PARTY, UE, Scene, decode, udp, write_pcap
from tests.cli.run import run, run_json

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
HOST = IP(src=UE, dst=EPDG)
NOISE = [
    ETHER / ARP(hwsrc=ETHER.src, psrc=UE),
    *[ETHER / udp(bytes(48), ports=(50000, 123))] * 2,
    ETHER / HOST / TCP(sport=443, dport=50000),
    ETHER / HOST / ICMP(),
    ETHER / HOST / GRE(proto=0x88B5) / bytes(40),  # An EtherType for experiments.
    ETHER / IP(src=UE, dst=EPDG, proto=253),
    bytes(12) + b"\x88\xb5",
    bytes(12) + b"\x08\x00\x45",
]


def test_what_is_skipped_is_counted_and_is_no_success(tmp_path):
    capture = write_pcap(tmp_path / "c", NOISE, 1)
    status, result = run_json("decode", capture)
    assert (status, result["ok"], result["error"]["code"]) == (1, False, "nothing-to-decode")
    once = "ARP", "TCP port 443", "ICMP", "IP protocol 253", "malformed"
    assert result["skipped"] == {"UDP port 123": 2, "EtherType 0x88b5": 2} | dict.fromkeys(once, 1)
    status, out, _ = run("decode", capture)
    assert status == 1
    assert "Skipped: UDP port 123 (2), EtherType 0x88b5 (2), ARP (1)," in out


@pytest.mark.parametrize(
    ("packets", "words"),
    [
        ([], "holds no packet"),
        ([udp(b"\xff")], "None of the 1 packets is"),
        ([udp(bytes(range(1, 60)))], "Frame 1: no key for ESP"),
    ],
)
def test_other_captures_that_tell_nothing(tmp_path, packets, words):
    decoder, _ = decode(write_pcap(tmp_path / "c", packets))
    assert decoder.error.code == "nothing-to-decode"
    assert words in decoder.error.message


def test_the_kinds_are_bounded(tmp_path):
    one = bytes(udp(b"x", ports=(60000, 0)))
    packets = [one[:22] + (1000 + n).to_bytes(2) + one[24:] for n in range(MAX_KINDS + 5)]
    skipped = decode(write_pcap(tmp_path / "c", packets))[0].skipped.as_dict()
    assert (len(skipped), skipped["other"]) == (MAX_KINDS + 1, 5)


def test_keys_that_fit_nothing(tmp_path):
    (tmp_path / "esp_sa").write_text("# empty\n")
    for keys in THIRD_PARTY / "ike-fragments", tmp_path:
        decoder, _ = decode(ATTACH / "capture.pcap", keys)
        assert decoder.error.code == "no-key-fits"
        assert "IKE SA 0eb812331b38942d" in decoder.error.message


@pytest.mark.parametrize("flaw", [None, "cut", "snapped", "ip-fragment"])
def test_a_retry_that_cannot_be_read_is_no_pass(tmp_path, flaw):
    scene, identity = Scene(tmp_path), IdI.of(3, b"0001@nai")
    scene.auth(1, [identity])
    scene.auth(1, [Notify(NotifyType.IMEI_NOT_ACCEPTED)], response=True)
    if flaw:
        scene.auth(2, [identity])
    if flaw == "snapped":
        scene.packets[-1] = bytes(scene.packets[-1])[:70]
    if flaw == "ip-fragment":
        scene.packets[-1] = scene.packets[-1].fragment(48)[0]
    capture = scene.write()
    if flaw == "cut":
        capture.write_bytes(capture.read_bytes()[:-9])
    (retry,) = [each for each in decode(capture)[0].findings if each.frame]
    assert (retry.frame, retry.verdict) == (2, "skip" if flaw else "pass")

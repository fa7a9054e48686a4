"""Recordings against other people's software: strongSwan as the peer, and Wireshark's tools."""

import shutil
import subprocess

import pytest

from epdg_client import replay
from tests.interop.peerlab.system import wait_for
from tests.replaying.shown import PCAPS


def test_a_run_that_is_killed_replays(peerlab, tmp_path):
    lab, journal = peerlab(), tmp_path / "journal.jsonl"
    pings = ["--ping", "203.0.113.10", "--count", 10000, "--interval", 0.002]
    client = lab.popen(lab.client_argv("attach", *pings, "--record", tmp_path))
    assert wait_for(lambda: journal.exists() and journal.read_text().count('"received"') > 50, 20)
    client.kill()
    client.wait()
    with pytest.warns(UserWarning, match="no end"):
        assert replay(tmp_path)["received"] >= 50


def test_tshark_reads_a_recording_and_editcap_may_rewrite_it(tshark, tmp_path):
    original = PCAPS / "strongswan/call"
    capture = original / "capture.pcapng"
    assert not tshark(capture, original, "-Y", "_ws.malformed or esp.icv_bad == 1")
    assert "urn:service:sos" in tshark(capture, original, "-Y", "sip.Method == INVITE")
    shutil.copy(original / "journal.jsonl", tmp_path)
    subprocess.run(["editcap", "-F", "pcap", capture, tmp_path / "capture.pcapng"], check=True)
    assert replay(tmp_path)["frames"] == len(tshark(capture, original).splitlines())


def _play(lab, name, *arguments):
    path = PCAPS / "third-party" / name / "capture.pcap"
    status, result, _ = lab.client("replay", path, "--epdg", "198.51.100.10", *arguments)
    return status, result


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("emergency-attach", []),
        ("wrong-key", ["--k", "00" * 16]),  # Our card refuses the network.
        ("wrong-key", ["--session", 2, "--res-length", 4]),  # The network refuses our card.
        ("ike-fragments", ["--ignore", "eap"]),
    ],
)
def test_a_third_party_capture_plays_at_strongswan(shared_lab, name, arguments):
    status, result = _play(shared_lab, name, *arguments)
    assert (status, result["differences"]) == (0, [])
    assert result["played"]["outcome"] == result["session"]["outcome"]


def test_rekeys_and_calls_play_at_strongswan_and_kamailio(peerlab):
    ike = "aes128ccm12-prfsha256-ecp256,3des-sha1-modp2048"
    lab = peerlab("--ike", ike, "--esp", "aes128gcm16,aes128ctr-sha256")
    for session in (1, 2):
        status, result = _play(lab, "rekeys-and-calls", "--ignore", "eap", "--session", session)
        assert (status, result["differences"]) == (0, [])
        assert (result["played"]["child_rekeys"], result["played"]["call"]["status"]) == (1, 200)


def test_a_card_that_strongswan_admits_differs_from_the_wrong_key(shared_lab):
    status, result = _play(shared_lab, "wrong-key")
    assert status == 1
    assert [(each["frame"], each["field"]) for each in result["differences"]] == [
        (10, "eap"),
        (12, "outcome"),
    ]


@pytest.mark.parametrize(("name", "last"), [("emergency-attach", 22), ("wrong-key", 12)])
def test_tshark_finds_the_captured_answers_in_those_of_the_lab(tshark, tmp_path, name, last):
    folder = PCAPS / "third-party" / name
    replay(folder / "capture.pcap", record=tmp_path)
    names = "isakmp.typepayload isakmp.notify.msgtype isakmp.cfg.attr.type isakmp.tf.id.encr"
    names += " isakmp.tf.id.integ isakmp.tf.id.dh eap.code eap.aka.subtype"
    fields = ["-T", "fields", *(f"-e{each}" for each in names.split())]
    responses = "isakmp.flag_r == 1"
    ours = tshark(tmp_path / "capture.pcapng", tmp_path, "-Y", responses, *fields)
    only_first = f"{responses} and frame.number <= {last}"
    assert ours == tshark(folder / "capture.pcap", folder, "-Y", only_first, *fields)
    assert len(ours.splitlines()) >= 6

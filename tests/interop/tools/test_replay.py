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

"""What testers get wrong with a capture. None of it may look like a full success."""

import re
import shutil
import warnings

import pytest

from epdg_client import decode, replay
from tests.capture.make import THIRD_PARTY
from tests.cli.run import run, run_json
from tests.replaying.captures import capture, epdg, play_at

ATTACH = THIRD_PARTY / "emergency-attach"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(ATTACH, tmp_path / "field")


def cut(folder, frames, more=0):
    """Keep so many frames, and `more` octets of the next."""
    data, end = (folder / "capture.pcap").read_bytes(), 24
    for _ in range(frames):
        end += 16 + int.from_bytes(data[end + 8 : end + 12], "little")
    (folder / "capture.pcap").write_bytes(data[: end + more])


def test_a_whole_capture_is_complete_and_quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert replay(ATTACH)["complete"] is True


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda folder: cut(folder, 15, 30), "cut short after packet 15"),
        (lambda folder: (folder / "esp_sa").unlink(), "Frame 15 cannot be read"),
    ],
)
def test_a_gap_after_the_attach_is_said_by_each_tool(folder, spoil, words):
    spoil(folder)
    with pytest.warns(UserWarning) as issued:
        assert replay(folder)["complete"] is False
    assert words in str(issued[0].message)
    assert words in run("profile", folder)[2]


@pytest.mark.parametrize("key", ["11" * 16, "11" * 5])
def test_a_wrong_esp_key_is_not_played_around(folder, key):
    table = folder / "esp_sa"
    table.write_text(re.sub('"0x[0-9a-f]{32}"', f'"0x{key}"', table.read_text()))
    status, result = run_json("replay", folder)
    assert (status, result["error"]["code"]) == (2, "cannot-play")
    assert "frame 15" in result["error"]["message"]


@pytest.mark.parametrize(("frames", "more"), [(4, 30), (9, 30), (10, 30), (13, 0)])
def test_neither_side_is_blamed_where_the_capture_stops(folder, frames, more):
    cut(folder, frames, more)
    assert decode(folder)["sessions"][0]["outcome"] is None


def test_the_hint_ignores_all_that_differs_and_no_more():
    error, _ = play_at(ATTACH / "capture.pcap")
    words = re.search(r"--ignore (\S+)\.", error.hint)[1]
    assert words == "CHILDLESS_IKEV2_SUPPORTED,MULTIPLE_AUTH_SUPPORTED,EMERGENCY_SUPPORT"
    assert play_at(ATTACH / "capture.pcap", ignore=[words])[0] is None


def test_no_hint_says_to_ignore_a_refusal():
    error, _ = play_at(ATTACH / "capture.pcap", epdg(refuse="NETWORK_FAILURE"))
    assert "network-failure" in error.hint and "--ignore" not in error.hint


@pytest.mark.parametrize("variable", ["EPDG_CONFIG", "EPDG_EPDG", "EPDG_DNS"])
def test_a_recording_says_that_it_asked_no_epdg(tmp_path, monkeypatch, variable):
    capture(tmp_path)
    assert run("replay", tmp_path)[2] == ""
    monkeypatch.setenv(variable, "127.0.0.1")
    status, out, err = run("replay", tmp_path)
    assert status == 0 and "offline" in out and f"{variable} has no effect" in err


def test_a_folder_stands_for_its_only_capture(folder):
    (folder / "capture.pcap").rename(folder / "phone.pcap")
    assert decode(folder)["sessions"][0]["outcome"] == "connected"
    status, result = run_json("replay", folder, "--record", folder)
    assert status == 2 and (folder / "esp_sa").read_text() == (ATTACH / "esp_sa").read_text()
    shutil.copy(folder / "phone.pcap", folder / "other.pcap")
    status, result = run_json("decode", folder)
    assert (status, result["error"]["code"]) == (2, "capture-unreadable")


def test_keys_may_name_a_table_which_is_then_not_recorded_over(folder):
    table = folder / "ikev2_decryption_table"
    assert replay(ATTACH, keys=table)["complete"]
    status, result = run_json("replay", ATTACH, "--keys", table, "--record", folder)
    assert (status, result["error"]["code"]) == (2, "option-conflict")


def test_a_refusal_by_eap_is_named():
    assert "rejected with EAP-Failure after" in run("decode", THIRD_PARTY / "wrong-key")[1]

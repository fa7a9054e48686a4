"""`replay CAPTURE` and `lab --replay` as users run them."""

import asyncio
import json
import shutil
import subprocess
import sys

import pytest

from epdg_client import EpdgError, replay
from epdg_client.capture.decode import read_sessions
from epdg_client.capture.fields import payload_name
from epdg_client.ike.wire.payloads import Config, Notify
from epdg_client.lab.spec import LabSpec
from epdg_client.replaying.captured import rounds
from epdg_client.replaying.meaning import FIELDS
from epdg_client.replaying.network import lab_like
from tests.capture.make import THIRD_PARTY
from tests.cli.run import flags, loopback_lab, run, run_json
from tests.interop.peerlab.system import wait_for
from tests.replaying.captures import capture, play_at

ATTACH = THIRD_PARTY / "emergency-attach/capture.pcap"
WRONG_KEY = THIRD_PARTY / "wrong-key/capture.pcap"


def test_an_offline_run_is_recorded_and_that_replays_both_ways(tmp_path):
    status, out, err = run("replay", WRONG_KEY, "--keys", WRONG_KEY.parent, "--record", tmp_path)
    assert status == 0 and "played offline: rejected" in out and "holds 2 attaches" in err
    assert replay(tmp_path)["sent"] == 6
    assert replay(tmp_path, session=1)["played"]["outcome"] == "rejected"
    status, result = run_json("replay", tmp_path / "capture.pcapng", "--record", tmp_path)
    assert (status, result["error"]["code"]) == (2, "option-conflict")


def test_at_an_epdg_the_first_difference_has_its_frame(tmp_path):
    with loopback_lab() as lab:
        options = lab.phone_options() | {"epdg": lab.epdgs["epdg1"].address}
        status, result = run_json("replay", WRONG_KEY, *flags(options, tmp_path))
        with pytest.raises(EpdgError, match=r"Frame 10 .* was rejected, and is now connected"):
            replay(WRONG_KEY, ignore="notifies", **options)
    assert (status, result["error"]["code"], result["offline"]) == (1, "replay-differs", False)
    assert result["difference"] == {
        "source": "network",
        "frame": 4,
        "step": "IKE_SA_INIT",
        "field": "notifies",
        "recorded": "CHILDLESS_IKEV2_SUPPORTED, MULTIPLE_AUTH_SUPPORTED",
        "found": "nothing",
    }


@pytest.mark.parametrize(
    ("arguments", "status", "code", "words"),
    [
        ([THIRD_PARTY / "ike-fragments"], 2, "cannot-play", "EAP-MSCHAPv2"),
        ([ATTACH, "--keys", WRONG_KEY.parent], 2, "cannot-play", "frame 7 cannot be read"),
        ([ATTACH, "--session", 2], 2, "no-session", "number 2"),
        ([ATTACH, "--session", 0], 2, "bad-value", "--session"),
        ([ATTACH, "--ignore", "notifys"], 2, "bad-value", "notifys"),
        ([ATTACH, "--ignore", ",".join(FIELDS)], 1, "nothing-compared", "no answer"),
        ([ATTACH, "--insecure"], 2, "option-conflict", "offline"),
        ([ATTACH, "--epdg", "127.0.0.1"], 2, "no-identity", "USIM"),
        ([ATTACH, "--idr", "other"], 1, "replay-differs", "NO_APN_SUBSCRIPTION"),
    ],
)
def test_what_cannot_be_played_is_said(arguments, status, code, words):
    found, result = run_json("replay", *arguments)
    assert (found, result["error"]["code"]) == (status, code)
    assert words in result["error"]["message"]


def test_a_capture_with_no_keys_does_not_pass(tmp_path):
    status, result = run_json("replay", shutil.copy(ATTACH, tmp_path))
    assert (status, result["error"]["code"]) == (2, "cannot-play")


@pytest.mark.parametrize(("frames", "passes"), [(3, False), (5, True), (10, True), (21, True)])
def test_a_capture_that_stops_early_is_compared_as_far_as_it_goes(tmp_path, frames, passes):
    data, end = ATTACH.read_bytes(), 24
    for _ in range(frames):
        end += 16 + int.from_bytes(data[end + 8 : end + 12], "little")
    (tmp_path / "cut.pcap").write_bytes(data[:end])
    status, result = run_json("replay", tmp_path / "cut.pcap", "--keys", ATTACH.parent)
    assert (status == 0, result["compared"] > 0) == (passes, passes)
    assert any("stops at frame" in each for each in result["warnings"]) == (frames < 14)


def test_the_library_plays_inside_a_running_loop():
    async def play():
        return replay(WRONG_KEY)

    assert asyncio.run(play())["ok"]


def _answers(path):
    def name(each):
        if isinstance(each, Config):
            return [kind for kind, _ in each.attributes]
        return each.type if isinstance(each, Notify) else payload_name(each)

    exchanges = rounds(read_sessions(path, None)[0])
    layouts = [(each.stage, list(map(name, each.answer.payloads))) for each in exchanges]
    return layouts, [each.end.time - each.request.time for each in exchanges]


def test_the_lab_gives_the_captured_order_and_delays(tmp_path):
    spec = lab_like(read_sessions(ATTACH, None)[0], LabSpec())
    assert play_at(ATTACH, spec, record=tmp_path)[0] is None
    (layouts, delays), (found, found_delays) = map(_answers, (ATTACH, tmp_path / "capture.pcapng"))
    assert found == layouts
    assert found_delays[1:] == pytest.approx(delays[1:], abs=1e-5)


def test_a_slow_epdg_stays_slow_however_often_it_is_asked(tmp_path):
    slow = capture(tmp_path / "slow", {"network": {"delay": 0.6}})
    assert replay(slow)["played"]["timings_ms"]["attach"] == pytest.approx(4800, abs=1)


def test_the_lab_command_answers_another_client_as_the_capture_did(tmp_path):
    argv = [sys.executable, "-m", "epdg_client", "lab", "--replay", ATTACH, "--write", tmp_path]
    with subprocess.Popen(argv, stdout=subprocess.DEVNULL) as lab:
        try:
            assert wait_for((tmp_path / "lab.json").exists, 30)
            status, result = run_json("attach", "--config", tmp_path / "phone.toml")
        finally:
            lab.terminate()
    tunnel = result["tunnel"]
    assert (status, tunnel["ike"]) == (0, "aes128-sha1-prfsha1-modp2048"), json.dumps(result)
    assert (tunnel["esp"], tunnel["pcscf"]) == ("aes128-sha256", ["203.0.113.20", "2001:db8:3::20"])
    assert run("lab", "--keys", tmp_path)[0] == 2

"""`lab -- COMMAND`."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.run import run

SAMPLE = Path(__file__).with_name("lab-v1.toml")
LAB = [sys.executable, "-m", "epdg_client", "lab"]


def test_the_command_reaches_the_lab_and_has_the_output_to_itself():
    environment = {"PATH": "/nowhere", "EPDG_EPDG": "127.0.0.99"}
    argv = [*LAB, "--verbose", "--", "epdg-client", "attach", "--json"]
    done = subprocess.run(argv, env=environment, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["tunnel"]["trust"] == "certificate"
    assert "EPDG_EPDG is not passed" in done.stderr and "IKE_SA_INIT" in done.stderr


@pytest.mark.parametrize(("script", "status"), [("true", 0), ("exit 7", 7), ("kill -9 $$", 137)])
def test_the_status_is_the_commands(script, status):
    assert run("lab", "--", "sh", "-c", script) == (status, "", "")


def test_the_keys_stay_only_with_write(tmp_path):
    script = f'test -s "$EPDG_CONFIG" && printf %s "$EPDG_CONFIG" > {tmp_path}/where'
    for options, kept in ([], False), (["--write", tmp_path / "lab"], True):
        assert run("lab", *options, "--", "sh", "-c", script)[0] == 0
        assert Path((tmp_path / "where").read_text()).exists() == kept


def test_the_labs_own_result_can_be_had_and_judged(capfd):
    status, out, _ = run("lab", "--json", "--", "sh", "-c", "echo noise; exit 3")
    result = json.loads(out)
    assert (status, result["error"]["code"], result["command_status"]) == (1, "command-failed", 3)
    assert capfd.readouterr() == ("", "noise\n")
    assert run("lab", "--expect", "epdgs.0.attaches=0", "--", "true")[0] == 0
    assert run("lab", "--expect", "epdgs.0.attaches=1", "--", "true")[0] == 1


def test_sigterm_goes_to_the_command_and_ctrl_c_is_left_to_it():
    script = "trap 'exit 5' TERM; echo ready; while :; do sleep 0.02; done"
    with subprocess.Popen([*LAB, "--", "sh", "-c", script], stdout=subprocess.PIPE) as lab:
        assert lab.stdout.readline() == b"ready\n"
        lab.send_signal(signal.SIGINT)
        lab.send_signal(signal.SIGTERM)
        assert lab.wait(30) == 5


def test_a_lab_file_may_still_follow_the_dashes():
    status, out, _ = run("lab", "--json", "--duration", "0", "--", SAMPLE)
    assert (status, len(json.loads(out)["epdgs"])) == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["--"], "bad-usage"),
        (["epdg-client", "attach"], "bad-usage"),
        (["--", "no such program"], "file-not-found"),
        (["--", __file__], "file-unreadable"),
        (["--duration", "1", "--", "true"], "option-conflict"),
    ],
)
def test_a_command_that_cannot_run_is_bad_input(arguments, code):
    status, _, err = run("lab", *arguments)
    assert status == 2 and f"({code})" in err

"""The commands as functions."""

import asyncio
import json
import os
import signal
from functools import partial
from pathlib import Path

import pytest

from epdg_client import InputError, Lab, check, decode, load, replay, run
from epdg_client.library import results
from epdg_client.scenario.experiment import Experiment
from tests.cli.run import flags, run_json
from tests.library.shapes import assert_fits

PCAPS = Path(__file__).parents[2] / "pcaps"
MEASURED = ("duration_ms", "ladder", "evidence")


@pytest.fixture
def lab():
    with Lab() as started:
        yield started


def capture_in(name):
    return next((PCAPS / name).glob("capture.pcap*"))


def test_decode_gives_what_the_command_prints(tmp_path):
    (tmp_path / "moved").write_bytes((capture := capture_in("strongswan/call")).read_bytes())
    result = decode(tmp_path / "moved", keys=capture.parent, junit=tmp_path / "junit.xml")
    assert result == run_json("decode", capture)[1]
    assert result["sessions"][0]["call"]["answered"]
    assert "<testcase" in (tmp_path / "junit.xml").read_text()
    assert_fits(result, results.DecodeResult)
    assert "use `keys`" in str(decode(tmp_path / "moved")["warnings"])


def test_run_gives_what_the_command_prints(tmp_path):
    result = run("wlan-to-wlan", repeat=1, seed=4, csv=tmp_path / "runs.csv")
    assert result == run_json("run", "wlan-to-wlan", "--repeat", "1", "--seed", "4")[1]
    assert (result["ok"], result["seed"]) == (True, 4)
    assert (tmp_path / "runs.csv").read_text().startswith("variant,run")
    assert_fits(result, results.RunResult)


def test_check_gives_what_the_command_prints(lab, tmp_path):
    result = check(only=["ipv4"], junit=tmp_path / "junit.xml", **lab.options)
    assert_fits(result, results.CheckResult)
    printed = run_json("check", "--only", "ipv4", *flags(lab.options, tmp_path))[1]
    for each in result, printed:
        each["checks"][0] |= dict.fromkeys(MEASURED)
    assert (result, result["passed"]) == (printed, 1)
    assert "ipv4" in (tmp_path / "junit.xml").read_text()


def test_load_gives_the_fields_that_the_command_prints(lab, tmp_path, caplog):
    options = lab.options | {"epdg": lab.result()["epdgs"][0]["addresses"][0]}
    result = load(attaches=3, workers=1, call=0.05, codec="pcmu", duration=9, **options)
    assert "`duration` has no effect here. `call` sets" in caplog.text
    assert (result["ok"], result["attached"], result["calls"]["answered"]) == (True, 3, 3)
    assert lab.result()["epdgs"][0]["attaches"] == 3
    assert json.loads(json.dumps(result)) == result
    assert_fits(result, results.LoadResult)
    printed = run_json("load", "--attaches=1", *flags(options, tmp_path))[1]
    assert list(printed) == list(result)


def test_replay_gives_what_the_command_prints():
    for path in PCAPS / "lab/imei-only", capture_in("strongswan/attach"):
        assert_fits(result := replay(path), results.ReplayResult)
        assert list(result) == list(run_json("replay", path)[1])


def test_a_failure_is_returned_and_names_keywords():
    with Lab(epdg=[{"refuse": "NETWORK_FAILURE"}]) as lab:
        checked = check(only="ipv4", **lab.options)
        loaded = load(attaches=1, **lab.options | {"epdg": "127.0.0.10", "k": "00" * 16})
    assert (checked["ok"], checked["passed"], loaded["ok"]) == (False, 0, False)
    assert_fits(loaded, results.LoadResult)
    assert " --" not in str([checked["error"], loaded["error"], loaded["failures"]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: check(), "Give `imsi`, `k` and `opc`; or `sim`; or `imei`"),
        (lambda: check(timout=3), "nearest known key is 'timeout'"),
        (lambda: check(imei="490154203237518", only=["ipv5"]), "of `only` is not valid"),
        (lambda: load(imei="490154203237518", epdg="127.0.0.10"), "Give `attaches`"),
        (lambda: run("wlan-to-wlan", repeat=0), "of `repeat` is not valid"),
        (lambda: run("wlan-to-wlan", repaet=1), "nearest known key is 'repeat'"),
        (lambda: run("wlan-to-wlan", csv=3), "of `csv` is not valid"),
        (lambda: run("wlan-to-wlan", save_audio="a.wav"), "`save_audio` has no effect"),
        (lambda: run("nothing"), "See `epdg-client run --list`"),
        (lambda: run(None), "`scenario` is not valid"),
        (lambda: decode(PCAPS / "none.pcap"), "none.pcap"),
        (lambda: replay(PCAPS / "lab/imei-only", insecure=True), "name that with `epdg`"),
    ],
)
def test_bad_input_is_raised(call, words):
    with pytest.raises(InputError) as raised:
        call()
    assert words in str(raised.value)
    assert "--help" not in str(raised.value)


def test_they_work_inside_a_running_loop(lab):
    async def main():
        return (
            run("wlan-to-wlan", repeat=1, workers=1),
            check(only="ipv4", **lab.options),
            load(attaches=1, epdg="127.0.0.10", **lab.options),
        )

    assert [each["ok"] for each in asyncio.run(main())] == [True] * 3


def test_ctrl_c_reaches_the_caller(monkeypatch):
    def perform(*arguments, perform=Experiment.perform):
        os.kill(os.getpid(), signal.SIGINT)
        perform(*arguments)

    monkeypatch.setattr(Experiment, "perform", perform)
    with pytest.raises(KeyboardInterrupt):
        run("wlan-to-wlan", workers=1)


@pytest.mark.parametrize("slip", [{"timout": 3}, {"timeout": -1}])
def test_a_traceback_shows_no_key(slip, lab):
    calls = (
        check,
        load,
        lab.phone,
        partial(run, "wlan-to-wlan"),
        partial(replay, PCAPS / "a.pcap"),
    )
    for call in calls:
        with pytest.raises(InputError) as raised:
            call(k="5ec2e7" * 5 + "00", **slip)
        shown = str(raised.getrepr(funcargs=True, showlocals=True, tbfilter=False))
        assert "5ec2e75ec2e7" not in shown

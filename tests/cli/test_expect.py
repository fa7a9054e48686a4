"""--expect: what holds, what must not hold by accident, and that every command has it."""

from pathlib import Path

import pytest

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.expectations import judge, parse_expectation
from epdg_client.cli.main import COMMANDS
from epdg_client.runtime.system_network import SystemNetwork
from tests.cli.run import flags, loopback_lab, run, run_json

RECORDING = Path(__file__).parents[1] / "replay/attach-v1"
RESULT = {
    "error": None,
    "ping": None,
    "call": {"mode": "anonymous", "answered": True, "rtp": 50, "codec": None, "note": ""},
    "imsi": "001010000000001",
    "dns": ("192.0.2.1", "192.0.2.2"),
    "dropped": {"esp-replayed": 2.5},
}


def verdict(*texts, error=None):
    result = RESULT | {"error": error and error.as_dict()}
    return judge([parse_expectation(text) for text in texts], error, result)


@pytest.mark.parametrize(
    "text",
    [
        *("call.mode=anonymous", ' call.mode = "anonymous" ', "call.mode!=registered"),
        *("call.answered=true", "call.answered!=False", 'call.note=""', "imsi=001010000000001"),
        *("call.rtp=50.0", "call.rtp>=50", "call.rtp<=50", "call.rtp!=0", "call!=null"),
        *("call.codec=null", "error=null", "dns.0=192.0.2.1", "dns[-1]=192.0.2.2", "dns!=[]"),
        *('dns=["192.0.2.1", "192.0.2.2"]', "dropped.esp-replayed>=2.5"),
    ],
)
def test_these_hold(text):
    assert verdict(text) is None


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("call.mode=registered", 'call.mode should be registered, but it was "anonymous".'),
        ("call.mode!=anonymous", 'should be other than anonymous, but it was "anonymous"'),
        ("call.rtp>=51", "should be at least 51, but it was 50"),
        ("call.rtp<=49.5", "should be at most 49.5, but it was 50"),
        ("imsi=1010000000001", 'it was "001010000000001"'),
        *((f"call.codec{rest}", "it was null") for rest in ("!=pcmu", "<=1", "=0", "!=null")),
        *((f"ping.sent{rest}", "ping was null") for rest in ("!=0", "<=1", "=null")),
        *((f"call.mod{rest}", "(the nearest is mode)") for rest in ("!=x", "=null", "!=null")),
        *((f"call.answered{rest}", "it was true") for rest in ("!=ture", "=1", ">=1")),
        *((f"dns.{index}!=x", "dns is a list of 2") for index in ("2", "-3", "x")),
        ("call.rtp!=zero", "it was 50"),
        ("call.mode.x!=1", 'call.mode was "anonymous"'),
        ("dns!=192.0.2.1", 'it was ["192.0.2.1", "192.0.2.2"]'),
        ("error.code=barred", "error was null"),
    ],
)
def test_these_do_not(text, said):
    failure = verdict("call.rtp=50", text)
    assert failure.code == "expectation-failed" and said in failure.message


def test_only_naming_its_code_excuses_an_error():
    error, bad = EpdgError("barred", "It is barred."), InputError("bad-value", "Bad.")
    assert verdict("error.code=barred", "call.rtp=50", error=error) is None
    assert verdict("error.code=bad-value", error=bad) is None
    assert verdict("error.code=barred", error=bad) is bad
    for text in "error.code!=other", "error!=null", "call.rtp=50", "call.rtp=1":
        assert verdict(text, error=error) is error
    assert "it was 50" in verdict("error.code=barred", "call.rtp=1", error=error).message
    assert 'other, but it was "barred"' in verdict("error.code=other", error=error).message


@pytest.mark.parametrize(
    "text", ["", "ok", "=1", "ok=", "a>1", "a==1", "a=>1", "a>=x", "a<=nan", "a<=1e999", "a..b=1"]
)
def test_a_malformed_one_is_bad_input_that_nothing_excuses(text, monkeypatch):
    monkeypatch.setattr(SystemNetwork, "open_udp", lambda *_: pytest.fail("a socket was opened"))
    phone = "attach", "--epdg=127.0.0.1", "--imei=352099001761481"
    status, result = run_json(*phone, "--expect=error.code=bad-value", "--expect", text)
    assert (status, result["ok"], result["error"]["code"]) == (2, False, "bad-value")
    assert "malformed" in result["error"]["message"]


def test_nothing_excuses_bad_usage():
    assert run("state", "--expect=error.code=bad-usage", "--expect")[0] == 2
    assert run("replay", "--expect=error.code=bad-usage")[0] == 2


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_with_json_has_it(name):
    text = run(name, "--help")[1]
    assert ("--expect PATH=VALUE" in text) == ("--json" in text)


@pytest.mark.parametrize(
    ("command", "path"),
    [
        (("replay", RECORDING), "frames"),
        (("decode", RECORDING / "capture.pcapng"), "packets"),
        (("decode", RECORDING / "capture.pcapng"), "frames.-1.number"),
        (("run", "reuse-epdg", "--repeat=1"), "variants.0.passed"),
    ],
)
def test_it_is_judged_with_and_without_json(command, path):
    assert run(*command, f"--expect={path}>=1")[0] == 0
    status, _, err = run(*command, f"--expect={path}=0")
    assert status == 1 and f"(expectation-failed): {path} should be 0, but it was" in err
    status, result = run_json(*command, f"--expect={path}=0")
    assert (status, result["ok"], result["error"]["code"]) == (1, False, "expectation-failed")
    assert run(*command)[0] == 0


def test_a_refusal_can_be_tested_from_a_shell(tmp_path):
    with loopback_lab({"epdg": {"refuse": "NETWORK_FAILURE"}}) as lab:
        attach = "attach", *flags(lab.phone_options(), tmp_path)
        expect = "--expect=error.code=network-failure", "--expect=tunnel=null"
        status, result = run_json(*attach, *expect)
        assert (status, result["ok"], result["error"]["code"]) == (0, True, "network-failure")
        status, result = run_json(*attach, "--expect=error.code=barred")
        assert (status, result["ok"], result["error"]["code"]) == (1, False, "expectation-failed")

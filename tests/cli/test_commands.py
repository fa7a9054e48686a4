"""attach, call, select and demo as a user runs them, on loopback."""

import json
import signal
import subprocess
import sys
import wave

import pytest

from epdg_client.lab.ims.behaviour import ImsBehaviour
from tests.cli.run import flags, loopback_lab, run, run_json, tunnels_left

COMMAND = [sys.executable, "-m", "epdg_client"]


@pytest.fixture
def lab():
    with loopback_lab() as started:
        yield started


@pytest.fixture
def phone(lab, tmp_path):
    return flags(lab.phone_options(), tmp_path)


def test_attach_gives_the_fixed_json(lab, phone):
    status, result = run_json("attach", *phone, "--ping", lab.host4, "--interval", "0.001")
    assert (status, result["schema"], result["ok"], result["error"]) == (0, 1, True, None)
    assert (
        result["attempts"][0].items()
        >= {
            "name": "sos.epdg.epc.mnc001.mcc001.pub.3gppnetwork.org",
            "address": "127.0.0.10",
            "plmn": "001-01",
            "outcome": "connected",
            "notify": None,
        }.items()
    )
    assert (
        result["tunnel"].items()
        >= {
            "epdg": "127.0.0.10",
            "auth": "eap-aka",
            "ip4": "10.45.0.1",
            "emergency_numbers": [],
            "address_kept": None,
        }.items()
    )
    assert result["tunnel"]["ip6"].endswith("/64")
    assert "203.0.113.20" in result["tunnel"]["pcscf"]
    assert (result["ping"]["sent"], result["ping"]["received"]) == (3, 3)
    assert (result["barred_plmns"], result["call"]) == ([], None)
    assert result["timings_ms"]["selection"] > 0 < result["timings_ms"]["attach"]
    assert not tunnels_left(lab)


def test_people_get_a_ladder_and_a_summary_and_no_key(lab, phone, tmp_path):
    status, out, err = run("attach", *phone, "--record", tmp_path / "rec")
    assert (status, err) == (0, "")
    assert (
        out.index("IKE_SA_INIT") < out.index("IDr=EMERGENCY") < out.index("Attached  for emergency")
    )
    files = list((tmp_path / "rec").iterdir())
    assert {each.stat().st_mode & 0o777 for each in files} == {0o600}
    for key in (lab.card()["k"], lab.card()["opc"]):
        assert key not in out
        assert not any(
            k in each.read_bytes() for each in files for k in (key.encode(), bytes.fromhex(key))
        )


def test_a_recording_never_replaces_keys_that_are_not_its_own(phone, tmp_path):
    (tmp_path / "esp_sa").write_text("mine")
    status, result = run_json("attach", *phone, "--record", tmp_path)
    assert (status, result["error"]["code"]) == (2, "file-exists")
    assert (tmp_path / "esp_sa").read_text() == "mine"


def test_a_refusal_ends_with_1_and_its_cause(phone):
    status, out, err = run("attach", *phone, "--k", "11" * 16, "--no-ladder")
    assert (status, "rejected" in out) == (1, True)
    assert "(sim-key-mismatch)" in err and "K or OPc" in err


def test_flags_beat_variables_which_beat_the_file(lab, phone, tmp_path, monkeypatch):
    config = tmp_path / "phone.toml"
    config.write_text(f'ip = "6"\nping = "{lab.host4}"\ncount = 1\ninterval = 0.001\njson = true\n')
    monkeypatch.setenv("EPDG_COUNT", "2")
    status, out, _ = run("attach", *phone, "--config", config, "--ip", "4")
    result = json.loads(out)
    assert (status, result["tunnel"]["ip6"], result["ping"]["sent"]) == (0, None, 2)


@pytest.mark.parametrize(
    "arguments",
    [
        "attach --k 12",
        "attach --ip 5",
        "attach --ping nowhere",
        "attach --ping 203.0.113.10 --ip 6",
        "attach --count 0",
        "attach --hold -1",
        "attach --timeout nan",
        "attach --ike rot13",
        "attach --ca /nonexistent",
        "attach --state /nonexistent/phone.json",
        "attach --record /dev/null/x",
        "attach --tun-route default",
        "attach --tun a/b",
        "attach --nonsense",
        "call --emerg-reg 1",
        "call --location 91,0",
        "call --play /nonexistent",
        "call --save-audio /nonexistent/x.wav",
        "call sip:bob@example.com",
    ],
)
def test_bad_input_ends_with_2_before_any_packet(lab, phone, arguments):
    command, *rest = arguments.split()
    status, result = run_json(command, *phone, *rest)
    assert (status, result["ok"]) == (2, False)
    assert result["error"]["message"] and result["error"]["hint"]
    assert (lab.epdgs["epdg1"].datagrams, list(lab.dns.queries)) == (0, [])


def test_select_lists_each_candidate_and_sends_only_dns(tmp_path):
    tables = {
        "epdg": [{"plmn": "002-02"}],
        "country": [{"mcc": "002", "plmns": ["002-01", "002-02"]}],
    }
    with loopback_lab(tables) as lab:
        arguments = ["select", "--dns", lab.resolver, "--plmn", "001-01", "--country"]
        status, result = run_json(*arguments, "002")
        assert [(each["name"][13:26], each["addresses"][:1]) for each in result["candidates"]] == [
            ("mnc001.mcc002", []),
            ("mnc002.mcc002", ["127.0.0.10"]),
        ]
        assert "listed by country 002" in run(*arguments, "002")[1]
        assert (status, lab.epdgs["epdg1"].datagrams) == (0, 0)
        status, result = run_json(*arguments, "unknown")
        assert (status, result["error"]["code"], result["candidates"]) == (1, "country-unknown", [])


def test_call_saves_what_came_back(phone, tmp_path):
    status, result = run_json(
        "call", *phone, "--duration", "0.2", "--save-audio", tmp_path / "a.wav"
    )
    assert (status, result["call"]["mode"], result["call"]["answered"]) == (0, "registered", True)
    with wave.open(str(tmp_path / "a.wav")) as heard:
        assert any(heard.readframes(1600))


def test_demo_tells_its_story_on_one_screen(monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    status, out, _ = run("demo")
    story = [
        "no-response",
        "rejected with IMEI_NOT_ACCEPTED",
        "Barred",
        "by IMEI in",
        "1 of 1",
        "answered in",
    ]
    places = [out.rindex(each) for each in story]
    assert (status, places) == (0, sorted(places))
    assert len(out.splitlines()) <= 40


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_hold_with_a_delete(lab, phone, number):
    argv = [*COMMAND, "attach", *phone, "--hold", "inf", "--json"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        assert "Holding" in child.stderr.readline()
        assert lab.epdgs["epdg1"].tunnels
        child.send_signal(number)
        out, _ = child.communicate(timeout=20)
    assert (child.returncode, json.loads(out)["ok"]) == (0, True)
    assert not tunnels_left(lab)


def test_a_second_signal_cuts_a_hang_up_short_and_keeps_the_audio(lab, phone, tmp_path):
    heard = tmp_path / "a.wav"
    argv = [*COMMAND, "call", *phone, "--duration", "inf", "--save-audio", heard, "--ladder"]
    argv += ["--json", "--anonymous", "--pcscf", "203.0.113.20"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        assert any(" ACK " in line for line in child.stderr)
        lab.ims.behaviour = ImsBehaviour(first_pcscf="silent")
        child.send_signal(signal.SIGINT)
        assert any(" BYE " in line for line in child.stderr)
        child.send_signal(signal.SIGINT)
        out, _ = child.communicate(timeout=20)
    assert (child.returncode, json.loads(out)["call"]["ended_by"]) == (0, "phone")
    assert heard.exists()


def _imported(*arguments):
    argv = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=60, check=True)
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    imported = _imported("--help")  # This loads the module of every command.
    assert "click" in imported
    assert not imported & {"cryptography", "scapy", "dns", "rich"}


def test_an_attach_by_name_leaves_out_what_its_libraries_never_use(phone):
    imported = _imported("attach", *phone, "--json")
    assert {"dns", "OpenSSL"} <= imported
    assert not imported & {"email", "zipfile"}  # importlib.metadata would bring these.


def test_a_postponed_module_is_imported_if_it_is_used_after_all():
    code = (
        "import sys; from epdg_client.cli import startup; startup.load_path_validator();"
        "assert not {'OpenSSL.SSL', 'cryptography.x509'} & set(sys.modules);"
        "import OpenSSL; print(OpenSSL.SSL.Context, OpenSSL.crypto.x509.Name)"
    )
    shown = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
    assert shown == "<class 'OpenSSL.SSL.Context'> <class 'cryptography.x509.name.Name'>\n"


def test_an_attach_by_address_with_json_imports_only_what_it_needs(phone):
    imported = _imported("attach", *phone, "--epdg", "127.0.0.10", "--json")
    assert "cryptography" in imported
    assert not imported & {"scapy", "dns", "rich", "gmpy2"}

"""Bad scenarios are refused before any packet; conftest.py fails a test that opens a socket."""

import pytest

from epdg_client.lab.network.memory_network import MemoryNetwork
from tests.scenario.harness import ATTACH, PROBE, of_step, run_json, text_of, wait

REAL = "--epdg", "127.0.0.1", "--imei", "490154203237518"
KEY = "465b5ce8b199b49faa5f0a2ee238a6bc"


@pytest.fixture
def refusal(play, monkeypatch):
    monkeypatch.setattr(MemoryNetwork, "inject", lambda *_: pytest.fail("a packet was sent"))

    def refusal(*arguments):
        status, result = play(*arguments)
        assert status == 2
        return " ".join(result["error"].values())

    return refusal


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ('do = "atach"', "nearest known one is 'attach'"),
        ('od = "attach"', "'do' is missing"),
        ('do = "move", adress = "192.0.2.3"', "nearest known key is 'address'"),
        ('do = "wait", second = 1', "'second'"),
        ('do = "wait", seconds = -1', "from 0 to 86400"),
        ('do = "wait", seconds = inf', "from 0 to 86400"),
        ('do = "move", expect.adress_kept = true', "nearest known key is 'address_kept'"),
        ('do = "move", expect.moves = { maximum = 1 }', "'max'"),
        ('do = "move", expect.moves = { min = 2, max = 1 }', "may not exceed"),
        ('do = "move", expect.moves = {}', "needs a min"),
        ('do = "move", expect.lost = 0', "no probe gives"),
        ('do = "move", expect.answered = true', "no call gives"),
        ('do = "call", expect.mode = []', "at least one"),
        ('do = "call", number = "hello"', "number in"),
        ('do = "handover", to = "wlan"', "not on 3GPP access"),
        ('do = "handover", to = "3gpp", apn = "ims"', "'apn'"),
        ('do = "lab", action = "kil"', "nearest known one is 'kill'"),
        ('do = "lab", action = "kill", epdg = "epdg"', "nearest is 'epdg1'"),
        ('do = "lab", action = "redirect", to = "other"', "no ePDG 'other'"),
        ('do = "lab", action = "change", set.silnt = true', "nearest known key is 'silent'"),
        ('do = "change-card"', "exactly one way"),
        ('do = "change-card", imsi = "12"', "digits"),
        (f'do = "change-card", imsi = "001010000000002", k = "{KEY[1:]}"', "k in"),
    ],
)
def test_a_bad_step_is_named_by_its_number(refusal, step, said):
    text = refusal(text_of(ATTACH, f"{{ {step} }}"))
    assert said in text
    assert "step 2 of" in text
    assert KEY[1:] not in text


@pytest.mark.parametrize(
    ("rest", "said"),
    [
        ("version = 2\n[lab]", "newer-format"),
        ("repeats = 2\n[lab]", "nearest known key is 'repeat'"),
        ("repeat = 0\n[lab]", "from 1 to 10000"),
        ("phone.mobik = false\n[lab]", "nearest known key is 'mobike'"),
        ("lab.network.dely = 1", "nearest known key is 'delay'"),
        ("expect.lost = 0\n[lab]", "no probe step"),
        ('variant = [{ name = "a" }, { name = "a" }]\n[lab]', "another variant"),
        ('variant = [{ name = "a" }, { name = "b", phone.mtu = 1 }]\n[lab]', "of variant 2"),
        ('variant = [{ name = "a", lab.dns.silent = true }]', "no lab to change"),
    ],
)
def test_bad_tables(refusal, rest, said):
    assert said in refusal(text_of(ATTACH, rest=rest))


def test_other_mistakes(refusal):
    assert "no steps" in refusal("")
    assert "no tunnel" in refusal(text_of(ATTACH, '{ do = "detach" }', '{ do = "rekey" }'))
    assert "500,000 probes" in refusal(text_of(ATTACH, PROBE, wait(20000)))
    assert "never end" in refusal(text_of('{ do = "call" }'), "--duration", "inf")
    assert "no move step" in refusal(text_of(ATTACH), "--move-to", "192.0.2.3")
    assert "file-unwritable" in refusal(text_of(ATTACH), "--csv", "/nonexistent/out.csv")
    normal = text_of('{ do = "attach", apn = "ims" }', rest='phone.card = "none"\n[lab]')
    assert "usim-needed" in refusal(normal)


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ('do = "lab", action = "kill"', "needs-lab"),
        ('do = "handover", to = "3gpp"', "needs-lab"),
        ('do = "move", outage = 1', "needs-lab"),
        ('do = "change-card", card = "barred"', "needs-lab"),
        ('do = "probe"', "--ping"),
        ('do = "move"', "--move-to"),
        ('do = "move", address = "192.0.2.213"', "this machine to have 192.0.2.213"),
        ('do = "attach-3gpp"', "--handover-ip4"),
    ],
)
def test_what_a_real_epdg_cannot_do(refusal, step, said):
    text = refusal(text_of(ATTACH, f"{{ {step} }}"), *REAL)
    assert said in text
    assert "step 2 of" in text


def test_variants_of_the_lab_need_the_lab():
    status, result = run_json(
        "reuse-epdg", *REAL, "--imsi", "001010000000001", "--k", KEY, "--opc", KEY
    )
    assert (status, result["error"]["code"]) == (2, "needs-lab")


def test_an_unknown_name_gets_the_nearest():
    status, result = run_json("wlan-to-wan")
    assert (status, result["error"]["hint"]) == (2, "The nearest shipped one is 'wlan-to-wlan'.")


def test_flags_beat_variables_which_beat_the_file(play, monkeypatch):
    text = text_of(ATTACH, rest='variant = { name = "v", phone.ip = "4" }\n[lab]')

    def families(*arguments):
        _, result = play(text, *arguments)
        return [bool(of_step(result, 1)[name]) for name in ("ip4", "ip6")], result["warnings"]

    assert families() == ([True, False], [])
    monkeypatch.setenv("EPDG_IP", "6")
    assert families() == ([False, True], ["--ip replaces what the variant 'v' sets."])
    assert families("--ip", "both")[0] == [True, True]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    text = 'Repeat = "2"\r\n[lab]\r\n[[step]]\r\nDo = "Attach_3GPP"\r\nexpect.Access = "3GPP"\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    status, result = run_json(tmp_path / "s.toml")
    assert (status, result["variants"][0]["passed"]) == (0, 2)

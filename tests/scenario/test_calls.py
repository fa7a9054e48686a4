"""A call across handovers, and what is measured of it."""

import re
import wave

import pytest

from epdg_client.runtime import cellular_bridge
from tests.scenario.harness import first_run, of_step, run_json, text_of, wait

ON_3GPP = '{ do = "attach-3gpp", delay = 0.01 }'
TO_WLAN = '{ do = "handover", to = "wlan" }'
TO_3GPP = '{ do = "handover", to = "3gpp", delay = 0.045 }'
LAB = "[lab.network]\ndelay = 0.01\n"
NO_SIM = '[phone]\ncard = "none"\nimei = "490154203237518"\nplmn = "001-01"\n'
REAL = "--epdg", "192.0.2.1", "--imei", "490154203237518", "--cellular", "wwan9"


def call(over="3gpp", duration=1.2, more=""):
    return f'{{ do = "call", over = "{over}", duration = {duration}, background = true{more} }}'


def audio(figures):
    return figures["call_kept"], figures["audio_gap_ms"]


@pytest.mark.parametrize("ip", ["4", "6", "both"])
@pytest.mark.parametrize("mode", ["registered", "anonymous"])
def test_a_call_goes_to_wlan_and_back(play, ip, mode):
    steps = ON_3GPP, call(), wait(0.305), TO_WLAN, wait(0.3), TO_3GPP
    rest = LAB + (NO_SIM if mode == "anonymous" else "")
    status, result = play(text_of(*steps, rest=rest), "--ip", ip)
    whole = first_run(result)["figures"]
    assert (status, whole["mode"], whole["address_kept"]) == (0, mode, True), result["error"]
    assert [of_step(result, n)["access"] for n in (3, 4, 6)] == ["3gpp", "wlan", "3gpp"]
    assert all(each["figures"]["call_kept"] for each in first_run(result)["steps"][1:])
    # Only what goes up the old access while the gateway has left it: for 20 ms, then for 55.
    assert whole["rtp_lost"] in (3, 4) and whole["rtp_received"] >= 50
    assert of_step(result, 6)["mos"] < of_step(result, 3)["mos"] <= 4.5


def test_the_gap_is_measured_and_can_be_heard(play, tmp_path):
    # The call is answered at 120 ms, and sends every 20 ms from then. The gateway switches at 505
    # and the phone at 550, so 500, 520 and 540 are lost. Echoes: 480 + 20, then 560 + 90.
    steps = call("wlan"), wait(0.505), TO_3GPP
    flags = "--anonymous", "--sip-transport", "udp", "--save-audio", tmp_path / "a.wav"
    status, result = play(text_of(*steps, rest=LAB), *flags)
    whole = first_run(result)["figures"]
    assert (status, whole["rtp_lost"]) == (0, 3)
    assert audio(whole) == audio(of_step(result, 3)) == (True, pytest.approx(130, abs=0.01))
    assert audio(of_step(result, 2)) == (True, pytest.approx(0, abs=0.01))
    with wave.open(str(tmp_path / "a.wav")) as heard:
        sound, per_ms = heard.readframes(heard.getnframes()), heard.getframerate() // 500
    (silence,) = re.findall(rb"\0{100,}", sound.strip(b"\0"))
    assert 59 <= len(silence) / per_ms <= 131


@pytest.mark.parametrize(
    ("epdg", "error"),
    [('regulation = "valid-imsi"', "imei-not-accepted"), ("silent = true", "epdg-silent")],
)
def test_a_refused_handover_leaves_the_call_where_it_was(play, epdg, error):
    refused = TO_WLAN.replace(" }", f', expect.error = "{error}" }}')
    steps = ON_3GPP, call(duration=2), wait(0.2), refused
    rest = f"{LAB}{NO_SIM}timeout = 1\n[[lab.epdg]]\n{epdg}"
    status, result = play(text_of(*steps, rest=rest))
    assert (status, of_step(result, 4)["access"]) == (0, "3gpp"), result["error"]
    whole = first_run(result)["figures"]
    assert (*audio(whole), whole["rtp_lost"]) == (True, pytest.approx(0, abs=0.01), 0)


def test_a_call_is_lost_with_its_address(play):
    steps = ON_3GPP, call(), wait(0.4), TO_WLAN
    status, result = play(text_of(*steps, rest=f'{LAB}[[lab.epdg]]\nhandover = "ignore"'))
    assert (status, result["error"]["code"]) == (1, "address-changed")
    assert "The handover did not keep the inner addresses" in result["error"]["message"]
    assert [of_step(result, n)["call_kept"] for n in (2, 3, 4)] == [False, True, False]
    assert first_run(result)["figures"]["call_kept"] is False


def test_a_call_whose_audio_never_comes_back_was_not_kept(play):
    steps = call("wlan", 2), wait(0.5), '{ do = "fade", loss = 1 }', wait(1.8)
    _, result = play(text_of(*steps, '{ do = "fade", loss = 0 }', rest=LAB))
    assert [of_step(result, n)["call_kept"] for n in (1, 2, 3)] == [False, True, False]


def test_a_step_outside_the_call_has_no_figure_of_it(play):
    steps = ON_3GPP, TO_WLAN, call("wlan", 0.2), wait(1), wait(1)
    _, result = play(text_of(*steps, rest=LAB))
    assert audio(of_step(result, 2)) == audio(of_step(result, 5)) == (None, None)


@pytest.mark.parametrize(
    ("steps", "flags", "code"),
    [
        ((ON_3GPP, call()), (*REAL, "--pcscf", "192.0.2.2"), "live-call"),
        ((call("wlan"), wait(1), TO_3GPP), REAL, "live-call"),
        ((ON_3GPP, call()), (*REAL, "--allow-live-call"), "no-pcscf"),
        ((ON_3GPP, TO_WLAN), REAL, "cellular-unavailable"),
        ((ON_3GPP, TO_WLAN), (*REAL, "--handover-ip4", "10.0.0.1"), "option-conflict"),
        ((ON_3GPP, TO_WLAN), REAL[-2:], "option-conflict"),
        ((call("wlan"),), REAL, "option-conflict"),
        ((ON_3GPP, TO_WLAN), ("--cellular-hook", "true"), "option-conflict"),
        ((ON_3GPP, TO_WLAN), ("--save-audio", "a.wav"), "option-conflict"),
        ((ON_3GPP, TO_WLAN), (*REAL, "--cellular-hook", "no-such-program"), "bad-value"),
        ((ON_3GPP, TO_WLAN), (*REAL, "--cellular-hook", "true 'open"), "bad-value"),
        ((ON_3GPP, TO_WLAN), (*REAL[:-1], "a/b"), "bad-value"),
        ((call("wlan"), TO_3GPP), REAL[:-2], "needs-lab"),
        ((call(),), (), "bad-step"),
    ],
)
def test_what_cannot_work_is_refused_before_any_packet(play, monkeypatch, steps, flags, code):
    monkeypatch.setattr(cellular_bridge, "check_privilege", lambda: None)
    status, result = play(text_of(*steps), *flags)
    assert (status, result["error"]["code"]) == (2, code), result["error"]


@pytest.mark.parametrize("key", ["cellular", "cellular_hook"])
def test_no_file_can_name_an_interface_or_a_hook(play, tmp_path, key):
    (tmp_path / "phone.toml").write_text(f'{key} = "true"')
    in_step = ON_3GPP.replace(" }", f', {key} = "true" }}')
    for status, result in (
        play(text_of(ON_3GPP, TO_WLAN, rest=f'[lab]\n[phone]\n{key} = "true"')),
        play(text_of(in_step, TO_WLAN)),
        run_json("call-handover", "--config", tmp_path / "phone.toml"),
    ):
        assert (status, result["error"]["code"]) == (2, "unknown-key")

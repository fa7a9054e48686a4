"""The shipped scenarios, the other steps, and expectations that fail."""

from pathlib import Path

import pytest

from epdg_client.scenario.file import shipped
from tests.scenario.harness import ATTACH, PROBE, first_run, of_step, run_json, text_of, wait


@pytest.mark.parametrize("name", shipped())
def test_shipped_scenario_passes(name):
    status, result = run_json(name, "--repeat", 1)
    assert (status, result["error"], result["clock"]) == (0, None, "simulated")
    assert all(variant["passed"] == 1 for variant in result["variants"])


def test_version_1_still_runs():
    status, result = run_json(Path(__file__).with_name("scenario-v1.toml"))
    assert (status, result["error"]) == (0, None)
    assert [len(each["runs"][0]["steps"]) for each in result["variants"]] == [15, 15]


@pytest.mark.parametrize(
    ("expect", "said"),
    [
        ("reused = true", "reused should be true, but it was false."),
        ("duration_ms = { max = 99.5 }", "duration_ms should be at most 99.5, but it was 100."),
        ("moves = { min = 1 }", "moves should be at least 1, but it was 0."),
        ("moves = 2", "moves should be 2, but it was 0."),
        ('auth = ["imei", "none"]', 'auth should be "imei" or none, but it was "eap-aka".'),
        ('error = "barred"', 'error should be "barred", but it was none.'),
        ('barred_plmns = "00101"', 'barred_plmns should be ["001-01"], but it was [].'),
        ("reattach_ms = { max = 1 }", "reattach_ms should be at most 1, but nothing was measured."),
    ],
)
def test_a_failed_expectation_says_what_came(play, expect, said):
    attach = f'{{ do = "attach", expect = {{ {expect} }} }}'
    status, result = play(text_of(attach, wait(0), rest="lab.network.delay = 0.01"))
    assert (status, result["error"]["code"]) == (1, "expectation-failed")
    assert result["error"]["message"] == f"1 of 1 runs failed. In run 1, step 1 (attach): {said}"
    assert len(first_run(result)["steps"]) == 2


def test_a_variant_can_fail_alone_and_replaces_an_expectation(play):
    rest = """[lab]
    [expect]
    auth = "eap-aka"
    [[variant]]
    name = "a"
    phone.card = "none"
    expect.auth = "imei"
    [[variant]]
    name = "b"
    phone.card = "unknown"
    """
    status, result = play(text_of(ATTACH, rest=rest), "--repeat", 2)
    assert (status, [each["failed"] for each in result["variants"]]) == (1, [0, 2])
    assert "2 of 4 runs failed. In run 1 of 'b', the whole run: auth" in result["error"]["message"]


def test_an_unexpected_error_ends_its_run_and_keeps_its_code(play):
    status, result = play(text_of(ATTACH, PROBE, rest="lab.epdg.silent = true"), "--repeat", 2)
    assert (status, result["error"]["code"]) == (1, "epdg-silent")
    assert [len(run["steps"]) for run in result["variants"][0]["runs"]] == [1, 1]


@pytest.mark.parametrize("lift", ['do = "power-cycle"', 'do = "change-card", card = "valid"'])
def test_a_bar_lasts_until_a_power_cycle_or_a_new_card(play, lift):
    refused = '{ do = "attach", expect.error = ["imei-not-accepted", "barred"] }'
    rest = 'phone.card = "none"\nlab.epdg.refuse = { notify = "IMEI_NOT_ACCEPTED", attempts = 1 }'
    status, result = play(text_of(refused, refused, f"{{ {lift} }}", ATTACH, rest=rest))
    assert (status, of_step(result, 1)["notify"]) == (0, "IMEI_NOT_ACCEPTED")
    assert (of_step(result, 2)["error"], of_step(result, 2)["notify"]) == ("barred", None)
    assert [of_step(result, n)["barred_plmns"] for n in (2, 3)] == [["001-01"], []]


def test_a_new_imsi_keeps_the_keys(play):
    change = '{ do = "change-card", imsi = "001010000000002" }'
    _, result = play(text_of(change, ATTACH))
    assert of_step(result, 2)["auth"] == "eap-aka"


@pytest.mark.parametrize(
    ("action", "after"),
    [
        ('"rekey-child"', {"child_rekeys": 1, "lost": 0}),
        ('"rekey-ike"', {"ike_rekeys": 1, "lost": 0}),
        ('"check-liveness"', {"access": "wlan", "lost": 0}),
        ('"restore-pcscf"', {"access": "wlan", "lost": 0}),
        ('"delete"', {"access": "none"}),
        ('"delete", reactivate = true', {"reattaches": 1}),
        ('"rebind-nat"', {"access": "wlan", "reattaches": 0}),
    ],
)
def test_actions_of_the_lab(play, action, after):
    act = f'{{ do = "lab", action = {action} }}'
    status, result = play(text_of(ATTACH, PROBE, wait(0.05), act, wait(0.2)))
    assert status == 0
    assert {name: first_run(result)["figures"][name] for name in after} == after


def test_a_revived_epdg_takes_the_phone_again(play):
    kill, revive = (f'{{ do = "lab", action = "{each}" }}' for each in ("kill", "revive"))
    silent = '{ do = "attach", expect.error = "epdg-silent" }'
    assert play(text_of(kill, silent, revive, ATTACH))[0] == 0


def test_a_move_during_a_call_costs_audio(play):
    call, move = '{ do = "call", duration = 1, background = true }', '{ do = "move", outage = 0.2 }'
    _, result = play(text_of(call, wait(0.41), move))
    figures = of_step(result, 1)
    assert (figures["answered"], figures["rtp_received"]) == (True, 40)


def test_a_detach_loses_no_probe(play):
    steps = ATTACH, PROBE, wait(0.21), '{ do = "detach" }', wait(1), ATTACH, PROBE, wait(0.21)
    _, result = play(text_of(*steps, rest='phone.ip = "6"\nlab.network.delay = 0.05'))
    assert [first_run(result)["figures"][name] for name in ("sent", "lost")] == [22, 0]


def test_a_call_presses_keys_and_types(play):
    step = '{ do = "call", duration = 0.5, dtmf = 12, text = "a, b", expect = { codec = "pcmu", '
    step += 'peer_rtp_lost = 0, dtmf_received = "12", text_received = "%s" } }'
    assert [play(text_of(step % each))[0] for each in ("a, b", "a")] == [0, 1]

"""What was not measured is null, judging nothing is no success, and a file waives no guard."""

import csv

import pytest

from epdg_client.ims.media.session import MediaSession
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.scenario.file import read_scenario
from epdg_client.scenario.plan import Overrides, Plan
from tests.cli.run import flags, loopback_lab
from tests.scenario.harness import (
    ATTACH,
    PROBE,
    command,
    first_run,
    of_step,
    run_json,
    text_of,
    wait,
)

OPEN_UDP = SystemNetwork.open_udp
ON_3GPP, HANDOVER = '{ do = "attach-3gpp" }', '{ do = "handover", to = "wlan" }'
DROP = '{ do = "lab", action = "change", set.faults = "drop-traffic" }'


@pytest.fixture
def outside(monkeypatch, tmp_path):
    """The flags for an ePDG on loopback, which `run` cannot tell from a real one."""
    monkeypatch.setattr(SystemNetwork, "open_udp", OPEN_UDP)
    with loopback_lab() as lab:
        held = lab.pgw.attach_3gpp(ip="4")
        yield *flags(lab.phone_options(), tmp_path), "--ping", lab.host4, "--handover-ip4", held.ip4


def test_a_handover_at_a_real_epdg_is_not_measured_and_the_rest_is_judged(outside, tmp_path):
    reports = "--csv", tmp_path / "r.csv", "--html", tmp_path / "r.html"
    _, result = run_json("3gpp-to-wlan-ipv4", "--repeat", 2, *outside, *reports)
    run, variant = first_run(result), result["variants"][0]
    assert (result["error"], result["target"]) == (None, "epdg")
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    for name in "interruption_ms", "lost", "reordered":
        assert [of_step(result, number)[name] for number in (1, 2, 3, 4)] == [None] * 4
        assert run["figures"][name] is variant["summary"][name] is None
        assert variant["steps"][3]["summary"][name] is None
        assert {row[name] for row in rows if row["do"] in ("handover", "run")} == {""}
    assert of_step(result, 1)["duration_ms"] is None
    assert run["figures"]["sent"] >= of_step(result, 5)["sent"] > 0
    assert [(each["step"], each["figure"]) for each in run["not_judged"]] == [(4, "lost")]
    said, page = "Not judged in step 4 (handover to wlan): lost", (tmp_path / "r.html").read_text()
    assert said in result["warnings"][-1] and said in page
    assert "<figcaption>Interruption" not in page


@pytest.mark.parametrize("first", [(ON_3GPP, PROBE, HANDOVER), (ATTACH, PROBE, ON_3GPP)])
def test_an_expectation_of_what_the_probes_could_not_see_fails(outside, play, first):
    text = text_of(*first, wait(0.05), rest="expect.lost = 0")
    status, result = play(text, *outside)
    assert status == 1
    assert "lost should be 0, but nothing was measured" in result["error"]["message"]
    assert "if_measured" in result["error"]["hint"]


def test_an_assumed_access_alone_checks_nothing(outside, play):
    status, result = play(text_of(ON_3GPP, PROBE, rest='expect.access = "3gpp"'), *outside)
    assert (status, result["error"]["code"]) == (1, "nothing-checked")


@pytest.mark.parametrize(
    "text",
    [
        text_of(wait(1)),
        text_of(ATTACH, rest="expect.reattach_ms = { max = 1, if_measured = true }\n[lab]"),
    ],
)
def test_a_run_that_judged_nothing_is_no_success(play, text):
    status, result = play(text)
    assert (status, result["error"]["code"]) == (1, "nothing-checked")
    assert result["variants"][0]["passed"] == 0


def test_what_was_measured_is_judged_in_spite_of_if_measured(play):
    rest = "expect.lost = { max = 1, if_measured = true }\n[lab]"
    _, result = play(text_of(ATTACH, PROBE, DROP, wait(0.2), rest=rest))
    assert result["error"]["code"] == "expectation-failed"


def test_an_interruption_that_has_not_ended_meets_no_upper_bound(play):
    steps = ATTACH, PROBE, wait(0.1), DROP, wait(0.2)
    status, result = play(text_of(*steps, rest="expect.interruption_ms.max = 1000\n[lab]"))
    assert status == 1 and "had not come back" in result["error"]["message"]
    status, result = play(text_of(*steps, rest="expect.interruption_ms.min = 100\n[lab]"))
    assert status == 0 and "may be longer" in result["warnings"][0]


def test_a_step_between_two_probes_has_no_figures(play):
    _, result = play(text_of(ATTACH, '{ do = "probe", interval = 1 }', *[wait(0.4)] * 3))
    assert [of_step(result, number)["lost"] for number in (4, 5)] == [None, 0]


def test_a_call_without_audio_has_no_count_of_losses(play, monkeypatch):
    text = '{ do = "call", duration = 0.1, expect.rtp_lost = 0 }'
    figures = of_step(play(text_of(text, rest='lab.ims.psap = "busy"'))[1], 1)
    assert (figures["answered"], figures["rtp_received"], figures["rtp_lost"]) == (
        False,
        None,
        None,
    )
    monkeypatch.setattr(MediaSession, "_receive", lambda *_: None)
    status, result = play(text_of(text))
    assert (status, of_step(result, 1)["rtp_received"]) == (1, 0)
    assert "rtp_lost should be 0, but nothing was measured" in result["error"]["message"]


def test_a_step_whose_expectations_were_not_reached_is_not_called_ok(play, tmp_path):
    first = '{ do = "wait", seconds = 0, expect.access = "wlan" }'
    play(text_of(first, ATTACH, rest="lab.epdg.silent = true"), "--csv", tmp_path / "r.csv")
    rows = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert [row["ok"] for row in rows] == ["", "false", "false"]


@pytest.mark.parametrize(
    "rest",
    [
        "phone.allow_live_call = true",
        'phone.allow-live-call = "yes"',
        'variant = { name = "a", phone.allow_live_call = true }',
        'variant.name = "a"\nphone.allow_live_call = true',
    ],
)
def test_only_the_user_waives_the_guard(play, tmp_path, rest):
    status, result = play(text_of(ATTACH, rest=f"{rest}\n[lab]"))
    assert status == 0 and "cannot waive the guard" in result["warnings"][0]
    assert "cannot waive the guard" in command(tmp_path / "s.toml")[2]
    scenario, imei = read_scenario(tmp_path / "s.toml"), {"imei": "352099001761481"}

    def waived(*overrides):
        plan = Plan(scenario, Overrides(*overrides))
        return plan.load(scenario.variants[0], None).settings.call.allow_live_call

    (tmp_path / "mine.toml").write_text("allow_live_call = true")
    assert not waived(imei)
    assert waived(imei | {"allow_live_call": True})
    assert waived(imei, {"EPDG_ALLOW_LIVE_CALL": "1"})
    assert waived(imei, {}, str(tmp_path / "mine.toml"))


def test_a_warning_of_the_phone_is_shown_at_once_and_once(play, tmp_path):
    _, result = play(text_of(ATTACH), "--insecure", "--repeat", 2)
    (warning,) = result["warnings"]
    err = command(tmp_path / "s.toml", "--insecure", "--repeat", 2, "--ladder", "--json")[2]
    assert err.count(warning) == 1 and err.index(warning) < err.index("Delete(IKE)")


def test_a_scenario_that_waives_the_guard_places_no_call(play, tmp_path):
    # The lab is in memory, so nothing leaves the process for this address.
    rest = 'repeat = 3\nphone.allow_live_call = true\nlab.epdg.addresses = ["93.184.216.34"]'
    text = text_of('{ do = "call", duration = 0.1 }', rest=rest)
    status, result = play(text)
    assert (status, result["error"]["code"]) == (2, "live-call")
    assert "INVITE" not in command(tmp_path / "s.toml", "--ladder")[1]
    status, result = play(text, "--allow-live-call")
    assert (status, result["variants"][0]["passed"]) == (0, 3)
    (warning,) = result["warnings"]
    err = command(tmp_path / "s.toml", "--allow-live-call", "--ladder", "--json")[2]
    assert err.index(warning) < err.index("INVITE urn:service:sos")

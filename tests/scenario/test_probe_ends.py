"""Where the probes begin and end, they show only what the network did."""

import pytest

from tests.scenario.harness import ATTACH, PROBE, first_run, of_step, text_of, wait

ON_3GPP = '{ do = "attach-3gpp", delay = 0.05 }'
TO_WLAN, TO_3GPP = '{ do = "handover", to = "wlan" }', '{ do = "handover", to = "3gpp" }'
DROP = '{ do = "lab", action = "change", set.faults = "drop-traffic" }'
MOVE = '{ do = "move", outage = 0.1 }'


def lab(delay=0.05, phone=""):
    return f'[phone]\nip = "4"\ncodec = ["pcmu"]\n{phone}\n[lab.network]\ndelay = {delay}'


def call(over="wlan", more=""):
    return f'{{ do = "call", over = "{over}", duration = 0.2{more} }}'


def probed(figures):
    return figures["interruption_ms"], figures["lost"]


@pytest.mark.parametrize(("attach", "over"), [(ON_3GPP, "3gpp"), (ATTACH, "wlan")])
@pytest.mark.parametrize(("linger", "after"), [(0, 0), (0, 1), (0.3, 1), (0.03, 0)])
def test_the_detach_after_a_call_loses_no_probe(play, attach, over, linger, after):
    steps = attach, PROBE, call(over), *[wait(after)] * after
    status, result = play(text_of(*steps, rest=lab(phone=f"linger = {linger}")))
    whole = first_run(result)["figures"]
    assert (status, result["warnings"]) == (0, [])
    assert probed(whole) == pytest.approx((0, 0), abs=0.01)
    # One every 20 ms until the detach, but for the last round trip.
    attached = of_step(result, 3)["duration_ms"] + linger * after * 1e3
    assert whole["sent"] == pytest.approx((attached - 50) / 20, abs=4)


@pytest.mark.parametrize("again", [(call(),), (wait(0.5), ATTACH, wait(0.5)), (ON_3GPP, wait(1))])
def test_the_probes_go_on_after_the_next_attach(play, again):
    status, result = play(text_of(ATTACH, PROBE, call(), *again, rest=lab()))
    assert status == 0 and of_step(result, 3 + len(again))["sent"] >= 24
    assert probed(first_run(result)["figures"]) == pytest.approx((0, 0), abs=0.01)


def test_what_the_network_lost_before_the_detach_still_counts(play):
    steps = ATTACH, PROBE, call(), wait(0.11), DROP, wait(2)
    _, result = play(text_of(*steps, rest=lab(0, "linger = 0.51")))
    # 400 ms pass from the drop to the detach. The last probe is not yet overdue then.
    assert first_run(result)["figures"]["lost"] == 19
    assert "may be longer" in result["warnings"][0]


def test_no_probe_is_judged_while_the_phone_is_detached(play):
    last = '{ do = "wait", seconds = 1, expect.lost = 0 }'
    status, result = play(text_of(ATTACH, PROBE, call(), wait(0.5), last, rest=lab()))
    assert status == 1 and "nothing was measured" in result["error"]["message"]


@pytest.mark.parametrize(
    ("attach", "over", "late"),
    [(ATTACH, "wlan", TO_3GPP), (ATTACH, "wlan", MOVE), (ON_3GPP, "3gpp", TO_WLAN)],
)
def test_a_step_that_comes_after_the_call_is_told_why_it_fails(play, attach, over, late):
    steps = attach, call(over, ", background = true"), wait(2), late
    status, result = play(text_of(*steps, rest=lab()))
    assert (status, result["error"]["code"]) == (1, "not-attached")
    assert "as its call had ended" in result["error"]["message"]
    assert "linger" in result["error"]["hint"]
    assert play(text_of(*steps, rest=lab(phone="linger = 5")))[0] == 0


def test_a_move_before_the_first_reply_warns_that_it_looks_too_cheap(play):
    # A steady stream also loses the replies that are under way: 160 ms more than the outage.
    _, steady = play(text_of(ATTACH, PROBE, wait(0.51), MOVE, wait(0.5), rest=lab(0.08)))
    assert probed(of_step(steady, 4)) == pytest.approx((260, 13), abs=0.01)
    assert steady["warnings"] == []
    _, early = play(text_of(ATTACH, PROBE, MOVE, wait(0.5), rest=lab(0.08)))
    assert of_step(early, 3)["lost"] < 7
    assert "Step 3 (move) began before any probe was answered" in early["warnings"][0]


@pytest.mark.parametrize("end", [(), ('{ do = "detach" }',)])
@pytest.mark.parametrize(
    ("attach", "last", "figures"),
    [
        # No address from 510 to 610 ms. Replies: 460 + 40, then 620 + 40; less one interval, 140.
        (ATTACH, MOVE, (140, 7)),
        # The gateway switches at 690 ms and the phone at 710. Replies: 680 + 10, then 720 + 40.
        ('{ do = "attach-3gpp", delay = 0.005 }', TO_WLAN, (50, 1)),
    ],
)
def test_a_last_step_costs_what_it_would_before_a_wait(play, attach, last, figures, end):
    _, result = play(text_of(attach, PROBE, wait(0.51), last, *end, rest=lab(0.02)))
    assert probed(of_step(result, 4)) == pytest.approx(figures, abs=0.01)
    assert result["warnings"] == []

import pytest

from tests.scenario.harness import ATTACH, PROBE, of_step, text_of, wait

LAB = 'phone.ip = "4"\nlab.network.delay = 0.01'


def fade(keys):
    return f'{{ do = "fade", {keys} }}'


def until(keys, more=""):
    return f'{{ do = "wait", until = {{ {keys} }}{more} }}'


def test_a_wait_ends_when_the_delay_has_glided_past_its_threshold(play):
    steps = fade("delay = 0.11, duration = 10"), until("delay = 0.06, window = 0.2")
    status, result = play(text_of(ATTACH, PROBE, *steps, rest=LAB))
    # A probe sent at t meets 1.005 * (10 ms + t / 100) each way. The mean of ten first reaches
    # 60 ms with the probe of 5.08 s. Its reply comes at 5.202 s, and is seen at the next look.
    assert status == 0 and of_step(result, 4)["trigger_ms"] == 5220


def test_a_trace_beside_the_scenario_cuts_the_link_and_brings_it_back(play, tmp_path):
    (tmp_path / "walk.csv").write_text("time,loss\n0,0\n2,1\n4,0\n")
    steps = fade('trace = "walk.csv"'), until("loss = 0.5"), wait(3)
    status, result = play(text_of(ATTACH, PROBE, *steps, rest=LAB))
    # Half a window of silence, and the patience for its last probe.
    assert status == 0 and of_step(result, 4)["trigger_ms"] == 3000
    assert of_step(result, 3)["lost"] == 100


def test_a_jump_in_delay_is_not_taken_for_loss(play):
    steps = wait(1), fade("delay = 0.2"), until("loss = 0.02", ", seconds = 2")
    status, result = play(text_of(ATTACH, PROBE, *steps, rest=LAB))
    assert (status, result["error"]["code"]) == (1, "no-trigger")
    assert (of_step(result, 5)["duration_ms"], of_step(result, 5)["trigger_ms"]) == (2000, None)


@pytest.mark.parametrize(
    ("steps", "said"),
    [
        ([until("loss = 0.1")], "no probes"),
        ([PROBE, until("window = 1")], "needs a loss or a delay"),
        ([PROBE, until("los = 0.1")], "'los'"),
        ([PROBE, until("delay = 80")], "end in ms"),
        ([fade("duration = 1")], "either a trace or values"),
        ([fade("loss = 30")], "end in %"),
        ([fade('trace = "none.csv"')], "does not exist"),
    ],
)
def test_a_mistake_is_named(play, steps, said):
    status, result = play(text_of(ATTACH, *steps))
    assert status == 2 and said in result["error"]["message"]


def test_a_real_network_cannot_be_made_to_fade(play):
    status, result = play(text_of(ATTACH, fade("loss = 0.1")), "--no-lab")
    assert (status, result["error"]["code"]) == (2, "needs-lab")

"""The audio gap, the round trip and the estimate of quality."""

import pytest

from epdg_client.ims.media.arrivals import Arrivals
from epdg_client.ims.media.e_model import estimate_mos, mos_of
from tests.ims.media.harness import Call, sdp


@pytest.mark.parametrize(
    ("rating", "mos"), [(93.2, 4.41), (90, 4.34), (70, 3.6), (60, 3.1), (3, 1), (-20, 1)]
)
def test_a_rating_gives_the_score_of_g107(rating, mos):
    assert mos_of(rating) == mos


def test_delay_and_loss_lower_the_estimate():
    assert estimate_mos("pcmu", 100, 0) == 4.41
    assert estimate_mos("pcmu", 400, 0) == mos_of(93.2 - 24.07)
    assert estimate_mos("pcma", 20, 0.05) == mos_of(93.2 - 95 * 5 / 30.1)
    assert estimate_mos("amr", 20, 0) == mos_of(88.2)
    assert estimate_mos("pcmu", None, 0) is estimate_mos(None, 20, 0) is None


def heard(numbers, ended):
    arrivals = Arrivals()
    for count, number in enumerate(numbers):
        arrivals.add(1 + number * 0.02, number - count)
        arrivals.add_round_trip(1 + number * 0.02, 0.04)
    arrivals.ended = ended
    return arrivals


def test_a_gap_belongs_to_the_stretches_that_missed_a_packet():
    arrivals = heard([*range(50), *range(55, 100)], 3.0)
    assert arrivals.quality("pcmu") == (100, 40, estimate_mos("pcmu", 40, 0.05))
    assert arrivals.quality("pcmu", 1, 1.99) == arrivals.quality("pcmu", 2.11) == (0, 40, 4.41)
    assert arrivals.quality("pcmu", 2.01, 2.02) == (100, None, None)
    assert arrivals.quality("pcmu", 0, 0.9) == arrivals.quality("pcmu", 3.1) == (None, None, None)


def test_audio_that_never_comes_back_is_a_gap_and_a_loss():
    gap_ms, _, mos = heard(range(50), 3.001).quality("pcmu")
    assert (gap_ms, mos) == (1001, estimate_mos("pcmu", 40, 0.5))


def test_only_an_echo_shows_the_delay():
    call = Call()
    call.echo()
    call.media.start()
    call.run(1)
    result = call.media.stop()
    assert (result.audio_gap_ms, result.round_trip_ms, result.mos) == (0, 0, 4.41)

    call = Call()
    call.sdp.take_answer(sdp())
    call.media.start()
    for number in (0, 1):
        call.run(0.1)
        call.say(number, 160 * number)
    result = call.media.stop()
    assert (result.audio_gap_ms, result.round_trip_ms, result.mos) == (80, None, None)


def talking():
    """A second of audio, and a round trip of 40 ms."""
    call = Call()
    call.sdp.take_answer(sdp())
    call.media.start()
    for number in range(50):
        call.say(number, 160 * number)
        call.run(0.02)
    return call


def score(call, *stretch):
    arrivals = call.media.stop().arrivals
    arrivals.add_round_trip(stretch[0] if stretch else 0, 0.04)
    return arrivals.quality("pcmu", *stretch).mos


def test_the_pause_between_comfort_noise_frames_is_no_loss():
    call = talking()
    call.run(0.15)
    assert score(call) == 4.41


@pytest.mark.parametrize("direction", ["inactive", "recvonly", "sendonly"])
def test_silence_on_hold_is_no_loss(direction):
    call = talking()
    call.sdp.answer(sdp("0", f"a={direction}"))
    call.run(5)
    assert score(call) == 4.41 and score(call, 2, 3) is None
    assert call.media.stop().audio_gap_ms == 5000


def test_silence_after_a_hold_has_ended_is_loss():
    call = talking()
    call.sdp.answer(sdp("0", "a=inactive"))
    call.run(5)
    call.sdp.answer(sdp())
    call.run(1.001)
    assert score(call) == estimate_mos("pcmu", 40, 0.5)


@pytest.mark.parametrize("missed", [2000, 3500, 40_000, 70_000])
def test_an_outage_is_loss_however_long_it_lasts(missed):
    call = talking()
    call.media.stop_sending()
    call.run(missed * 0.02)
    for number in range(50 + missed, 55 + missed):
        call.say(number, 160 * number)
    result = call.media.stop()
    assert (result.rtp_received, result.rtp_lost) == (55, missed)


def test_audio_that_begins_late_is_a_gap_less_the_round_trip():
    arrivals = Arrivals()
    arrivals.begin(1)
    for number in range(50):
        arrivals.add(6 + number * 0.02, 0)
        arrivals.add_round_trip(6 + number * 0.02, 0.1)
    assert arrivals.quality("pcmu").audio_gap_ms == 4880
    assert arrivals.quality("pcmu", 2, 3) == (4880, None, None)
    assert arrivals.quality("pcmu", 6.5).audio_gap_ms == 0


def test_each_stretch_has_its_share_of_an_outage():
    arrivals = heard([*range(50), *range(150, 200)], 5.0)
    half = estimate_mos("pcmu", 40, 0.5)
    assert arrivals.quality("pcmu", 1, 3).mos == arrivals.quality("pcmu", 3, 5).mos == half

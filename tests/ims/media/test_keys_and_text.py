import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client import InputError, Phone, replay
from epdg_client.ims.media.rtp import RtpPacket, parse_rtp
from epdg_client.ims.media.text import Formats, Transcript, Typist
from tests.cli.run import flags, loopback_lab, run
from tests.ims.harness import Network
from tests.ims.media.harness import PEER, Call, sdp

EVENTS = "a=rtpmap:101 telephone-event/8000"
TEXT = ("m=text 6002 RTP/AVP 100 98", "a=rtpmap:100 red/1000", "a=rtpmap:98 t140/1000")


def talk(seconds, *answer, **content):
    call, typed = Call(**content), []
    call.far.open_udp(PEER._replace(port=6002), lambda data, _: typed.append(parse_rtp(data)))
    call.sdp.take_answer(sdp(*answer))
    call.media.start()
    call.run(seconds)
    return call, typed


def test_a_key_is_an_event_within_the_audio_stream():
    call, _ = talk(0.5, "0 101", EVENTS, dtmf="#7")
    first = call.heard[0]
    assert [(p.sequence - first.sequence) % 2**16 for p in call.heard] == list(range(25))
    events = [p for p in call.heard if p.payload_type == 101]
    assert [p.payload.hex() for p in events[:8]] == [
        *("0b0a00a0", "0b0a0140", "0b0a01e0", "0b0a0280", "0b8a0320", "0b8a0320", "0b8a0320"),
        "070a00a0",
    ]
    assert [(p.timestamp - first.timestamp) % 2**32 for p in events] == [480] * 7 + [2080] * 7
    assert [p.marker for p in events] == [True, *[False] * 6] * 2
    assert (call.media.stop().dtmf_sent, call.warnings()) == ("#7", [])


@pytest.mark.parametrize(
    ("seconds", "answer", "sent", "why"),
    [
        (1, ("0",), "", "no telephone-event was agreed"),
        (1, ("0 101", EVENTS, "a=fmtp:101 0-9,11"), "1#", "the peer does not take them all"),
        (0.2, ("0 101", EVENTS), "1", "the call was too short, or held"),
    ],
)
def test_keys_that_are_not_sent_draw_a_warning(seconds, answer, sent, why):
    call, _ = talk(seconds, *answer, dtmf="1*#")
    assert call.media.stop().dtmf_sent == sent
    assert call.warnings() == [f"{len(sent)} of 3 DTMF keys were sent: {why}"]


@pytest.mark.parametrize(
    ("seconds", "last"), [(0.07, "010a00a0 018a00a0"), (0.11, "010a01e0 018a01e0")]
)
def test_a_key_that_the_hang_up_cuts_short_still_ends(seconds, last):
    call, _ = talk(seconds, "0 101", EVENTS, dtmf="1")
    call.media.stop_sending()
    call.media.stop()
    before, final = call.heard[-2:]
    assert f"{before.payload.hex()} {final.payload.hex()}" == last
    assert (final.timestamp, final.marker) == (before.timestamp, False)


@pytest.mark.parametrize(
    ("seconds", "direction"), [(0.03, "sendrecv"), (0.15, "sendrecv"), (0.07, "inactive")]
)
def test_the_hang_up_sends_no_end_unless_a_key_is_down_and_may_be_sent(seconds, direction):
    call, _ = talk(seconds, "0 101", EVENTS, dtmf="1")
    call.sdp.answer(sdp("0 101", EVENTS, f"a={direction}"))
    sent = len(call.heard)
    call.media.stop_sending()
    assert len(call.heard) == sent


@pytest.mark.parametrize(
    ("reports", "keys"),
    [
        ([(0, "050affff"), (0xFFFF, "050affff"), (0x1FFFE, "058a00a0")], "5"),  # Held down.
        ([(2**32 - 1, "050affff"), (0xFFFE, "058a00a0")], "5"),
        ([(0, "050aff00"), (0xFFFF, "058a00a0")], "5"),  # The segment's last report was lost.
        ([(0, "058affff"), (0xFFFF, "058a00a0")], "55"),
        ([(0, "050affff"), (0xFFFF, "068a00a0")], "56"),
        ([(0, "018a0320028a0320030a00a0"), (1600, "038a0320")], "123"),  # Packed.
        ([(0, "208a0320028a0320")], "2"),
    ],
)
def test_long_and_packed_events_are_each_heard_once(reports, keys):
    call, _ = talk(0, "0 101", EVENTS)
    for number, (timestamp, payload) in enumerate(reports):
        call.say(number, timestamp, bytes.fromhex(payload), 101)
    assert call.media.stop().dtmf_received == keys


def test_early_media_has_no_keys():
    call = Call(dtmf="1")
    call.sdp.take_answer(sdp("0 101", EVENTS))
    call.media.start(early=True)
    call.run(1)
    assert {each.payload_type for each in call.heard} == {0}
    call.media.start()
    call.run(0.2)
    assert call.media.stop().dtmf_sent == "1"


def test_text_is_repeated_twice_and_then_stops():
    _, typed = talk(2, "0", *TEXT, text="hé")
    mark, block = "efbbbf", "68c3a9"
    assert [p.payload.hex() for p in typed] == [
        f"e2000000e200000062{mark}",
        f"e204b000e204b00362{mark}{block}",
        f"e2096003e204b00362{mark}{block}",
        f"e2096003e204b00062{block}",
    ]
    assert [(p.timestamp - typed[0].timestamp, p.marker) for p in typed] == [
        *((0, True), (300, False), (600, False), (900, False))
    ]


def test_text_keeps_to_a_peer_that_is_slow_and_has_no_redundancy():
    _, typed = talk(9, "0", "m=text 6002 RTP/AVP 98", TEXT[2], "a=fmtp:98 cps=1", text="ab")
    sent = [(p.timestamp - typed[0].timestamp, p.payload.decode()) for p in typed]
    assert sent == [(0, "\ufeff"), (1000, "a"), (2000, "b"), (3000, "")]


def heard(text, lost):
    typist, transcript, n = Typist(text), Transcript(), 0
    while found := typist.payload(Formats(98, 100, 2), 300 * n):
        if not lost(n):
            transcript.take(RtpPacket(100, (65534 + n) % 2**16, 0, 1, found[1]), redundant=True)
        n += 1
    return transcript.text


@given(st.text(st.characters(categories=("L", "N", "S", "Zs")), max_size=60), st.integers(0, 2))
def test_one_packet_in_three_is_enough(text, kept):
    assert heard(text, lambda n: n % 3 != kept) == text


def test_what_is_lost_for_good_is_marked_and_erasures_are_made():
    assert (
        heard("a" * 9 + "b" * 9 + "c\r\ndx\b", lambda n: n in (2, 3, 4)) == "a" * 9 + "\ufffdc\nd"
    )


@pytest.mark.parametrize(
    ("lab", "keys", "text"), [({}, "1A", "Hilfe"), ({"dtmf": False, "text": False}, "", None)]
)
def test_the_lab_notes_and_echoes_both_unless_told_not_to(lab, keys, text):
    net = Network(lab)
    result, record = net.call(0.5, dtmf="1A", text="Hilfe"), net.lab.calls[0]
    assert (
        (result.dtmf_received, result.text_received) == (record.dtmf, record.text) == (keys, text)
    )
    assert (result.rtp_received, result.audio_gap_ms, net.ctx.dropped) == (25, 0, {})


def test_the_command_and_the_library(tmp_path):
    with loopback_lab() as lab:
        options = *flags(lab.phone_options(), tmp_path), "--duration", 0.35, "--linger", 0
        said = "--dtmf", "#", "--text", " <é>\x1b", "--civic", "country=at,street=A & B"
        status, output, _ = run("call", *options, *said, "--record", tmp_path / "record")
        assert status == 0 and "sent ' <é>\\x1b', received ' <é>\\x1b'" in output
        assert lab.ims.calls[0].civic == {"country": "AT", "RD": "A & B"}
        with Phone(**lab.phone_options(), text="one") as phone:
            with pytest.raises(InputError, match="the keys are 0 to 9"):
                phone.call(dtmf="12x")
            call = phone.call(duration=0.35, dtmf="a", text="two")
    assert (call["dtmf_received"], call["text_received"]) == ("A", "two")
    assert replay(tmp_path / "record")["result"]["call"]["dtmf_received"] == "#"

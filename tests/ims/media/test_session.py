import contextlib
import re
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import EpdgError, InputError, MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.ims.media import amr
from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.ims.media.g711 import a_law
from epdg_client.ims.media.sdp import parse_sdp
from tests.ims.media.harness import UE, Call, sdp

LOUD = struct.pack("<h", 32124) * 160  # What the peer says by default.


def answered(*arguments, **options):
    call = Call(**options)
    call.sdp.offer()
    call.sdp.take_answer(sdp(*arguments))
    return call


def version(description):
    return int(re.search(rb"o=- \d+ (\d+)", description)[1])


def test_a_plain_offer():
    off = dict.fromkeys(["telephone_event", "preconditions", "rtcp", "session_bandwidth"], False)
    call = Call(**off)
    media, port = call.sdp, call.media.local.port
    assert port % 2 == 0
    assert re.sub(rb"o=- \d+", b"o=- N", media.offer()).decode().split("\r\n") == [
        *("v=0", "o=- N 1 IN IP4 192.0.2.10", "s=-", "c=IN IP4 192.0.2.10", "t=0 0"),
        *(f"m=audio {port} RTP/AVP 0 8", "b=AS:80", "b=RS:0", "b=RR:0"),
        *("a=rtpmap:0 PCMU/8000", "a=rtpmap:8 PCMA/8000"),
        *("a=ptime:20", "a=maxptime:240", "a=sendrecv", ""),
    ]
    assert media.offer() == media.offer()


@given(st.floats(0, 1e6), st.floats(0.001, 2), st.booleans())
def test_a_second_is_50_packets_however_late_the_driver_is(start, step, stop_first):
    call = answered()
    call.ctx.advance(start)
    steps = [call.media.start, lambda: call.ctx.call_later(1, call.media.stop)]
    for each in reversed(steps) if stop_first else steps:
        each()
    while call.ctx.deadline() is not None:
        call.ctx.advance(max(call.ctx.deadline(), call.ctx.now + step))
    first = call.heard[0]
    assert [
        ((p.sequence - first.sequence) % 2**16, (p.timestamp - first.timestamp) % 2**32, p.marker)
        for p in call.heard
    ] == [(n, 160 * n, n == 0) for n in range(50)]


def test_a_suspend_causes_no_burst():
    call = answered()
    call.media.start()
    call.ctx.advance(3600.01)
    assert len(call.heard) == 2


def test_a_file_comes_back_from_an_echo_and_then_silence():
    audio = a_law().decode(bytes(range(240)))
    call = Call(audio=audio)
    echo = call.echo(["pcma"])
    call.media.start()
    call.run(0.06)
    result = call.media.stop()
    assert result.audio == audio + b"\x08\x00" * 240  # A-law has no zero.
    counts = {"codec": "pcma", "rtp_sent": 3, "rtp_received": 3, "rtp_lost": 0, "jitter_ms": 0}
    assert counts.items() <= result._asdict().items() & echo.stop()._asdict().items()
    assert call.media.stop() is result
    assert call.ctx.deadline() is None
    call.stack.open_udp(call.media.local, print)  # Raises unless the port is free again.


def test_loss_order_and_duplicates_across_the_wrap():
    call = answered()
    for n in 0, 3, 1, 1, 4:
        call.say(65534 + n, 2**32 - 320 + 160 * n)
    call.say(3, 480, b"\1\0\0\0", payload_type=101)
    call.say(20000, 0)
    call.say(4, 640)
    result = call.media.stop()
    assert (result.rtp_received, result.rtp_lost) == (5, 1)
    assert result.audio == LOUD * 2 + bytes(320) + LOUD * 2 + bytes(320) + LOUD
    assert call.ctx.dropped == {"rtp-duplicate": 1, "rtp-payload-type": 1, "rtp-sequence-jump": 1}


def test_jitter_follows_rfc_3550():
    call = answered()
    for n, arrival in enumerate([0, 0.036, 0.040]):
        call.ctx.advance(arrival)
        call.say(n, 160 * n)
    assert call.media.stop().jitter_ms == pytest.approx(1 + (16 - 1) / 16, abs=0.001)


def test_a_new_source_or_timestamp_base_goes_on_where_the_audio_is():
    call = answered()
    for sequence, timestamp, ssrc in (0, 0, 1), (1, 2**30, 1), (500, 99, 2):
        call.say(sequence, timestamp, ssrc=ssrc)
        call.run(0.02)
    result = call.media.stop()
    assert (result.audio, result.rtp_lost) == (LOUD * 3, 0)
    call = answered()
    for n in range(2):
        call.say(n, n * 8000 * 4000)
        call.run(4000)
    assert call.media.stop().audio == LOUD


def test_rubbish_is_dropped_and_strangers_if_the_manner_says_so():
    call = Call(rtp_from_anywhere=False)
    call.sdp.take_answer(sdp())
    call.peer.send(b"\x80\0\0", call.media.local)
    call.far.send_udp(Endpoint("192.0.2.99", 6000), call.media.local, b"\x80" + bytes(171))
    assert call.ctx.dropped == {"rtp-malformed": 1, "rtp-stranger": 1}
    assert call.media.stop().rtp_received == 0


@pytest.mark.parametrize(
    ("hold", "ours"),
    [
        (sdp("0", "a=sendonly"), "recvonly"),
        (sdp().replace(b"t=0 0", b"t=0 0\r\na=inactive"), "inactive"),
        (sdp(address="0.0.0.0"), "sendrecv"),
    ],
)
def test_hold_and_a_change_of_codec(hold, ours):
    call = answered()
    call.media.start()
    held = call.sdp.answer(hold)
    assert (parse_sdp(held)[0].direction, version(held)) == (ours, 2)
    assert call.sdp.answer(hold) == held
    call.run(1)
    assert version(call.sdp.answer(sdp("18 8"))) == 3
    call.run(0.01)
    before, after = call.heard
    assert (after.payload_type, after.marker, after.sequence - before.sequence) == (8, True, 1)
    assert after.timestamp - before.timestamp == 8000


def test_other_streams_are_refused_in_place_and_stay_in_later_offers():
    call = Call(preconditions=False)
    media = call.sdp
    answer = media.answer(sdp("8").replace(b"m=audio", b"m=video 7000 RTP/AVP 99 98\r\nm=audio"))
    streams = [(each.kind, each.port, each.tokens) for each in parse_sdp(answer)]
    assert streams == [("video", 0, ("99",)), ("audio", call.media.local.port, ("8",))]
    assert media.offer() == answer


@pytest.mark.parametrize(
    ("description", "said"),
    [
        (sdp("18 97", "a=rtpmap:97 EVS/16000"), "G729/8000, EVS/16000, and we have pcmu, pcma"),
        (sdp(port=0), "no open audio"),
        (sdp().replace(b"AVP", b"SAVP"), "no open audio"),
        (sdp(address="2001:db8::1"), f"which {UE} cannot reach"),
    ],
)
def test_a_refused_description_names_the_cause_and_changes_nothing(description, said):
    call = answered("8", preconditions=False)
    for method in call.sdp.answer, call.sdp.take_answer:
        with pytest.raises(EpdgError, match=said) as caught:
            method(description)
        assert caught.value.code == "no-common-codec"
    assert (version(call.sdp.offer()), call.media.stop().codec) == (1, "pcma")


@given(st.integers(0, 140), st.integers(0, 6), st.binary(max_size=6), st.binary(max_size=40))
def test_damaged_sdp_and_any_datagram_never_end_the_call(at, cut, junk, datagram):
    call = answered()
    good = sdp("0 96", "a=rtpmap:96 AMR/8000", "a=fmtp:96 mode-set=0,7")
    for method in call.sdp.take_answer, call.sdp.answer:
        with contextlib.suppress(MalformedError, EpdgError):
            method(good[:at] + junk + good[at + cut :])
    call.peer.send(b"\x80\0" + datagram, call.media.local)
    assert any(stream.port for stream in parse_sdp(call.sdp.offer()))


def test_amr_is_offered_only_if_it_loads(monkeypatch):
    monkeypatch.setattr(amr, "library", lambda _: None)
    assert b"AMR" not in Call(codecs=()).sdp.offer()
    with pytest.raises(InputError, match="libopencore-amrnb0"):
        usable_codecs(["amr", "pcmu"])

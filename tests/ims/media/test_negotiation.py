import re

import pytest

from epdg_client.ims.media import amr
from epdg_client.ims.media.sdp import parse_sdp
from tests.ims.harness import Network
from tests.ims.media.harness import PEER, Call, sdp

ALL = ("amr-wb", "amr", "pcmu", "pcma")
AMR = "mode-change-capability=2;max-red=0"
CORE = sdp(
    "100 102 8 105 106",
    *("a=rtpmap:100 AMR-WB/16000", "a=rtpmap:102 AMR/8000"),
    "a=fmtp:102 octet-align=1; mode-set=0,2,4,7",
    *("a=rtpmap:105 telephone-event/16000", "a=rtpmap:106 telephone-event/8000"),
)
WAITING = (
    *("a=curr:qos local none", "a=curr:qos remote sendrecv"),
    *("a=des:qos mandatory local sendrecv", "a=des:qos mandatory remote sendrecv"),
)


def qos(description):
    return parse_sdp(description)[0].preconditions


def test_a_handsets_offer():
    call = Call(ALL, text="")
    offer = re.sub(r"(o=-|m=audio|m=text) \d+", r"\1 N", call.sdp.offer().decode())
    status = (
        *("a=curr:qos local sendrecv", "a=curr:qos remote none"),
        *("a=des:qos mandatory local sendrecv", "a=des:qos optional remote sendrecv"),
    )
    assert offer.split("\r\n") == [
        *("v=0", "o=- N 1 IN IP4 192.0.2.10", "s=-", "c=IN IP4 192.0.2.10", "b=AS:82", "t=0 0"),
        *("m=audio N RTP/AVP 104 105 96 97 0 8 110 111", "b=AS:80", "b=RS:0", "b=RR:2000"),
        *("a=rtpmap:104 AMR-WB/16000/1", f"a=fmtp:104 {AMR}"),
        *("a=rtpmap:105 AMR-WB/16000/1", f"a=fmtp:105 octet-align=1;{AMR}"),
        *("a=rtpmap:96 AMR/8000/1", f"a=fmtp:96 {AMR}"),
        *("a=rtpmap:97 AMR/8000/1", f"a=fmtp:97 octet-align=1;{AMR}"),
        *("a=rtpmap:0 PCMU/8000", "a=rtpmap:8 PCMA/8000"),
        *("a=rtpmap:110 telephone-event/16000", "a=fmtp:110 0-15"),
        *("a=rtpmap:111 telephone-event/8000", "a=fmtp:111 0-15"),
        *("a=ptime:20", "a=maxptime:240", *status, "a=sendrecv"),
        *("m=text N RTP/AVP 100 98", "b=AS:2", "b=RS:0", "b=RR:500"),
        *("a=rtpmap:100 red/1000", "a=fmtp:100 98/98/98", "a=rtpmap:98 t140/1000"),
        *(*status, "a=sendrecv", ""),
    ]


@pytest.mark.parametrize(
    ("missing", "formats"),
    [
        ((), "104 105 96 97 0 8 110 111"),
        (("vo-amrwbenc",), "96 97 0 8 111"),
        (("opencore-amrnb",), "104 105 0 8 110 111"),
        (("opencore-amrnb", "opencore-amrwb"), "0 8 111"),
    ],
)
def test_the_default_offer_has_what_can_be_both_sent_and_received(monkeypatch, missing, formats):
    monkeypatch.setattr(amr, "library", lambda name: None if name in missing else object())
    assert parse_sdp(Call(()).sdp.offer())[0].tokens == tuple(formats.split())


@pytest.mark.parametrize(
    ("codec", "packing", "formats", "bandwidth"),
    [
        ("amr", "bandwidth-efficient", "96 111", 29),
        ("amr", "octet-aligned", "97 111", 30),
        ("amr-wb", "both", "104 105 110", 41),
    ],
)
def test_the_bandwidth_is_that_of_the_most_costly_type(codec, packing, formats, bandwidth):
    offer = Call([codec], amr_packing=packing).sdp.offer().decode()
    assert f"RTP/AVP {formats}\r\nb=AS:{bandwidth}\r\n" in offer


@pytest.mark.parametrize(
    ("codecs", "formats"), [(ALL, "100 105"), (ALL[1:], "102 106"), (ALL[2:], "8 106")]
)
def test_an_answer_keeps_the_telephone_event_of_its_codec(codecs, formats):
    assert parse_sdp(Call(codecs).sdp.answer(CORE))[0].tokens == tuple(formats.split())


def test_events_at_8_khz_are_kept_beside_a_wideband_codec():
    answer = Call(ALL).sdp.answer(CORE.replace(b" 105 106", b" 106"))
    assert b"RTP/AVP 100 106\r\n" in answer and b"106 telephone-event/8000" in answer


def test_each_dialog_is_answered_against_the_first_offer():
    call = Call()
    call.sdp.offer()
    announcement, psap = call.sdp.fork(), call.sdp.fork()
    call.media.follow(announcement)
    announcement.take_answer(sdp("8", port=7000))
    announcement.answer(sdp("8", "a=inactive", port=7000))
    psap.take_answer(sdp("0"))
    call.media.follow(psap)
    announcement.answer(sdp("8", "a=inactive", port=7002))
    call.media.start()
    assert ([each.payload_type for each in call.heard], psap.audio.peer.rtp) == ([0], PEER)
    assert re.search(rb"o=- \d+ 2 ", psap.offer())


def test_preconditions_are_met_when_the_peer_says_so():
    ours = Call().sdp
    ours.offer()
    ours.take_answer(sdp("0", *WAITING))
    assert ours.uses_preconditions and not (ours.preconditions_met or ours.confirmation_due)
    ready = ("a=curr:qos local sendrecv", "a=des:qos optional local sendrecv")
    assert qos(ours.answer(sdp("0", *ready))) == (
        *("curr:qos local sendrecv", "curr:qos remote sendrecv"),
        *("des:qos mandatory local sendrecv", "des:qos mandatory remote sendrecv"),  # Never less.
    )
    assert ours.preconditions_met


def test_an_answer_asks_to_hear_of_what_is_unmet():
    assert qos(Call().sdp.answer(sdp("0", *WAITING)))[-1] == "conf:qos remote sendrecv"
    assert qos(Call(preconditions=False).sdp.answer(sdp("0", *WAITING))) == ()


def test_a_confirmation_is_due_once():
    ours, answer = Call().sdp, sdp("0", *WAITING, "a=conf:qos remote sendrecv")
    ours.offer()
    ours.take_answer(answer)
    assert ours.confirmation_due
    assert "curr:qos local sendrecv" in qos(ours.offer())
    ours.take_answer(answer)
    assert not ours.confirmation_due


def test_a_peer_without_preconditions_hears_no_more_of_them():
    ours = Call().sdp
    ours.offer()
    ours.take_answer(sdp())
    assert (ours.uses_preconditions, ours.preconditions_met, qos(ours.offer())) == (False, True, ())


@pytest.mark.parametrize("text", ["m=text 0 RTP/AVP 98", "c=IN IP6 2001:db8::1", "c=x"])
def test_text_that_cannot_be_used_costs_no_audio(text):
    call = Call(text="help")
    lines = () if text[0] == "m" else ("m=text 6002 RTP/AVP 98", "a=rtpmap:98 t140/1000")
    call.sdp.take_answer(sdp("0", *lines, text))
    call.media.start()
    call.run(1)
    result = call.media.stop()
    assert (result.rtp_sent, result.text_sent, result.text_received) == (50, None, None)
    assert call.warnings() == ["not all of the text was sent: the peer takes no real-time text"]


@pytest.mark.parametrize(
    ("lab", "offered", "status", "codec"),
    [("any", ALL, 200, "pcmu"), ("pcma", ALL, 200, "pcma"), ("amr-wb", ALL[1:], 488, None)],
)
def test_the_lab_picks_g711_unless_told_otherwise(lab, offered, status, codec):
    result = Network({"codec": lab}, codec=offered).call()
    assert (result.status, result.codec) == (status, codec)

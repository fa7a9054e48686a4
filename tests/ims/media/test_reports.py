import contextlib
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.ims.media.rtcp import Block, Report, SenderInfo, build_rtcp, parse_rtcp
from epdg_client.ims.media.rtp import RtpPacket, build_rtp
from tests.ims.harness import Network
from tests.ims.media.harness import PEER, Call, sdp


def started(*lines, **options):
    call = Call(**options)
    call.sdp.take_answer(sdp("0", *lines))
    call.media.start()
    return call


def tell(call, data):
    call.control.send(data, call.media.local._replace(port=call.media.local.port + 1))


def test_the_layout():
    report = Report(1, SenderInfo(2 << 32 | 3, 4, 5, 6), (Block(7, 8, -1, 10, 11, 12, 13),), True)
    data = bytes.fromhex(
        "81c8000c 00000001 00000002 00000003 00000004 00000005 00000006"
        "00000007 08ffffff 0000000a 0000000b 0000000c 0000000d"
        "81ca0003 00000001 01026162 00000000  81cb0001 00000001"
    )
    assert (build_rtcp(report, "ab"), parse_rtcp(data)) == (data, report)


@given(st.sampled_from([b"\x80\xc8", b"\x81\xc9\0\7", b""]), st.binary(max_size=60))
def test_any_bytes_raise_only_our_error(start, rest):
    with contextlib.suppress(MalformedError):
        report = parse_rtcp(start + rest)
        assert report is None or len(report.blocks) <= 2


def test_our_report_says_what_was_sent_lost_and_when_theirs_came():
    call = started()
    for n in 0, 1, 3:
        call.say(65534 + n, 0)
    tell(call, build_rtcp(Report(7, SenderInfo(0x1234_5678_9ABC_DEF0, 0, 0, 0), ()), "x"))
    call.run(0.5)
    call.media.stop_sending()
    _, last = call.reports[-1]
    assert last.blocks == (Block(7, 64, 1, 65537, 0, 0x56789ABC, 32768),)
    assert (last.bye, last.ssrc, last.sender[2:]) == (True, call.heard[0].ssrc, (25, 4000))
    assert (last.sender.timestamp - call.heard[0].timestamp) % 2**32 == 4000


def test_the_peers_report_gives_the_other_direction_and_the_round_trip():
    call = started()
    _, ours = call.reports[0]
    call.run(0.33)
    blocks = Block(ours.ssrc, 0, 3, 0, 40, ours.sender.middle, 16384), Block(1, 0, 99, 0, 99)
    tell(call, build_rtcp(Report(7, None, blocks), "x"))
    tell(call, b"\x80\xc8\0\7")
    tell(call, b"\x80\xcc\0\2\0\0\0\7PING")
    result = call.media.stop()
    assert (result.peer_rtp_lost, result.peer_jitter_ms, result.round_trip_ms) == (3, 5, 80)
    assert (result.rtcp_received, call.ctx.dropped) == (1, {"rtcp-malformed": 1})


@pytest.mark.parametrize("hold", ["a=sendonly", "a=inactive"])
def test_reports_go_on_during_hold(hold):
    call = started()
    call.sdp.answer(sdp("0", hold))
    call.run(60)
    gaps = [later[0] - earlier[0] for earlier, later in pairwise(call.reports)]
    assert len(gaps) >= 10 and min(gaps) > 2.05 and max(gaps) < 6.16  # RFC 3550 6.3.1.
    assert [each.sender is not None for _, each in call.reports[:4]] == [True, True, False, False]


@pytest.mark.parametrize(
    "lines", [("b=RS:0", "b=RR:0"), ("a=rtcp:0",), ("a=rtcp:6001 IN IP6 2001:db8::1",)]
)
def test_no_reports_go_where_none_are_wanted_or_can_arrive(lines):
    call = started(*lines)
    call.run(7)
    result = call.media.stop()
    assert (result.rtcp_sent, result.peer_rtp_lost, result.round_trip_ms) == (0, None, None)


def test_an_offer_without_rtcp_is_answered_without():
    assert b"b=RS:0\r\nb=RR:0\r\n" in Call().sdp.answer(sdp("0", "b=RS:0", "b=RR:0"))


@pytest.mark.parametrize("line", ["a=rtcp:6001", "a=rtcp:6001 IN IP4 0.0.0.0"])
def test_reports_go_to_the_port_that_is_named(line):
    call = Call()
    call.sdp.take_answer(sdp("0", line, port=7000))
    call.media.start()
    assert len(call.reports) == 1


@pytest.mark.parametrize("data", [b"", bytes.fromhex("000100002112a442") + bytes(12)])
def test_a_keep_alive_is_no_fault(data):
    call = started()
    call.peer.send(data, call.media.local)
    tell(call, data)
    assert (call.ctx.dropped, call.media.stop().rtcp_received) == ({}, 0)


def test_rtp_is_taken_before_the_answer_and_from_anywhere():
    call = Call()
    call.sdp.offer()
    call.say(0, 0)
    call.run(3)
    call.sdp.take_answer(sdp())
    call.media.start()
    call.run(0.02)
    packet = build_rtp(RtpPacket(0, 0, 0, 8, b"\x80" * 160))
    call.far.send_udp(Endpoint("192.0.2.99", 1234), call.media.local, packet)
    result = call.media.stop()
    assert (result.rtp_received, call.ctx.dropped, len(call.heard)) == (2, {}, 1)
    assert call.sdp.audio.peer.rtp == PEER
    assert result.audio_gap_ms == 0  # The wait for the answer is no gap.


def test_the_lab_holds_and_resumes_and_reports_meanwhile():
    net = Network({"hold_after": 0.2, "resume_after": 13.2})
    result = net.call(13.4)
    assert (result.error, result.rtp_sent, net.ctx.dropped) == (None, 21, {})
    assert min(result.rtcp_received, net.lab.calls[0].rtcp_received) >= 4


def test_the_labs_reports_tell_the_directions_apart():
    net, lose = Network(anonymous=True), iter([False] * 10 + [True] * 3)
    net.passes = lambda packet: len(packet) != 200 or not next(lose, False)
    result = net.call(1)
    assert (result.rtp_lost, result.peer_rtp_lost, result.round_trip_ms) == (3, 3, 10)
    net, count = Network(anonymous=True), iter(range(10**6))
    ours = bytes([192, 0, 2, 10])
    net.passes = lambda p: len(p) != 200 or p[16:20] != ours or next(count) not in (5, 6)
    result = net.call(1)
    assert (result.rtp_lost, result.peer_rtp_lost) == (2, 0)

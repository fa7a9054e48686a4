"""Re-INVITE, UPDATE and the session timer, against a P-CSCF that each test scripts."""

import pytest

from epdg_client.ims.sip.bodies import multipart
from tests.ims.harness import Scripted, sdp

RELIABLE = ("Require", "100rel")
HAS_UPDATE = ("Allow", "INVITE, UPDATE")
SDP, STRANGE = ("Content-Type", "application/sdp"), ("Content-Type", "a/b")
OPTIONAL = ("Content-Disposition", "render;handling=optional")


def mixed(*headers):
    kind, body = multipart("b", [([SDP], sdp()), (headers, b"x")])
    return [kind], body + b"\r\nThe epilogue."


def test_a_re_invite_with_no_offer_gets_ours_until_the_ack_brings_the_answer():
    net = Scripted()
    invite = net.answered()
    reinvite = net.request(invite, "INVITE")
    assert b"RTP/AVP 0 8" in net.expect(200).body
    assert net.expect(200, within=2.1).get("P-Access-Network-Info")
    net.request(invite, "ACK", body=sdp("8"), cseq=reinvite.cseq)
    assert net.quiet(5)
    net.request(invite, "BYE")
    assert net.result().codec == "pcma"


@pytest.mark.parametrize(
    ("method", "headers", "body", "status"),
    [
        ("UPDATE", [], sdp("18"), 488),
        ("UPDATE", [], b"nonsense", 488),
        ("UPDATE", [("Require", "gruu")], b"", 420),
        ("UPDATE", [STRANGE], b"x", 415),
        ("UPDATE", [STRANGE, OPTIONAL], b"x", 200),
        ("UPDATE", [("Content-Encoding", "gzip")], b"x", 415),
        ("UPDATE", *mixed(STRANGE), 415),
        ("UPDATE", *mixed(STRANGE, OPTIONAL), 200),
        ("INFO", [], b"", 405),
        ("OPTIONS", [], b"", 200),
        ("CANCEL", [], b"", 481),
    ],
    ids=range(11),
)
def test_other_requests_are_answered_and_the_call_goes_on(method, headers, body, status):
    net = Scripted()
    request = net.request(net.answered(), method, *headers, body=body)
    response = net.expect(status)
    net.send(request)
    assert net.expect(status).encode() == response.encode()
    assert net.client.in_call
    assert status != 415 or (response.has("Accept", SDP[1]) and response.get("Accept-Encoding"))


def test_a_request_for_an_offer_gets_g711_again_after_one_codec_was_agreed():
    net = Scripted()
    invite = net.answered()
    net.request(invite, "UPDATE", body=sdp("8"))
    net.expect(200)
    net.request(invite, "INVITE")
    assert b"RTP/AVP 8 0 111\r\n" in net.expect(200).body


def test_our_re_invite_waits_for_the_ack_of_theirs_and_repeats_its_min_se():
    net = Scripted()
    invite = net.answered()
    timer = ("Session-Expires", "120"), ("Min-SE", "100")
    theirs = net.request(invite, "INVITE", *timer, body=sdp())
    net.run(70)
    assert {each.status for each in net.inbox} == {200}
    net.inbox.clear()
    net.request(invite, "ACK", cseq=theirs.cseq)
    assert net.expect("INVITE", within=4.1).get("Min-SE") == "100"


def test_a_re_invite_may_be_answered_in_a_reliable_response():
    net = Scripted()
    net.answered(("Session-Expires", "4;refresher=uac"))
    ours = net.expect("INVITE", within=2.1)
    net.reply(ours, 183, RELIABLE, ("RSeq", "5"), body=sdp("8"))
    assert net.expect("PRACK").get("RAck") == "5 2 INVITE"
    net.reply(ours, 200)
    net.expect("ACK")
    net.client.hang_up()
    bye = net.expect("BYE")
    assert bye.get("Supported") == ours.get("Supported") == "100rel, timer, precondition"
    net.reply(bye, 200)
    assert net.result().codec == "pcma"


def test_with_no_update_the_session_is_refreshed_by_re_invite_and_glare_is_resolved():
    net = Scripted()
    invite = net.answered(("Session-Expires", "12;refresher=uac"))
    assert net.quiet(5.9)
    ours = net.expect("INVITE")
    assert ours.get("Session-Expires") == "12;refresher=uac"
    theirs = net.request(invite, "INVITE", body=sdp())
    net.expect(491)
    net.request(invite, "ACK", cseq=theirs.cseq)
    net.reply(ours, 491)
    net.expect("ACK")
    assert net.quiet(2)
    net.reply(net.expect("INVITE", within=2.1), 200, body=sdp())
    assert net.expect("ACK").cseq == 3


def test_a_session_that_the_peer_does_not_refresh_is_dropped():
    net = Scripted()
    net.answered(("Session-Expires", "3;refresher=uas"))
    assert net.quiet(1.9)
    net.expect("BYE")
    assert net.result().error.code == "call-dropped"


def test_a_refresh_that_finds_no_dialog_drops_the_call():
    net = Scripted()
    net.answered(("Session-Expires", "2;refresher=uac"), HAS_UPDATE)
    net.reply(net.expect("UPDATE", within=1.1), 481)
    assert "481" in net.result().error.message


def test_a_refresh_that_meets_a_server_error_is_tried_again():
    net = Scripted()
    timer = ("Session-Expires", "90;refresher=uac")
    net.answered(timer, HAS_UPDATE)
    for _ in range(5):
        net.reply(net.expect("UPDATE", within=46), 500, ("Retry-After", "7 (busy);duration=9"))
        assert net.quiet(6.9)
        net.reply(net.expect("UPDATE"), 200, timer)
    assert not net.results


def test_a_refresh_that_keeps_failing_is_given_up():
    net = Scripted()
    net.answered(("Session-Expires", "90;refresher=uac"), HAS_UPDATE)
    for within in (46, 5, 5, 5):
        net.reply(net.expect("UPDATE", within=within), 503)
    net.expect("BYE", within=46)
    assert "not refreshed" in net.result().error.message


@pytest.mark.parametrize("refresher", ["uas", "UAS"])
def test_the_peer_may_leave_the_refreshes_to_us_in_either_case(refresher):
    net = Scripted()
    invite = net.answered(HAS_UPDATE)
    net.request(invite, "UPDATE", ("Supported", "timer"), ("x", f"90;refresher={refresher}"))
    assert net.expect(200).get("Session-Expires") == "90;refresher=uas"
    net.expect("UPDATE", within=45.1)


def test_a_lost_ack_does_not_end_a_call_that_a_later_re_invite_has_shown_to_live():
    net = Scripted()
    invite = net.answered()
    net.request(invite, "INVITE", body=sdp("0", "a=inactive"))
    later = net.request(invite, "INVITE", body=sdp("0", "a=inactive"))
    net.run(0.1)
    net.request(invite, "ACK", cseq=later.cseq)
    net.run(130)
    assert not net.results and not net.sent("BYE")


def test_a_re_invite_that_is_never_acknowledged_ends_the_call():
    net = Scripted()
    net.request(net.answered(), "INVITE", body=sdp("0", "a=inactive"))
    assert "never acknowledged" in net.result().error.message

"""Transactions and dialogs, against a P-CSCF that each test scripts."""

import pytest

from epdg_client.base.net import Endpoint
from epdg_client.config.values import Location
from epdg_client.ims.agent import CAPACITY
from epdg_client.ims.alternative import IMS_XML
from epdg_client.ims.sip.bodies import multipart
from epdg_client.ims.sip.message import SipMessage, response_to
from tests.ims.harness import IMSI, SECOND, SOS, Network, Scripted, sdp

RELIABLE = ("Require", "100rel")
HAS_UPDATE = ("Allow", "INVITE, UPDATE")
SDP, STRANGE = ("Content-Type", "application/sdp"), ("Content-Type", "a/b")
OPTIONAL = ("Content-Disposition", "render;handling=optional")


def mixed(*headers):
    kind, body = multipart("b", [([SDP], sdp()), (headers, b"x")])
    return [kind], body + b"\r\nThe epilogue."


def ringing():
    net = Scripted()
    net.dial(float("inf"))
    return net, net.expect("INVITE")


def test_the_anonymous_invite():
    net, invite = ringing()
    assert (invite.uri, invite.get("To")) == (SOS, f"<{SOS}>")
    assert invite.get("From").startswith('"Anonymous" <sip:anonymous@anonymous.invalid>;tag=')
    assert invite.get("Route") == "<sip:203.0.113.99:5060;lr>"
    assert invite.get("Contact") == (
        f'<sip:{net.phone}>;+sip.instance="<urn:gsma:imei:00100000-000001-0>"'
    )
    assert invite.get("Via").startswith(f"SIP/2.0/UDP {net.phone};branch=z9hG4bK")
    assert invite.values("Accept") == ["application/sdp", IMS_XML]
    assert not invite.get("Geolocation") and not invite.get("P-Preferred-Identity")


def test_requests_are_repeated_with_the_timers_of_radio_access():
    net = Scripted(IMSI, emerg_reg=50, emerg_request=15)
    net.call()
    assert [each.at for each in net.sent("REGISTER")] == [0, 2, 6, 14, 30, 46]
    assert [each.at for each in net.sent("INVITE")] == [50, 52, 56, 64]


def test_requests_in_the_dialog_follow_the_record_route_to_the_contact():
    net = Scripted()
    net.answered(("Record-Route", "<sip:e;lr>, <sip:p;lr;x=1>"), duration=0.1)
    bye = net.expect("BYE")
    assert (bye.uri, bye.cseq, bye.tag("To")) == ("sip:psap@203.0.113.30", 2, "far")
    assert bye.values("Route") == ["<sip:p;lr;x=1>", "<sip:e;lr>"]


@pytest.mark.parametrize("status", [200, 486])
def test_a_repeated_final_response_is_acknowledged_again(status):
    net, invite = ringing()
    response = net.reply(invite, status, body=sdp())
    ack = net.expect("ACK")
    net.send(response)
    assert net.expect("ACK").encode() == ack.encode()
    assert (ack.get("Via") == invite.get("Via")) == (status != 200)


def test_each_reliable_response_gets_one_prack_and_in_order():
    net, invite = ringing()
    for rseq, wanted in [(7, True), (7, False), (9, False), (8, True)]:
        net.reply(invite, 183, RELIABLE, ("RSeq", str(rseq)))
        if wanted:
            prack = net.expect("PRACK")
            assert prack.get("RAck") == f"{rseq} 1 INVITE"
            net.reply(prack, 200)
        assert net.quiet(0.1)


def test_prack_goes_to_the_first_contact_that_the_early_dialog_gets():
    net = Scripted()
    net.dial()
    invite = net.expect("INVITE")
    net.reply(invite, 180)
    for rseq, name in enumerate("ab", 1):
        way = ("Contact", f"<sip:{name}>"), ("Record-Route", f"<sip:{name};lr>")
        net.reply(invite, 183, RELIABLE, ("RSeq", str(rseq)), *way)
        prack = net.expect("PRACK")
        assert (prack.uri, prack.values("Route")) == ("sip:a", ["<sip:a;lr>"])


def test_an_update_in_the_early_dialog_outranks_the_sdp_of_the_200():
    net, invite = ringing()
    net.reply(invite, 183, RELIABLE, ("RSeq", "1"), body=sdp("0"))
    net.reply(net.expect("PRACK"), 200)
    net.request(invite, "UPDATE", body=sdp("8"))
    assert b"RTP/AVP 8\r\n" in net.expect(200).body
    net.reply(invite, 200, body=sdp("0"))
    net.expect("ACK")
    net.request(invite, "BYE")
    assert net.result().codec == "pcma"


@pytest.mark.parametrize("silent", [False, True])
def test_a_large_ack_takes_udp_if_tcp_does_not_connect(silent):
    net = Scripted(sip_transport="auto")
    net.passes = lambda packet: not silent or packet[9] != 6
    net.dial(float("inf"))
    invite = net.expect("INVITE")
    routes = [("Record-Route", f"<sip:p{n};lr;state={'x' * 200}>") for n in range(6)]
    ok = net.reply(invite, 200, *routes, body=sdp())
    ack = net.expect("ACK", within=3.1 if silent else 0.1)
    assert ack.via.transport == "UDP"
    net.send(ok)
    assert net.expect("ACK", within=0.1).encode() == ack.encode()


def test_a_second_answer_gets_ack_and_bye():
    net = Scripted()
    invite = net.answered()
    net.reply(invite, 200, body=sdp(), tag="other")
    assert [net.expect(each).tag("To") for each in ("ACK", "BYE")] == ["other", "other"]
    assert net.client.in_call


def test_cancel_waits_for_a_provisional_response_and_an_answer_that_crosses_it_gets_bye():
    net, invite = ringing()
    net.client.hang_up()
    assert net.quiet(3)
    net.reply(invite, 100)
    cancel = net.expect("CANCEL")
    assert (cancel.get("Via"), cancel.get("Route")) == (invite.get("Via"), invite.get("Route"))
    assert not cancel.get("P-Access-Network-Info")
    net.reply(invite, 200, body=sdp())
    net.expect("ACK")
    net.expect("BYE")
    assert net.result().error.code == "call-cancelled"


@pytest.mark.parametrize(("body", "code"), [(b"", "call-bad-sdp"), (sdp("18"), "no-common-codec")])
def test_an_answer_with_no_usable_audio_is_acknowledged_and_ended(body, code):
    net, invite = ringing()
    net.reply(invite, 200, body=body)
    net.expect("ACK")
    net.expect("BYE")
    assert net.result().error.code == code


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


@pytest.mark.parametrize(
    ("method", "required", "status"),
    [("OPTIONS", "", 200), ("OPTIONS", "x", 420), ("UPDATE", "", 481), ("MESSAGE", "x", 405)],
)
def test_requests_outside_a_dialog(method, required, status):
    net, invite = ringing()
    headers = [("Via", "SIP/2.0/UDP p"), ("f", "sip:p;tag=1"), ("t", "sip:u"), ("i", "other")]
    headers += [("CSeq", f"1 {method}"), ("Require", required)]
    net.send(SipMessage(method, invite.addresses("Contact")[0].uri, headers))
    response = net.expect(status)
    assert response.get("Unsupported") == "x" if status == 420 else response.get("Supported")


def test_an_unknown_provisional_response_counts_as_183():
    net, invite = ringing()
    net.reply(invite, 170)
    assert net.quiet(20) and net.client.in_call


@pytest.mark.parametrize("change", ["{}, SIP/2.0/UDP p", "SIP/2.0/UDP 192.0.2.11;{}"])
def test_a_response_whose_via_is_not_ours_alone_is_dropped(change):
    net, invite = ringing()
    via = invite.get("Via")
    net.send(
        response_to(invite, 486, "x").encode().replace(via.encode(), change.format(via).encode())
    )
    assert net.quiet(1) and net.ctx.dropped == {"sip-stray": 1}


@pytest.mark.parametrize("status", [413, 415, 422, 424])
def test_a_corrected_invite_keeps_its_call_id_and_counts_on(status):
    net = Scripted(location=Location(1.0, 2.0))
    net.dial()
    first = net.expect("INVITE")
    net.reply(first, status, ("Min-SE", "3600"))
    net.expect("ACK")
    again = net.expect("INVITE")
    assert (again.call_id, again.get("From"), again.cseq) == (first.call_id, first.get("From"), 2)
    assert bool(again.get("Geolocation")) == (status == 422)
    net.reply(again, 200, body=sdp())
    assert [net.expect(each).cseq for each in ("ACK", "BYE")] == [2, 3]


def test_a_location_that_the_network_cannot_use_is_reported():
    net = Scripted(location=Location(1.0, 2.0))
    net.answered(("Geolocation-Error", '100;code="Cannot Process Location"'))
    assert "could not use the location: 100" in net.notes()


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


def test_a_redirection_does_not_lead_back_to_a_service_that_was_tried():
    net = Scripted()
    net.dial()
    for urn in (f"{SOS}.fire", SOS):
        net.reply(net.expect("INVITE"), 380, ("Contact", f"<{urn}>"))
        net.expect("ACK")
    assert net.result().invites == 2


def test_422_raises_the_session_interval():
    net, invite = ringing()
    net.reply(invite, 422, ("Min-SE", "3600"))
    net.expect("ACK")
    again = net.expect("INVITE")
    assert (again.get("Session-Expires"), again.get("Min-SE")) == ("3600", "3600")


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


def test_only_our_own_pcscf_can_order_an_anonymous_call():
    net = Scripted(IMSI)
    net.dial()
    net.reply(net.expect("REGISTER"), 200, ("Path", "<sip:p;lr>"))
    body = (
        b"<ims-3gpp><alternative-service><type>emergency</type><reason>No</reason>"
        b"<action>anonymous-emergencycall</action></alternative-service></ims-3gpp>"
    )
    for _ in range(2):
        invite = net.expect("INVITE")
        assert "anonymous" not in invite.get("From")
        net.reply(invite, 380, ("P-Asserted-Identity", "<sip:q>"), ("c", IMS_XML), body=body)
        net.expect("ACK")
    assert '380 Scripted ("No")' in net.result().error.message


def test_redirections_are_bounded():
    net = Scripted()
    net.dial()
    for number in range(6):
        net.reply(net.expect("INVITE"), 380, ("Contact", f"<{SOS}.a{number}>"))
        net.expect("ACK")
    result = net.result()
    assert (result.error.code, result.invites) == ("call-rejected", 6)


def test_malformed_forged_and_stale_messages_are_counted_and_change_nothing():
    net, invite = ringing()
    refusal = response_to(invite, 403, "x").encode()
    stranger = net.far.open_udp(Endpoint(SECOND, 7000), lambda *_: None)
    stranger.send(refusal, net.phone)
    for data in (refusal[:60], refusal.replace(b"z9hG4bK", b"z9hG4bKx"), b"\r\n\r\n"):
        net.send(data)
    net.reply(invite, 200, body=sdp())
    net.expect("ACK")
    net.send(refusal)
    net.request(invite, "OPTIONS", cseq=5)
    net.expect(200)
    net.request(invite, "BYE", cseq=4)
    net.expect(500)
    bye = net.request(invite, "OPTIONS", cseq=6).encode().replace(b"OPTIONS", b"BYE")
    net.expect(200)
    net.send(bye.replace(b"tag=far", b"tag=near"))
    net.expect(481)
    assert net.client.in_call
    assert {kind: count for kind, count in net.ctx.dropped.items() if kind[:3] == "sip"} == {
        "sip-stranger": 1,
        "sip-malformed": 1,
        "sip-stray": 2,
        "sip-duplicate": 1,
        "sip-out-of-order": 1,
    }


def test_a_flood_of_requests_leaves_the_call_up():
    net = Scripted()
    invite = net.answered()
    for _ in range(3 * CAPACITY):
        net.request(invite, "OPTIONS")
    net.request(invite, "BYE")
    assert net.result().ended_by == "network"


def test_a_protected_call_takes_nothing_from_outside_its_security_association():
    net = Network({"ring_time": 0.5})
    net.dial(1)
    net.run(0.2)
    via, invite = net.sent("REGISTER")[0].message.via, net.sent("INVITE")[0].message
    plain, pcscf = Endpoint(via.host, via.port), Endpoint("203.0.113.20", 5060)
    net.far.send_udp(pcscf, plain, response_to(invite, 403, "x").encode())
    net.run(0.5)
    ack = net.sent("ACK")[0].message
    bye = (
        f"BYE sip:x SIP/2.0\r\nv: SIP/2.0/UDP p;branch=z9hG4bK1\r\nf: {ack.get('To')}\r\n"
        f"t: {ack.get('From')}\r\ni: {ack.call_id}\r\nCSeq: 9 BYE\r\n\r\n"
    )
    net.far.send_udp(pcscf, plain, bye.encode())
    assert net.result().ended_by == "phone"
    assert net.ctx.dropped == {"sip-unprotected": 2}


def test_a_connection_that_carries_nonsense_is_reset_and_the_call_goes_on():
    net = Network(imsi=None)
    net.dial(1)
    net.run(0.2)
    via, closed = net.sent("INVITE")[0].message.via, []
    connection = net.far.connect_tcp(Endpoint("203.0.113.20", 0), Endpoint(via.host, via.port))
    connection.on_closed = closed.append
    connection.send(b"GET / HTTP/1.1\r\n\r\n")
    assert net.result().error is None
    assert (closed, net.ctx.dropped["sip-malformed"]) == (["reset"], 1)

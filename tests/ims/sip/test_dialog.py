"""Transactions and dialogs, against a P-CSCF that each test scripts."""

import pytest

from epdg_client.base.net import Endpoint
from epdg_client.config.values import Location
from epdg_client.ims.agent import CAPACITY
from epdg_client.ims.alternative import IMS_XML
from epdg_client.ims.sip.message import SipMessage, response_to
from tests.ims.harness import IMSI, SECOND, SOS, Network, Scripted, sdp

RELIABLE = ("Require", "100rel")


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

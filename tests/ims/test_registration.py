"""Emergency registration, and the call that follows from how it ends."""

import base64

import pytest

from epdg_client.base.net import Endpoint
from epdg_client.config.ims_manner import SEC_ALGORITHMS
from epdg_client.crypto.keylog import EspKeysMade
from epdg_client.ims.digest import digest_fields
from epdg_client.lab.core.aaa import Aaa, Subscriber
from epdg_client.sim.software import SoftwareUsim
from epdg_client.sim.usim import CardFailure
from tests.ims.harness import FIRST, IMSI, OPC, SCRIPTED, SECOND, SIXTH, K, Network, Scripted, sdp

CALL = "INVITE <100 <180 <200 ACK BYE <200"
AKA = "REGISTER <401 REGISTER <200"


def after(net, method="INVITE"):
    """Seconds from the first REGISTER to the last request of this method."""
    return pytest.approx(net.sent(method)[-1].at - net.sent("REGISTER")[0].at)


@pytest.mark.parametrize("pcscf", [FIRST, SIXTH])
@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize("algorithm", SEC_ALGORITHMS)
def test_registers_then_calls_on_the_security_association(pcscf, transport, algorithm):
    net = Network({"sec_algorithm": algorithm}, pcscfs=[pcscf], sip_transport=transport)
    result = net.call()
    assert net.ladder() == f"{AKA} {CALL}"
    assert (result.error, result.mode, result.security) == (None, "registered", algorithm)
    assert (result.transport, result.rtp_sent, result.rtp_received) == (transport, 5, 5)
    assert ["protected" in each.summary for each in net.traces()] == [False] * 2 + [True] * 9
    assert len({each.spi for each in net.events if isinstance(each, EspKeysMade)}) == 4
    readable = any(b"urn:service:sos" in packet for packet in net.packets)
    assert readable == (algorithm in ("null", "md5-null", "aes-gmac"))
    assert net.lab.calls[0].callback_number == "+15555550100"
    assert net.ctx.dropped == net.lab_ctx.dropped == {}


def test_the_first_register():
    net = Network()
    net.call()
    message = net.sent("REGISTER")[0].message
    domain = "ims.mnc001.mcc001.3gppnetwork.org"
    (contact,) = message.addresses("Contact")
    assert (message.uri, message.get("To")) == (f"sip:{domain}", f"<sip:{IMSI}@{domain}>")
    assert contact.uri.endswith(";sos") and IMSI not in contact.uri
    assert contact.parameters["+sip.instance"] == "<urn:gsma:imei:00100000-000001-0>"
    assert (message.get("Expires"), message.get("Proxy-Require")) == ("600000", "sec-agree")
    assert message.get("Authorization") == (
        f'Digest username="{IMSI}@{domain}", realm="{domain}", uri="sip:{domain}", '
        'nonce="", response=""'
    )


def test_over_udp_both_ends_send_from_their_client_port():
    net = Network(sip_transport="udp")
    net.call()
    assert {(each.sent, each.peer) for each in net.traces()[2:]} == {
        (True, f"{FIRST}:5100"),
        (False, f"{FIRST}:5101"),
    }


@pytest.mark.parametrize(
    ("ims", "settings", "ladder", "protected"),
    [
        ({"aka_algorithm": "AKAv2-MD5"}, {}, AKA, True),
        ({"aka_algorithm": "AKAv2-SHA-256"}, {}, AKA, True),
        ({"registration": "423"}, {}, f"REGISTER <423 {AKA}", True),
        ({"registration": "420"}, {}, f"REGISTER <420 {AKA}", False),
        ({"registration": "accept"}, {}, "REGISTER <200", False),
        ({"sec_agree": False}, {}, AKA, False),
        ({}, {"sec_agree": False}, AKA, False),
    ],
)
def test_other_ways_to_be_registered(ims, settings, ladder, protected):
    net = Network(ims, **settings)
    result = net.call()
    assert net.ladder() == f"{ladder} {CALL}"
    assert (result.mode, result.protected) == ("registered", protected)
    assert net.lab.calls[0].identity == result.identity is not None
    assert ("only by the tunnel" in net.notes()) == (not protected and not settings)


@pytest.mark.parametrize(("imsi", "settings"), [(None, {}), (IMSI, {"anonymous": True})])
def test_with_no_credentials_the_call_is_anonymous(imsi, settings):
    net = Network(imsi=imsi, **settings)
    result = net.call()
    assert (net.ladder(), result.mode, result.registration) == (CALL, "anonymous", None)
    record = net.lab.calls[0]
    assert (record.imei, record.callback_number) == ("urn:gsma:imei:00100000-000001-0", None)
    assert not any(IMSI.encode() in packet for packet in net.packets)


@pytest.mark.parametrize(
    ("how", "ladder"),
    [
        ("reject", "REGISTER <403 REGISTER <403"),
        ("403-anonymous", "REGISTER <403"),
        ("420-anonymous", "REGISTER <420"),
    ],
)
def test_a_refusal_is_followed_at_once_by_an_anonymous_call(how, ladder):
    net = Network({"registration": how}, pcscfs=[FIRST, SECOND])
    result = net.call()
    assert net.ladder() == f"{ladder} {CALL}"
    assert net.sent("INVITE")[0].at == net.traces()[len(ladder.split()) - 1].at
    assert (result.mode, result.registration, result.pcscf) == ("anonymous", "refused", FIRST)


def test_where_one_pcscf_refuses_the_next_may_register():
    net = Scripted(IMSI, pcscfs=[SCRIPTED, FIRST])
    net.dial()
    net.reply(net.expect("REGISTER"), 403)
    result = net.result()
    assert (result.mode, result.pcscf) == ("registered", FIRST)


def test_the_search_after_a_refusal_ends_with_the_first_emerg_reg():
    net = Scripted(IMSI, {"registration": "silent"}, pcscfs=[SCRIPTED, FIRST], emerg_reg=2)
    net.dial()
    register = net.expect("REGISTER")
    net.run(1.5)
    net.reply(register, 403)
    net.expect("INVITE")  # At the P-CSCF that is known to be alive.
    assert after(net) == 2


def test_a_refusal_after_the_challenge_is_not_tried_elsewhere():
    net = Scripted(IMSI, pcscfs=[SCRIPTED, FIRST])
    net.dial()
    net.reply(net.expect("REGISTER"), 401, challenge(net))
    net.reply(net.expect("REGISTER"), 403)
    net.expect("INVITE")


def test_a_call_after_half_of_the_lifetime_refreshes_the_registration():
    net = Network({"expires": 3600})
    for wait, registrations in [(0, 1), (1790, 1), (20, 2)]:
        net.run(wait)
        assert net.call().mode == "registered"
        assert net.ladder().count("<401") == registrations


@pytest.mark.parametrize("seconds", [2.0, 10.0, 15.0])
@pytest.mark.parametrize("pcscfs", [[FIRST], [FIRST, SECOND, SIXTH]])
def test_emerg_reg_bounds_the_wait_over_all_pcscfs(seconds, pcscfs):
    net = Network({"registration": "silent"}, pcscfs=pcscfs, emerg_reg=seconds)
    result = net.call()
    assert (result.mode, result.registration, result.answered) == ("anonymous", "timeout", True)
    assert after(net) == seconds


def test_emerg_reg_stops_on_a_401_and_starts_again_with_the_answer():
    net = Network({"home_delay": 1.5}, emerg_reg=2)
    assert net.call().mode == "registered"
    assert after(net) == 3.04

    net = Network({"home_delay": 1.5}, emerg_reg=2)
    net.dial()
    net.run(1)
    net.lab.behaviour = type(net.lab.behaviour)(registration="aka", home_delay=60)
    assert net.result().mode == "anonymous"
    assert after(net) == 1.52 + 2


@pytest.mark.parametrize(
    ("attach_time", "ladder"), [(1, "REGISTER <100 <401 REGISTER"), (9, "INV")]
)
def test_release_18_counts_from_the_decision_to_call(attach_time, ladder):
    net = Network({"home_delay": 5}, emerg_reg=8, emerg_reg_rule="r18")
    net.run(attach_time)
    assert net.call(decided_at=0).mode == "anonymous"
    assert net.ladder().startswith(ladder)
    assert net.sent("INVITE")[0].at == pytest.approx(max(8, attach_time))


def test_a_stale_sequence_number_is_resynchronised_with_new_spis():
    net = Network()
    net.usim.sqn = 1000
    assert net.call().protected
    assert net.ladder() == f"REGISTER <401 {AKA} {CALL}"
    first, second, third = (each.message for each in net.sent("REGISTER"))
    assert "auts=" in second.get("Authorization") and not second.get("Security-Verify")
    offers = [each.get("Security-Client") for each in (first, second, third)]
    assert offers[0] != offers[1] == offers[2]


def test_a_challenge_with_a_wrong_mac_gets_an_empty_response():
    net = Network()
    net.usim = SoftwareUsim(IMSI, bytes(16), OPC)
    assert net.call().mode == "anonymous"
    given = digest_fields(net.sent("REGISTER")[1].message.get("Authorization"))
    assert given["response"] == "" and given["nonce"] and "auts" not in given


def test_a_card_that_fails_or_hangs_does_not_stop_the_call():
    net = Network()
    net.usim.authenticate = lambda *_: CardFailure("it was pulled out")
    assert net.call().registration == "failed"
    assert "it was pulled out" in net.notes()

    net = Network(emerg_reg=2)
    net.card_time = 3
    assert net.call(2).registration == "timeout"
    assert net.ladder() == f"REGISTER <401 {CALL}"


@pytest.mark.parametrize(("state", "wait"), [("silent", 5), ("503", 0.02)])
def test_the_next_pcscf_is_tried(state, wait):
    net = Network({"first_pcscf": state}, pcscfs=[FIRST, SECOND])
    result = net.call()
    assert (result.mode, result.pcscf) == ("registered", SECOND)
    assert after(net) == wait + 0.04


def test_a_redial_reuses_the_registration_and_nothing_takes_it_back():
    net = Network()
    net.call()
    net.run(300)
    result = net.call()
    net.run(4000)
    net.client.close()
    assert net.ladder() == f"{AKA} {CALL} {CALL}"
    assert (result.registration, result.protected) == ("reused", True)
    assert "registration" not in result.timings_ms


def test_an_expired_or_failed_registration_is_made_anew():
    net = Network({"registration": "reject"})
    net.call()
    net.lab.behaviour = type(net.lab.behaviour)(expires=10)
    assert net.call().registration == "registered"
    net.run(11)
    assert net.call().registration == "registered"
    assert net.ladder() == f"REGISTER <403 {CALL} {AKA} {CALL} {AKA} {CALL}"


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_long_call_refreshes_the_registration_and_changes_its_keys(transport):
    net = Network({"expires": 2, "hang_up_after": 5.5}, sip_transport=transport)
    result = net.call(9)
    assert net.ladder().count(AKA) == 6
    assert (result.ended_by, result.error, result.protected) == ("network", None, True)
    assert net.ctx.dropped == {}


def test_a_replaced_pcscf_keeps_its_call_and_the_next_goes_to_the_new_one():
    net = Network()
    net.dial(1)
    net.run(0.5)
    net.client.set_pcscfs([Endpoint(SECOND, 5060)])
    first, second = net.result(), net.call()
    assert (first.pcscf, first.error) == (FIRST, None)
    assert (second.pcscf, second.registration) == (SECOND, "registered")


def test_a_pending_registration_moves_to_the_new_pcscf():
    net = Network({"first_pcscf": "silent"})
    net.dial()
    net.run(1)
    net.client.set_pcscfs([Endpoint(SECOND, 5060)])
    assert net.result().mode == "registered"
    assert after(net) == 1.04


def challenge(net, key=K):
    vector = Aaa(net.lab_ctx, {IMSI: Subscriber(IMSI, key, OPC, net.usim.sqn)}.get).vector(IMSI)
    nonce = base64.b64encode(vector.rand + vector.autn).decode()
    return "WWW-Authenticate", f'Digest realm="r", nonce="{nonce}", algorithm=AKAv1-MD5'


@pytest.mark.parametrize(
    ("headers", "registers", "why"),
    [
        (lambda net: [challenge(net)], 8, "did not settle"),
        (lambda net: [challenge(net, bytes(16))], 3, "USIM's keys"),
        (lambda net: [("WWW-Authenticate", 'Digest nonce="x"')], 1, "not for IMS AKA"),
        (lambda net: [challenge(net), ("Security-Server", "tls")], 1, "no security algorithm"),
        (lambda net: [challenge(net), ("Security-Server", "ipsec-3gpp;alg=aes-gmac")], 2, "SPI"),
    ],
)
def test_challenges_that_lead_nowhere_end_in_an_anonymous_call(headers, registers, why):
    net = Scripted(IMSI)
    net.dial()
    for _ in range(registers):
        net.reply(net.expect("REGISTER"), 401, *headers(net))
    assert "anonymous" in net.expect("INVITE").get("From")
    assert why in net.notes()


def test_the_invite_follows_the_service_route_and_avoids_the_temporary_identity():
    net = Scripted(IMSI)
    net.dial()
    register = net.expect("REGISTER")
    identities = ("P-Associated-URI", f"{register.get('To')}, <sip:a@b>, <tel:+1555>, <tel:+1556>")
    net.reply(register, 200, identities, ("Service-Route", "<sip:orig@s;lr>"))
    invite = net.expect("INVITE")
    assert invite.values("Route") == ["<sip:203.0.113.99:5060;lr>", "<sip:orig@s;lr>"]
    assert invite.values("P-Preferred-Identity") == ["<sip:a@b>", "<tel:+1555>"]
    assert invite.get("From").startswith("<sip:a@b>;tag=")
    assert "imei" not in invite.get("Contact")


def test_an_identity_that_is_not_text_is_spelt_out_in_the_result():
    net = Scripted(IMSI)
    net.dial()
    net.reply(net.expect("REGISTER"), 200, ("P-Associated-URI", "<sip:a\udcdd\u202e@b>"))
    net.reply(net.expect("INVITE"), 486)
    assert net.result().identity == r"sip:a\udcdd\u202e@b"


def granted_for_100_s(spell=lambda contact: contact):
    net = Scripted(IMSI, sec_agree=False)
    net.dial(float("inf"))
    register = net.expect("REGISTER")
    contact = spell(register.addresses("Contact")[0].uri)
    net.reply(register, 200, ("Contact", f"<sip:other@{FIRST}>;expires=9, <{contact}>;expires=100"))
    net.reply(net.expect("INVITE"), 200, body=sdp("0", "a=inactive"))
    net.expect("ACK")
    return net


@pytest.mark.parametrize(("old", "new"), [(":5060", ""), ("sip:", "SIP:"), ("192.0.2.10", FIRST)])
def test_the_lifetime_is_found_however_the_registrar_spells_our_contact(old, new):
    net = granted_for_100_s(lambda contact: contact.replace(old, new))
    assert net.quiet(49)
    net.expect("REGISTER", within=2)


def test_a_refresh_that_meets_a_passing_fault_is_tried_again_before_the_registration_ends():
    net = granted_for_100_s()
    net.reply(net.expect("REGISTER", within=51), 503)
    assert net.quiet(24)
    net.reply(net.expect("REGISTER", within=2), 200, ("Expires", "100"))
    net.reply(net.expect("REGISTER", within=51), 403)
    assert net.quiet(100) and net.client.in_call


def test_refreshes_that_keep_failing_end_with_the_registration():
    net = granted_for_100_s()
    while net.run(60, until=lambda: net.inbox) or net.inbox:
        net.reply(net.expect("REGISTER"), 503)
    assert [round(each.at) for each in net.sent("REGISTER")] == [0, 50, 75, 88, 94, 97, 98, 99]


def test_on_3gpp_access_the_warning_speaks_of_no_tunnel():
    net = Network({"sec_agree": False})
    net.client.set_access(is_3gpp=True)
    net.call()
    assert "protected only by the 3GPP access" in net.notes() and "tunnel" not in net.notes()


def test_a_494_names_the_options():
    net = Network({"sec_algorithm": "md5-null"}, sec_algorithm=("aes-cbc",))
    assert net.call().mode == "anonymous" and "--sec-algorithm" in net.notes()

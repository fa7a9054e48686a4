"""An emergency call tries each transport and each P-CSCF that it has, and waits in a queue."""

import pytest

from epdg_client.base.net import Endpoint
from epdg_client.config.values import Location
from epdg_client.ims.alternative import IMS_XML
from epdg_client.ims.sip.message import parse, response_to
from epdg_client.inner import icmp, ip
from tests.ims.harness import FIRST, IMSI, SCRIPTED, SECOND, UE, Network, Scripted, sdp

CLOSED = "203.0.113.30"  # A host with nothing on port 5060.
RESTORATION = (
    b'<ims-3gpp version="1"><alternative-service><type>restoration</type><reason/>'
    b"<action>initial-registration</action></alternative-service></ims-3gpp>"
)


def router_says(net, kind, address):
    """Answer all that the phone sends to `address` with an ICMP error."""

    def passes(packet):
        parsed = ip.parse_packet(packet)
        if parsed.destination == address:
            message = icmp.build_error(SECOND, UE[0], kind, packet)
            net.far.send_ip(SECOND, UE[0], ip.ICMP, message)
        return parsed.destination != address

    net.passes = passes


def takes_tcp(net):
    """Return the list of what then comes over TCP, each with its connection."""
    seen = []

    def accept(connection):
        connection.on_data = lambda data: seen.append((connection, data))

    net.far.listen_tcp(Endpoint(SCRIPTED, 5060), accept)
    return seen


@pytest.mark.parametrize("imsi", [IMSI, None])
@pytest.mark.parametrize("transport", ["auto", "udp", "tcp"])
@pytest.mark.parametrize("kind", [None, icmp.UNREACHABLE, icmp.PROTOCOL_UNREACHABLE])
def test_icmp_unreachable_moves_the_call_on_at_once(imsi, transport, kind):
    net = Network(pcscfs=[CLOSED, FIRST], imsi=imsi, sip_transport=transport)
    if kind:
        router_says(net, kind, CLOSED)
    result = net.call()
    assert (result.pcscf, result.mode) == (FIRST, "registered" if imsi else "anonymous")
    assert result.timings_ms["time_to_answer"] < 200


def test_icmp_unreachable_from_the_only_pcscf_is_named():
    result = Network(pcscfs=[CLOSED]).call()
    assert result.error.code == "pcscf-unreachable"
    assert f"port unreachable for {CLOSED}:5060" in result.error.message


def test_time_exceeded_is_no_reason_to_move_on():
    net = Network(pcscfs=[CLOSED, FIRST], sip_transport="udp")
    router_says(net, icmp.TIME_EXCEEDED, CLOSED)
    assert net.call().timings_ms["time_to_answer"] > 5000


def test_an_icmp_error_does_not_end_a_call_that_is_up():
    net = Scripted()
    net.answered(("Allow", "UPDATE"), ("Session-Expires", "90;refresher=uac"))
    router_says(net, icmp.UNREACHABLE, SCRIPTED)
    net.run(46)
    net.passes = lambda packet: True
    net.expect("UPDATE", within=2)
    assert not net.results


@pytest.mark.parametrize(("emerg_reg", "wait"), [(10, 3), (2, 2 / 3)])
def test_a_pcscf_that_is_silent_over_tcp_is_tried_over_udp(emerg_reg, wait):
    net = Scripted(IMSI, sip_transport="auto", emerg_reg=emerg_reg)
    over_tcp = takes_tcp(net)
    net.dial()
    register = net.expect("REGISTER", within=4)
    assert net.ctx.now == pytest.approx(wait, abs=0.01)
    first = parse(b"".join(data for _, data in over_tcp))
    assert (first.via.transport, register.via.transport) == ("TCP", "UDP")
    assert first.via.parameters["branch"] == register.via.parameters["branch"]
    net.reply(register, 200, ("Service-Route", f"<sip:{'x' * 999};lr>"))
    assert "anonymous" not in net.expect("INVITE").get("From")  # Large, yet at once over UDP.


@pytest.mark.parametrize("has_udp", [True, False])
def test_a_pcscf_that_is_only_slow_over_tcp_keeps_it(has_udp):
    net = Scripted(IMSI, sip_transport="auto")
    over_tcp = takes_tcp(net)
    if not has_udp:
        net.socket.close()
    net.dial()
    net.run(4)
    register = parse(b"".join(data for _, data in over_tcp))
    route = ("Service-Route", f"<sip:{'x' * 999};lr>")
    over_tcp[0][0].send(response_to(register, 200, "far", [route]).encode())
    net.run(1)
    (invite,) = net.sent("INVITE")
    assert invite.message.via.transport == "TCP" and "anonymous" not in invite.summary


@pytest.mark.parametrize("status", [305, 408, 421, 480, 500, 502, 503, 504, 100])
def test_an_invite_that_fails_on_the_way_goes_to_the_next_pcscf(status):
    net = Scripted(IMSI, pcscfs=(SCRIPTED, FIRST))
    net.dial()
    net.reply(net.expect("REGISTER"), 200)
    net.reply(net.expect("INVITE"), status)
    result = net.result()
    assert (result.pcscf, result.mode, result.error) == (FIRST, "registered", None)


@pytest.mark.parametrize("status", [403, 404, 486, 603])
def test_a_verdict_on_the_call_itself_is_final(status):
    net = Scripted(pcscfs=(SCRIPTED, FIRST))
    net.dial()
    net.reply(net.expect("INVITE"), status)
    assert (net.result().error.code, len(net.sent("INVITE"))) == ("call-rejected", 1)


def test_every_pcscf_is_tried_however_many_there_are():
    net = Network(imsi=None)
    closed = [Endpoint(CLOSED, port) for port in range(5070, 5080)]
    net.client.set_pcscfs([*closed, Endpoint(FIRST, 5060)])
    assert net.call().answered


def test_a_restoration_makes_the_phone_register_anew_but_only_once():
    net = Scripted(IMSI)
    net.dial()
    call_ids = set()
    for _ in range(2):
        register = net.expect("REGISTER")
        call_ids.add(register.call_id)
        net.reply(register, 200)
        net.reply(net.expect("INVITE"), 504, ("Content-Type", IMS_XML), body=RESTORATION)
        net.expect("ACK")
    assert len(call_ids) == 2
    assert net.result().status == 504


def test_each_provisional_response_restarts_the_wait():
    net = Scripted()
    net.dial()
    invite = net.expect("INVITE")
    for _ in range(10):
        net.reply(invite, 182)
        assert net.quiet(45)
    net.reply(invite, 200, body=sdp())
    net.expect("ACK")


def test_a_queue_that_falls_silent_is_left():
    net = Scripted()
    net.dial()
    invite = net.expect("INVITE")
    for _ in range(2):
        net.reply(invite, 182)
        assert net.quiet(179)
    net.expect("CANCEL", within=2)
    assert net.result().error.code == "call-unanswered"


@pytest.mark.parametrize("imsi", [IMSI, None])
def test_a_pcscf_that_holds_an_earlier_tunnels_connection_costs_one_round_trip(imsi):
    net = Network(imsi=imsi, sip_transport="tcp")
    first = net.call()
    net.run(1)
    net.stack.close()  # The tunnel goes first, so no reset leaves.
    net.client.close()
    net.attach(imsi=imsi, sip_transport="tcp")
    second = net.call()
    assert (second.error, second.mode) == (None, first.mode)
    took = [each.timings_ms["time_to_answer"] for each in (first, second)]
    assert took[1] - took[0] == pytest.approx(2000 * net.delay)


def test_a_registration_that_falls_back_to_a_failed_pcscf_does_not_take_the_call_there():
    net = Scripted(IMSI, {"registration": "reject"}, pcscfs=(SCRIPTED, FIRST))
    net.dial()
    net.reply(net.expect("REGISTER"), 200)
    net.reply(net.expect("INVITE"), 500)
    net.expect("ACK")
    net.reply(net.expect("REGISTER"), 200)
    result = net.result()
    assert (result.pcscf, result.mode, result.invites, result.error) == (
        FIRST,
        "anonymous",
        2,
        None,
    )


def test_an_invite_that_is_too_large_goes_again_without_its_location():
    net = Scripted(location=Location(48.2, 16.37))
    net.dial()
    net.reply(net.expect("INVITE"), 513)
    net.expect("ACK")
    assert not net.expect("INVITE").get("Geolocation")


@pytest.mark.parametrize("status", [488, 606])
def test_a_refusal_of_the_text_does_not_cost_the_call(status):
    net = Scripted()
    net.dial(text="Fire")
    for has_text in (True, False):
        invite = net.expect("INVITE")
        assert (b"m=text" in invite.body) == has_text
        net.reply(invite, status)
        net.expect("ACK")
    assert net.result().error.code == "call-rejected"
    assert "the text will not be sent" in net.notes()

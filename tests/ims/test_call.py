"""The call against the lab: what the PSAP learns, refusals, endings and a bad path."""

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint
from epdg_client.config.values import Location
from epdg_client.ims.media.g711 import mu_law
from tests.ims.harness import FIRST, SECOND, SIXTH, SOS, UE, Network

VIENNA = Location(48.2, 16.37, 40)


def test_the_result():
    net = Network(location=VIENNA)
    net.run(1)
    result = net.call(1, decided_at=0.5)
    assert result.as_dict() == {
        "urn": SOS,
        "mode": "registered",
        "answered": True,
        "status": 200,
        "ended_by": "phone",
        "reasons": [],
        "invites": 1,
        "registration": "registered",
        "identity": "sip:+15555550100@ims.mnc001.mcc001.3gppnetwork.org;user=phone",
        "pcscf": FIRST,
        "transport": "tcp",
        "protected": True,
        "security": "aes-cbc",
        "location_sent": True,
        "codec": "pcmu",
        "rtp_sent": 50,
        "rtp_received": 50,
        "rtp_lost": 0,
        "jitter_ms": 0,
        "rtcp_sent": 2,
        "rtcp_received": 2,
        "peer_rtp_lost": 0,
        "peer_jitter_ms": 0,
        "dtmf_sent": "",
        "dtmf_received": "",
        "text_sent": None,
        "text_received": None,
        "audio_gap_ms": 0,
        "round_trip_ms": 10,
        "mos": 4.41,
        "time_to_answer_ms": 550,
    }
    assert result.timings_ms == {
        "registration": 40,
        "until_invite": 40,
        "invite_to_ringing": 10,
        "invite_to_answer": 10,
        "time_to_answer": 550,
        "talk": 1000,
    }
    record = net.lab.calls[0].as_dict()
    assert record["location"] == {
        "latitude": 48.2,
        "longitude": 16.37,
        "radius": 40,
        "altitude": None,
    }
    assert record["access_network"] == "IEEE-802.11;i-wlan-node-id=00005e005301"


def test_all_of_the_audio_comes_back_over_a_long_path():
    audio = mu_law().decode(bytes(range(160)) * 10)
    net = Network()
    net.delay = 0.1
    result = net.call(0.2, audio=audio)
    assert result.rtp_received == 10
    assert result.audio == mu_law().decode(mu_law().encode(audio))


@pytest.mark.parametrize(
    ("ims", "location", "transport"),
    [({}, None, "udp"), ({}, VIENNA, "tcp"), ({"tcp": False}, VIENNA, "udp")],
)
def test_a_large_invite_takes_tcp_or_else_fragments(ims, location, transport):
    net = Network(ims, imsi=None, location=location)
    assert net.call().transport == transport
    assert net.lab.calls[0].location == location
    assert net.sent("INVITE")[-1].message.via.transport == transport.upper()


def test_tcp_that_is_dropped_in_silence_costs_one_wait():
    net = Network(location=VIENNA)
    net.passes = lambda packet: packet[9] != 6
    assert 3000 < net.call().timings_ms["time_to_answer"] < 3100


def test_a_large_invite_gets_through_a_path_that_drops_large_packets():
    net = Network(location=VIENNA)
    net.passes = lambda packet: len(packet) < 700
    assert (net.call().mode, net.lab.calls[0].location) == ("registered", VIENNA)


def test_the_users_text_stays_text():
    net = Network(bssid='x"\r\nEvil: 1', cell="0010100010000001;a=b")
    net.call()
    for method in ("INVITE", "ACK", "BYE"):
        message = net.sent(method)[0].message
        assert b"\nEvil" not in message.encode()
        assert message.get("Cellular-Network-Info") == (
            '3GPP-E-UTRAN-FDD;utran-cell-id-3gpp="0010100010000001;a=b";cell-info-age=0'
        )


@pytest.mark.parametrize(
    ("ims", "between", "changed"),
    [
        ({"redirect_urn": f"{SOS}.police"}, "<380 ACK", {"urn": f"{SOS}.police"}),
        ({"redirect_action": "anonymous-emergencycall"}, "<380 ACK", {"mode": "anonymous"}),
        (
            {"redirect_action": "emergency-registration"},
            "<380 ACK REGISTER <401 REGISTER <200",
            {"mode": "registered"},
        ),
        ({"refuse_location": True}, "<424 ACK", {"location_sent": False}),
    ],
)
def test_a_refusal_that_says_what_to_do_is_obeyed(ims, between, changed):
    net = Network(ims, location=VIENNA)
    result = net.call()
    assert f"INVITE {between} INVITE <100" in net.ladder()
    assert result.as_dict().items() >= {"answered": True, "invites": 2, **changed}.items()


@pytest.mark.parametrize(
    ("ims", "code", "words", "ladder"),
    [
        ({"anonymous": "refuse"}, "call-rejected", "403 Forbidden", "<403 ACK"),
        ({"psap": "busy"}, "call-rejected", "486 Busy", "<100 <486 ACK"),
        ({"first_pcscf": "503"}, "call-rejected", "503", "<503 ACK"),
        ({"redirect_urn": "urn:service:sos.ecall.manual"}, "call-rejected", "another", "<380 ACK"),
        ({"anonymous": "ignore"}, "call-no-response", "did not answer", "INVITE INVITE"),
        ({"psap": "silent"}, "call-no-response", "nothing rang", "<100 CANCEL <200 <487 ACK"),
        ({"ring_time": 999}, "call-unanswered", "180 s", "<100 <180 CANCEL <200 <487 ACK"),
    ],
)
def test_failures_are_named(ims, code, words, ladder):
    net = Network(ims, imsi=None)
    result = net.call()
    net.run(200)
    assert (result.error.code, result.answered) == (code, False)
    assert words in result.error.message
    assert net.ladder() == f"INVITE {ladder}"
    assert net.ctx.deadline() is None


def test_emerg_request_runs_past_a_100():
    net = Network({"psap": "silent"}, imsi=None, emerg_request=5)
    net.call()
    assert net.sent("CANCEL")[0].at == 5


def test_tcp_alone_does_not_fall_back():
    result = Network({"tcp": False}, sip_transport="tcp").call()
    assert result.error.code == "pcscf-unreachable" and "refused" in result.error.message


@pytest.mark.parametrize("state", ["silent", "503"])
def test_the_invite_tries_the_next_pcscf(state):
    result = Network({"first_pcscf": state}, imsi=None, pcscfs=[FIRST, SECOND]).call()
    assert (result.answered, result.pcscf) == (True, SECOND)


def test_a_redial_whose_pcscf_has_died_registers_with_the_next():
    net = Network(pcscfs=[FIRST, SECOND])
    net.call()
    net.lab.behaviour = type(net.lab.behaviour)(first_pcscf="silent")
    result = net.call()
    assert (result.mode, result.registration, result.pcscf) == ("registered", "registered", SECOND)


def test_no_pcscf():
    assert "gave no P-CSCF" in Network(pcscfs=[]).call().error.message
    net = Network(pcscfs=[SIXTH])
    net.stack.addresses = UE[:1]
    assert "address family" in net.call().error.message
    assert Network(pcscfs=[], pcscf=(Endpoint(SECOND, 5060),)).call().pcscf == SECOND


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_all_that_a_psap_may_do_in_a_call(transport):
    ims = {
        "reliable_provisional": True,
        "reinvite_after": 0.2,
        "update_after": 0.4,
        "session_expires": 2,
        "hang_up_after": 2,
    }
    net = Network(ims, imsi=None, sip_transport=transport)
    result = net.call(float("inf"))
    assert net.ladder() == (
        "INVITE <100 <183 PRACK <200 <180 <200 ACK "
        "<INVITE 200 <ACK <UPDATE 200 UPDATE <200 <BYE 200"
    )
    assert (result.error, result.ended_by, result.rtp_lost) == (None, "network", 0)


@pytest.mark.parametrize("seconds", [0, 0.001, 0.03, 0.042, 0.3, 0.542, 0.6])
@pytest.mark.parametrize("how", ["hang_up", "close"])
def test_an_end_at_any_moment_gives_one_result_and_leaves_nothing_running(seconds, how):
    net, gone = Network({"ring_time": 0.5}), EpdgError("gone", "Gone.")
    net.dial(9)
    if seconds:
        net.run(seconds)
    assert net.client.in_call
    net.client.close(gone) if how == "close" else net.client.hang_up()
    net.run(1 if how == "close" else 200)
    (result,) = net.results
    if how == "close":
        assert result.error is gone
    else:
        assert result.error is None if seconds > 0.55 else result.error.code == "call-cancelled"
        assert all(each.ended_at for each in net.lab.calls)
    assert net.ctx.deadline() is None and not net.client.in_call


def test_one_call_at_a_time():
    net = Network()
    net.dial()
    assert net.call().error.code == "call-in-progress"
    assert net.result().answered
    net.client.close()
    assert net.call().error.code == "not-attached"


def test_a_bye_that_is_never_answered_does_not_hold_up_the_result():
    net = Network()
    net.dial(1)
    net.run(0.5)
    net.passes = lambda packet: False
    assert net.result().error is None
    assert net.ctx.now == pytest.approx(6.05)
    assert "did not confirm the end of the call" in net.notes()


def test_hanging_up_again_ends_the_wait_for_the_answer_to_bye():
    net = Network()
    net.dial(9)
    net.run(0.5)
    net.client.hang_up()
    net.client.hang_up()
    (result,) = net.results
    assert (result.error, result.ended_by, bool(result.audio)) == (None, "phone", True)


@pytest.mark.parametrize("transport", ["auto", "udp"])
def test_calls_get_through_a_lossy_path(transport):
    ims = {"reliable_provisional": True, "home_delay": 0.2}
    results = [
        Network(ims, loss=0.05, seed=seed, sip_transport=transport, location=VIENNA).call()
        for seed in range(25)
    ]
    assert [each.error for each in results] == [None] * 25


def test_the_same_seed_gives_the_same_packets():
    nets = [Network(location=VIENNA, seed=seed) for seed in (1, 1, 2)]
    for net in nets:
        net.call()
    assert nets[0].packets == nets[1].packets != nets[2].packets

"""What the network says and plays when it refuses or ends a call."""

import wave
from pathlib import Path

import pytest

from epdg_client import EpdgError, Phone, replay
from epdg_client.base.net import Endpoint
from epdg_client.ims.media.rtp import RtpPacket, build_rtp
from epdg_client.ims.media.sdp import parse_sdp
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.library.dialling import save_call_audio
from tests.cli.run import flags, loopback_lab, run_json
from tests.ims.harness import FIRST, IMSI, PSAPS, SCRIPTED, UE, Network, Scripted, sdp

LOST = 'SIP;cause=503;text="Bearer lost, sorry"'
WARNING = '399 pcscf.example "No route, try later"'


def ended_with(reason, **settings):
    net = Scripted(**settings)
    net.request(net.answered(), "BYE", ("Reason", reason), ("Warning", WARNING))
    net.expect(200)
    return net, net.result()


def test_a_bye_with_an_abnormal_cause_fails_the_call_and_is_quoted():
    _, result = ended_with(LOST)
    assert (result.error.code, result.ended_by) == ("call-dropped", "network")
    assert LOST in result.error.message and WARNING in result.error.message
    assert result.as_dict()["reasons"] == [
        {"source": "BYE", "header": "Reason", "value": LOST, "cause": 503},
        {"source": "BYE", "header": "Warning", "value": WARNING, "cause": 399},
    ]


@pytest.mark.parametrize(
    ("reason", "fails"),
    [
        ('Q.850 ;cause=16 ;text="Terminated"', False),
        ("q.850;cause=031, sip;cause=200", False),
        ("RELEASE_CAUSE;cause=1", False),
        ('SIP;text="cause=503"', False),
        ("Q.850;cause=16, SIP;CAUSE=408", True),
        ("Q.850;cause=41", True),
        ("RELEASE_CAUSE;cause=2", True),
        ("preemption;cause=1", True),
        ("SIP;cause=x", True),
    ],
)
def test_only_hanging_up_is_normal(reason, fails):
    net, result = ended_with(reason)
    assert bool(result.error) == fails
    assert reason.split(",")[0] in (result.error.message if fails else net.notes())


def test_the_cause_may_be_ignored():
    net, result = ended_with(LOST, ignore_bye_cause=True)
    assert result.error is None and LOST in net.notes()


def test_every_refusal_is_quoted_safely_and_only_in_its_own_call():
    net = Scripted(IMSI)
    net.dial()
    net.reply(net.expect("REGISTER"), 403, ("Warning", WARNING))
    net.reply(net.expect("INVITE"), 480, ("Reason", 'Q.850;cause=34;text="\u202e"'))
    result = net.result()
    assert WARNING in net.notes() and 'cause=34;text="\\u202e"' in result.error.message
    found = [(each["source"], each["cause"]) for each in result.reasons]
    assert found == [("403 to REGISTER", 399), ("480 to INVITE", 34)]
    assert net.call().reasons == []


def test_a_refused_refresh_is_quoted():
    net = Scripted()
    net.answered(("Session-Expires", "2;refresher=uac"))
    net.reply(net.expect("INVITE", within=1.1), 481, ("Warning", WARNING))
    result = net.result()
    assert WARNING in result.error.message and result.reasons[0]["source"] == "481 to INVITE"


@pytest.mark.parametrize("status", [480, 503, None], ids=["refused", "tried again", "tunnel lost"])
def test_an_announcement_is_saved(status, tmp_path):
    net = Scripted(pcscfs=(SCRIPTED, FIRST), ims={"psap": "busy"})
    net.dial()
    invite = net.expect("INVITE")
    net.reply(invite, 183, body=sdp())
    phone = Endpoint(UE[0], parse_sdp(invite.body)[0].port)
    for n in range(5):
        packet = build_rtp(RtpPacket(0, n, 160 * n, 1, b"\x80" * 160, False))
        net.far.send_udp(Endpoint(PSAPS[0], 6000), phone, packet)
        net.run(0.02)
    if status:
        net.reply(invite, status)
    else:
        net.client.close(EpdgError("tunnel-lost", "Lost."))
    result = net.result()
    assert result.error
    save_call_audio(result, tmp_path / "a.wav")
    with wave.open(str(tmp_path / "a.wav")) as heard:
        assert heard.readframes(9999) == (32124).to_bytes(2, "little") * 800


def test_the_command_and_the_library_save_an_announcement(tmp_path):
    with loopback_lab() as lab:
        lab.ims.behaviour = ImsBehaviour(psap="announce", ring_time=0.1)
        options = flags(lab.phone_options(), tmp_path)
        status, result = run_json("call", *options, "--save-audio", tmp_path / "command.wav")
        assert (status, result["call"]["status"]) == (1, 480)
        with Phone(**lab.phone_options()) as phone, pytest.raises(EpdgError, match="480"):
            phone.call(save_audio=tmp_path / "library.wav")
    for name in "command.wav", "library.wav":
        with wave.open(str(tmp_path / name)) as heard:
            assert any(heard.readframes(160))


def test_the_lab_can_give_a_cause():
    result = Network({"hang_up_after": 0.1, "hang_up_cause": 503}).call(1)
    assert (result.error.code, result.reasons[0]["cause"]) == ("call-dropped", 503)


def test_a_recording_from_before_causes_and_usage_rules_replays():
    """The first release made it, with a geo: URI and a BYE with cause 503. Never make it again."""
    call = replay(Path(__file__).with_name("dropped-call-v1"))["result"]["call"]
    assert call["location_sent"] and call["reasons"][0]["cause"] == 503

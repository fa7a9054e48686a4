"""Whose audio a call takes, and what it says when there is none."""

import pytest

from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.ims.media.rtp import RtpPacket, build_rtp
from epdg_client.ims.media.sdp import parse_sdp
from tests.ims.harness import sdp
from tests.ims.test_early import Ringing, at

DEAF, MUTE = "no audio came back", "no audio was sent"


class Talking(Ringing):
    said = 0

    def say(self, port, packets=5, payload_type=0, payload=b"\x80" * 160):
        phone = self.phone._replace(port=parse_sdp(self.invite.body)[0].port)
        for _ in range(packets):
            self.said += 1
            packet = RtpPacket(payload_type, self.said, 160 * self.said, port, payload)
            self.sockets[port].send(build_rtp(packet), phone)
            self.run(0.02)

    def end(self):
        self.request(self.invite, "BYE")
        return self.result()

    def warned(self):
        return {each for each in (DEAF, MUTE) if each in " ".join(self.warnings())}


@pytest.mark.parametrize("ending", ["199", "BYE", "another answers"])
@pytest.mark.parametrize(("psap", "taken"), [(6000, 5), (7000, 10)])
def test_audio_of_a_dialog_that_has_ended_is_dropped_unless_a_live_one_shares_its_port(
    ending, psap, taken
):
    net = Talking()
    net.progress(body=at(7000), tag="announcement")
    net.progress(body=at(psap))
    if ending == "199":
        net.reply(net.invite, 199, tag="announcement")
    elif ending == "BYE":
        net.request(net.invite, "BYE", tag="announcement")
        net.expect(200)
    else:
        net.answer()
    net.say(7000)
    if ending != "another answers":
        net.answer()
    net.say(psap)
    assert net.end().rtp_received == taken


def test_a_call_may_move_to_the_port_of_a_dialog_that_has_ended():
    net = Talking()
    net.progress(body=at(7000), tag="announcement")
    net.answer(at(6000))
    net.update(body=at(7000))
    net.say(7000)
    assert net.end().rtp_received == 5


def test_a_codec_that_an_update_has_left_out_is_still_heard():
    net = Talking()
    net.progress(body=at(7000, "8"), tag="announcement")
    net.update(body=at(7000, "8", "a=inactive"), tag="announcement")
    net.say(6000)  # The PSAP, before its 200.
    net.answer(at(6000))
    net.update(body=at(6000, "8"))
    net.say(6000)  # RFC 3264 8.3.2.
    assert net.end().rtp_received == 10


@pytest.mark.parametrize("announcement", [0, 5])
@pytest.mark.parametrize(
    ("direction", "packets", "warnings"),
    [
        ("sendrecv", 5, set()),
        ("sendrecv", 0, {DEAF}),
        ("sendonly", 5, {MUTE}),
        ("inactive", 0, {DEAF, MUTE}),
    ],
)
def test_a_call_that_is_mute_either_way_warns(announcement, direction, packets, warnings):
    net = Talking()
    net.progress(("P-Early-Media", "sendrecv"), body=at(7000), tag="announcement")
    net.say(7000, announcement)
    net.answer(at(6000, "0", f"a={direction}"))
    net.say(6000, packets)
    net.run(0.1)
    net.end()
    assert net.warned() == warnings


@pytest.mark.skipif("amr" not in usable_codecs(), reason="needs libopencore-amrnb0")
def test_audio_that_cannot_be_decoded_is_not_audio():
    net = Talking(codec=("amr",))
    net.answer(sdp("96", "a=rtpmap:96 AMR/8000"))
    net.say(6000, payload_type=96, payload=b"\xf0\x3c" + bytes(31))  # Octet-aligned.
    result = net.end()
    assert (result.audio, result.audio_gap_ms, net.warned()) == (b"", None, {DEAF})

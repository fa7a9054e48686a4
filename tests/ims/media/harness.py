"""A media session on a real inner stack, with a scripted peer at the other end."""

from epdg_client.base.context import Context
from epdg_client.base.net import Endpoint
from epdg_client.config.ims_manner import ImsManner
from epdg_client.ims.media.rtcp import parse_rtcp
from epdg_client.ims.media.rtp import RtpPacket, build_rtp, parse_rtp
from epdg_client.ims.media.session import Content, MediaSession
from epdg_client.inner.stack import IpStack

UE, PEER = "192.0.2.10", Endpoint("192.0.2.1", 6000)


def sdp(formats="0", *lines, address=PEER.ip, port=PEER.port):
    head = ["v=0", "o=- 1 1 IN IP4 192.0.2.1", "s=-", f"c=IN IP4 {address}", "t=0 0"]
    return "\r\n".join([*head, f"m=audio {port} RTP/AVP {formats}", *lines, ""]).encode()


class Call:
    def __init__(
        self, codecs=("pcmu", "pcma"), audio=None, dtmf="", text=None, keep_audio=True, **manner
    ):
        self.ctx = ctx = Context(b"seed", 0.0)
        self.packets = []  # Whole IP packets from the UE.
        self.heard = []
        self.stack = IpStack(ctx, [UE], self.carry, 1400)
        self.far = IpStack(ctx, [PEER.ip], self.stack.receive, 1400)
        self.peer = self.far.open_udp(PEER, lambda data, _: self.heard.append(parse_rtp(data)))
        self.reports = []  # With their times.
        self.control = self.far.open_udp(
            PEER._replace(port=PEER.port + 1),
            lambda data, _: self.reports.append((ctx.now, parse_rtcp(data))),
        )
        manner = ImsManner(codec=tuple(codecs), **manner)
        content = Content(audio, dtmf, text, keep_audio)
        self.media = MediaSession(ctx, self.stack, UE, manner, content)
        self.sdp = self.media.negotiation

    def carry(self, packet):
        self.packets.append(packet)
        self.far.receive(packet)

    def run(self, seconds):
        end = self.ctx.now + seconds
        while (deadline := self.ctx.deadline()) is not None and deadline <= end:
            self.ctx.advance(deadline)
        self.ctx.advance(end)

    def warnings(self):
        """Leave out the one that this peer, which seldom speaks, would always draw."""
        texts = (each.text for each in self.ctx.drain() if each.warning)
        return [each for each in texts if "no audio came back" not in each]

    def say(self, sequence, timestamp, payload=b"\x80" * 160, payload_type=0, ssrc=7):
        packet = RtpPacket(payload_type, sequence, timestamp, ssrc, payload)
        self.peer.send(build_rtp(packet), self.media.local)

    def echo(self, codecs=("pcmu", "pcma")):
        """Have a second session answer our offer and echo."""
        manner, content = ImsManner(codec=tuple(codecs)), Content(text="")
        echo = MediaSession(self.ctx, self.far, PEER.ip, manner, content, echo=True)
        self.sdp.take_answer(echo.negotiation.answer(self.sdp.offer()))
        echo.start()
        return echo

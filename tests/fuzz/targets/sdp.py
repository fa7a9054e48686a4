"""Offers, answers and RTP into the media of a call."""

import contextlib

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import UDP, Endpoint
from epdg_client.config.ims_manner import ImsManner
from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.ims.media.rtp import MAX_SKEW_SECONDS, RATE
from epdg_client.ims.media.sdp import parse_sdp
from epdg_client.ims.media.session import Content, MediaSession
from epdg_client.inner.ip import build_packet, parse_packet
from epdg_client.inner.stack import IpStack
from epdg_client.inner.udp import build_udp, parse_udp
from tests.fuzz.script import pick, script, wait

_FILES = "sdp negotiation preconditions session stream rtp rtcp dtmf text codecs amr g711"
SOURCES = tuple(f"ims/media/{n}.py" for n in _FILES.split())
ADDRESSES = (("192.0.2.10", "192.0.2.1"), ("2001:db8::10", "2001:db8::1"))
CODECS = usable_codecs()
ANSWER, OFFER, RTP, WAIT = range(4)
FROM_PEER = (ANSWER, OFFER, RTP)
MAX_PACKET_SECONDS = 3  # G.711 in the largest input.


class Scene:
    def __init__(self, choice, codecs=CODECS, far=False):
        local, self.peer = pick(ADDRESSES, choice)[:: -1 if far else 1]
        self.ctx = Context(b"far" if far else b"near", 0.0, tracing=True)
        self.sent = []
        self.stack = IpStack(self.ctx, [local], self.keep, 1400)
        echo = bool(choice & 2)
        manner, content = ImsManner(codec=tuple(codecs)), Content(dtmf="1", text="hi")
        self.media = MediaSession(self.ctx, self.stack, local, manner, content, echo=echo)
        self.sdp = self.media.negotiation
        audio, text = (each.port for each in parse_sdp(self.sdp.offer()))
        self.ports = audio, audio + 1, text, text + 1
        self.media.start()

    def keep(self, packet):
        self.sent = [*self.sent[-7:], packet]

    def step(self, how, data):
        port, how = self.ports[how // 4 % 4], how % 4
        if how == RTP:
            local = self.media.local._replace(port=port)
            datagram = build_udp(Endpoint(self.peer, 6000), local, data)
            self.stack.receive(build_packet(self.peer, local.ip, UDP, datagram))
        elif how == WAIT:
            wait(self.ctx, 0.02)
        else:
            ours = None
            with contextlib.suppress(MalformedError, EpdgError):
                ours = self.sdp.answer(data) if how == OFFER else self.sdp.take_answer(data)
            assert parse_sdp(ours or self.sdp.offer())
        self.ctx.drain()

    def finish(self):
        wait(self.ctx, 0.02)
        result = self.media.stop()
        assert result.rtp_lost >= 0
        longest = self.ctx.now + MAX_SKEW_SECONDS + MAX_PACKET_SECONDS
        assert len(result.audio) <= 2 * RATE * longest
        self.reached = result.rtp_received > 0


def seeds():
    for choice in range(4):
        for codec in CODECS:
            far = Scene(choice & 1, [codec], far=True)
            offer = far.sdp.offer()
            answer = far.sdp.answer(Scene(choice).sdp.offer())
            for seconds in 0.021, 0.021, 0.021, 0.021, 0.25:
                wait(far.ctx, seconds)
            far.media.stop_sending()
            packets = []
            for sent in (parse_udp(parse_packet(each)) for each in far.sent):
                packets += [(RTP + 4 * far.ports.index(sent.source.port), sent.data), (WAIT, b"")]
            hold = offer.replace(b"sendrecv", b"sendonly") + b"m=video 9 RTP/AVP 31\r\n"
            aligned = offer.replace(b"a=ptime", b"a=fmtp:96 octet-align=1;mode-set=0,2\r\na=ptime")
            yield script(choice, (ANSWER, answer), *packets)
            yield script(choice, (OFFER, aligned), *packets[:2], (OFFER, hold), (ANSWER, answer))

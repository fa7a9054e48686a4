"""The phone's IMS client and the lab's IMS on two inner stacks, joined back to back."""

import random

from epdg_client.base.context import Ask, Context
from epdg_client.base.events import Note, Trace
from epdg_client.base.identities import Plmn
from epdg_client.base.net import Endpoint
from epdg_client.config.settings import Settings
from epdg_client.ims.client import ImsClient
from epdg_client.ims.identity import ims_identity
from epdg_client.ims.media.session import Content
from epdg_client.ims.options import ImsOptions
from epdg_client.ims.sip.message import SipMessage, parse, response_to
from epdg_client.inner.stack import IpStack
from epdg_client.lab.core.aaa import Aaa, Subscriber
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.lab.ims.core import LabIms
from epdg_client.sim.software import SoftwareUsim

IMSI = "001010000000001"
K = bytes.fromhex("465b5ce8b199b49faa5f0a2ee238a6bc")
OPC = bytes.fromhex("cd63cb71954a9f4e48a5994e37a02baf")
UE = ("192.0.2.10", "2001:db8:4::1")
FIRST, SECOND, SIXTH = "203.0.113.20", "203.0.113.21", "2001:db8:3::20"
PSAPS = ("203.0.113.30", "2001:db8:3::30")
SCRIPTED = "203.0.113.99"  # A P-CSCF that the test plays itself.
SOS = "urn:service:sos"


class Network:
    """`ims` holds the lab's behaviour; other keywords are the phone's settings."""

    def __init__(self, ims=None, *, pcscfs=(FIRST,), imsi=IMSI, loss=0.0, seed=0, **settings):
        self.ctx = Context(b"phone%d" % seed, 1.7e9, tracing=True)
        self.lab_ctx = Context(b"lab%d" % seed, 1.7e9)
        self.delay, self.loss, self.random = 0.005, loss, random.Random(seed)
        self.passes = lambda packet: True
        self.packets, self.events, self.results = [], [], []
        self.usim = SoftwareUsim(IMSI, K, OPC)
        self.card_time = 0.0
        addresses = [FIRST, SECOND, SIXTH]
        self.far = IpStack(
            self.lab_ctx, [*addresses, *PSAPS, SCRIPTED], lambda p: self.carry(p, self.stack), 1330
        )
        self.lab = LabIms(
            self.lab_ctx,
            self.far,
            Aaa(self.lab_ctx, {IMSI: Subscriber(IMSI, K, OPC)}.get),
            pcscf_addresses=addresses,
            psap_addresses=PSAPS,
            behaviour=ImsBehaviour(**ims or {}),
        )
        self.attach(pcscfs, imsi, **settings)

    def attach(self, pcscfs=(FIRST,), imsi=IMSI, **settings):
        """Give the phone a new stack and client at the same addresses."""
        self.stack = IpStack(self.ctx, UE, lambda packet: self.carry(packet, self.far), 1330)
        given = [settings.get(name) for name in ("ims_domain", "impi", "impu")]
        self.client = ImsClient(
            self.ctx,
            self.stack,
            ims_options(**{"codec": ("pcmu", "pcma"), **settings}),
            identity=imsi and ims_identity(imsi, Plmn("001", "01"), *given),
            pcscfs=[Endpoint(each, 5060) for each in pcscfs],
        )

    def carry(self, packet, stack):
        self.packets.append(packet)
        if self.passes(packet) and self.random.random() >= self.loss:
            self.ctx.call_later(self.delay, lambda: stack.receive(packet))

    def run(self, seconds, until=lambda: False):
        end = self.ctx.now + seconds
        while self.drain() or not until():
            deadlines = [each.deadline() for each in (self.ctx, self.lab_ctx)]
            now = min([end + 1, *(each for each in deadlines if each is not None)])
            self.ctx.now = self.lab_ctx.now = max(self.ctx.now, min(now, end))
            if now > end:
                return
            self.ctx.advance(now)
            self.lab_ctx.advance(now)

    def drain(self):
        self.lab_ctx.drain()
        for event in self.ctx.drain():
            self.events.append(event)
            if isinstance(event, Ask):
                answer = self.usim.authenticate(event.question.rand, event.question.autn)
                self.ctx.call_later(
                    self.card_time, lambda e=event, a=answer: self.ctx.answer(e.id, a)
                )

    def dial(self, duration=0.1, urn=SOS, audio=None, decided_at=None, **more):
        at = self.ctx.now if decided_at is None else decided_at
        content = Content(audio, **more)
        call = self.client.call(urn, duration=duration, content=content, decided_at=at)
        self.ctx.start(call).then(self.results.append)

    def result(self):
        """Run until the call ends."""
        self.run(400, until=lambda: self.results)
        (result,) = self.results
        self.results.clear()
        return result

    def call(self, *args, **options):
        self.dial(*args, **options)
        return self.result()

    def traces(self):
        return [each for each in self.events if isinstance(each, Trace)]

    def ladder(self):
        """Return the methods and statuses, with `<` before what the phone received."""
        return " ".join(
            ("" if each.sent else "<") + str(each.message.status or each.message.method)
            for each in self.traces()
        )

    def sent(self, method):
        found = (each for each in self.traces() if each.sent and not each.message.status)
        return [each for each in found if each.message.method == method]

    def notes(self):
        return "\n".join(each.text for each in self.events if isinstance(each, Note))


class Scripted(Network):
    """The test is the P-CSCF, over UDP. The phone has no credentials unless `imsi` is given."""

    def __init__(self, imsi=None, ims=None, pcscfs=(SCRIPTED,), **settings):
        super().__init__(ims, pcscfs=pcscfs, imsi=imsi, **{"sip_transport": "udp", **settings})
        self.inbox = []
        self.socket = self.far.open_udp(Endpoint(SCRIPTED, 5060), self.take)
        self.cseq = 0

    def take(self, data, remote):
        self.phone = remote
        self.inbox.append(parse(data))

    def expect(self, what, within=1.0):
        """Return the next message, which must have this method or status."""
        self.run(within, until=lambda: self.inbox)
        message = self.inbox.pop(0)
        assert (message.status or message.method) == what, message
        return message

    def quiet(self, seconds):
        self.run(seconds)
        return not self.inbox

    def send(self, message):
        self.socket.send(message if isinstance(message, bytes) else message.encode(), self.phone)

    def reply(self, request, status, *headers, body=b"", tag="far"):
        response = response_to(request, 180 if status > 100 else 100, tag, headers, body)
        response.status, response.reason = status, "Scripted"
        if body.startswith(b"v=0"):
            response.headers.append(("Content-Type", "application/sdp"))
        self.send(response)
        return response

    def answered(self, *headers, duration=float("inf")):
        """Dial and answer. Returns the INVITE."""
        self.dial(duration)
        invite = self.expect("INVITE")
        self.reply(invite, 200, ("Contact", "<sip:psap@203.0.113.30>"), *headers, body=sdp())
        self.expect("ACK")
        return invite

    def request(self, invite, method, *headers, body=b"", cseq=None, tag="far"):
        """Send a request in the dialog of `invite`."""
        self.cseq += 1
        start = [
            ("Via", f"SIP/2.0/UDP {SCRIPTED};branch=z9hG4bK{self.cseq}"),
            ("From", f"{invite.get('To')};tag={tag}"),
            ("To", invite.get("From")),
            ("Call-ID", invite.call_id),
            ("CSeq", f"{cseq or self.cseq} {method}"),
        ]
        if body and "Content-Type" not in dict(headers):
            start.append(("Content-Type", "application/sdp"))
        request = SipMessage(method, invite.addresses("Contact")[0].uri, [*start, *headers], body)
        self.send(request)
        return request


def sdp(formats="0", *lines):
    head = ["v=0", "o=- 1 1 IN IP4 203.0.113.30", "s=-", "c=IN IP4 203.0.113.30", "t=0 0"]
    return "\r\n".join([*head, f"m=audio 6000 RTP/AVP {formats}", *lines, ""]).encode()


def ims_options(**values):
    settings = Settings().changed(**values)
    return ImsOptions(settings.identity.imei, settings.whereabouts, settings.ims_manner)

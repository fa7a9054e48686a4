"""A hostile P-CSCF against the IMS client in each state of a real call.

A step is a SIP message. The scene adds those of Via, From, To, Call-ID and CSeq that it lacks,
so that it belongs to the client's transaction or dialog, whatever went before.
"""

import functools
import json

from epdg_client.base.context import Ask, Context
from epdg_client.base.events import Trace
from epdg_client.base.identities import Plmn
from epdg_client.base.net import Endpoint
from epdg_client.config.values import Location
from epdg_client.ims.client import ImsClient
from epdg_client.ims.identity import ims_identity
from epdg_client.ims.media.session import Content, MediaSession
from epdg_client.ims.media.stream import RtpStream
from epdg_client.ims.sip.bodies import multipart
from epdg_client.ims.sip.message import SipMessage, parse
from epdg_client.inner.stack import IpStack
from epdg_client.sim.software import SoftwareUsim
from epdg_client.sim.usim import AkaSuccess, AkaSyncFailure, CardFailure
from tests.fuzz.script import VARIANTS, pick, resumptions, script, wait
from tests.ims.harness import FIRST, IMSI, OPC, SECOND, SOS, UE, K, Network, ims_options

SOURCES = (
    "ims/sip/*.py",
    *(
        f"ims/{name}.py"
        for name in (
            "agreement",
            "alternative",
            "call",
            "client",
            "digest",
            "invite",
            "registration",
            "session",
        )
    ),
)
TO_REGISTER, TO_INVITE, TO_LATEST, REQUEST, WAIT, HANG_UP, DIAL, NEW_PCSCF = range(8)
FROM_PEER = (TO_REGISTER, TO_INVITE, TO_LATEST, REQUEST)
OTHER_FORK, SAME_CSEQ = 8, 16  # Flags of a message. The top two bits pick the card's answer.
CARD_ANSWERS = (None, AkaSuccess(*[bytes(16)] * 3), AkaSyncFailure(bytes(14)), CardFailure("gone"))
MATCHING = ("Via", "From", "To", "Call-ID", "CSeq")
DURATION = 9.0

ANONYMOUS = {"anonymous": True}
TCP = {"sip_transport": "tcp", "sec_agree": False}
# The phone's settings and the lab's behaviour.
EXCHANGES = (
    ({}, {}),
    ({}, {"aka_algorithm": "AKAv2-SHA-256", "sec_algorithm": "aes-gcm", "expires": 8}),
    ({}, {"registration": "423", "sec_algorithm": "null", "hang_up_after": 1}),
    ({}, {"registration": "420", "psap": "busy"}),
    ({}, {"registration": "403-anonymous"}),
    ({}, {"registration": "420-anonymous"}),
    ({}, {"redirect_action": "emergency-registration"}),
    ({}, {"redirect_action": "anonymous-emergencycall"}),
    ({"parallel_after": 0.5}, {"home_delay": 1, "ring_time": 2}),
    (ANONYMOUS, {"reliable_provisional": True, "ring_time": 1}),
    (ANONYMOUS, {"reinvite_after": 1, "update_after": 2, "hang_up_after": 3}),
    (ANONYMOUS, {"session_expires": 6}),
    (ANONYMOUS, {"redirect_urn": "urn:service:sos.police", "ring_time": 500}),
    (ANONYMOUS | {"location": Location(1.0, 2.0)}, {"refuse_location": True, "first_pcscf": "503"}),
    (TCP, {"sec_agree": False, "hang_up_after": 1}),
    (TCP | ANONYMOUS, {"reinvite_after": 1}),
)
assert len(EXCHANGES) == VARIANTS


class Mute(Context):
    """Sending audio would take nearly all of the time, and the sdp target covers it."""

    def call_later(self, delay, callback):
        timer = super().call_later(delay, callback)
        if isinstance(getattr(callback, "__self__", None), MediaSession | RtpStream):
            timer.cancel()
        return timer


def options(variant):
    return {"codec": ("pcmu", "pcma"), "sip_transport": "udp"} | EXCHANGES[variant][0]


class Scene:
    def __init__(self, choice):
        self.ctx = ctx = Mute(b"phone0", 1.7e9, tracing=True)
        settings = ims_options(**options(choice % VARIANTS))
        self.tcp = settings.manner.sip_transport == "tcp"
        self.stack = IpStack(ctx, UE, lambda packet: self.carry(packet, self.far), 1330)
        self.far = IpStack(ctx, [FIRST, SECOND], lambda each: self.carry(each, self.stack), 1330)
        self.pcscfs, self.connection = [Endpoint(FIRST, 5060), Endpoint(SECOND, 5060)], None
        for each in self.pcscfs if self.tcp else ():
            self.far.listen_tcp(each, lambda connection: setattr(self, "connection", connection))
        identity = ims_identity(IMSI, Plmn("001", "01"))
        self.client = ImsClient(ctx, self.stack, settings, pcscfs=self.pcscfs, identity=identity)
        self.endpoint = self.client._agent.endpoint
        self.usim, self.card_answer = SoftwareUsim(IMSI, K, OPC), None
        self.requests, self.cseq, self.calls, self.reached = {}, 0, 0, False
        for step in [(DIAL, b""), *exchange(choice % VARIANTS)[: choice // VARIANTS]]:
            self.step(*step)

    def carry(self, packet, stack):
        if self.tcp:
            self.ctx.call_later(0, lambda: stack.receive(packet))

    def serve(self):
        while outputs := self.ctx.drain():
            for each in outputs:
                if isinstance(each, Ask):
                    real = self.usim.authenticate(each.question.rand, each.question.autn)
                    self.ctx.answer(each.id, self.card_answer or real)
                elif isinstance(each, Trace) and each.sent:
                    self.watch(each.message)

    def watch(self, message):
        if message.status or message.method == "ACK":
            return
        client = self.endpoint.clients.get((message.via.parameters["branch"], message.method))
        if client:
            self.requests[kind_of(message.method)] = message, client.flow

    def on_done(self, result):
        self.calls -= 1
        self.reached |= result.error is None
        json.dumps(result.as_dict(), allow_nan=False, ensure_ascii=False).encode()

    def step(self, how, data):
        what, self.card_answer = how % 8, CARD_ANSWERS[how >> 6]
        if what == WAIT:
            wait(self.ctx, sum(data[:1]) / 4, self.serve)
        elif what == HANG_UP:
            self.client.hang_up()
        elif what == DIAL:
            self.calls += 1
            times = {"duration": DURATION, "decided_at": self.ctx.now}
            self.ctx.start(self.client.call(SOS, content=Content(), **times)).then(self.on_done)
        elif what == NEW_PCSCF:
            self.client.set_pcscfs([pick(self.pcscfs, sum(data[:1]))])
        elif found := self.requests.get(TO_INVITE if what == REQUEST else what):
            self.deliver(self.complete(how, data, found[0]), found[1])
        self.serve()
        wait(self.ctx, 0.01, self.serve)

    def complete(self, how, data, request):
        start, _, rest = data.partition(b"\r\n")
        values = {name: request.get(name) for name in MATCHING}
        if not request.tag("To"):
            values["To"] += ";tag=fork" if how & OTHER_FORK else ";tag=far"
        if how % 8 == REQUEST:
            method = start.partition(b" ")[0].decode(errors="surrogateescape")
            self.cseq += method not in ("ACK", "CANCEL") and not how & SAME_CSEQ
            values["From"], values["To"] = values["To"], values["From"]
            values["Via"] = f"SIP/2.0/UDP {FIRST};branch=z9hG4bK{self.cseq}"
            values["CSeq"] = f"{self.cseq} {method}"
        head, _, body = (b"\r\n" + rest).partition(b"\r\n\r\n")
        values["Content-Length"] = len(body)
        added = (f"\r\n{n}: {v}" for n, v in values.items() if f"\n{n}:".encode() not in head)
        return start + "".join(added).encode(errors="surrogateescape") + b"\r\n" + rest

    def deliver(self, data, flow):
        if self.tcp and self.connection:
            self.connection.send(data[:50])
            self.connection.send(data[50:])
        elif self.endpoint.transport.is_open(flow.local):
            self.endpoint.transport._receive(data, flow)

    def finish(self):
        """Left alone, every call must end, and closing must leave nothing behind."""
        self.client.hang_up()
        self.serve()
        for _ in range(40):
            if self.calls:
                wait(self.ctx, 2, self.serve)
        assert self.calls == 0
        self.client.close()
        wait(self.ctx, 0.01, self.serve)
        assert not self.stack._udp and not self.stack._protections.ports
        self.stack.close()
        self.far.close()
        wait(self.ctx, 40, self.serve)
        assert self.ctx.deadline() is None


def kind_of(method):
    return {"REGISTER": TO_REGISTER, "INVITE": TO_INVITE}.get(method, TO_LATEST)


def as_step(message):
    bare = parse(message.encode())
    bare.headers = [each for each in bare.headers if each[0] not in MATCHING]
    data = bare.encode().replace(b"Content-Length: %d\r\n" % len(bare.body), b"")
    return kind_of(message.method) if message.status else REQUEST, data


@functools.cache
def exchange(variant):
    """Return the steps of a real call to the lab."""
    network = Network(EXCHANGES[variant][1], pcscfs=(FIRST, SECOND), **options(variant))
    network.call(DURATION)
    steps, last = [], 0.0
    for trace in network.traces():
        if trace.at - last > 0.2:
            steps.append((WAIT, bytes([min(int((trace.at - last) * 4) + 1, 255)])))
        last = trace.at
        if not trace.sent and (trace.message.status != 100 or variant == 0):
            steps.append(as_step(trace.message))
    return steps


def seeds():
    for variant in range(VARIANTS):
        yield from resumptions(variant, exchange(variant), ahead=3)
        yield script(variant, *exchange(variant))
    # What the lab never does: a multipart body, a fork, and refusals of a session refresh.
    how, answer = next(step for step in exchange(11) if step[1].startswith(b"SIP/2.0 200"))
    sdp = answer.partition(b"\r\n\r\n")[2]
    header, body = multipart("b", [([("Content-Type", "application/sdp")], sdp)])
    mixed = SipMessage("", "", [("Contact", "<sip:a@b>"), header], body, status=200).encode()
    yield script(11, (how, mixed), (how | OTHER_FORK, answer), (HANG_UP, b""))
    for refusal in (b"422 Small\r\nMin-SE: 90", b"491 Pending", b"405 No", b"481 Gone"):
        refused = (TO_LATEST, b"SIP/2.0 " + refusal + b"\r\n\r\n")
        yield script(11, (how, answer), (WAIT, b"\x0d"), refused, (WAIT, b"\x10"), (how, answer))
    for method in (b"OPTIONS", b"CANCEL", b"INVITE"):
        via = b"Via: SIP/2.0/UDP [::1]:5060;rport;branch=z9hG4bK1\r\nTo: <sip:ue@ims.example>"
        yield script(
            11, (how, answer), (REQUEST, method + b" sip:ue SIP/2.0\r\n" + via + b"\r\n\r\n")
        )
    yield script(0, *exchange(0), (NEW_PCSCF, b"\x01"), (DIAL, b""), *exchange(0))

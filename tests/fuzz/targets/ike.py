"""A hostile ePDG that holds the keys, against the whole phone in each state of a real exchange.

A step is an exchange type and payloads. The scene adds the header and the payload lengths, signs
the certificates and AUTH anew, and encrypts for whichever IKE SA the phone has by then.
"""

import asyncio
import contextlib
import functools
import json
import re

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from epdg_client.base.context import Ask, Context
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import UDP, Datagram, Endpoint
from epdg_client.ike.exchanges.authentication import Authentication
from epdg_client.ike.exchanges.first_request import asked_idr
from epdg_client.ike.exchanges.trust import RootsQuestion
from epdg_client.ike.sa.ike_sa import IkeSa
from epdg_client.ike.sa.keys import msk_auth
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import NON_ESP_MARKER, AuthMethod, Exchange
from epdg_client.ike.wire.message import (
    ENCRYPTED,
    ENCRYPTED_FRAGMENT,
    PAYLOAD_HEADER,
    Header,
    Message,
    encode_payloads,
)
from epdg_client.lab.epdg.pki import Credentials
from epdg_client.lab.network.memory_network import CLIENT_ADDRESSES
from epdg_client.lab.network.virtual_time import run_in_virtual_time
from epdg_client.selection.dns import DnsAnswer, DnsQuestion
from epdg_client.sim.software import SoftwareUsim
from epdg_client.sim.usim import AkaChallenge
from epdg_client.ue import commands as c
from epdg_client.ue.memory import Memory
from epdg_client.ue.outputs import Finished, Route
from epdg_client.ue.ue import Ue
from tests.fuzz.script import VARIANTS, pick, resumptions, script, wait
from tests.harness import EPOCH, world

SOURCES = ("ike/**/*.py", "crypto/certificates.py")
RESPONSE, REQUEST, COMMAND, WAIT, RAW = range(5)
FROM_PEER = (RESPONSE, REQUEST, RAW)
OLDER_SA, FRAGMENTED, VERBATIM, REPEATED = 8, 16, 32, 64  # Flags of a response or a request.
BETWEEN = b"\xf5PAY"  # Before each payload's type, flags and body.
MAX_UDP = 65507
COMMANDS = (
    c.Rekey(),
    c.Rekey(ike=True),
    c.CheckLiveness(),
    c.Move("192.0.2.11"),
    c.Detach(),
    c.Attach(),
    c.Ping("203.0.113.1", 1),
)

KEY = ec.derive_private_key(2**200 + 1, ec.SECP256R1())  # Stands in for every key of the chain.
POINT = KEY.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
ECDSA_SHA256 = bytes.fromhex("300a06082a8648ce3d040302")
CERT, AUTH, IDR = 37, 39, 36

FAST = {"ike": "aes128gcm16-prfsha256-x25519-ecp256", "liveness": 20}
RICH = {"identity_rounds": 1, "pseudonyms": True, "fast_reauth": True, "result_indication": True}
UPKEEP = ("check_liveness", "ask_device_identity", "restore_pcscf")
# The phone's options, the ePDG's, and what follows the attach: a command or an action of the lab.
EXCHANGES = (
    ({}, {"emergency_numbers": ["112"], "liveness_timeout": 30}, (*UPKEEP, "delete")),
    ({"card": False}, {"intermediates": 2, "signature": "classic"}, (2, 3, 4)),
    ({"ca": None}, {"eap_only": "yes", "aka": RICH}, ("rekey_child", "rekey_ike", "delete")),
    ({"ca": None}, {"eap_only": "yes"}, (0, 1, 0, 4)),
    (
        {"ca": None, "esp": "aes128-sha256-x25519"},
        {"eap_only": "yes", "esp": "aes128-sha256-x25519"},
        (0, "rekey_child"),
    ),
    ({"ike": "aes128-sha256-x25519-ecp256"}, {"ike": "aes128-sha256-ecp256", "cookie": True}, (1,)),
    (
        {"card": "unknown", "insecure": True, "ca": None},
        {"certificate": "rsa", "signature": "pss"},
        (),
    ),
    ({"eap_only": "no"}, {"certificate": "rsa", "signature": "classic"}, ()),
    ({"apn": "ims"}, {"refuse": [{"notify": 10500, "backoff": 60, "round": "last"}]}, ()),
    ({"apn": "ims", "handover_ip4": "10.45.0.9"}, {"device_identity": "auth"}, ("reactivate",)),
    ({"card": False}, {"refuse": [{"notify": 11005}]}, ()),
    ({}, {"refuse": [{"notify": 11011}]}, ()),
    ({}, {"redirect": "other.example"}, ()),
    ({}, {"redirect": "198.51.100.99", "redirect_in": "auth"}, ()),
    ({"ca": None}, {"eap_only": "yes", "mobike": False}, ("redirect", 3)),
    ({"ca": None, "ip": "6"}, {"eap_only": "yes", "quirks": ["ip6-subnet"]}, ("delete_child",)),
)
assert len(EXCHANGES) == VARIANTS
BY_SYSTEM_ROOTS = 7  # The variant whose phone is given no CA, and so asks for one.


def der(tag, value):
    size = len(value)
    length = (
        bytes([size])
        if size < 128
        else bytes([0x81, size])
        if size < 256
        else b"\x82" + size.to_bytes(2)
    )
    return bytes([tag]) + length + value


def with_our_key(certificate):
    return re.sub(rb"(?s)(?<=\x03\x42\x00)\x04.{64}", lambda _: POINT, certificate)


@functools.lru_cache(64)
def signed_anew(certificate):
    if certificate[4:6] not in (b"\x30\x81", b"\x30\x82"):
        return certificate
    start = 6 + certificate[5] - 0x80
    tbs = certificate[4 : start + int.from_bytes(certificate[6:start])]
    signature = KEY.sign(tbs, ec.ECDSA(hashes.SHA256(), deterministic_signing=True))
    return der(0x30, tbs + ECDSA_SHA256 + der(0x03, b"\0" + signature))


def repaired(kind, body, parts, authentication):
    """Return a payload's body with its proof made right."""
    if kind == CERT:
        return body[:1] + signed_anew(body[1:])
    if kind != AUTH or not body or not isinstance(authentication, Authentication):
        return body
    idr = authentication._proof.idr
    with contextlib.suppress(StopIteration, MalformedError):
        idr = idr or p.IdR.decode(next(part[2:] for part in parts if part[0] == IDR))
    idr = idr or asked_idr(authentication._options, authentication._request)
    octets = authentication._proof.octets(idr)
    if body[0] == AuthMethod.SHARED_KEY and authentication._msk:
        return body[:4] + msk_auth(authentication._opened.keys.prf, authentication._msk, octets)
    if body[0] == AuthMethod.ECDSA_256 or ECDSA_SHA256 in body:
        scheme = "classic" if body[0] == AuthMethod.ECDSA_256 else "rfc7427"
        return Credentials(KEY, ()).sign(octets, scheme).encode()
    return body


def chain(data, verbatim, authentication=None):
    """Return the type of the first payload, and the payloads as they go on the wire."""
    if verbatim:
        return sum(data[:1]), data[1:]
    parts = [part for part in data.split(BETWEEN) if len(part) >= 2]
    following, wire = 0, b""
    for part in reversed(parts):
        body = repaired(part[0], part[2:], parts, authentication)
        wire = PAYLOAD_HEADER.pack(following, part[1], 4 + len(body)) + body + wire
        following = part[0]
    return following, wire


def seal(sa, header, first, numbering, plaintext):
    cipher = sa._opener
    padding = -(len(plaintext) + 1) % cipher.block_size
    plaintext += bytes(padding) + bytes([padding])
    size = 4 + len(numbering) + cipher.iv_size + len(plaintext) + cipher.icv_size
    clear = header.encode(ENCRYPTED_FRAGMENT if numbering else ENCRYPTED, size)
    clear += PAYLOAD_HEADER.pack(first, 0, size) + numbering
    return cipher.seal(clear, bytes(cipher.iv_size), plaintext)


class Scene:
    def __init__(self, choice):
        self.settings, self.root, self.address, steps = exchange(choice % VARIANTS)
        settings = self.settings
        self.ctx = Context(b"phone 1 of 0", EPOCH, tracing=True)
        self.usim = settings.identity.imsi and SoftwareUsim(
            settings.identity.imsi, settings.identity.k, settings.identity.opc
        )
        self.ue = Ue(self.ctx, settings, self.usim and self.usim.info, Memory())
        self.commands, self.pending, self.reached = 0, set(), False
        self.run(attach(settings))
        for step in steps[: choice // VARIANTS]:
            self.step(*step)

    def run(self, command):
        self.commands += 1
        self.pending.add(self.commands)
        self.ue.execute(self.commands, command)
        self.serve()

    def serve(self):
        """Do what the driver would."""
        while outputs := self.ctx.drain():
            for each in outputs:
                if isinstance(each, Ask):
                    self.ctx.answer(each.id, self.answer(each.question))
                elif isinstance(each, Finished):
                    self.pending.remove(each.id)  # Fails if a command ends twice.
                elif isinstance(each, Datagram):
                    assert len(each.data) <= MAX_UDP
        self.reached |= self.ue.wlan is not None

    def answer(self, question):
        if isinstance(question, AkaChallenge):
            return self.usim.authenticate(question.rand, question.autn)
        if isinstance(question, RootsQuestion):
            return (self.root,)
        if isinstance(question, DnsQuestion):
            found = question.type == "A"
            return DnsAnswer("records", (self.address,)) if found else DnsAnswer("none")
        local = question.local or CLIENT_ADDRESSES[":" in question.remote]
        return Route(Endpoint(local, 20000))

    def step(self, how, data):
        what, amount = how % 8, sum(data[:1])
        owners = [each.__self__ for each in self.ue.handset.switch.ike.values()]
        if what == RESPONSE:
            owners = [each for each in owners if getattr(each, "_outstanding", True)]
        if what == COMMAND:
            self.run(pick(COMMANDS, amount))
        elif what == WAIT:
            wait(self.ctx, amount / 4, self.serve)
        elif owners:
            owner = owners[0 if how & OLDER_SA else -1]
            if not isinstance(owner, IkeSa):
                self.in_the_clear(owner, how, data)
            elif what in (RESPONSE, REQUEST):
                self.sealed(owner, how, data)
            else:  # Without the keys, nothing may change.
                before = owner.closed, owner._outstanding, owner._peer_id
                self.deliver(owner.path, b"".join(owner.keys.spis) + data)
                assert before == (owner.closed, owner._outstanding, owner._peer_id)
        wait(self.ctx, 0.0, self.serve)

    def in_the_clear(self, sa_init, how, data):
        if how % 8 != RESPONSE:
            self.deliver(sa_init._path, sa_init._spi + data)
            return
        first, body = chain(data[9:], how & VERBATIM)
        header = Header(sa_init._spi, data[1:9].ljust(8), sum(data[:1]), False, True, 0)
        self.deliver(sa_init._path, header.encode(first, len(body)) + body)

    def sealed(self, sa, how, data):
        response, number, owner = how % 8 == RESPONSE, sa._peer_id, None
        if response:
            number, owner = sa._next_id - 1, getattr(sa._outstanding.on_silence, "__self__", None)
        elif how & REPEATED:
            number = max(number - 1, 0)
        header = Header(*sa.keys.spis, sum(data[:1]), not sa.initiator, response, number)
        numbering = data[1:5].ljust(4) if how & FRAGMENTED else b""
        first, body = chain(data[1 + len(numbering) :], how & VERBATIM, owner)
        self.deliver(sa.path, seal(sa, header, first, numbering, body))

    def deliver(self, path, data):
        marker = NON_ESP_MARKER if path.floated else b""
        self.ue.receive(Datagram(path.remote, path.local, marker + data, UDP))
        self.serve()

    def finish(self):
        """Every command must end, and a detach must leave nothing behind."""
        json.dumps(self.ue.result(), allow_nan=False)
        self.run(c.Detach())
        wait(self.ctx, 60, self.serve)
        switch = self.ue.handset.switch
        assert not self.pending
        assert self.ue.idle
        assert not switch.ike and not switch.esp
        assert self.ctx.deadline() is None


def attach(settings):
    return c.Attach(settings.request.apn, settings.request.handover_ip4)


def as_step(message):
    header, data = message.header, b""
    for payload in message.payloads:
        kind, wire = encode_payloads([payload])
        data += BETWEEN + bytes([kind, 0]) + (with_our_key(wire[4:]) if kind == CERT else wire[4:])
    spi = b"" if header.exchange != Exchange.IKE_SA_INIT else header.spi_r
    return RESPONSE if header.response else REQUEST, bytes([header.exchange]) + spi + data


@functools.cache
def exchange(variant):
    """Run the real thing against the lab. Return the settings, root, address and steps."""
    options, epdg, sequel = EXCHANGES[variant]
    steps = []

    def on_lab_event(_, event):
        if isinstance(getattr(event, "message", None), Message) and event.sent:
            steps.append(as_step(event.message))

    async def record():
        async with world(epdg={"outer_ip": "4"} | epdg, on_lab_event=on_lab_event) as w:
            phone = await w.phone(**FAST | options)
            actions = {
                "reactivate": functools.partial(w.epdg.delete, reactivate=True),
                "delete_child": functools.partial(w.epdg.delete, child=True),
                "redirect": functools.partial(w.epdg.redirect, w.epdg.address),
            }
            with contextlib.suppress(EpdgError):
                await phone.run(attach(phone.settings))
            for each in sequel:
                if isinstance(each, str):
                    await (actions.get(each) or getattr(w.epdg, each))()
                else:
                    w.network.set_client_addresses([*CLIENT_ADDRESSES, COMMANDS[3].local_address])
                    steps.append((COMMAND, bytes([each])))
                    await phone.run(COMMANDS[each])
                await asyncio.sleep(0.01)
            root = with_our_key(w.settings().trust.ca[0])
            roots = (root,) if phone.settings.trust.ca and variant != BY_SYSTEM_ROOTS else ()
            settings = phone.settings.changed(ca=roots)
            return settings, root, w.epdg.address, list(steps)

    return run_in_virtual_time(record())


def fragments(how, data):
    """Return a step as three fragments, the last first."""
    first, body = chain(data[1:], verbatim=False)
    size = len(body) // 3 + 1
    for n in (2, 0, 1):
        head = bytes([data[0], 0, n + 1, 0, 3, 0 if n else first])
        yield how | FRAGMENTED | VERBATIM, head + body[n * size : (n + 1) * size]


def seeds():
    for variant in range(VARIANTS):
        yield from resumptions(variant, exchange(variant)[3], ahead=3)
    steps = exchange(3)[3]
    for depth in (1, 2):
        yield script(3 + VARIANTS * depth, *fragments(*steps[depth]), *steps[depth + 1 : 4])
    # The ePDG's requests cross each of ours.
    theirs = [step for step in exchange(2)[3] if step[0] == REQUEST]
    for ours in (4, 7):
        for request in theirs:
            yield script(3 + VARIANTS * (ours + 1), request, *steps[ours + 1 : ours + 3])
    lifetime = (REQUEST, b"\x25" + BETWEEN + bytes.fromhex("2900 0000 4013 00000008"))
    cleartext = (RAW, bytes.fromhex("2e 20 25 00 00000000 00000024 00000008 00000000"))
    for step in (lifetime, cleartext):
        yield script(3 + VARIANTS * 4, step, (WAIT, b"\x28"), *steps[:4])
    yield script(3 + VARIANTS * 4, *fragments(*theirs[0]), (WAIT, b"\xff"))

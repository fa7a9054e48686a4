"""Emergency registration as the lab's P-CSCF and home network play it (TS 24.229 5.2.10, 5.4.8)."""

import base64
import hmac
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from epdg_client.base.context import Timer
from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.ims import agreement, digest
from epdg_client.ims.agreement import Associations
from epdg_client.ims.alternative import CALL_ANONYMOUSLY, IMS_XML
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.endpoint import SipEndpoint
from epdg_client.ims.sip.message import Header, SipMessage
from epdg_client.ims.sip.transactions import ServerTransaction
from epdg_client.ims.sip.transport import SIP_PORT, Link
from epdg_client.lab.core.aaa import Aaa
from epdg_client.lab.ims.behaviour import ImsBehaviour

MAX_PHONES = 4096  # The oldest is forgotten first.
REG_AWAIT_AUTH = 240.0  # TS 24.229 table 7.8.1.
LONG_LIFETIME = 700_000  # What the `423` behaviour demands.
PORT_S = 5100
PORTS_C = range(5101, 5105)  # Each authentication takes the next.


class _Challenge(NamedTuple):
    imsi: str
    sent: digest.Challenge
    password: bytes
    client_offer: list[str]
    server_offer: list[str]

    def __repr__(self) -> str:
        return "_Challenge(...)"


@dataclass(slots=True, eq=False)
class Phone:
    """What one P-CSCF knows of the phone at one address."""

    link: Link  # Unprotected.
    pending: bool = False
    identity: str | None = None  # The verified public identity.
    expires_at: float = 0.0
    redirected: bool = False
    associations: list[Associations] = field(default_factory=list)  # The newest first.
    temporary: Associations | None = None
    challenge: _Challenge | None = None
    challenges: int = 0
    timer: Timer = field(default_factory=Timer)


def path_of(pcscf_ip: str) -> str:
    return f"<sip:term@{Endpoint(pcscf_ip, SIP_PORT)};lr>"


def alternative(pcscf_ip: str, reason: str, action: str = "") -> tuple[list[Header], bytes]:
    """Return the headers and body of TS 24.229 7.6. The texts are ours, and need no escaping."""
    body = (
        '<?xml version="1.0" encoding="UTF-8"?>\r\n<ims-3gpp version="1"><alternative-service>'
        f"<type>emergency</type><reason>{reason}</reason>"
        f"{f'<action>{action}</action>' if action else ''}</alternative-service></ims-3gpp>\r\n"
    )
    return [("P-Asserted-Identity", path_of(pcscf_ip)), ("Content-Type", IMS_XML)], body.encode()


class Registrar:
    def __init__(
        self,
        endpoint: SipEndpoint,
        aaa: Aaa,
        behaviour: Callable[[], ImsBehaviour],
        on_registered: Callable[[Phone], None],
    ) -> None:
        self._endpoint = endpoint
        self._ctx = endpoint.ctx
        self._aaa = aaa
        self._behaviour = behaviour
        self._on_registered = on_registered
        self._phones: dict[tuple[str, str], Phone] = {}

    def phone(self, transaction: ServerTransaction) -> Phone:
        """Return the sender of a request."""
        local, remote, _ = transaction.flow
        key = local.ip, remote.ip
        if key not in self._phones:
            if len(self._phones) >= MAX_PHONES:
                self._forget(self._phones.pop(next(iter(self._phones))))
            plain = Endpoint(local.ip, SIP_PORT)
            self._phones[key] = Phone(Link(plain, remote, plain))
        return self._phones[key]

    def vouches_for(self, phone: Phone, transaction: ServerTransaction) -> bool:
        """Tell whether a request is from a registered phone, and came the way that it must."""
        if phone.identity is None or self._ctx.now >= phone.expires_at:
            return False
        if phone.associations:
            return any(each.carried(transaction.flow) for each in phone.associations)
        # An address may have passed to another phone, which will then be anonymous.
        return "anonymous.invalid" not in transaction.request.get("From")

    def register(self, transaction: ServerTransaction) -> None:
        behaviour, request = self._behaviour(), transaction.request
        if behaviour.registration == "silent":
            return
        contacts = request.addresses("Contact")
        if not contacts or "sos" not in fields.with_parameters(contacts[0].uri)[1]:
            transaction.respond(403)  # TS 23.167 J.3: only emergencies on this connection.
            return
        phone = self.phone(transaction)
        phone.pending = True
        if behaviour.home_delay:
            transaction.respond(100)
            self._ctx.call_later(behaviour.home_delay, lambda: self._decide(phone, transaction))
        else:
            self._decide(phone, transaction)

    def _decide(self, phone: Phone, transaction: ServerTransaction) -> None:
        request, mode = transaction.request, self._behaviour().registration
        impi = digest.digest_fields(request.get("Authorization")).get("username")
        imsi = (impi or fields.address(request.get("To")).uri.partition(":")[2]).partition("@")[0]
        foreign = self._behaviour().domain.lower() not in (
            "",
            request.uri.lower().partition(":")[2],
        )
        order = alternative(phone.link.source.ip, "Call without registering", CALL_ANONYMOUSLY)
        unsupported = ("Unsupported", "sec-agree")
        phone.pending = False
        if mode == "403-anonymous":
            transaction.respond(403, *order)
        elif mode == "420-anonymous":
            transaction.respond(420, [unsupported, *order[0]], order[1])
        elif mode == "420" and request.has("Require", "sec-agree"):
            transaction.respond(420, [unsupported])
        elif mode == "423" and _asked(request) < LONG_LIFETIME:
            transaction.respond(423, [("Min-Expires", str(LONG_LIFETIME))])
        elif mode == "accept":
            self._forget(phone)
            self._accept(phone, transaction)
        elif mode == "reject" or foreign or not self._aaa.knows(imsi):
            transaction.respond(403)
        else:
            self._authenticate(phone, transaction, imsi)

    def _authenticate(self, phone: Phone, transaction: ServerTransaction, imsi: str) -> None:
        request, challenge = transaction.request, phone.challenge
        given = digest.digest_fields(request.get("Authorization"))
        if challenge is None or (imsi, given.get("nonce")) != (
            challenge.imsi,
            challenge.sent.nonce,
        ):
            self._challenge(phone, transaction, imsi)
            return
        phone.challenge = None  # A nonce is good for one answer.
        auts = given.get("auts")
        wanted = digest.digest_response(
            challenge.sent,
            given.get("username", ""),
            b"" if auts else challenge.password,
            *(given.get(name, "") for name in ("uri", "nc", "cnonce")),
        )
        genuine = hmac.compare_digest(
            wanted.encode(), given.get("response", "").encode(errors="replace")
        )
        if genuine and auts and self._aaa.resynchronise(imsi, challenge.sent.rand, _decoded(auts)):
            self._challenge(phone, transaction, imsi)
        elif auts or not genuine:
            transaction.respond(403)
        elif phone.temporary and not (
            phone.temporary.carried(transaction.flow)
            and request.values("Security-Verify") == challenge.server_offer
            and request.values("Security-Client") == challenge.client_offer
        ):
            transaction.respond(494, [("Security-Server", ", ".join(challenge.server_offer))])
        else:
            # The set before stays, for what is still under way on it.
            kept = [phone.temporary, *phone.associations[:1]] if phone.temporary else []
            for each in phone.associations:
                if each not in kept:
                    each.close()
            phone.associations, phone.temporary = kept, None
            self._accept(phone, transaction)

    def _challenge(self, phone: Phone, transaction: ServerTransaction, imsi: str) -> None:
        behaviour, request = self._behaviour(), transaction.request
        offer = request.values("Security-Client") if behaviour.sec_agree else []
        try:
            chosen = agreement.choose(offer, [behaviour.sec_algorithm])
        except MalformedError:
            chosen = None
        if offer and chosen is None:
            transaction.respond(494)
            return
        vector = self._aaa.vector(imsi)
        realm, algorithm = request.uri.partition(":")[2], behaviour.aka_algorithm
        nonce = base64.b64encode(vector.rand + vector.autn).decode()
        line = f'Digest realm={fields.quoted(realm)}, nonce="{nonce}", algorithm={algorithm}'
        headers, entries = [("WWW-Authenticate", line + ', qop="auth"')], []
        self._give_up(phone)
        if chosen is not None:
            name, theirs = chosen
            ours = agreement.new_side(self._ctx, PORTS_C[phone.challenges % len(PORTS_C)], PORT_S)
            keys = agreement.esp_keys(name, vector.ck, vector.ik)
            phone.temporary = Associations(
                self._endpoint.transport, phone.link, (ours, theirs), name, keys
            )
            entries = [agreement.mechanism(name, ours) + ";q=0.5;prot=esp;mod=trans"]
            headers.append(("Security-Server", entries[0]))
        sent = digest.Challenge(realm, nonce, algorithm, True, None, vector.rand, vector.autn)
        password = digest.aka_password(algorithm, vector.xres, vector.ck, vector.ik)
        phone.challenge = _Challenge(imsi, sent, password, offer, entries)
        phone.challenges += 1
        phone.pending = True  # So that an INVITE that crosses the 401 is still known as parallel.
        phone.timer = self._ctx.call_later(REG_AWAIT_AUTH, lambda: self._give_up(phone))
        transaction.respond(401, headers)

    def _accept(self, phone: Phone, transaction: ServerTransaction) -> None:
        behaviour, request = self._behaviour(), transaction.request
        number = fields.escape_uri(behaviour.callback_number)
        granted = min(behaviour.expires, _asked(request))
        if behaviour.registration == "423":
            granted = LONG_LIFETIME
        phone.timer.cancel()
        phone.identity = f"sip:{number}@{request.uri.partition(':')[2]};user=phone"
        phone.expires_at = self._ctx.now + granted
        headers = [
            ("Contact", f"<{request.addresses('Contact')[0].uri}>;expires={granted}"),
            ("Path", path_of(phone.link.source.ip)),
            ("P-Associated-URI", f"<{phone.identity}>, <tel:{number}>"),
        ]
        transaction.respond(200, headers)
        self._on_registered(phone)

    def _give_up(self, phone: Phone) -> None:
        """Forget the challenge that is open."""
        phone.timer.cancel()
        if phone.temporary is not None:
            phone.temporary.close()
        phone.pending, phone.temporary, phone.challenge = False, None, None

    def _forget(self, phone: Phone) -> None:
        self._give_up(phone)
        while phone.associations:
            phone.associations.pop().close()


def _asked(request: SipMessage) -> int:
    texts = request.addresses("Contact")[0].parameters.get("expires"), request.get("Expires")
    return next((n for n in map(fields.number, texts) if n is not None), 3600)


def _decoded(text: str) -> bytes:
    try:
        return base64.b64decode(text)
    except ValueError:
        return b""

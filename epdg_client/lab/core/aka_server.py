"""The server's side of one EAP-AKA or EAP-AKA' exchange, with the quirks of real AAA servers."""

import hmac
from collections.abc import Callable
from dataclasses import dataclass, field

from epdg_client.base.errors import MalformedError
from epdg_client.config.ike_lists import parse_eap_methods
from epdg_client.eap import attributes as at
from epdg_client.eap import message as aka
from epdg_client.eap import prime
from epdg_client.eap.keys import AkaKeys, checkcode, full_keys, prime_keys, reauthentication_msk
from epdg_client.eap.memory import MAX_COUNTER
from epdg_client.eap.message import AkaMessage, require
from epdg_client.eap.packet import (
    FAILURE,
    METHODS,
    REQUEST,
    RESPONSE,
    SUCCESS,
    TYPE_AKA,
    TYPE_AKA_PRIME,
    TYPE_IDENTITY,
    TYPE_NAK,
    EapPacket,
    parse_eap,
)
from epdg_client.lab.core.aaa import Aaa, Reauthentication, Vector

MAX_ROUNDS = 32  # More than any client should put up with.
NETWORK_NAME = b"WLAN"  # TS 24.302 8.1.1.2
_SCRIPTED = "aka.notification says so"


@dataclass(frozen=True, slots=True)
class AkaBehaviour:
    """The defaults give the shortest exchange: one challenge, then EAP-Success."""

    methods: tuple[str, ...] = field(default=tuple(METHODS), metadata={"parse": parse_eap_methods})
    eap_identity: bool = False  # Start with a plain EAP Identity request.
    identity_rounds: int = 0  # Up to 3 AKA-Identity requests: any, full-auth, permanent.
    result_indication: bool = False
    pseudonyms: bool = False
    fast_reauth: bool = False
    checkcode: bool = False
    odd_attributes: bool = False  # Reversed, with AT_MAC first and unknown skippable ones.
    res_length: int | None = None  # In place of the subscriber's.
    notification: int | None = None  # Refuse with this code, before or after the challenge.
    corrupt_mac: bool = False
    endless_resync: bool = False  # Every challenge has a stale SQN, whatever AUTS says.
    ignore_auts: bool = False  # The SQN only counts on.
    any_res: bool = False


class AkaServer:
    """Send `first()`, then `step()` each response until that gives Success or Failure.

    `msk` is set with the Success; `imsi` as soon as an identity is recognised. `reason` says,
    for the log, what led to a Failure.
    """

    def __init__(self, aaa: Aaa, identity: str, behaviour: AkaBehaviour) -> None:
        self.msk: bytes | None = None
        self.imsi = aaa.imsi_of(identity)
        self.reason = ""
        self._ctx = aaa.ctx
        self._aaa = aaa
        self._behaviour = behaviour
        self._identity = identity.encode(errors="replace")
        self._identifier = self._ctx.random(1, "aaa-identifier")[0]
        self._untried = [METHODS[name] for name in behaviour.methods]
        self._method = self._untried[0]
        self._may_nak = True  # The UE has not yet answered in the method (RFC 3748 2.1).
        self._rounds = 0
        self._identity_rounds = 0  # How far along at.ID_REQUESTS we are.
        self._identity_packets = b""
        self._counter = 0  # Stays 0 in a full authentication.
        self._resynchronised = False
        self._on_response: Callable[[AkaMessage], bytes] | None = None

    def first(self) -> bytes:
        if self._behaviour.eap_identity:
            return EapPacket(REQUEST, self._identifier, TYPE_IDENTITY).encode()
        return self._propose()

    def step(self, response: bytes) -> bytes:
        """Return the next Request, or Success or Failure. A bad response never raises."""
        self._rounds += 1
        on_response, self._on_response = self._on_response, None
        try:
            eap = parse_eap(response)
            if eap[:2] != (RESPONSE, self._identifier) or self._rounds > MAX_ROUNDS:
                return self._fail("its EAP packet is out of turn")
            if eap.type == TYPE_IDENTITY and self._behaviour.eap_identity and self._rounds == 1:
                self._identity = eap.data
                return self._propose()
            if on_response and eap.type == TYPE_NAK and self._may_nak:
                self._untried = [each for each in self._untried if each in eap.data]
                return self._propose() if self._untried else self._fail(_after_nak(eap.data))
            if on_response is None or eap.type != self._method:
                return self._fail(f"it answered in EAP method {eap.type}")
            self._may_nak = False
            message = aka.parse_aka(response)
            if message.subtype in (aka.CLIENT_ERROR, aka.AUTHENTICATION_REJECT):
                return self._fail(self._after_objection(message.subtype))
            return on_response(message)
        except MalformedError as why:
            self._ctx.drop("eap-malformed", why)
            return self._fail(str(why)) if on_response is None else self._refuse(str(why))

    def _after_objection(self, subtype: int) -> str:
        sent = f"it sent AKA-{aka.SUBTYPE_NAMES[subtype]}"
        for fault in ("corrupt_mac", "endless_resync", "ignore_auts"):
            if subtype == aka.CLIENT_ERROR and getattr(self._behaviour, fault):
                return f"{sent}, and aka.{fault} is set"
        keys = f"; k and opc of the [[subscriber]] {self.imsi} must be those of its USIM"
        return sent + keys if subtype == aka.AUTHENTICATION_REJECT else sent

    def _propose(self) -> bytes:
        """Begin our best method, or EAP-AKA' for one of its identities (TS 23.003 19.3)."""
        asked = self._identity.startswith((b"6", b"7", b"8")) and TYPE_AKA_PRIME in self._untried
        self._method = TYPE_AKA_PRIME if asked else self._untried[0]
        self._untried.remove(self._method)
        self._identity_rounds = 0
        return self._identify()

    def _identify(self) -> bytes:
        """Authenticate the identity at hand, or ask for a better one (4.1.7)."""
        if self._identity_rounds < min(self._behaviour.identity_rounds, len(at.ID_REQUESTS)):
            return self._ask_identity(at.ID_REQUESTS[self._identity_rounds])
        identity = self._identity.decode(errors="replace")
        self.imsi = imsi = self._aaa.imsi_of(identity)
        if imsi is None and self._identity_rounds < len(at.ID_REQUESTS):
            stale_reauth = identity.startswith(("4", "8")) and self._identity_rounds < 2
            return self._ask_identity(
                at.AT_FULLAUTH_ID_REQ if stale_reauth else at.AT_PERMANENT_ID_REQ
            )
        if imsi is None or not self._aaa.knows(imsi):
            return self._refuse(f"{identity} is no [[subscriber]]")
        scripted = self._behaviour.notification
        if scripted is not None and scripted & aka.NOTIFY_BEFORE_AUTHENTICATION:
            return self._refuse(_SCRIPTED, scripted)
        state = self._aaa.take_reauthentication(identity)
        usable = state and state.method == self._method and state.counter < MAX_COUNTER
        if state and usable and self._behaviour.fast_reauth:
            return self._reauthenticate(state)
        return self._challenge(imsi)

    def _ask_identity(self, kind: int) -> bytes:
        def on_response(message: AkaMessage) -> bytes:
            _expect(message, aka.IDENTITY)
            self._identity = require(message.attributes, at.AT_IDENTITY)
            self._identity_packets += request + message.packet
            return self._identify()

        self._identity_rounds = at.ID_REQUESTS.index(kind) + 1
        request = self._request(aka.IDENTITY, {kind: b""}, on_response)
        return request

    def _challenge(self, imsi: str) -> bytes:
        behaviour, primed = self._behaviour, self._method == TYPE_AKA_PRIME
        vector = self._aaa.vector(
            imsi, behaviour.res_length, stale=behaviour.endless_resync, prime=primed
        )
        attributes = {at.AT_RAND: vector.rand, at.AT_AUTN: vector.autn}
        if primed:
            keys, msk = prime_keys(self._identity, vector.ik, vector.ck, NETWORK_NAME, vector.autn)
            attributes |= {at.AT_KDF: prime.KDF, at.AT_KDF_INPUT: NETWORK_NAME}
        else:
            keys, msk = full_keys(self._identity, vector.ik, vector.ck)
            if METHODS[behaviour.methods[0]] != TYPE_AKA:
                attributes[at.AT_BIDDING] = prime.PREFERS_PRIME

        def on_response(message: AkaMessage) -> bytes:
            if message.subtype == aka.SYNCHRONIZATION_FAILURE:
                if message.attributes.get(at.AT_KDF) != attributes.get(at.AT_KDF):
                    raise MalformedError("AT_KDF is not that of the challenge")
                return self._resynchronise(imsi, vector, require(message.attributes, at.AT_AUTS))
            _expect(message, aka.CHALLENGE)
            message.verify(keys.k_aut)
            res = require(message.attributes, at.AT_RES)
            if len(res) != len(vector.xres) and 4 <= len(res) <= 16 and not behaviour.any_res:
                key = "aka.res_length" if behaviour.res_length else "res_length"
                raise MalformedError(f"AT_RES has {len(res)} octets; set {key} = {len(res)}")
            if not (behaviour.any_res or hmac.compare_digest(res, vector.xres)):
                raise MalformedError("AT_RES is wrong")
            return self._conclude(message, keys, msk())

        self._counter = 0
        secrets = {}
        if self._behaviour.pseudonyms:
            secrets[at.AT_NEXT_PSEUDONYM] = self._aaa.new_pseudonym(imsi, self._method).encode()
        attributes |= self._options(imsi, keys, secrets)
        return self._request(aka.CHALLENGE, attributes, on_response, keys)

    def _resynchronise(self, imsi: str, vector: Vector, auts: bytes) -> bytes:
        if self._behaviour.endless_resync or self._behaviour.ignore_auts:
            return self._challenge(imsi)
        if self._resynchronised or not self._aaa.resynchronise(imsi, vector.rand, auts):
            return self._refuse("its AUTS is wrong, or came twice")
        self._resynchronised = True
        return self._challenge(imsi)

    def _reauthenticate(self, state: Reauthentication) -> bytes:
        keys = state.keys
        self._counter = state.counter + 1
        nonce_s = self._ctx.random(16, "aaa-nonce")

        def on_response(message: AkaMessage) -> bytes:
            _expect(message, aka.REAUTHENTICATION)
            message.verify(keys.k_aut, nonce_s)
            if at.AT_COUNTER_TOO_SMALL in self._counted(message, keys):
                return self._challenge(state.imsi)
            msk = reauthentication_msk(
                self._identity, self._counter, nonce_s, keys.mk, self._method
            )
            return self._conclude(message, keys, msk)

        secrets = {at.AT_COUNTER: self._counter.to_bytes(2), at.AT_NONCE_S: nonce_s}
        attributes = self._options(state.imsi, keys, secrets)
        return self._request(aka.REAUTHENTICATION, attributes, on_response, keys)

    def _options(self, imsi: str, keys: AkaKeys, secrets: dict[int, bytes]) -> dict[int, bytes]:
        """Return the attributes that a challenge and a re-authentication have in common."""
        if self._behaviour.fast_reauth:
            state = Reauthentication(imsi, keys, self._counter, self._method)
            secrets[at.AT_NEXT_REAUTH_ID] = self._aaa.new_reauthentication(state).encode()
        attributes = self._encrypt(secrets, keys) if secrets else {}
        if self._behaviour.checkcode:
            attributes[at.AT_CHECKCODE] = checkcode(self._identity_packets, self._method)
        if self._behaviour.result_indication:
            attributes[at.AT_RESULT_IND] = b""
        return attributes

    def _conclude(self, message: AkaMessage, keys: AkaKeys, msk: bytes) -> bytes:
        """The UE has proved itself: give it the verdict, under AT_MAC if there is cause (6.2)."""
        expected = checkcode(self._identity_packets, self._method)
        if message.attributes.get(at.AT_CHECKCODE, expected) != expected:
            raise MalformedError("AT_CHECKCODE is wrong")
        code = self._behaviour.notification
        if code is None:
            if not (self._behaviour.result_indication and at.AT_RESULT_IND in message.attributes):
                return self._end(msk)
            code = aka.NOTIFY_SUCCESS

        def on_response(answer: AkaMessage) -> bytes:
            # Stricter than 6.2, which ignores the contents, so that a client's faults show.
            try:
                _expect(answer, aka.NOTIFICATION)
                answer.verify(keys.k_aut)
                if self._counter:
                    self._counted(answer, keys)
            except MalformedError as why:
                self._ctx.drop("eap-malformed", why)
                return self._fail(str(why))
            return self._end(msk) if code & aka.NOTIFY_SUCCESS else self._fail(_SCRIPTED)

        attributes = {at.AT_NOTIFICATION: code.to_bytes(2)}
        if self._counter:
            attributes |= self._encrypt({at.AT_COUNTER: self._counter.to_bytes(2)}, keys)
        return self._request(aka.NOTIFICATION, attributes, on_response, keys)

    def _counted(self, message: AkaMessage, keys: AkaKeys) -> dict[int, bytes]:
        """Return the encrypted attributes, which must repeat our counter."""
        secrets = message.decrypt(keys.k_encr)
        if int.from_bytes(require(secrets, at.AT_COUNTER)) != self._counter:
            raise MalformedError("AT_COUNTER is wrong")
        return secrets

    def _encrypt(self, attributes: dict[int, bytes], keys: AkaKeys) -> dict[int, bytes]:
        return aka.encrypt_attributes(attributes, keys.k_encr, self._ctx.random(16, "aaa-iv"))

    def _refuse(self, reason: str, code: int = aka.NOTIFY_BEFORE_AUTHENTICATION) -> bytes:
        """Send a failure notification; whatever answers it gets EAP-Failure (6.3.2)."""
        self.reason = self.reason or reason
        return self._request(aka.NOTIFICATION, {at.AT_NOTIFICATION: code.to_bytes(2)}, None)

    def _request(
        self,
        subtype: int,
        attributes: dict[int, bytes],
        on_response: Callable[[AkaMessage], bytes] | None,
        keys: AkaKeys | None = None,
    ) -> bytes:
        self._on_response = on_response
        self._identifier = (self._identifier + 1) % 256
        k_aut = None
        if keys is not None:
            k_aut = bytes(16) if self._behaviour.corrupt_mac else keys.k_aut
        if self._behaviour.odd_attributes:
            mac = {} if keys is None else {at.AT_MAC: b""}
            attributes = {**mac, 200: b"unknown", **dict(reversed(attributes.items())), 255: b""}
        return aka.encode_aka(
            REQUEST, self._identifier, subtype, attributes, k_aut, method=self._method
        )

    def _fail(self, reason: str) -> bytes:
        self.reason = self.reason or reason
        return self._end(None)

    def _end(self, msk: bytes | None) -> bytes:
        self.msk = msk
        return EapPacket(FAILURE if msk is None else SUCCESS, self._identifier).encode()


def _after_nak(wanted: bytes) -> str:
    sent = f"its Nak asks for EAP method {', '.join(map(str, wanted[:8])) or 0}"
    for name, method in METHODS.items():
        if method in wanted:
            return f'{sent}; aka.methods = "{name}" would accept it'
    return f"{sent}; no setting accepts that"


def _expect(message: AkaMessage, subtype: int) -> None:
    if message.subtype != subtype:
        raise MalformedError(f"the response is not an AKA-{aka.SUBTYPE_NAMES[subtype]}")

"""The peer of EAP-AKA (RFC 4187) and EAP-AKA' (RFC 9048), for one authentication."""

from collections.abc import Callable, Sequence

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError, IntegrityError, MalformedError
from epdg_client.eap import attributes as at
from epdg_client.eap import failures, prime
from epdg_client.eap import message as aka
from epdg_client.eap.keys import AkaKeys, checkcode, full_keys, prime_keys, reauthentication_msk
from epdg_client.eap.memory import MAX_COUNTER, AkaMemory, usable_identity
from epdg_client.eap.message import AkaMessage, require
from epdg_client.eap.packet import (
    REQUEST,
    RESPONSE,
    TYPE_AKA,
    TYPE_AKA_PRIME,
    TYPE_IDENTITY,
    TYPE_NAK,
    TYPE_NOTIFICATION,
    EapPacket,
    parse_eap,
)
from epdg_client.sim.usim import (
    AkaAnswer,
    AkaChallenge,
    AkaMacFailure,
    AkaSyncFailure,
    CardFailure,
)

MAX_REQUESTS = 16  # Of any kind. The longest lawful exchange has 11.
MAX_IDENTITY_ROUNDS = 3  # RFC 4187 4.1.5.
MAX_RESYNCS = 2  # One is normal; a second covers a vector that the AAA server had cached.


class EapPeer:
    """Answers EAP requests. Once `error` is set, the exchange can no longer succeed.

    A re-authentication identity is for one use (4.1.1.8), so a peer takes it out of `memory` as
    it is made: make the peer when its `identity` is about to be sent. `permanent_identity` is
    that of EAP-AKA, and `methods` are those that it takes, best first.
    """

    def __init__(
        self,
        ctx: Context,
        *,
        permanent_identity: str,
        realm: str,
        memory: AkaMemory,
        emergency: bool,
        methods: Sequence[int] = (TYPE_AKA, TYPE_AKA_PRIME),
    ) -> None:
        self.error: EpdgError | None = None
        self.notification: int | None = None
        self.notification_authenticated = False
        self.challenged = False
        self.card_busy = False
        self._ctx = ctx
        self._memory = memory
        self._realm = realm
        self._methods = methods
        self._aka_identity = permanent_identity
        # An identity of EAP-AKA would invite the weaker method.
        fitting = memory.method in methods and memory.method in (methods[0], TYPE_AKA_PRIME)
        stored = memory.pseudonym or memory.reauth_identity
        # TS 24.302 4.4.1 knows no temporary emergency identity.
        self.temporary = bool(stored) and fitting and not emergency
        self.method = memory.method if self.temporary else methods[0]
        self._full_identity = self.identity = self._permanent
        self._reauth_keys: AkaKeys | None = None  # Set while the network may use them.
        self._last_counter = memory.counter
        if self.temporary:
            if memory.pseudonym is not None:
                self._full_identity = self.identity = self._with_realm(memory.pseudonym)
            if memory.reauth_identity is not None and memory.keys is not None:
                self.identity = self._with_realm(memory.reauth_identity)
                self._reauth_keys = memory.keys
                memory.forget_reauthentication()
        self._sent_identity = self.identity  # The keys are bound to the last one sent (7).
        self._identity_requests: list[int] = []
        self._identity_packets = b""
        self._requests = 0
        self._resyncs = 0
        self._refused_method: int | None = None
        self._began = False
        self._kdfs = prime.KdfNegotiation()
        self._last_round = (b"", b"")
        self._notified = False
        # The fruits of a challenge or re-authentication.
        self._keys: AkaKeys | None = None
        self._msk: Callable[[], bytes] | None = None
        self._counter = 0  # Stays 0 in a full authentication.
        self._next_identities: dict[int, bytes] = {}
        self._awaits_result = False

    @property
    def method_error(self) -> EpdgError | None:
        """What to report if our Nak was the last word."""
        offered = self._refused_method
        return None if offered is None else failures.wrong_method(offered, self._methods)

    @property
    def _permanent(self) -> str:
        return self._aka_identity if self.method == TYPE_AKA else f"6{self._aka_identity[1:]}"

    def receive(self, packet: bytes, reply: Callable[[bytes], None]) -> None:
        """Take a request, and call `reply` once: now, or when the card has answered."""
        request = parse_eap(packet)
        if request.code != REQUEST:
            raise MalformedError("the EAP packet is not a request")
        self._requests += 1

        def respond(step: Callable[[], bytes | None]) -> None:
            try:
                response = step()
            except MalformedError as why:
                forged = isinstance(why, IntegrityError)
                error = failures.bad_mac() if forged else failures.protocol_error(why)
                response = self._give_up(request.identifier, error)
            if response is not None:
                self._last_round = (packet, response)
                reply(response)

        respond(lambda: self._answer(request, packet, respond))

    def succeed(self) -> bytes | None:
        """On EAP-Success: return the MSK, or None if the method has not completed (6.3.4)."""
        if self._msk is None or self.error is not None or self._awaits_result:
            return None
        memory = self._memory
        if memory.method != self.method:
            memory.method, memory.pseudonym = self.method, None
        memory.pseudonym = self._next_identity(at.AT_NEXT_PSEUDONYM) or memory.pseudonym
        memory.forget_reauthentication()
        reauth_identity = self._next_identity(at.AT_NEXT_REAUTH_ID)
        if reauth_identity is not None and self._counter < MAX_COUNTER:
            memory.reauth_identity = reauth_identity
            memory.keys, memory.counter = self._keys, self._counter
        return self._msk()

    def fail(self) -> EpdgError:
        """On EAP-Failure: set `error` to the likeliest cause, and return it."""
        self.error = self.error or self.method_error or self._refusal()
        return self.error

    def _answer(
        self, request: EapPacket, packet: bytes, respond: Callable[[Callable[[], bytes]], None]
    ) -> bytes | None:
        if self._requests > MAX_REQUESTS:
            raise MalformedError(f"it sent more than {MAX_REQUESTS} requests")
        if packet == self._last_round[0]:  # A retransmission (RFC 3748 4.1).
            return self._last_round[1]
        if self.card_busy:
            raise MalformedError("it sent a request before its challenge was answered")
        if request.type != self.method:
            if self._began or request.type is None or request.type not in self._methods:
                return self._outside_aka(request)
            self.method = request.type  # What we hold belongs to the other method.
            self._full_identity, self._reauth_keys = self._permanent, None
        self._refused_method, self._began = None, True
        message = aka.parse_aka(packet)
        if message.subtype == aka.NOTIFICATION:
            return self._on_notification(message)
        if self.error is not None or self._msk is not None:
            raise MalformedError("it went on after the authentication had ended")
        if message.subtype == aka.IDENTITY:
            return self._on_identity(message)
        if message.subtype == aka.REAUTHENTICATION:
            return self._on_reauthentication(message)
        if message.subtype != aka.CHALLENGE:
            raise MalformedError(f"subtype {message.subtype} is not a request")
        rand, autn, _ = (
            require(message.attributes, kind) for kind in (at.AT_RAND, at.AT_AUTN, at.AT_MAC)
        )
        if self.method == TYPE_AKA_PRIME:
            if why := self._kdfs.objection(message.attributes):
                return self._reject(message.identifier, failures.unusable_challenge(why))
            if not message.attributes[at.AT_KDF].startswith(prime.KDF):
                return self._encode(message.identifier, aka.CHALLENGE, {at.AT_KDF: prime.KDF})
        self.card_busy = True
        self._ctx.ask(AkaChallenge(rand, autn)).then(
            lambda answer: respond(lambda: self._on_card_answer(message, answer))
        )
        return None

    def introduced_as(self, identity: bytes) -> None:
        """IDi stands in for EAP-Response/Identity (RFC 7296 3.16), whatever its form."""
        self._sent_identity = identity.decode(errors="replace")

    def _outside_aka(self, request: EapPacket) -> bytes:
        if request.type == TYPE_IDENTITY:
            kind, data = TYPE_IDENTITY, self.identity.encode()
            if not self._identity_requests:
                self._sent_identity = self.identity
        elif request.type == TYPE_NOTIFICATION:
            kind, data = TYPE_NOTIFICATION, b""
        elif self._began or request.type == TYPE_NAK:  # No Nak may answer these (RFC 3748 2.1, 5).
            raise MalformedError(f"it sent a request of EAP type {request.type} out of turn")
        else:
            self._refused_method = request.type
            kind, data = TYPE_NAK, bytes(self._methods)
        return EapPacket(RESPONSE, request.identifier, kind, data).encode()

    def _on_identity(self, message: AkaMessage) -> bytes:
        asked = [kind for kind in at.ID_REQUESTS if kind in message.attributes]
        if len(asked) != 1:
            raise MalformedError("an AKA-Identity request must ask for exactly one identity")
        kind, earlier = asked[0], self._identity_requests
        if len(earlier) == MAX_IDENTITY_ROUNDS:
            raise MalformedError(f"it sent more than {MAX_IDENTITY_ROUNDS} AKA-Identity requests")
        if (kind == at.AT_ANY_ID_REQ and earlier) or (
            kind == at.AT_FULLAUTH_ID_REQ and at.AT_PERMANENT_ID_REQ in earlier
        ):
            raise MalformedError(f"{at.attribute_name(kind)} came out of turn")
        earlier.append(kind)
        if kind != at.AT_ANY_ID_REQ or self._reauth_keys is None:
            self._reauth_keys = None
            permanent = kind == at.AT_PERMANENT_ID_REQ
            self._sent_identity = self._permanent if permanent else self._full_identity
        identity = {at.AT_IDENTITY: self._sent_identity.encode()}
        response = self._encode(message.identifier, aka.IDENTITY, identity)
        self._identity_packets += message.packet + response
        return response

    def _on_card_answer(self, message: AkaMessage, answer: AkaAnswer) -> bytes:
        self.card_busy = False
        identifier = message.identifier
        if isinstance(answer, CardFailure):
            return self._give_up(identifier, failures.card_failed(answer.reason))
        if isinstance(answer, AkaMacFailure):
            return self._reject(identifier, failures.key_mismatch())
        if isinstance(answer, AkaSyncFailure):
            self._resyncs += 1
            if self._resyncs > MAX_RESYNCS:
                return self._give_up(identifier, failures.resync_failed())
            self._ctx.note("the USIM's SQN is ahead of the network's: asking it to resynchronise")
            auts = {at.AT_AUTS: answer.auts, at.AT_KDF: message.attributes.get(at.AT_KDF, b"")}
            return self._encode(identifier, aka.SYNCHRONIZATION_FAILURE, auts)
        inputs, given = (self._sent_identity.encode(), answer.ik, answer.ck), message.attributes
        if self.method == TYPE_AKA:
            keys, msk = full_keys(*inputs)
        else:
            keys, msk = prime_keys(*inputs, given[at.AT_KDF_INPUT], given[at.AT_AUTN])
        message.verify(keys.k_aut)
        if self.method == TYPE_AKA != self._methods[0] and prime.prefers_prime(given):
            return self._reject(identifier, failures.bid_down())
        attributes = {at.AT_RES: answer.res, **self._echoes(message)}
        self._accept(message, keys, msk, message.decrypt(keys.k_encr))
        self._ctx.call_later(0.0, msk)  # Once the response has left.
        return self._encode(identifier, aka.CHALLENGE, attributes, keys.k_aut)

    def _on_reauthentication(self, message: AkaMessage) -> bytes:
        keys, self._reauth_keys = self._reauth_keys, None
        if keys is None:
            raise MalformedError("it began a fast re-authentication that was not offered")
        message.verify(keys.k_aut)
        attributes = self._echoes(message)
        secrets = message.decrypt(keys.k_encr)
        nonce_s = require(secrets, at.AT_NONCE_S)
        inner = {at.AT_COUNTER: require(secrets, at.AT_COUNTER)}
        counter = int.from_bytes(inner[at.AT_COUNTER])
        if counter > self._last_counter:
            self._counter = counter
            identity = self._sent_identity.encode()
            msk = reauthentication_msk(identity, counter, nonce_s, keys.mk, self.method)
            self._accept(message, keys, lambda: msk, secrets)
        else:  # Perhaps a replay, so it proves nothing. A full authentication follows (5.5).
            inner[at.AT_COUNTER_TOO_SMALL] = b""
        attributes |= self._encrypt(inner, keys)
        return self._encode(
            message.identifier, aka.REAUTHENTICATION, attributes, keys.k_aut, nonce_s
        )

    def _on_notification(self, message: AkaMessage) -> bytes:
        code = int.from_bytes(require(message.attributes, at.AT_NOTIFICATION))
        if self._notified:
            raise MalformedError("it sent a second AKA-Notification")
        self._notified = True
        success = bool(code & aka.NOTIFY_SUCCESS)
        protected = not code & aka.NOTIFY_BEFORE_AUTHENTICATION
        keys = self._keys if protected else None
        attributes: dict[int, bytes] = {}
        if keys is not None:
            message.verify(keys.k_aut)
            if self._counter:  # K_aut is not new, so the counter guards against replay (9.10).
                counter = self._counter.to_bytes(2)
                if require(message.decrypt(keys.k_encr), at.AT_COUNTER) != counter:
                    raise MalformedError("its AKA-Notification has the wrong AT_COUNTER")
                attributes = self._encrypt({at.AT_COUNTER: counter}, keys)
        if not success:
            self.notification, self.notification_authenticated = code, keys is not None
            self.error = self.error or self._refusal()
        if keys is None and (protected or success):
            raise MalformedError(f"AKA-Notification {code} is valid only after authentication")
        if code == aka.NOTIFY_SUCCESS:
            self._awaits_result = False
        k_aut = None if keys is None else keys.k_aut
        return self._encode(message.identifier, aka.NOTIFICATION, attributes, k_aut)

    def _echoes(self, message: AkaMessage) -> dict[int, bytes]:
        """Check AT_CHECKCODE, and return the optional attributes that a response repeats."""
        echoes = {}
        if at.AT_CHECKCODE in message.attributes:
            echoes[at.AT_CHECKCODE] = checkcode(self._identity_packets, self.method)
            if echoes[at.AT_CHECKCODE] != message.attributes[at.AT_CHECKCODE]:
                raise MalformedError("AT_CHECKCODE does not match the AKA-Identity rounds")
        if at.AT_RESULT_IND in message.attributes:
            echoes[at.AT_RESULT_IND] = b""
        return echoes

    def _accept(
        self,
        message: AkaMessage,
        keys: AkaKeys,
        msk: Callable[[], bytes],
        secrets: dict[int, bytes],
    ) -> None:
        self.challenged = True
        self._keys, self._msk, self._next_identities = keys, msk, secrets
        self._awaits_result = at.AT_RESULT_IND in message.attributes

    def _encode(
        self,
        identifier: int,
        subtype: int,
        attributes: dict[int, bytes],
        k_aut: bytes | None = None,
        extra: bytes = b"",
    ) -> bytes:
        return aka.encode_aka(RESPONSE, identifier, subtype, attributes, k_aut, extra, self.method)

    def _encrypt(self, attributes: dict[int, bytes], keys: AkaKeys) -> dict[int, bytes]:
        return aka.encrypt_attributes(attributes, keys.k_encr, self._ctx.random(16, "eap-iv"))

    def _refusal(self) -> EpdgError:
        if self._resyncs and not self.challenged:
            return failures.resync_failed()
        return failures.refused(self.notification, after_res=self.challenged)

    def _reject(self, identifier: int, error: EpdgError) -> bytes:
        self.error = self.error or error
        return self._encode(identifier, aka.AUTHENTICATION_REJECT, {})

    def _give_up(self, identifier: int, error: EpdgError) -> bytes:
        """Return the Client-Error "unable to process packet" (6.3.1). The first cause stands."""
        self.error = self.error or error
        reason = {at.AT_CLIENT_ERROR_CODE: bytes(2)}
        return self._encode(identifier, aka.CLIENT_ERROR, reason)

    def _next_identity(self, kind: int) -> str | None:
        text = self._next_identities.get(kind, b"").decode("latin-1")
        return text if text and usable_identity(self._with_realm(text)) else None

    def _with_realm(self, identity: str) -> str:
        """Complete a bare username (TS 23.003 19.3.4, 19.3.5)."""
        return identity if "@" in identity else f"{identity}@{self._realm}"

"""The initiator's IKE_AUTH exchanges (RFC 7296 2.16; TS 33.402 8.2.2 and 13.3)."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.eap import packet as eap
from epdg_client.eap.failures import card_failed, protocol_error
from epdg_client.eap.imei_key import imei_msk
from epdg_client.ike.exchanges.established import Established, FirstChild, Means
from epdg_client.ike.exchanges.first_request import AuthRequest, asked_idr, first_request, new_peer
from epdg_client.ike.exchanges.identity import asks_device_identity, device_identity, initiator_id
from epdg_client.ike.exchanges.outcomes import (
    Failure,
    Redirect,
    auth_silence,
    bad_response,
    disputed,
    may_be_the_identity,
    no_inner_address,
    refusal,
    unoffered_redirect,
)
from epdg_client.ike.exchanges.proof import EpdgProof
from epdg_client.ike.exchanges.sa_init import Opened
from epdg_client.ike.exchanges.trust import roots_question
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.sa.ike_sa import IkeSa, Silence
from epdg_client.ike.sa.keys import msk_auth
from epdg_client.ike.sa.switch import Arrival, Switch
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import (
    NO_SPI,
    AuthMethod,
    Exchange,
    NotifyType,
    Protocol,
)
from epdg_client.ike.wire.message import Message, parse_message
from epdg_client.ike.wire.notify3gpp import decode_backoff_timer
from epdg_client.ike.wire.redirect import decode_gateway

MAX_ROUNDS = 20
DISPUTE_WAIT = 2.0  # For a first response, once the keys are in doubt.
_GOODBYE = (p.Delete(Protocol.IKE),)
_DISTRUST = (p.Notify(NotifyType.AUTHENTICATION_FAILED), *_GOODBYE)  # RFC 7296 2.21.2


class Authentication:
    """The rounds and their ends. `EpdgProof` judges the ePDG, by the names in `hosts`."""

    def __init__(
        self,
        switch: Switch,
        opened: Opened,
        options: IkeOptions,
        request: AuthRequest,
        hosts: Sequence[str],
        on_done: Callable[[Established | Redirect | Failure], object],
    ) -> None:
        self._ctx = switch.ctx
        self._opened = opened
        self._options = options
        self._request = request
        self._on_done = on_done
        self._emergency = request.apn is None
        self._sa = IkeSa(
            switch,
            opened.path,
            opened.keys,
            initiator=True,
            fragmentation=opened.fragmentation,
            next_id=1,
            manner=options.manner,
        )
        self._child = FirstChild(self._sa)
        self._peer = new_peer(self._ctx, options, request)
        self._proof = EpdgProof(self._ctx, opened, options, hosts, usim=self._peer is not None)
        identity = self._peer.identity if self._peer else options.imei.nai
        self._idi = initiator_id(identity, options)
        self._by_imei = self._peer is None
        self._owes_identity = False
        self._msk: bytes | None = None
        self._notifies: dict[int, p.Notify] = {}
        self._rounds = 0
        self._disputed = False
        self._dispute_timer = Timer()
        self._sa.on_sa_init = self._on_rival
        sa, eap_only = self._child.proposal, self._proof.eap_only
        payloads = first_request(options, request, self._idi, sa, eap_only=eap_only)
        self._send(payloads, self._on_first)

    @property
    def eap_error(self) -> EpdgError | None:
        return self._peer.error if self._peer else None

    def stalled(self) -> Failure:
        """Say what we were waiting for when the time ran out."""
        if self._peer and self._peer.card_busy:
            return Failure("failed", card_failed("it gave no answer in time"))
        if self.eap_error and not self._by_imei:
            return Failure("failed", self.eap_error)
        nak = self._peer.method_error if self._peer else None
        return auth_silence(self._sa.path.remote.ip, self._rounds, nak)

    def blame_identity(self, failure: Failure) -> Failure:
        """Forget a temporary identity that may be the cause, or it would fail for ever."""
        peer, subscriber = self._peer, self._request.subscriber
        if not (peer and subscriber and peer.temporary and self._options.manner.resilient):
            return failure
        if not may_be_the_identity(failure, challenged=peer.challenged):
            return failure
        subscriber.memory.forget()
        return failure._replace(temporary_id=True)

    def cancel(self) -> None:
        """Once our AUTH has left, the ePDG may hold an SA, so it gets a Delete."""
        self._close(_GOODBYE if self._msk else ())

    # Sending, and the ways to end.

    def _send(self, payloads: list[p.Payload], handler: Callable[[Message], None]) -> None:
        if self._sa.closed:  # Cancelled while the card was at work.
            return
        self._rounds += 1
        if self._rounds > MAX_ROUNDS:
            self._fail(bad_response("IKE_AUTH", f"it is the {MAX_ROUNDS}th, with no end in sight"))
            return
        # Outside an emergency only an authenticated network may learn the IMEI (TS 24.302 7.2.6).
        trusted = self._proof.proved or (self._peer is not None and self._peer.challenged)
        if self._owes_identity and (self._emergency or trusted):
            self._owes_identity = False
            payloads = [*payloads, device_identity(self._options.imei, for_key=self._by_imei)]

        def on_response(response: Message) -> None:
            self._dispute_timer.cancel()
            if self._rounds == 1:
                self._bind_idi()
            self._notifies.update((each.type, each) for each in response.all(p.Notify))
            self._step(lambda: handler(response))

        self._sa.request(Exchange.IKE_AUTH, payloads, on_response, self._on_silence)

    def _bind_idi(self) -> None:
        """AUTH and the keys of EAP cover IDi as it was sent, even if a hook changed it."""
        if isinstance(sent := self._sa.last_request, bytes):
            with suppress(MalformedError):
                self._idi = parse_message(sent).need(p.IdI)
        if self._peer:
            self._peer.introduced_as(self._idi.data)

    def _step(self, step: Callable[[], None]) -> None:
        """Run a step. The EpdgError that it may raise is a reason to distrust the ePDG."""
        if self._sa.closed:
            return
        try:
            step()
        except MalformedError as fault:
            self._fail(bad_response("IKE_AUTH", fault), _GOODBYE if self._msk else ())
        except EpdgError as error:
            self._fail(Failure("untrusted", error), _DISTRUST)

    def _on_silence(self, silence: Silence) -> None:
        failure = bad_response("IKE_AUTH", *silence) if silence.fault else self.stalled()
        self._fail(failure, _GOODBYE if self._msk else ())

    def _on_rival(self, arrival: Arrival) -> None:
        """IKE_SA_INIT is not protected, so the response that we took may be false (2.4)."""
        header, opened = arrival.header, self._opened
        accepts = header.response and header.spi_r != NO_SPI
        rival = arrival.remote.ip == opened.path.remote.ip and arrival.data != opened.response
        if accepts and rival and not self._disputed:
            self._disputed = True
            if self._rounds == 1 and self._request.may_retry:
                self._dispute_timer = self._ctx.call_later(
                    DISPUTE_WAIT, lambda: self._on_silence(Silence(None))
                )

    def _close(self, last_words: Sequence[p.Payload]) -> None:
        self._dispute_timer.cancel()
        if last_words:
            self._sa.send_last(last_words)
        self._sa.close()

    def _fail(self, result: Redirect | Failure, last_words: Sequence[p.Payload] = ()) -> None:
        self._close(last_words)
        if self._disputed and isinstance(result, Failure) and self._may_stem_from_sa_init(result):
            result = disputed(self._opened.path.remote.ip)
        elif isinstance(result, Failure):
            result = self.blame_identity(result)
        self._on_done(result)

    def _may_stem_from_sa_init(self, failure: Failure) -> bool:
        """A false response spoils the keys, the ePDG's AUTH, or (if it was a COOKIE) ours."""
        no_keys = failure.outcome == "no-response" and self._rounds == 1
        if no_keys or not self._request.may_retry:
            return no_keys
        if failure.notify:
            return bool(self._msk) and failure.notify.type == NotifyType.AUTHENTICATION_FAILED
        return failure.error.code in ("bad-signature", "bad-final-auth")

    def _redirected(self, notify: p.Notify) -> None:
        if fault := unoffered_redirect(self._options.manner):
            raise MalformedError(fault)
        self._fail(Redirect(decode_gateway(notify.data)[0], self._proof.proved), _GOODBYE)

    def _rejected(self, response: Message, last_words: Sequence[p.Payload] = ()) -> None:
        notify, peer, backoff = response.error(), self._peer, None
        if timer := response.notify(NotifyType.BACKOFF_TIMER):
            with suppress(MalformedError):
                backoff = decode_backoff_timer(timer.data)
        general = notify is None or notify.type == NotifyType.AUTHENTICATION_FAILED
        if peer and general and (peer.error or response.find(p.Eap)) and not self._msk:
            error = peer.fail()
        elif notify is None:
            error = EpdgError(
                "eap-refused",
                "The network refused the attach by IMEI with EAP-Failure.",
                "It may take no unauthenticated emergency attach: use a USIM that it knows.",
            )
        else:
            error = refusal(notify, self._hint() if general else None)
            if self.eap_error and self.eap_error.code != "eap-refused" and not self._by_imei:
                error = self.eap_error  # Our own card saw the cause first.
        if notify and notify.type == NotifyType.IMEI_NOT_ACCEPTED:
            last_words = ()  # Nothing more goes to that PLMN (TS 24.302 7.2.5).
        code = peer.notification if peer and peer.notification_authenticated else None
        self._fail(
            Failure("rejected", error, notify, self._proof.proved, backoff, code), last_words
        )

    def _hint(self) -> str | None:
        """Guess what AUTHENTICATION_FAILED means from when it came."""
        if self._msk:
            return "It may derive the key otherwise: try --imei-key." if self._by_imei else None
        if self._peer and (nak := self._peer.method_error):
            return f"{nak.message} {nak.hint}"
        if self._rounds > 1:
            return None
        idr = "--idr sos" if self._options.manner.idr == "EMERGENCY" else "--idr EMERGENCY"
        names = f"{idr} or --plain-realm" if self._emergency else "another --apn"
        if self._peer is None:
            return f"It may take no attach by IMEI, or not know this IDr: try {idr} or a USIM."
        other = "--ca FILE, if it" if self._proof.eap_only else "--eap-only yes, if it"
        how = "a certificate" if self._proof.eap_only else "EAP"
        return f"Try {names}; or {other} authenticates only by {how}."

    # The responses.

    def _on_first(self, response: Message) -> None:
        def check(roots: tuple[bytes, ...]) -> None:
            self._proof.check_first(response, roots)
            self._on_eap_round(response)

        if self._proof.needs_system_roots(response):
            asked = self._ctx.ask(roots_question(response))
            asked.then(lambda roots: self._step(lambda: check(roots)))
        else:
            check(self._options.trust.ca)

    def _on_eap_round(self, response: Message) -> None:
        if not response.payloads:
            raise MalformedError("it is empty")
        payload = response.find(p.Eap)
        code = eap.eap_code(payload.data) if payload and not response.error() else None
        asked = asks_device_identity(response)
        self._owes_identity |= asked
        redirect = response.notify(NotifyType.REDIRECT)
        if response.error():
            self._rejected(response)
        elif redirect and self._rounds > 1 and self._options.manner.resilient:
            raise MalformedError("it redirects the phone in the middle of EAP (RFC 5685 6)")
        elif redirect and self._proof.suffices:  # RFC 5685 6
            self._redirected(redirect)
        elif payload and code == eap.REQUEST:
            self._on_eap_request(payload.data)
        elif code == eap.SUCCESS:
            self._on_eap_success()
        elif asked and self._emergency and code in (None, eap.FAILURE):
            # The network cannot authenticate the IMSI, and will go by the IMEI (TS 33.402 13.3).
            self._proof.need_certificate()
            self._by_imei = True
            self._send([], self._on_eap_round)
        elif code == eap.FAILURE:
            self._rejected(response)
        elif redirect:
            raise MalformedError("it redirects the phone before the ePDG has proved itself")
        else:
            raise MalformedError("it has neither an EAP request nor an error notify")

    def _on_eap_request(self, packet: bytes) -> None:
        def reply(answer: bytes) -> None:
            self._send([p.Eap(answer)], self._on_eap_round)

        if self._peer:
            self._peer.receive(packet, reply)
        elif (request := eap.parse_eap(packet)).type == eap.TYPE_IDENTITY:
            reply(
                request._replace(code=eap.RESPONSE, data=self._options.imei.nai.encode()).encode()
            )
        else:
            error = EpdgError(
                "usim-needed",
                "The ePDG began an EAP method, which a phone with no USIM cannot run.",
                "It takes no attach by IMEI: give a USIM, or use another ePDG.",
            )
            self._fail(Failure("rejected", error, authenticated=self._proof.proved), _GOODBYE)

    def _on_eap_success(self) -> None:
        msk = self._peer.succeed() if self._peer else None
        if msk is not None:
            self._by_imei = False
        elif self._by_imei:
            self._proof.need_certificate()
            msk = imei_msk(self._options.imei.imei, self._options.manner.imei_key)
        elif self._peer and self._peer.challenged:
            why = "it agreed on AT_RESULT_IND, but sent EAP-Success with no success notification"
            raise self.eap_error or protocol_error(why)
        else:
            raise self.eap_error or EpdgError(
                "early-eap-success",
                "The ePDG sent EAP-Success before EAP-AKA had proved the network (RFC 4187 6.3.4).",
                "For an IMSI that it cannot authenticate, it must first ask for DEVICE_IDENTITY.",
            )
        opened, self._msk = self._opened, msk
        keys = opened.keys
        octets = keys.signed_octets(opened.request, opened.nonces[1], self._idi, initiator=True)
        auth = p.Auth(AuthMethod.SHARED_KEY, msk_auth(keys.prf, msk, octets))
        self._send([auth], lambda response: self._on_last(response, msk))

    def _on_last(self, response: Message, msk: bytes) -> None:
        if not response.payloads:
            raise MalformedError("it is empty")
        asked = asked_idr(self._options, self._request)
        self._proof.check_last(response, msk, asked, by_imei=self._by_imei)
        if response.error():  # With AUTH, only the child SA failed: the IKE SA stands (2.21.2).
            self._rejected(response, _GOODBYE if response.find(p.Auth) else ())
        elif redirect := response.notify(NotifyType.REDIRECT):
            self._redirected(redirect)
        else:
            self._establish(response)

    def _establish(self, response: Message) -> None:
        sa, proof = self._sa, self._proof
        sa.on_sa_init = None
        given = self._child.take(response, self._request.wanted, self._opened.nonces)
        if given is None:
            self._fail(no_inner_address(), _GOODBYE)
            return
        if proof.trust == "eap-only" and self._options.trust.ca:
            note = "The ePDG proved itself by EAP alone, so --ca was not used. To demand a"
            self._ctx.note(f"{note} certificate, add --eap-only no.", warning=True)
        auth: Means = "imei"
        if self._peer and not self._by_imei:
            auth = "eap-aka" if self._peer.method == eap.TYPE_AKA else "eap-aka-prime"
        self._on_done(Established(sa, *given, auth, proof.trust, proof.signature, self._notifies))

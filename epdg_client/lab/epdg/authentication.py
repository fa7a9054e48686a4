"""The ePDG's side of IKE_AUTH: with EAP-AKA (TS 33.402 8.2.2), and without (13.3)."""

import hmac
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.eap.imei_key import imei_msk
from epdg_client.eap.packet import FAILURE, SUCCESS, EapPacket
from epdg_client.ike.sa.keys import msk_auth
from epdg_client.ike.sa.path import Path
from epdg_client.ike.wire.constants import (
    X509_SIGNATURE,
    AuthMethod,
    Exchange,
    NotifyType,
    Protocol,
)
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.notify3gpp import IMEI, DeviceIdentity
from epdg_client.ike.wire.payloads import (
    Auth,
    Cert,
    Delete,
    Eap,
    Id,
    IdI,
    IdR,
    Nonce,
    Notify,
    Payload,
)
from epdg_client.ike.wire.redirect import encode_gateway
from epdg_client.lab.core.aka_server import AkaServer
from epdg_client.lab.epdg import admission, reasons
from epdg_client.lab.epdg.faults import LabSa
from epdg_client.lab.epdg.gateway import Gateway
from epdg_client.lab.epdg.grant import RefusedError, grant
from epdg_client.lab.epdg.manner import Answer
from epdg_client.lab.epdg.script import refusal_payloads
from epdg_client.lab.epdg.tunnel import Tunnels, device_identity
from epdg_client.lab.spec import Refusal

HALF_OPEN_TIME = 60.0
_LINGER = 30.0  # Seconds for which a closed SA repeats its last response.
_EAP_SUCCESS = Eap(EapPacket(SUCCESS, 0).encode())
_EAP_FAILURE = Eap(EapPacket(FAILURE, 0).encode())

Step = Callable[[Message], list[Payload]]


class Opening(NamedTuple):
    """What IKE_SA_INIT left: both messages as they were sent, and what they agreed."""

    request: bytes
    response: bytes
    nonces: tuple[bytes, bytes]
    scheme: str
    may_redirect: bool


class Handshake:
    """A half-open IKE SA. After a refusal it stays, to answer the UE's Delete."""

    _first: Message
    _ue: admission.Ue
    _idr: IdR
    _aka: AkaServer

    def __init__(self, gateway: Gateway, tunnels: Tunnels, sa: LabSa, opening: Opening) -> None:
        self.opening = opening
        self.on_over: Callable[[], object] = bool  # It is no longer half open.
        self._gateway = gateway
        self._tunnels = tunnels
        self._spec = gateway.spec
        self._ctx = gateway.ctx
        self._sa = sa
        self._step: Step | None = self._begin
        self._msk = b""
        self._expiry = self._ctx.call_later(HALF_OPEN_TIME, self.close)
        sa.on_request = self._screen

    def close(self, linger: float = 0.0) -> None:
        self._leave()
        self._sa.close(linger)

    def _leave(self) -> None:
        self._expiry.cancel()
        self.on_over()

    def _screen(self, request: Message, arrived_on: Path) -> Sequence[Payload] | None:
        try:
            return self._answer(request, arrived_on)
        except MalformedError as fault:  # The SA answers it with INVALID_SYNTAX.
            reasons.log(self._ctx, arrived_on.remote.ip, NotifyType.INVALID_SYNTAX, str(fault))
            raise

    def _answer(self, request: Message, arrived_on: Path) -> Sequence[Payload] | None:
        exchange, number = request.header.exchange, request.header.message_id
        if exchange == Exchange.INFORMATIONAL:
            deleted = any(each.protocol == Protocol.IKE for each in request.all(Delete))
            if request.notify(NotifyType.AUTHENTICATION_FAILED) and hasattr(self, "_idr"):
                idr = self._idr.data.decode(errors="replace")
                advice = reasons.distrust(self._spec, idr, self.opening.scheme)
                self._ctx.note(f"{self._ue.idi} does not trust the ePDG: {advice}")
            if deleted or request.error():
                self.close(_LINGER)
            return []
        step, self._step = self._step, None  # Any fault in this round ends the handshake.
        if exchange != Exchange.IKE_AUTH or step is None:
            why = "it sent a request that is out of turn; no setting accepts that"
            reasons.log(self._ctx, self._sa.path.remote.ip, NotifyType.INVALID_SYNTAX, why)
            return [Notify(NotifyType.INVALID_SYNTAX)]
        path = self._sa.path
        path.local, path.remote = arrived_on.local, arrived_on.remote
        path.floated = arrived_on.floated
        if step == self._begin:
            self._learn(request)
        self._ue.imei = device_identity(request) or self._ue.imei
        rounds = (number, "last") if self._msk else (number,)
        refusal = self._gateway.script.refusal(request.header.spi_i, rounds, self._ue.kinds)
        if (like := self._sa.imitation.answer_to(request)) and like.refuses:
            return self._refuse_like(like, request, step)
        if refusal is None:
            asked = self._first if self._msk else request
            payloads = self._sa.imitation.lay_out(like, step(request), asked)
            stray = "stray-nonce" in self._spec.quirks
            return payloads + ([Nonce(self._ctx.random(16, "ike-nonce"))] if stray else [])
        if refusal.notify == "silence":
            reasons.log(self._ctx, self._ue.idi, refusal.notify, reasons.SCRIPTED)
            self._step = step
            return None
        return self._refuse_by_script(refusal, step == self._begin)

    def _learn(self, request: Message) -> None:
        self._first = request
        self._ue = admission.identify(self._spec, self._gateway.core, request)
        self._idr = admission.responder_id(self._spec, self._ue, request)

    # The rounds.

    def _begin(self, request: Message) -> list[Payload]:
        spec, ue, core = self._spec, self._ue, self._gateway.core
        offered = request.notify(NotifyType.EAP_ONLY_AUTHENTICATION) is not None
        if request.find(Auth):
            why = "it sent AUTH in place of asking for EAP; no setting accepts that"
            return self._refuse(NotifyType.AUTHENTICATION_FAILED, why)
        if spec.eap_only == "required" and not offered:
            why = f"it did not offer EAP-only; {reasons.setting('eap_only', 'yes')}"
            return self._refuse(NotifyType.AUTHENTICATION_FAILED, why)
        if objection := admission.objection(spec, core, ue):
            return [*self._prove(), *self._refuse(*objection)]
        if "imei" in ue.kinds:
            return [*self._prove(), *self._admit_by_imei(request)]
        if ue.imsi and not core.aaa.knows(ue.imsi):
            return [*self._prove(), *self._ask_for_imei()]
        self._aka = AkaServer(core.aaa, ue.idi, spec.aka)
        self._step = self._relay_eap
        if spec.handsets and self._gateway.is_trusted_by(request):
            offered = False  # strongSwan always offers EAP-only, even where it will refuse it.
        payloads = [self._idr] if offered and spec.eap_only != "no" else self._prove()
        ask = [DeviceIdentity(IMEI).notify()] if spec.device_identity == "auth" else []
        return [*payloads, Eap(self._aka.first()), *ask]

    def _relay_eap(self, request: Message) -> list[Payload]:
        spec, ue, core = self._spec, self._ue, self._gateway.core
        packet = self._aka.step(request.need(Eap).data)
        ue.imsi = self._aka.imsi
        if objection := admission.objection(spec, core, ue):
            return self._refuse(*objection)
        unknown = ue.imsi is not None and not core.aaa.knows(ue.imsi)
        lenient = packet[0] == FAILURE and "imei-after-failure" in spec.quirks
        if (unknown or lenient) and admission.takes_unauthenticated(spec, ue):
            return self._ask_for_imei()
        if lenient and ue.emergency:
            notify = NotifyType.UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED
            return self._refuse(notify, self._aka.reason)
        if packet[0] == FAILURE:
            self._ctx.note(f"{ue.idi} failed EAP-AKA: {self._aka.reason}")
        else:
            self._msk = self._aka.msk or b""
            self._step = self._finish if self._msk else self._relay_eap
        return [Eap(packet)]

    def _ask_for_imei(self) -> list[Payload]:
        self._step = self._admit_by_imei
        return [DeviceIdentity(IMEI).notify()]

    def _admit_by_imei(self, request: Message) -> list[Payload]:
        imei = self._ue.imei
        if imei is None or len(imei) != 15:  # An IMEISV lacks the last digit of the key.
            sent = "an IMEISV" if imei else "no IMEI"
            why = f"the IMSI is not authenticated, and it sent {sent}; add it as a [[subscriber]]"
            return self._refuse(NotifyType.IMEI_NOT_ACCEPTED, why)
        self._ue.auth = "imei"
        self._msk = imei_msk(imei, self._spec.imei_key)
        self._step = self._finish
        return [_EAP_SUCCESS]

    def _finish(self, request: Message) -> list[Payload]:
        gateway, spec, opening = self._gateway, self._spec, self.opening
        octets = self._octets(self._first.need(IdI), initiator=True)
        auth_for = partial(msk_auth, self._sa.keys.prf, octets=octets)
        auth, expected = request.need(Auth), auth_for(self._msk)
        if auth.method != AuthMethod.SHARED_KEY or not hmac.compare_digest(auth.data, expected):
            imei = self._ue.imei if self._ue.auth == "imei" else None
            why = reasons.final_auth(imei, auth.data, auth_for)
            return self._refuse(NotifyType.AUTHENTICATION_FAILED, why)
        if spec.redirect and spec.redirect_in == "auth" and opening.may_redirect:
            target = gateway.locate(spec.redirect, self._sa.path.local.ip)
            return [self._final_auth(), Notify(NotifyType.REDIRECT, encode_gateway(target))]
        try:
            payloads = grant(
                gateway, self._tunnels, self._sa, self._ue, self._first, opening.nonces
            )
        except RefusedError as refusal:
            return [self._final_auth(), *self._refuse(refusal.notify, refusal.why, refusal.data)]
        self._leave()
        return [self._final_auth(), *payloads]

    # The ePDG's proofs.

    def _octets(self, identity: Id, *, initiator: bool) -> bytes:
        opening = self.opening
        sa_init = opening.request if initiator else opening.response
        peer_nonce = opening.nonces[initiator]
        return self._sa.keys.signed_octets(sa_init, peer_nonce, identity, initiator=initiator)

    def _prove(self) -> list[Payload]:
        """Return IDr, the certificates and the signature."""
        faults = self._spec.faults
        if "no-signature" in faults or self._spec.eap_only == "required":
            return [self._idr]
        credentials = self._gateway.credentials(self._idr)
        octets = self._octets(self._idr, initiator=False)
        if "forged-signature" in faults:
            octets += b"forged"
        chain = () if "no-certificate" in faults else credentials.chain
        certificates = [Cert(X509_SIGNATURE, each) for each in chain]
        scheme = "sha1" if "sha1-signature" in faults else self.opening.scheme
        return [self._idr, *certificates, credentials.sign(octets, scheme)]

    def _final_auth(self) -> Auth:
        msk = bytes(64) if "forged-auth" in self._spec.faults else self._msk
        octets = self._octets(self._idr, initiator=False)
        return Auth(AuthMethod.SHARED_KEY, msk_auth(self._sa.keys.prf, msk, octets))

    # Refusals.

    def _refuse(self, notify: int, why: str, data: bytes = b"") -> list[Payload]:
        reasons.log(self._ctx, self._ue.idi, notify, why)
        return [Notify(notify, data)]

    def _refuse_like(self, like: Answer, request: Message, step: Step) -> list[Payload] | None:
        if like.payloads is None:
            self._step = step
            return None
        self._ctx.note(f"{self._ue.idi} was refused as in the capture")
        self._step = lambda _: [_EAP_FAILURE]  # The refusal may be a notification.
        proof = self._prove() if step == self._begin else [self._final_auth()] if self._msk else []
        return self._sa.imitation.lay_out(like, proof, request)

    def _refuse_by_script(self, refusal: Refusal, first: bool) -> list[Payload]:
        reasons.log(self._ctx, self._ue.idi, refusal.notify, reasons.SCRIPTED)
        if isinstance(refusal.notify, str):
            return []
        proof: list[Payload] = []
        if refusal.authenticated and (first or self._msk):
            proof = self._prove() if first else [self._final_auth()]
        return proof + refusal_payloads(refusal)

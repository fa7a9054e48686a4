"""How the ePDG proves itself in IKE_AUTH: by a signature, by EAP's key, or both (RFC 5998)."""

import hmac
from collections.abc import Sequence
from typing import Literal

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.eap import packet as eap
from epdg_client.ike.exchanges.outcomes import unproved, unsigned
from epdg_client.ike.exchanges.sa_init import Opened
from epdg_client.ike.exchanges.trust import verify_epdg
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.sa.keys import msk_auth
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import AuthMethod
from epdg_client.ike.wire.message import Message

Trust = Literal["certificate", "eap-only", "insecure"]


class EpdgProof:
    """`hosts` are the names or addresses under which the ePDG was selected."""

    def __init__(
        self, ctx: Context, opened: Opened, options: IkeOptions, hosts: Sequence[str], *, usim: bool
    ) -> None:
        wish, trust = options.manner.eap_only, options.trust
        self.eap_only = usim and (wish == "yes" or (wish == "auto" and not trust.ca))  # Offered.
        self.idr: p.IdR | None = None  # The ePDG's, which its AUTH covers.
        self.signature: str | None = None
        self.proved = False  # Its certificate or its final AUTH has been verified.
        self._ctx = ctx
        self._opened = opened
        self._options = options
        self._hosts = hosts
        self._usim = usim

    @property
    def suffices(self) -> bool:
        return self.proved or self._options.trust.insecure

    @property
    def trust(self) -> Trust:
        if self.signature:
            return "certificate"
        return "insecure" if self._options.trust.insecure else "eap-only"

    def needs_system_roots(self, response: Message) -> bool:
        trust = self._options.trust
        return response.find(p.Auth) is not None and not (trust.ca or trust.insecure)

    def check_first(self, response: Message, roots: tuple[bytes, ...]) -> None:
        """Raise EpdgError unless EAP may begin, or the response is a refusal."""
        self.idr, refused = response.find(p.IdR), response.error() is not None
        if response.find(p.Auth):
            try:
                octets, address = self.octets(response.need(p.IdR)), self._opened.path.remote.ip
                self.signature = verify_epdg(
                    self._ctx, self._options, response, octets, address, self._hosts, roots
                )
            except (EpdgError, MalformedError):
                if not refused:  # A refusal stands, as one that is not authenticated.
                    raise
            self.proved = self.signature is not None
        elif response.payloads and not (refused or self.eap_only or self.suffices):
            payload = response.find(p.Eap)  # EAP-Failure is a refusal too, and needs no proof.
            if not payload or eap.eap_code(payload.data) != eap.FAILURE:
                raise unsigned() if self._usim else unproved()

    def need_certificate(self) -> None:
        """The key of an attach by IMEI is no secret, so the final AUTH will prove nothing."""
        if not self.suffices:
            raise unproved()

    def check_last(self, response: Message, msk: bytes, asked: p.IdR, *, by_imei: bool) -> None:
        """Raise EpdgError unless AUTH is made with EAP's key, or the response is a refusal."""
        auth, genuine = response.find(p.Auth), False
        if auth:
            octets = self.octets(self.idr or response.find(p.IdR) or asked)
            genuine = auth.method == AuthMethod.SHARED_KEY
            genuine &= hmac.compare_digest(auth.data, msk_auth(self._opened.keys.prf, msk, octets))
            self.proved |= genuine and not by_imei
        if not (genuine or response.error()):
            raise EpdgError(
                "bad-final-auth",
                f"The ePDG's final AUTH is {'wrong' if auth else 'missing'}: it does not prove "
                "that the ePDG holds the key of this authentication.",
                "Check that the AAA server gives it the MSK, and that nothing relays the exchange.",
            )

    def octets(self, idr: p.IdR) -> bytes:
        """What the ePDG's AUTH covers (RFC 7296 2.15)."""
        opened = self._opened
        return opened.keys.signed_octets(opened.response, opened.nonces[0], idr, initiator=False)

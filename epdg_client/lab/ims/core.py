"""The lab's IMS: P-CSCFs that register phones and route their emergency calls to a PSAP."""

from collections import deque
from collections.abc import Sequence

from epdg_client.base.context import Context
from epdg_client.base.net import Endpoint, ip_version
from epdg_client.ims.numbers import SOS
from epdg_client.ims.result import Mode
from epdg_client.ims.session import ALLOW
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.endpoint import SipEndpoint
from epdg_client.ims.sip.message import Header
from epdg_client.ims.sip.transactions import ServerTransaction
from epdg_client.ims.sip.transport import SIP_PORT
from epdg_client.inner.stack import IpStack
from epdg_client.lab.core.aaa import Aaa
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.lab.ims.psap import CallRecord, PsapCall
from epdg_client.lab.ims.registrar import Phone, Registrar, alternative

__all__ = ["CallRecord", "LabIms"]

CAPACITY = 2048  # Connections, and requests that are remembered.
MAX_CALLS = 512  # At once. A new one ends the oldest.
MAX_RECORDS = 10_000


class LabIms:
    """`calls` has a record of each call that reached the PSAP. `behaviour` may be replaced."""

    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        aaa: Aaa,
        *,
        pcscf_addresses: Sequence[str],
        psap_addresses: Sequence[str],
        behaviour: ImsBehaviour,
    ) -> None:
        self.calls: deque[CallRecord] = deque(maxlen=MAX_RECORDS)
        self._endpoint = SipEndpoint(ctx, stack, self._on_request, capacity=CAPACITY)
        self.behaviour = behaviour
        self._registrar = Registrar(self._endpoint, aaa, lambda: self.behaviour, self._registered)
        self._psaps = {ip_version(each): each for each in reversed(psap_addresses)}
        families = [[each for each in pcscf_addresses if ip_version(each) == v] for v in (4, 6)]
        self._first = [family[0] for family in families if family]
        self._open: dict[str, PsapCall] = {}  # By our tag.
        for address in pcscf_addresses:
            self._endpoint.transport.open(Endpoint(address, SIP_PORT))

    @property
    def behaviour(self) -> ImsBehaviour:
        return self._behaviour

    @behaviour.setter
    def behaviour(self, behaviour: ImsBehaviour) -> None:
        self._behaviour = behaviour
        self._endpoint.transport.listen_on_tcp(wanted=behaviour.tcp)

    def _registered(self, phone: Phone) -> None:
        for call in self._open.values():
            if call.phone is phone:
                call.verify()

    def _on_request(self, transaction: ServerTransaction) -> None:
        request, state = transaction.request, self.behaviour.first_pcscf
        if state != "up" and transaction.flow.local.ip in self._first:
            if state == "503":
                transaction.respond(503)
        elif request.method == "REGISTER":
            self._registrar.register(transaction)
        elif request.tag("To"):
            call = self._open.get(request.tag("To"))
            if call is not None and call.session.dialog.owns(request):
                call.receive(transaction)
            else:
                transaction.respond(481)
        elif request.method == "INVITE":
            self._route(transaction)
        else:
            transaction.respond(200 if request.method == "OPTIONS" else 405, [ALLOW])

    def _route(self, invite: ServerTransaction) -> None:
        behaviour, phone = self.behaviour, self._registrar.phone(invite)
        mode: Mode = "parallel" if phone.pending else "anonymous"
        if self._registrar.vouches_for(phone, invite):
            mode = "registered"
        if mode == "anonymous" and behaviour.anonymous == "ignore":
            return
        psap = self._psaps.get(ip_version(invite.flow.local.ip))
        if refusal := self._refusal(invite, phone, mode):
            invite.respond(*refusal)
        elif psap is None:
            invite.respond(503)
        else:
            if len(self._open) >= MAX_CALLS:
                next(iter(self._open.values())).hang_up()
            call = self._open[invite.tag] = PsapCall(
                self._endpoint,
                invite,
                phone,
                mode,
                psap,
                behaviour,
                lambda: self._open.pop(invite.tag),
            )
            self.calls.append(call.record)
            phone.redirected = False
            if mode == "registered":
                call.verify()
            call.start()

    def _refusal(
        self, invite: ServerTransaction, phone: Phone, mode: Mode
    ) -> tuple[int, list[Header], bytes] | None:
        behaviour, request, here = self.behaviour, invite.request, invite.flow.local.ip
        urn = request.uri.lower()
        policy = {"parallel": behaviour.parallel, "anonymous": behaviour.anonymous}.get(mode)
        if policy == "refuse" or not (urn + ".").startswith(SOS + "."):
            return 403, [], b""
        wanted = fields.escape_uri(behaviour.redirect_urn)
        if wanted and urn != wanted.lower():
            headers, body = alternative(here, "Call another service")
            return 380, [("Contact", f"<{wanted}>"), *headers], body
        if behaviour.redirect_action != "none" and mode == "registered" and not phone.redirected:
            phone.redirected = True
            return 380, *alternative(here, "Call another way", behaviour.redirect_action)
        if behaviour.refuse_location and request.get("Geolocation"):
            return 424, [("Geolocation-Error", '100;code="Cannot Process Location"')], b""
        return None

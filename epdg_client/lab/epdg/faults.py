"""The IKE SA and session of the lab: those of the client, with faults and quirks laid over."""

from collections.abc import Sequence

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import UDP, Datagram
from epdg_client.crypto.algorithms import Offer
from epdg_client.ike.sa.children import Children
from epdg_client.ike.sa.ike_sa import IkeSa
from epdg_client.ike.sa.keys import IkeKeys
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.switch import Arrival
from epdg_client.ike.session import Policy, Session
from epdg_client.ike.wire import negotiation
from epdg_client.ike.wire.constants import Exchange, NotifyType, Protocol
from epdg_client.ike.wire.fragments import Reassembly
from epdg_client.ike.wire.message import ENCRYPTED_FRAGMENT, HEADER_SIZE, Message, parse_payloads
from epdg_client.ike.wire.payloads import Delete, Notify, Payload, Sa
from epdg_client.ike.wire.protection import Piece
from epdg_client.lab.epdg import reasons
from epdg_client.lab.epdg.gateway import Gateway
from epdg_client.lab.epdg.manner import LIVENESS, stage_of
from epdg_client.lab.spec import EpdgSpec

_ONE_OF_ONE = bytes.fromhex("0001 0001")


def choose(
    spec: EpdgSpec, offers: Sequence[Offer], request: Sa, protocol: int, ke_group: int = 0
) -> negotiation.Choice | None:
    if "last-proposal" in spec.quirks:
        request = Sa(request.proposals[::-1])
    spi_size = 4 if protocol == Protocol.ESP else 0
    return negotiation.choose(offers, request, protocol, spi_size, ke_group)


class LabSa(IkeSa):
    """The first IKE SA of a tunnel. Those that rekeying makes have none of these faults."""

    def __init__(self, gateway: Gateway, path: Path, keys: IkeKeys, *, fragmentation: bool) -> None:
        super().__init__(
            gateway.switch, path, keys, initiator=False, fragmentation=fragmentation, peer_id=1
        )
        self._gateway = gateway
        self._answered: Message | None = None
        self.imitation = gateway.imitation(path)
        self._holding = False
        self._due: Piece | None = None

    def _reassemble(self, reassembly: Reassembly, arrival: Arrival) -> Piece | None:
        """Hold a request back for as long as the captured ePDG took over it."""
        if arrival.header.response or not self._gateway.spec.manner.answers:
            return super()._reassemble(reassembly, arrival)
        if self._holding:
            return self._due
        if (whole := super()._reassemble(reassembly, arrival)) is None:
            return None
        try:
            request = Message(arrival.header, parse_payloads(whole.first_payload, whole.plaintext))
        except MalformedError:
            return whole
        if not ((answer := self.imitation.answer_to(request)) and answer.delay):
            return whole

        def release() -> None:
            self._due = whole
            self._receive_request(arrival)
            self._holding, self._due = False, None

        self._holding = True
        self.ctx.call_later(answer.delay, release)
        return None

    def _protect(self, message: Message | bytes | None, shrink: int = 0) -> list[bytes]:
        varies = "vary-retransmission" in self._gateway.spec.faults
        if varies and isinstance(message, Message) and message.header.response:
            self._answered = message
        return super()._protect(message, shrink)

    def _receive_request(self, arrival: Arrival) -> None:
        spec, data, number = self._gateway.spec, arrival.data, arrival.header.message_id
        fragment = data[16] == ENCRYPTED_FRAGMENT
        if fragment and "ignore-fragments" in spec.faults:
            return
        single = fragment and data[HEADER_SIZE + 4 :][:4] == _ONE_OF_ONE
        if single and "ignore-single-fragment" in spec.quirks:
            return
        if number < self._peer_id and "ignore-retransmission" in spec.faults:
            return
        if self._answered and self._answered.header.message_id == number:
            self._last_response = self._protect(self._answered)  # With a new IV.
        super()._receive_request(arrival)


class LabSession(Session):
    def __init__(
        self, gateway: Gateway, sa: LabSa, children: Children, policy: Policy, idi: str
    ) -> None:
        super().__init__(sa, children, policy)
        self._idi = idi
        self._imitation = sa.imitation
        self._gateway = gateway
        if not policy.mobike:
            children.on_stray = self._follow

    def _listen(self, sa: IkeSa) -> None:
        sa.on_request = lambda request, path: self._screen(sa, request, path)

    def _follow(self, datagram: Datagram) -> None:
        """Follow a NAT's new mapping (RFC 7296 2.23). With MOBIKE that is left to the UE."""
        if datagram.protocol == UDP and datagram.destination == self.path.local:
            self.path.remote = datagram.source

    def _screen(self, sa: IkeSa, request: Message, arrived_on: Path) -> Sequence[Payload] | None:
        faults = self._gateway.spec.faults
        if self.path.encapsulated and not self.policy.mobike:
            self._follow(Datagram(arrived_on.remote, arrived_on.local, b""))
        if request.header.exchange == Exchange.CREATE_CHILD_SA:
            is_ike = request.need(Sa).proposals[0].protocol == Protocol.IKE
            if (fault := "refuse-ike-rekey" if is_ike else "refuse-child-rekey") in faults:
                why = f"the lab has the fault {fault}"
                reasons.log(self.ctx, f"a rekey by {self._idi}", NotifyType.NO_PROPOSAL_CHOSEN, why)
                return [Notify(NotifyType.NO_PROPOSAL_CHOSEN)]
        if "ignore-delete" in faults and sa is self.sa and self._ends_tunnel(request):
            return None
        if "ignore-liveness" in faults and stage_of(request) == LIVENESS:
            return None
        if request.notify(NotifyType.UPDATE_SA_ADDRESSES):
            if "ignore-move" in faults:
                return None
            if "forget-move" in faults:
                return arrived_on.nat_detection(sa.keys.spis)
        if (like := self._imitation.answer_to(request)) and like.refuses:
            return like.payloads and self._imitation.lay_out(like, [], request)
        payloads = self._answer(sa, request, arrived_on)
        if error := Message(request.header, payloads).error():
            self._log(request, error.type)
        return self._imitation.lay_out(like, payloads, request)

    def _log(self, request: Message, notify: int) -> None:
        if notify == NotifyType.NO_PROPOSAL_CHOSEN:
            reasons.log(self.ctx, f"a rekey by {self._idi}", notify, reasons.proposals(request))
        elif notify == NotifyType.NO_ADDITIONAL_SAS:
            why = "it asked for a second child SA; no setting accepts that"
            reasons.log(self.ctx, self._idi, notify, why)

    def _ends_tunnel(self, request: Message) -> bool:
        last_child = len(self.children.live) == 1
        return any(last_child or each.protocol == Protocol.IKE for each in request.all(Delete))

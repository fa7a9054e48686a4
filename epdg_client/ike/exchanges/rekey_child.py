"""Rekeying the child SA, from either side (RFC 7296 1.3.3, 2.8, 2.8.1, 2.25.1).

No packet is lost: the responder takes the new pair at once, but sends on the old one until
the initiator uses the new or deletes the old, which shows that it has the new keys.
"""

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.crypto.algorithms import NO_GROUP, Group, Offer
from epdg_client.ike.exchanges.procedure import Procedure, no_proposal
from epdg_client.ike.sa.association import Association, Done
from epdg_client.ike.sa.children import MAX_CHILDREN, ChildSa
from epdg_client.ike.wire import negotiation
from epdg_client.ike.wire.constants import Exchange, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Delete, Ke, Nonce, Notify, Payload, Sa, TsI, TsR


class RekeyChild(Procedure):
    what = "child SA rekey"

    def __init__(self, session: Association, on_done: Done | None = None) -> None:
        super().__init__(session, on_done)
        self.old = session.children.newest or session.children.current
        self.rival_nonce: bytes | None = None  # The lowest of a rekey that crossed ours.
        offers = session.policy.esp
        first = offers[0].groups[0] if offers[0].groups else NO_GROUP
        self._group: Group | None = self.old.suite.group or (first if first.id else None)

    def start(self) -> None:
        session, children = self.session, self.session.children
        if self.old is not children.newest:
            self.finish()  # The peer has rekeyed it while we waited for our turn.
            return
        self.rival_nonce = None
        self._spi = session.switch.new_esp_spi()
        self._nonce = session.nonce()
        self._exchange = self._group and session.key_exchange(self._group)
        self._offers = self._offers_for(self._group)
        payloads: list[Payload] = [
            Notify(NotifyType.REKEY_SA, b"", Protocol.ESP, self.old.spi),
            negotiation.propose(self._offers, Protocol.ESP, self._spi),
            Nonce(self._nonce),
            *([Ke(self._exchange.group.id, self._exchange.public)] if self._exchange else []),
            TsI(children.local_ts),
            TsR(children.remote_ts),
        ]
        self.request(Exchange.CREATE_CHILD_SA, payloads, self._answered)

    def _offers_for(self, group: Group | None) -> tuple[Offer, ...]:
        offers = self.session.policy.esp
        if group and group.id in negotiation.groups_of(offers):
            return offers
        if group and negotiation.groups_of(offers):
            return _acceptable(self.session)
        return negotiation.with_groups(offers, (group,) if group else ())

    def _answered(self, response: Message) -> None:
        if error := response.error():
            self._refused(error)
            return
        choice = negotiation.accept(self._offers, response.need(Sa), Protocol.ESP, 4)
        nonces, secret = (self._nonce, response.nonce()), b""
        if choice.suite.group:
            if not self._exchange or choice.suite.group != self._exchange.group:
                raise MalformedError("its group is not that of our KE payload")
            secret = self._exchange.secret(response.need(Ke).public)
        keys = self.session.sa.keys.child_keys(choice.suite, nonces, secret)
        new = ChildSa(self.session.path, choice.suite, self._spi, choice.peer_spi, keys)
        children = self.session.children
        children.add(new)
        if self.rival_nonce is None:
            self.session.child_rekeyed()
        elif min(nonces) < self.rival_nonce:
            self._delete(new)  # Ours is the redundant one (2.8.1).
            return
        children.current, children.successor = new, None
        self._delete(self.old)

    def _delete(self, child: ChildSa) -> None:
        def deleted(_: Message) -> None:
            self.session.children.remove(child)
            self.finish()

        if child not in self.session.children.live:
            self.finish()
            return
        self.session.children.retire(child)
        delete = Delete(Protocol.ESP, (child.inbound.spi,))
        self.request(Exchange.INFORMATIONAL, [delete], deleted)

    def _refused(self, error: Notify) -> None:
        groups = negotiation.groups_of(_acceptable(self.session))
        ike_group = self.session.sa.keys.suite.group
        wanted = None
        if self.rival_nonce is not None:
            self.finish()  # The peer's rekey stands.
            return
        if error.type == NotifyType.CHILD_SA_NOT_FOUND:
            message = "The ePDG no longer has the child SA."
            self.session.abandon(EpdgError("tunnel-deleted", message, "Attach again."))
            return
        if error.type == NotifyType.INVALID_KE_PAYLOAD:
            wanted = groups.get(int.from_bytes(error.data))
        elif error.type == NotifyType.NO_PROPOSAL_CHOSEN and self._group is None:
            # Some ePDGs insist on PFS, and say so only now.
            usable = not groups or ike_group in groups.values()
            wanted = ike_group if usable else next(iter(groups.values()))
        if wanted and wanted != self._group and self.may_retry():
            self._group = wanted
            self.start()
        else:
            self.refused(error)


def _acceptable(session: Association) -> tuple[Offer, ...]:
    """An offer that could do without PFS loses nothing by the IKE SA's group, whatever it is."""
    group = session.sa.keys.suite.group
    if not (group and session.policy.is_ue and session.sa.manner.resilient):
        return session.policy.esp

    def widened(offer: Offer) -> Offer:
        groups = offer.groups or (NO_GROUP,)
        if group in groups or NO_GROUP not in groups:
            return offer
        return negotiation.with_groups((offer,), (*groups, group))[0]

    return tuple(map(widened, session.policy.esp))


def answer_child_rekey(session: Association, request: Message, rekey: Notify) -> list[Payload]:
    children, active = session.children, session.active
    old = children.by_peer_spi(rekey.spi)
    if old is None or rekey.protocol != Protocol.ESP:
        return [Notify(NotifyType.CHILD_SA_NOT_FOUND, b"", rekey.protocol, rekey.spi)]
    if old.closing or len(children.live) >= MAX_CHILDREN:
        return [Notify(NotifyType.TEMPORARY_FAILURE)]
    ke = request.find(Ke)
    ke_group = ke.group if ke else 0
    choice = negotiation.choose(_acceptable(session), request.need(Sa), Protocol.ESP, 4, ke_group)
    if choice is None:
        return no_proposal(session, request, "--esp")
    group, secret = choice.suite.group, b""
    spi, nonce = session.switch.new_esp_spi(), session.nonce()
    payloads: list[Payload] = [choice.reply(spi), Nonce(nonce)]
    if group:
        if not ke or ke.group != group.id:
            return [Notify(NotifyType.INVALID_KE_PAYLOAD, group.id.to_bytes(2))]
        exchange = session.key_exchange(group)
        secret = exchange.secret(ke.public)
        payloads.append(Ke(group.id, exchange.public))
    nonces = (request.nonce(), nonce)
    keys = session.sa.keys.child_keys(choice.suite, nonces, secret)
    children.successor = ChildSa(session.path, choice.suite, spi, choice.peer_spi, keys[::-1])
    children.add(children.successor)
    if isinstance(active, RekeyChild) and active.old is old:
        active.rival_nonce = min(nonces)
        session.collided()
    session.child_rekeyed()
    return [*payloads, TsI(children.remote_ts), TsR(children.local_ts)]

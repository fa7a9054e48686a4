"""Rekeying the IKE SA, from either side (RFC 7296 1.3.2, 2.8.2, 2.18, 2.25.2)."""

from epdg_client.base.errors import MalformedError
from epdg_client.ike.exchanges.procedure import Procedure, no_proposal
from epdg_client.ike.sa.association import Association, Done
from epdg_client.ike.sa.ike_sa import IkeSa, Silence
from epdg_client.ike.sa.keys import IkeKeys
from epdg_client.ike.wire import negotiation
from epdg_client.ike.wire.constants import Exchange, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Ke, Nonce, Notify, Payload, Sa

_RIVAL_LIFE = 15.0


class RekeyIke(Procedure):
    what = "IKE SA rekey"

    def __init__(self, session: Association, on_done: Done | None = None) -> None:
        super().__init__(session, on_done)
        self.old = session.sa
        self.rival: IkeSa | None = None  # Made by a rekey that crossed ours.
        self.rival_nonce = b""
        self._group = session.sa.keys.suite.group

    def start(self) -> None:
        session = self.session
        if self.old is not session.sa:
            self.finish()  # The peer has rekeyed it while we waited for our turn.
            return
        assert self._group is not None
        self._spi = session.switch.new_ike_spi()
        self._nonce = session.nonce()
        self._exchange = session.key_exchange(self._group)
        payloads: list[Payload] = [
            negotiation.propose(session.policy.ike, Protocol.IKE, self._spi),
            Nonce(self._nonce),
            Ke(self._group.id, self._exchange.public),
        ]
        self.request(Exchange.CREATE_CHILD_SA, payloads, self._answered)

    def yield_to_rival(self) -> bool:
        """Let the peer's rekey stand, if there was one."""
        if self.rival:
            self.session.adopt(self.rival)
            self.finish()
        return self.rival is not None

    def on_silence(self, silence: Silence) -> None:
        if not self.yield_to_rival():
            super().on_silence(silence)

    def _answered(self, response: Message) -> None:
        session = self.session
        if error := response.error():
            self._refused(error)
            return
        choice = negotiation.accept(session.policy.ike, response.need(Sa), Protocol.IKE, 8)
        if choice.suite.group != self._group:
            raise MalformedError("its group is not that of our KE payload")
        nonces = (self._nonce, response.nonce())
        secret = self._exchange.secret(response.need(Ke).public)
        keys = IkeKeys(choice.suite, secret, nonces, (self._spi, choice.peer_spi), self.old.keys)
        new = session.successor(keys, initiator=True)
        if self.rival and min(nonces) < self.rival_nonce:
            session.adopt(self.rival)
            new.delete()  # Ours is the redundant one (2.8.2).
        else:
            session.adopt(new)
            self.old.delete()
            if self.rival:  # The peer deletes it, unless our response to it was lost.
                self.ctx.call_later(_RIVAL_LIFE, self.rival.close)
        self.finish()

    def _refused(self, error: Notify) -> None:
        if self.yield_to_rival():
            return
        wanted = negotiation.groups_of(self.session.policy.ike).get(int.from_bytes(error.data))
        if error.type == NotifyType.INVALID_KE_PAYLOAD and wanted and self.may_retry():
            self._group = wanted
            self.start()
        else:
            self.refused(error)


def answer_ike_rekey(session: Association, request: Message) -> list[Payload]:
    ke, active = request.need(Ke), session.active
    if isinstance(active, RekeyIke) and active.rival:
        return [Notify(NotifyType.TEMPORARY_FAILURE)]
    choice = negotiation.choose(session.policy.ike, request.need(Sa), Protocol.IKE, 8, ke.group)
    if choice is None or (group := choice.suite.group) is None:
        return no_proposal(session, request, "--ike")
    if group.id != ke.group:
        return [Notify(NotifyType.INVALID_KE_PAYLOAD, group.id.to_bytes(2))]
    spi, nonce = session.switch.new_ike_spi(), session.nonce()
    exchange = session.key_exchange(group)
    nonces, secret = (request.nonce(), nonce), exchange.secret(ke.public)
    keys = IkeKeys(choice.suite, secret, nonces, (choice.peer_spi, spi), session.sa.keys)
    new = session.successor(keys, initiator=False)
    if isinstance(active, RekeyIke):
        active.rival, active.rival_nonce = new, min(nonces)
        session.collided()
    else:
        session.adopt(new, by_peer=True)
    return [choice.reply(spi), Nonce(nonce), Ke(group.id, exchange.public)]

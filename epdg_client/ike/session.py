"""An established tunnel, for either end: when to start each exchange, and answering the peer's."""

from collections.abc import Callable, Sequence

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint
from epdg_client.ike.exchanges.liveness import SETTLING, Liveness, lost_in_collision
from epdg_client.ike.exchanges.mobike import UpdateAddresses, announced_addresses, answer_mobike
from epdg_client.ike.exchanges.procedure import Procedure
from epdg_client.ike.exchanges.rekey_child import RekeyChild, answer_child_rekey
from epdg_client.ike.exchanges.rekey_ike import RekeyIke, answer_ike_rekey
from epdg_client.ike.sa.association import (
    LINGER,
    Association,
    Done,
    Ending,
    Policy,
    deleted_by_peer,
)
from epdg_client.ike.sa.children import Children
from epdg_client.ike.sa.ike_sa import IkeSa, Silence
from epdg_client.ike.sa.path import Path
from epdg_client.ike.wire.constants import Exchange, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Delete, Notify, Payload, Sa

__all__ = ["Ending", "Policy", "Session"]

_DELETE_TRIES = 4  # About 2.3 s.
_OLD_SAS_WAIT = 1.0  # Seconds for which a detach waits for replaced SAs to go too.
_RETRY_REKEY_AFTER = 30.0
_MAX_FAILED_REKEYS = 3  # In a row, before a new attach gives the new keys.
_REKEY_JITTER = 0.1  # A UE rekeys early by up to this fraction, to avoid collisions (2.8.1).
_REKEY_AT_SEQUENCE = 0xF000_0000  # Well before the counter is used up (RFC 4303 3.3.3).


class Session(Association):
    def __init__(self, sa: IkeSa, children: Children, policy: Policy) -> None:
        super().__init__(sa, children, policy)
        # Gets each INFORMATIONAL request that is no Delete, and adds to the response.
        self.on_informational: Callable[[Message], Sequence[Payload]] = lambda request: ()
        # Gets the peer's new set of addresses, and the path that it came on (RFC 4555 3.6).
        self.on_addresses: Callable[[list[str], Path], object] = lambda addresses, path: None
        self.liveness = Liveness(self)
        self._child_timer = self._ike_timer = self._delete_timer = Timer()
        self._listen(sa)
        self._plan_child_rekey(policy.child_rekey)
        self._plan_ike_rekey(policy.ike_rekey)

    def send(self, packet: bytes) -> None:
        """Send an inner IP packet."""
        outbound = self.children.current.outbound
        if (
            self.closed
            or outbound.exhausted
            or (self.deleting and not self.policy.esp_after_delete)
        ):
            return
        if outbound.sequence == _REKEY_AT_SEQUENCE:
            self._plan_child_rekey(0.001)
        self.children.send(packet)
        self.liveness.sent()

    def move(self, local: Endpoint, remote: Endpoint, on_done: Done | None = None) -> None:
        """Use other addresses from now on, and tell the peer (RFC 4555 3.5)."""
        self.path.local, self.path.remote = local, remote
        self.resend()
        self.run(UpdateAddresses(self, on_done), first=True)

    def delete(self, extra: Sequence[Payload] = ()) -> None:
        """Delete the IKE SA (RFC 7296 1.4.1). `on_closed` follows within a few seconds."""
        if not self.deleting and not self.closed:
            self.deleting = True
            self._delete_timer = self.ctx.call_later(LINGER, lambda: self.abandon(None))
            self.run(_DeleteIke(self, extra), first=True)

    def deleted(self, outcome: Message | Silence) -> None:
        """The peer would keep an SA that a rekey has just replaced, so see that one off too."""
        ending = Ending(None, confirmed=isinstance(outcome, Message))
        self.sa.close()
        if ending.confirmed:
            self._delete_timer.cancel()
            self._delete_timer = self.ctx.call_later(_OLD_SAS_WAIT, lambda: self.close(ending))
            self._others.delete(lambda: self.close(ending))
        else:
            self._leave(ending)

    def close(self, ending: Ending) -> None:
        for timer in (self._child_timer, self._ike_timer, self._delete_timer):
            timer.cancel()
        self.liveness.close()
        super().close(ending)

    # When to rekey.

    def collided(self) -> None:
        if self.sa.manner.resilient:
            self.liveness.collided_at = self.ctx.now

    def child_rekeyed(self) -> None:
        self.child_rekeys += 1
        self._plan_child_rekey(self.policy.child_rekey)

    def _ike_rekeyed(self) -> None:
        self.ike_rekeys += 1
        self._plan_ike_rekey(self.policy.ike_rekey)

    def _plan_child_rekey(self, delay: float, failures: int = 0) -> None:
        self._child_timer.cancel()
        self._child_timer = self._plan(delay, RekeyChild, self._plan_child_rekey, failures)

    def _plan_ike_rekey(self, delay: float, failures: int = 0) -> None:
        self._ike_timer.cancel()
        self._ike_timer = self._plan(delay, RekeyIke, self._plan_ike_rekey, failures)

    def _plan(
        self,
        delay: float,
        rekey: type[RekeyChild | RekeyIke],
        again: Callable[[float, int], None],
        failures: int,
    ) -> Timer:
        def start() -> None:
            procedure = rekey(self)
            procedure.on_done = lambda error: done(error, procedure.refusal)
            self.run(procedure)

        def done(error: EpdgError | None, refusal: int | None) -> None:
            if error and not self.closed:
                self.ctx.note(error.message, warning=True)
                again(_RETRY_REKEY_AFTER, failures + 1)
                # A minimal peer never rekeys (RFC 7296 4).
                never = refusal == NotifyType.NO_ADDITIONAL_SAS
                if self.sa.manner.resilient and (never or failures + 1 >= _MAX_FAILED_REKEYS):
                    self.on_spent(error)

        if not delay:
            return Timer()
        if self.policy.is_ue:
            delay *= 1 - _REKEY_JITTER * self.ctx.fraction("rekey-jitter")
        return self.ctx.call_later(delay, start)

    # The peer's requests.

    def _listen(self, sa: IkeSa) -> None:
        sa.on_request = lambda request, path: self._answer(sa, request, path)

    def _answer(self, sa: IkeSa, request: Message, arrived_on: Path) -> Sequence[Payload]:
        if request.header.exchange == Exchange.CREATE_CHILD_SA:
            return self._answer_create_child(sa, request)
        if request.header.exchange != Exchange.INFORMATIONAL:
            return [Notify(NotifyType.INVALID_SYNTAX)]
        deletes = request.all(Delete)
        failed = request.notify(NotifyType.AUTHENTICATION_FAILED)  # Ends the SA too (2.21.2).
        if failed or any(delete.protocol == Protocol.IKE for delete in deletes):
            self._ike_sa_deleted(sa, request)
            return []
        if deletes:
            return self._delete_children(deletes, request)
        payloads = answer_mobike(self, request, arrived_on) if self.policy.mobike else []
        if self.policy.mobike and (addresses := announced_addresses(request, arrived_on)):
            self.on_addresses(addresses, arrived_on)
        return [*payloads, *self.on_informational(request)]

    def _answer_create_child(self, sa: IkeSa, request: Message) -> Sequence[Payload]:
        """The collisions that RFC 7296 2.25 does not resolve by nonces get TEMPORARY_FAILURE."""
        busy = [Notify(NotifyType.TEMPORARY_FAILURE)]
        if sa is not self.sa or self.deleting:
            return busy
        if request.need(Sa).proposals[0].protocol == Protocol.IKE:
            return busy if isinstance(self.active, RekeyChild) else answer_ike_rekey(self, request)
        if (rekey := request.notify(NotifyType.REKEY_SA)) is None:
            return [Notify(NotifyType.NO_ADDITIONAL_SAS)]
        if isinstance(self.active, RekeyIke):
            return busy
        return answer_child_rekey(self, request, rekey)

    def _ike_sa_deleted(self, sa: IkeSa, request: Message) -> None:
        sa.close(LINGER)
        if sa is not self.sa:
            return
        if isinstance(self.active, RekeyIke) and self.active.yield_to_rival():
            return
        self._close_after_response(request)

    def _delete_children(self, deletes: list[Delete], request: Message) -> list[Payload]:
        paired, unknown = [], []
        for spi in (spi.to_bytes(4) for delete in deletes for spi in delete.spis):
            if child := self.children.by_peer_spi(spi):
                if not child.closing:  # If both ends delete, neither lists it again (1.4.1).
                    paired.append(child.inbound.spi)
                self.children.remove(child)
            else:
                unknown.append(spi)
        if self.children.newest is None:
            self._close_after_response(request)
        if paired:
            return [Delete(Protocol.ESP, tuple(paired))]
        return [Notify(NotifyType.INVALID_SPI, spi) for spi in unknown[:1]]  # TS 24.302 7.2.4.2

    def _close_after_response(self, request: Message) -> None:
        def close() -> None:
            # If only the child went, the IKE SA is of no use either.
            error = None if self.deleting else deleted_by_peer()
            collided_at = self.liveness.collided_at
            by_mistake = collided_at is not None and self.ctx.now < collided_at + SETTLING
            if error and by_mistake and not self.sa.closed and self.on_spent(lost_in_collision()):
                return
            self._leave(Ending(error, request, confirmed=self.deleting))

        self._ending = True
        self.sa.forget_request()
        self.ctx.call_later(0.0, close)


class _DeleteIke(Procedure):
    def __init__(self, session: Session, extra: Sequence[Payload]) -> None:
        super().__init__(session)
        self._deleted = session.deleted
        self._payloads = [Delete(Protocol.IKE), *extra]

    def start(self) -> None:
        sa, deleted = self.session.sa, self._deleted
        sa.request(Exchange.INFORMATIONAL, self._payloads, deleted, deleted, _DELETE_TRIES)

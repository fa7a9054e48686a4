"""The SAs of a tunnel, which outlives their rekeys, and the queue of what we ask on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError
from epdg_client.crypto.algorithms import Group, Offer
from epdg_client.crypto.dh import KeyExchange, new_key_exchange
from epdg_client.ike.sa.children import Children
from epdg_client.ike.sa.ike_sa import IkeSa
from epdg_client.ike.sa.keys import IkeKeys
from epdg_client.ike.sa.old_sas import OldSas
from epdg_client.ike.wire.constants import Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Delete

LINGER = 5.0  # Seconds for which a deleted SA repeats its last response.

Done = Callable[[EpdgError | None], object]


class Policy(NamedTuple):
    """Times are in seconds; 0 is never."""

    ike: tuple[Offer, ...]
    esp: tuple[Offer, ...]
    is_ue: bool
    mobike: bool = False  # Both ends announced it.
    child_rekey: float = 0.0
    ike_rekey: float = 0.0
    liveness: float = 0.0
    keepalive: float = 0.0
    esp_after_delete: bool = False  # Go on sending while our Delete awaits its answer.


class Ending(NamedTuple):
    """Why a session closed. `error` is None if we asked for it."""

    error: EpdgError | None
    request: Message | None = None  # The peer's Delete.
    confirmed: bool = False  # The peer answered our Delete, or crossed it with its own.


class Job(ABC):
    """One thing that we start. They run one at a time, and may be started over."""

    on_done: Done | None

    @abstractmethod
    def start(self) -> None: ...


class Association(ABC):
    def __init__(self, sa: IkeSa, children: Children, policy: Policy) -> None:
        self.ctx = sa.ctx
        self.switch = sa.switch
        self.path = sa.path
        self.sa = sa
        self.children = children
        self.policy = policy
        self.closed = False
        self.active: Job | None = None
        self.child_rekeys = self.ike_rekeys = 0
        self.on_closed: Callable[[Ending], object] = lambda ending: None
        # Only a new attach can mend the tunnel. Returns whether one will follow.
        self.on_spent: Callable[[EpdgError], bool] = lambda error: False
        self._waiting: list[Job] = []
        self._postponed: dict[Job, Timer] = {}
        self._others = OldSas()
        self.deleting = False  # We have asked to delete the tunnel.
        self._ending = False  # The peer has, and nothing new may start.

    @property
    def last_heard(self) -> float:
        return max(self.sa.last_heard, self.children.last_heard)

    def run(self, procedure: Job, *, first: bool = False) -> None:
        """Start a procedure when it is its turn."""
        self._waiting.insert(0 if first else len(self._waiting), procedure)
        if self.closed:
            self._fail_all(None)
        self._next()

    def resend(self) -> None:
        for sa in (self.sa, *self._others.standing):
            sa.resend()

    def abandon(self, error: EpdgError | None) -> None:
        """Send one Delete on each IKE SA and close without waiting."""
        self._leave(Ending(error))

    def _leave(self, ending: Ending) -> None:
        self.sa.send_last([Delete(Protocol.IKE)])
        self._others.delete()
        self.close(ending)

    def close(self, ending: Ending) -> None:
        """Forget the tunnel, sending nothing."""
        if self.closed:
            return
        self.closed = True
        self.children.close()
        for sa in (self.sa, *self._others.standing):
            sa.close(LINGER if ending.request else 0.0)
        self.on_closed(ending)
        self._fail_all(ending.error)

    # For the procedures.

    def nonce(self) -> bytes:
        return self.ctx.random(self.sa.manner.nonce_size, "ike-nonce")

    def key_exchange(self, group: Group) -> KeyExchange:
        return new_key_exchange(group, lambda size: self.ctx.random(size, "ike-dh"))

    def finished(self, procedure: Job, error: EpdgError | None) -> None:
        if procedure is self.active:
            self.active = None
            if procedure.on_done:
                procedure.on_done(error)
            self._next()

    def postpone(self, procedure: Job, delay: float) -> None:
        def resume() -> None:
            del self._postponed[procedure]
            self.run(procedure)

        self._postponed[procedure] = self.ctx.call_later(delay, resume)
        self.active = None
        self._next()

    def peer_is_dead(self, what: str) -> None:
        message = f"The ePDG at {self.path.remote.ip} did not answer our {what}."
        error = EpdgError("epdg-dead", message, "Check the ePDG and the path to it.")
        self.close(Ending(None if self.deleting else error))

    def successor(self, keys: IkeKeys, *, initiator: bool) -> IkeSa:
        """Make the SA of a rekey. It answers at once, but takes over only in `adopt`."""
        sa = IkeSa(
            self.switch,
            self.path,
            keys,
            initiator=initiator,
            fragmentation=self.sa.fragmentation,
            manner=self.sa.manner,
        )
        self._listen(sa)
        self._others.add(sa)
        return sa

    def adopt(self, sa: IkeSa, *, by_peer: bool = False) -> None:
        self._others.remove(sa)
        self._others.add(self.sa)
        old, self.sa = self.sa, sa
        self._ike_rekeyed()
        if sa.closed:
            self.close(Ending(deleted_by_peer()))
        elif by_peer and self.active:
            # The old SA is about to go, perhaps before it answers. Ask on the new one.
            old.forget_request()
            self._waiting.insert(0, self.active)
            self.active = None
            self.ctx.call_later(0.05, self._next)  # Our response must get there first.

    @abstractmethod
    def collided(self) -> None: ...

    @abstractmethod
    def child_rekeyed(self) -> None: ...

    @abstractmethod
    def _ike_rekeyed(self) -> None: ...

    @abstractmethod
    def _listen(self, sa: IkeSa) -> None: ...

    def _next(self) -> None:
        if self.active is None and self._waiting and not (self.closed or self._ending):
            self.active = self._waiting.pop(0)
            self.active.start()

    def _fail_all(self, error: EpdgError | None) -> None:
        for timer in self._postponed.values():
            timer.cancel()
        procedures = [self.active, *self._waiting, *self._postponed]
        self.active, self._waiting, self._postponed = None, [], {}
        for procedure in procedures:
            if procedure and procedure.on_done:
                procedure.on_done(error or EpdgError("not-attached", "The tunnel is closed."))


def deleted_by_peer() -> EpdgError:
    return EpdgError("tunnel-deleted", "The ePDG deleted the tunnel.", "Its log should say why.")

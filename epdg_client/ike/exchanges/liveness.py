"""Liveness checks (RFC 7296 2.4, TS 24.302 7.2.2A) and NAT keep-alives (RFC 3948 4)."""

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Datagram
from epdg_client.ike.exchanges.mobike import UpdateAddresses
from epdg_client.ike.exchanges.procedure import Procedure
from epdg_client.ike.sa.association import Association
from epdg_client.ike.wire.constants import KEEPALIVE, Exchange
from epdg_client.ike.wire.message import Message

ONE_WAY_LIMIT = 1.0  # Seconds of sending with nothing back before we ask. A call cannot wait.
SETTLING = 5.0  # Seconds after a rekey collision by which its redundant SAs are gone.
DOWNLINK_LIMIT = 3.0  # Seconds of sending after one, with IKE answered but no ESP back.


class CheckLiveness(Procedure):
    what = "liveness check"

    def start(self) -> None:
        session = self.session
        # With NAT detection the answer also shows a new NAT mapping (RFC 4555 3.8).
        self._probing = session.policy.is_ue and session.policy.mobike and session.path.behind_nat
        payloads = session.path.nat_detection(session.sa.keys.spis) if self._probing else []
        self.request(Exchange.INFORMATIONAL, payloads, self._answered)

    def _answered(self, response: Message) -> None:
        if self._probing and self.session.path.learn_mapping(response):
            self.session.run(UpdateAddresses(self.session), first=True)
        self.finish()


class Liveness:
    """Decides when to check, and when to send a keep-alive."""

    def __init__(self, session: Association) -> None:
        self._session = session
        self._ctx = session.ctx
        self._children = session.children
        self._watches_one_way = session.policy.is_ue and session.policy.liveness > 0
        self._last_sent = self._unanswered_since = self._ctx.now
        self.collided_at: float | None = None  # Until ESP has come after the settling.
        self._starved_since: float | None = None
        self._idle = self._one_way = self._keepalive = Timer()
        if session.policy.liveness:
            self._idle = self._ctx.call_later(session.policy.liveness, self._on_idle)
        if session.policy.keepalive:
            self._keepalive = self._ctx.call_later(session.policy.keepalive, self._on_keepalive)

    def sent(self) -> None:
        """Note that an ESP packet has left."""
        now = self._last_sent = self._ctx.now
        if self.collided_at is not None:
            self._watch_downlink(self.collided_at)
        if self._children.last_heard >= self._unanswered_since:
            self._unanswered_since = now
        if self._one_way.callback is None and self._watches_one_way:
            self._unanswered_since = now
            self._one_way = self._ctx.call_later(ONE_WAY_LIMIT, self._on_one_way)

    def close(self) -> None:
        for timer in (self._idle, self._one_way, self._keepalive):
            timer.cancel()

    def _watch_downlink(self, collided_at: float) -> None:
        """A peer that resolves a collision wrongly keeps other SAs than we do, yet answers IKE."""
        heard, since, now = self._children.last_heard, self._starved_since, self._ctx.now
        if heard > collided_at + SETTLING:
            self.collided_at = self._starved_since = None
        elif since is None or heard >= since:
            self._starved_since = now
        elif now - since >= DOWNLINK_LIMIT and self._session.sa.last_heard >= since + ONE_WAY_LIMIT:
            self.collided_at = self._starved_since = None
            self._ctx.call_later(0.0, lambda: self._session.on_spent(lost_in_collision()))

    def _check(self) -> None:
        if self._session.active is None:  # Any request is a check.
            self._session.run(CheckLiveness(self._session))

    def _on_one_way(self) -> None:
        if self._session.last_heard >= self._unanswered_since:
            return
        left = self._unanswered_since + ONE_WAY_LIMIT - self._ctx.now
        if left < 0.001:
            self._check()
        else:
            self._one_way = self._ctx.call_later(left, self._on_one_way)

    def _on_idle(self) -> None:
        period = self._session.policy.liveness
        left = self._session.last_heard + period - self._ctx.now
        due = left < 0.001
        self._idle = self._ctx.call_later(period if due else left, self._on_idle)
        if due:
            self._check()

    def _on_keepalive(self) -> None:
        path, period = self._session.path, self._session.policy.keepalive
        left = self._last_sent + period - self._ctx.now
        due = left < 0.001
        self._keepalive = self._ctx.call_later(period if due else left, self._on_keepalive)
        if due and path.encapsulated:
            self._ctx.emit(Datagram(path.local, path.remote, KEEPALIVE))


def lost_in_collision() -> EpdgError:
    return EpdgError(
        "rekey-collision",
        "Both ends rekeyed at once, and since then no ESP comes from the ePDG.",
        "It may resolve collisions otherwise than RFC 7296 2.8.1 says: raise --child-rekey.",
    )

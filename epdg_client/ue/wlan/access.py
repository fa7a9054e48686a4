"""The access by an ePDG. It outlives its tunnel: when that fails, another takes over."""

from collections.abc import Callable, Sequence

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint, ip_version, unpack_ip
from epdg_client.base.tasks import Future
from epdg_client.config.ike_manner import IkeManner
from epdg_client.ike.exchanges.configuration import Wanted
from epdg_client.ike.exchanges.established import Established
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.selectors import networks
from epdg_client.ike.session import Ending, Policy, Session
from epdg_client.ike.wire.constants import NotifyType, Protocol
from epdg_client.ike.wire.payloads import Delete
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.connection import Connection
from epdg_client.ue.guard import check_guard
from epdg_client.ue.handset import Handset
from epdg_client.ue.outputs import Change, TunnelEvent
from epdg_client.ue.tunnel import Tunnel
from epdg_client.ue.wlan.attach import Attached, Goal
from epdg_client.ue.wlan.reattach import Reattach
from epdg_client.ue.wlan.requests import EpdgRequests, Loss

MAX_OFFLINE = 120.0  # Seconds for which a connection waits for a local address.


class WlanAccess:
    is_3gpp = False
    session: Session
    attempt: Attempt
    _announced: list[str]  # The ePDG's addresses, if it has updated them.
    local_address: str  # The one in use, or the one that it is moving to.

    def __init__(
        self, handset: Handset, connection: Connection, goal: Goal, attached: Attached
    ) -> None:
        self.connection = connection
        self.apn = goal.apn
        self.reused = attached.reused
        self.closed: Future[Ending] = Future()
        self.moves = self.reattaches = 0
        self._handset = handset
        self._ctx = handset.ctx
        self._goal = goal
        self._requests = EpdgRequests(handset, self._lose, self._on_pcscf)
        self._earlier_rekeys = (0, 0)
        self._closing = False
        self._take(attached, goal.wanted)
        connection.accesses.append(self)
        connection.use(self)
        self._upkeep = self._ctx.start(self._keep_up())

    @property
    def up(self) -> bool:
        return not self.session.closed

    @property
    def epdg(self) -> str:
        return self.session.path.remote.ip

    @property
    def held(self) -> Wanted:
        return Wanted(self._established.assignment.ip4, self._established.assignment.ip6)

    @property
    def epdg_addresses(self) -> list[str]:
        """The address that last answered, then those of the other family (RFC 4555 3.4)."""
        announced = (NotifyType.ADDITIONAL_IP4_ADDRESS, NotifyType.ADDITIONAL_IP6_ADDRESS)
        notifies = [n for kind in announced if (n := self._established.notifies.get(kind))]
        known = [str(self.attempt.address), *self.attempt.candidate.addresses]
        if len(self.attempt.candidate.addresses) <= 1:
            known += [unpack_ip(n.data) for n in notifies if len(n.data) in (4, 16)]
        known = self._announced or known
        others = (ip for ip in known if ip_version(ip) != ip_version(self._answered_at))
        return [self._answered_at, *dict.fromkeys(others)]

    def check_guard(self) -> None:
        handset, attempt, options = self._handset, self.attempt, self._handset.settings.call
        resolved = attempt.resolved if options.guard_stand_ins else ()
        plmns, waived = (attempt.candidate.plmn, handset.home), options.allow_live_call
        if doubt := check_guard("call", self.epdg, resolved, plmns, waived=waived):
            self._ctx.note(doubt, warning=True)

    def announce(self, kind: Change = "up", error: EpdgError | None = None) -> Tunnel:
        tunnel = self._handset.report.tunnel = self.describe()
        self._ctx.emit(TunnelEvent(self._ctx.now, kind, tunnel, error))
        return tunnel

    def delete(self, *, wait: bool = True) -> None:
        if not self.up:
            self._close(Ending(None))
        elif wait:
            self.session.delete()
        else:
            self.session.abandon(None)

    def again(self) -> Attempt:
        """Return a new attempt at this connection's ePDG."""
        return Attempt(self.attempt.candidate, self.epdg, self.attempt.hosts)

    # Moving.

    async def move(self, local: Endpoint, remote: str) -> Tunnel:
        session, path = self.session, self.session.path
        if local.ip == self.local_address and not path.offline_until:
            return self.describe()
        self._ctx.note(f"moving from {self.local_address} to {local.ip}")
        self.local_address, path.offline_until = local.ip, 0.0
        ends = local, path.remote._replace(ip=remote)
        if self.up and session.policy.mobike:
            return await self._update_addresses(*ends)
        is_back = ends == (path.local, path.remote)
        path.local, path.remote = ends  # For the Delete of this SA, and for the new attach.
        if self._reattach:
            self._reattach.moved.set(None)
        elif is_back or session.deleting:
            session.resend()
            if not is_back:
                raise not_attached()
            return self.describe()
        message = "The tunnel cannot follow the move, as MOBIKE was not agreed."
        return await self._replace(
            EpdgError("no-mobike", message, "Leave --mobike and --reattach on.")
        )

    async def _update_addresses(self, local: Endpoint, remote: Endpoint) -> Tunnel:
        session = self.session
        updated: Future[EpdgError | None] = Future()
        session.move(local, remote, updated.set)
        if error := await updated:
            if self._closing or session.deleting:
                raise error
            return await self._replace(error)
        self.moves += 1
        self._answered_at, self.mtu = self.epdg, session.children.mtu
        self._refresh()
        return self.announce("moved")

    def _on_addresses(self, addresses: list[str], arrived_on: Path) -> None:
        """Follow an ePDG that has given up the address in use (RFC 4555 3.5, 3.6)."""

        def follow() -> None:
            if self.session is session and self.up and self.epdg not in addresses:
                self._ctx.note(f"the ePDG has moved from {self.epdg} to {arrived_on.remote.ip}")
                self.local_address = arrived_on.local.ip
                self._ctx.start(self._update_addresses(arrived_on.local, arrived_on.remote))

        self._announced, session = addresses, self.session
        self._ctx.call_later(0.0, follow)  # After our response has left.

    async def _replace(self, cause: EpdgError) -> Tunnel:
        self._lose(Loss(cause))
        return await self._replaced

    def go_offline(self) -> None:
        """There is no way to the ePDG. Its silence does not count until `move`, or the limit."""
        if not (self._closing or self.session.path.offline_until):
            self.session.path.offline_until = self._ctx.now + MAX_OFFLINE
            self._ctx.note("no local address leads to the ePDG: waiting for one")

    # The tunnel and its end.

    def _take(self, attached: Attached, wanted: Wanted) -> None:
        handset, settings = self._handset, self._handset.settings
        self._lost: Future[Loss] = Future()
        self._replaced: Future[Tunnel] = Future()
        self._reattach: Reattach | None = None
        self.attempt, established, _ = attached
        self._established, assignment = established, established.assignment
        self.pcscf: Sequence[str] = assignment.pcscf
        notifies = established.notifies
        self.emergency_support = NotifyType.EMERGENCY_SUPPORT in notifies
        pairs = (wanted.ip4, assignment.ip4), (wanted.ip6, assignment.ip6)
        same = [_bare(held) == _bare(given) for held, given in pairs if held]
        self._address_kept = all(same) if same else None
        policy = _policy(settings.ike_manner, established)
        self.session = session = Session(established.sa, established.children, policy)
        self.local_address, self._answered_at = session.path.local.ip, self.epdg
        session.on_closed = self._on_session_closed
        session.on_spent = self._on_spent
        self._announced = []
        if settings.ike_manner.resilient:
            session.on_addresses = self._on_addresses
        session.children.on_packet = self.connection.stack.receive
        self.send: Callable[[bytes], None] = session.send
        self.addresses: Sequence[str] = assignment.addresses
        self.mtu = session.children.mtu

        memory, apn = handset.memory, (self.apn or "").lower()
        if NotifyType.PDN_TYPE_IPv4_ONLY_ALLOWED in notifies:
            memory.only_family[apn] = "4"
        elif NotifyType.PDN_TYPE_IPv6_ONLY_ALLOWED in notifies:
            memory.only_family[apn] = "6"
        memory.bars = [b for b in memory.bars if b.lifted_by != "other-epdg" or b.epdg == self.epdg]
        handset.learn_numbers(notifies.get(NotifyType.EMERGENCY_CALL_NUMBERS))
        self._requests.serve(session, notifies.get(NotifyType.AUTH_LIFETIME))
        handset.remember()

    def _refresh(self) -> None:
        if self.connection.access is self and not self._closing:
            self.connection.use(self)

    def _on_pcscf(self, pcscf: Sequence[str]) -> None:
        self.pcscf = pcscf
        self._ctx.note(f"the P-CSCF is now {', '.join(pcscf)}")
        self._ctx.call_later(0.0, self._refresh)

    def _lose(self, loss: Loss) -> None:
        self._lost.set(loss)

    def _on_spent(self, cause: EpdgError) -> bool:
        """With --no-reattach, a tunnel with old keys is still better than none."""
        if not self.up or self.session.deleting:
            return False
        if not self._handset.settings.request.reattach or self.connection.accesses != [self]:
            self._ctx.note(cause.message, warning=True)
            return False
        self._lose(Loss(cause))
        return True

    def _on_session_closed(self, ending: Ending) -> None:
        request, error = ending.request, ending.error
        if request:  # Released by the network (7.2.2.1).
            self._handset.memory.only_family.pop((self.apn or "").lower(), None)
        reactivate = request and request.notify(NotifyType.REACTIVATION_REQUESTED_CAUSE)
        if self.connection.accesses != [self]:  # The connection has gone to 3GPP access.
            self._close(ending._replace(error=None))
        elif error and reactivate and not self._requests.is_looping():
            # The PDN connection is gone, so this is no handover (7.2.4.2).
            self._lose(Loss(error, ordered=True, handover=False))
        elif error and not request and not self._requests.is_looping():
            self._lose(Loss(error))
        else:
            self._close(ending)

    async def _keep_up(self) -> None:
        """Replace each tunnel that is lost, until that fails."""
        while True:
            loss = await self._lost
            self.session.on_closed = lambda ending: None
            if not (loss.ordered or self._handset.settings.request.reattach):
                self.session.abandon(loss.cause)
                return self._close(Ending(loss.cause))
            try:
                await self._attach_again(loss)
            except EpdgError as failure:
                message = f"{loss.cause.message} A new attach failed too. {failure.message}"
                return self._close(Ending(EpdgError(loss.cause.code, message, failure.hint)))

    async def _attach_again(self, loss: Loss) -> None:
        handset, old, started = self._handset, self.session, self._ctx.now
        held = self.held
        self._ctx.note(f"{loss.cause.message} Attaching again.")
        self.announce("lost", loss.cause)
        self._requests.stop()
        wanted = held if loss.handover else None
        self._reattach = Reattach(handset, self._goal, wanted, old.path, self.again)
        old.close(Ending(loss.cause))
        # Any sooner, a Delete would release the addresses that the new attach asks for.
        stands = loss.handover
        try:
            attached = await self._reattach.run(loss.redirect)
            same_epdg = attached.attempt.address == self.epdg
            stands &= not (same_epdg and len(handset.tunnels) == 1)  # INITIAL_CONTACT ends it.
        finally:
            if stands:
                old.sa.send_late([Delete(Protocol.IKE)])

        handset.report.timings_ms["reattach"] = (self._ctx.now - started) * 1e3
        replaced, (child, ike) = self._replaced, self._earlier_rekeys
        self._earlier_rekeys = child + old.child_rekeys, ike + old.ike_rekeys
        self.reused &= same_epdg
        self.reattaches += 1
        self._take(attached, held)
        self._refresh()
        replaced.set(self.announce())

    def _close(self, ending: Ending) -> None:
        if self._closing:
            return
        self._closing = True
        self._requests.stop()
        self._upkeep.cancel()
        memory, calling = self._handset.memory, self.connection.calling
        memory.bars = [b for b in memory.bars if b.lifted_by != "release" or b.epdg != self.epdg]
        self.announce("down", ending.error)
        self._replaced.fail(ending.error or not_attached())
        if calling and calling.lingering and ending.request:  # The network's inactivity timer.
            ending = Ending(None)
        self.connection.release(self, ending.error)
        self.closed.set(ending)

    def describe(self) -> Tunnel:
        established, session = self._established, self.session
        assignment, candidate = established.assignment, self.attempt.candidate
        return Tunnel(
            epdg=self.epdg,
            name=candidate.name,
            plmn=str(candidate.plmn) if candidate.plmn else None,
            apn=self.apn,
            auth=established.auth,
            trust=established.trust,
            signature=established.signature,
            ip4=assignment.ip4,
            ip6=assignment.ip6,
            dns=list(assignment.dns),
            pcscf=list(self.pcscf),
            networks=networks(session.children.remote_ts),
            emergency_numbers=[
                {"number": each.number, "services": each.services}
                for each in self._handset.local_numbers
            ],
            emergency_support=self.emergency_support,
            reused=self.reused,
            address_kept=self._address_kept,
            kept=assignment.kept._asdict() if assignment.kept else None,
            ike=str(session.sa.keys.suite),
            esp=str(session.children.current.suite),
            local_address=session.path.local.ip,
            esp_in_udp=session.path.encapsulated,
            mobike=session.policy.mobike,
            mtu=self.mtu,
            child_rekeys=self._earlier_rekeys[0] + session.child_rekeys,
            ike_rekeys=self._earlier_rekeys[1] + session.ike_rekeys,
            moves=self.moves,
            reattaches=self.reattaches,
        )


def not_attached() -> EpdgError:
    return EpdgError("not-attached", "The phone has no tunnel.", "Attach first.")


def _policy(manner: IkeManner, established: Established) -> Policy:
    return Policy(
        manner.ike,
        manner.esp,
        is_ue=True,
        mobike=manner.mobike and NotifyType.MOBIKE_SUPPORTED in established.notifies,
        child_rekey=manner.child_rekey,
        ike_rekey=manner.ike_rekey,
        liveness=established.assignment.liveness or manner.liveness,
        keepalive=manner.keepalive,
        esp_after_delete=manner.esp_after_delete,
    )


def _bare(address: str | None) -> str | None:
    return address and address.partition("/")[0]

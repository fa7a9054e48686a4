"""A PDN connection. It outlives its tunnel: when that fails, another takes its addresses over."""

from __future__ import annotations

from collections.abc import Callable

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint, ip_version, unpack_ip
from epdg_client.ike.exchanges.authentication import Established
from epdg_client.ike.exchanges.configuration import Wanted, pcscf_types, read_servers
from epdg_client.ike.exchanges.identity import asks_device_identity, device_identity
from epdg_client.ike.exchanges.outcomes import Redirect
from epdg_client.ike.sa.selectors import networks
from epdg_client.ike.session import Ending, Policy, Session
from epdg_client.ike.wire.constants import ConfigType, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Config, Delete, Notify, Payload
from epdg_client.ike.wire.redirect import decode_gateway
from epdg_client.inner.stack import IpStack
from epdg_client.ue.attach import MAX_REDIRECTS, Attached, Goal, redirect_error
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.handset import Handset
from epdg_client.ue.outputs import Change, Reply, TunnelEvent
from epdg_client.ue.reattach import Reattach
from epdg_client.ue.tunnel import Tunnel

MAX_OFFLINE = 120.0  # Seconds for which a connection waits for a local address.
MIN_AUTH_LIFETIME = 5.0
_AUTH_MARGIN = 30.0  # At most this early, and at most a tenth, we authenticate again.
# More new attaches than MAX_REDIRECTS within this many seconds is a loop (RFC 5685 7).
LOOP_PERIOD = 300.0


class Connection:
    """`reused` tells that the ePDG was not found by this attach's own selection."""

    session: Session
    attempt: Attempt
    local_address: str  # The one in use, or the one that it is moving to.

    def __init__(self, handset: Handset, goal: Goal, attached: Attached, *, reused: bool) -> None:
        self.apn = goal.apn
        self.reused = reused
        self.closed = False
        self.moves = self.reattaches = 0
        self.on_changed: Callable[[], object] = lambda: None  # The ePDG or P-CSCFs are new.
        self.on_closed: Callable[[Ending], object] = lambda ending: None
        self._handset = handset
        self._ctx = handset.ctx
        self._goal = goal
        self._reattaching: Reattach | None = None
        self._auth_timer = Timer()
        self._waiting: list[Reply] = []  # For the new attach.
        self._ordered: list[float] = []  # When the ePDG made us attach again.
        self._earlier_rekeys = (0, 0)
        self._old_sa_stands = False  # At the ePDG, for all we know, during a new attach.
        self.stack = IpStack(self._ctx, (), self.send, 0)
        self._take(attached, goal.wanted)

    @property
    def up(self) -> bool:
        return not self.session.closed

    @property
    def epdg(self) -> str:
        return self.session.path.remote.ip

    @property
    def epdg_addresses(self) -> list[str]:
        """The address that last answered, then those of the other family (RFC 4555 3.4)."""
        announced = (NotifyType.ADDITIONAL_IP4_ADDRESS, NotifyType.ADDITIONAL_IP6_ADDRESS)
        notifies = [n for kind in announced if (n := self._established.notifies.get(kind))]
        known = [str(self.attempt.address), *self.attempt.candidate.addresses]
        if len(self.attempt.candidate.addresses) <= 1:
            known += [unpack_ip(n.data) for n in notifies if len(n.data) in (4, 16)]
        others = (ip for ip in known if ip_version(ip) != ip_version(self._answered_at))
        return [self._answered_at, *dict.fromkeys(others)]

    def send(self, packet: bytes) -> None:
        self.session.send(packet)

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

    def move(self, local: Endpoint, remote: str, reply: Reply) -> None:
        session, path = self.session, self.session.path

        def moved(error: EpdgError | None) -> None:
            if error is None:
                self.moves += 1
                self._answered_at = self.epdg
                self.stack.mtu = session.children.mtu
                self.on_changed()
                reply(self.announce("moved"))
            elif self.closed or session.deleting:
                reply(error)
            else:
                self._reattach(error, reply)

        self._ctx.note(f"moving from {self.local_address} to {local.ip}")
        self.local_address, path.offline_until = local.ip, 0.0
        ends = local, path.remote._replace(ip=remote)
        if self.up and session.policy.mobike:
            session.move(*ends, moved)
            return
        is_back = ends == (path.local, path.remote)
        path.local, path.remote = ends  # For the Delete of this SA, and for the new attach.
        if self._reattaching:
            self._waiting.append(reply)
            self._reattaching.start(self.again)
        elif is_back or session.deleting:
            session.resend()
            reply(self.describe() if is_back else not_attached())
        else:
            message = "The tunnel cannot follow the move, as MOBIKE was not agreed."
            hint = "Leave --mobike and --reattach on."
            self._reattach(EpdgError("no-mobike", message, hint), reply)

    def go_offline(self) -> None:
        """There is no way to the ePDG. Its silence does not count until `move`, or the limit."""
        if not self.session.path.offline_until:
            self.session.path.offline_until = self._ctx.now + MAX_OFFLINE
            self._ctx.note("no local address leads to the ePDG: waiting for one")

    # The tunnel and its end.

    def _take(self, attached: Attached, wanted: Wanted) -> None:
        handset, settings = self._handset, self._handset.settings
        self.attempt, established = attached
        self._established, assignment = established, established.assignment
        self.pcscf = assignment.pcscf
        notifies = established.notifies
        self.emergency_support = NotifyType.EMERGENCY_SUPPORT in notifies
        pairs = (wanted.ip4, assignment.ip4), (wanted.ip6, assignment.ip6)
        same = [_bare(held) == _bare(given) for held, given in pairs if held]
        self._address_kept = all(same) if same else None
        policy = Policy(
            settings.ike,
            settings.esp,
            is_ue=True,
            mobike=settings.mobike and NotifyType.MOBIKE_SUPPORTED in notifies,
            child_rekey=settings.child_rekey,
            ike_rekey=settings.ike_rekey,
            liveness=assignment.liveness or settings.liveness,
            keepalive=settings.keepalive,
        )
        self.session = session = Session(established.sa, established.children, policy)
        self.local_address, self._answered_at = session.path.local.ip, self.epdg
        session.on_closed = self._on_session_closed
        session.on_informational = self._on_informational
        session.children.on_packet = self.stack.receive
        self.stack.addresses, self.stack.mtu = assignment.addresses, session.children.mtu

        memory, apn = handset.memory, (self.apn or "").lower()
        if NotifyType.PDN_TYPE_IPv4_ONLY_ALLOWED in notifies:
            memory.only_family[apn] = "4"
        elif NotifyType.PDN_TYPE_IPv6_ONLY_ALLOWED in notifies:
            memory.only_family[apn] = "6"
        memory.bars = [b for b in memory.bars if b.lifted_by != "other-epdg" or b.epdg == self.epdg]
        handset.learn_numbers(notifies.get(NotifyType.EMERGENCY_CALL_NUMBERS))
        self._plan_authentication(notifies.get(NotifyType.AUTH_LIFETIME))

    def _plan_authentication(self, notify: Notify | None) -> None:
        """Authenticating again takes a new IKE SA (RFC 4478 2)."""

        def due() -> None:
            if self.up and not self.session.deleting:
                cause = EpdgError("auth-expired", "The ePDG's AUTH_LIFETIME is running out.")
                self._reattach(cause, ordered=True)

        if notify and len(notify.data) == 4:
            lifetime = int.from_bytes(notify.data)
            delay = lifetime - min(lifetime / 10, _AUTH_MARGIN)
            self._auth_timer.cancel()
            self._auth_timer = self._ctx.call_later(max(delay, MIN_AUTH_LIFETIME), due)

    def _on_informational(self, request: Message) -> list[Payload]:
        settings = self._handset.settings
        payloads: list[Payload] = []
        if asks_device_identity(request):
            payloads.append(device_identity(settings.imei))
        self._plan_authentication(request.notify(NotifyType.AUTH_LIFETIME))
        config = request.find(Config)
        if config and config.type == ConfigType.CFG_REQUEST:  # P-CSCF restoration (7.2.3.2).
            types = pcscf_types(settings.pcscf_attributes)
            if pcscf := read_servers(config, *types):
                self.pcscf = pcscf
                self._ctx.note(f"the P-CSCF is now {', '.join(pcscf)}")
                self._ctx.call_later(0.0, lambda: self.on_changed())
            echoed = dict.fromkeys(kind for kind, _ in config.attributes if kind in types)
            payloads.append(Config(ConfigType.CFG_REPLY, tuple((kind, b"") for kind in echoed)))
        if notify := request.notify(NotifyType.REDIRECT):
            try:
                redirect = Redirect(decode_gateway(notify.data)[0], authenticated=True)
            except MalformedError as error:
                self._ctx.drop("ike-malformed", error)
            else:  # After our acknowledgement has left (RFC 5685 5).
                session = self.session
                self._ctx.call_later(0.0, lambda: self._follow(session, redirect))
        return payloads

    def _follow(self, session: Session, redirect: Redirect) -> None:
        if session.closed or session.deleting:
            return
        if self._is_looping():
            self._ctx.note(redirect_error(redirect, MAX_REDIRECTS).message, warning=True)
        else:
            cause = EpdgError("redirected", f"The ePDG redirected the phone to {redirect.gateway}.")
            self._reattach(cause, redirect=redirect, ordered=True)

    def _is_looping(self) -> bool:
        now = self._ctx.now
        self._ordered = [*(at for at in self._ordered if at > now - LOOP_PERIOD), now]
        del self._ordered[: -MAX_REDIRECTS - 1]
        return len(self._ordered) > MAX_REDIRECTS

    def _on_session_closed(self, ending: Ending) -> None:
        request, error = ending.request, ending.error
        if request:  # Released by the network (7.2.2.1).
            self._handset.memory.only_family.pop((self.apn or "").lower(), None)
        reactivate = request and request.notify(NotifyType.REACTIVATION_REQUESTED_CAUSE)
        if error and reactivate and not self._is_looping():
            # The PDN connection is gone, so this is no handover (7.2.4.2).
            self._reattach(error, ordered=True, handover=False)
        elif error and not request and not self._is_looping():
            self._reattach(error)
        else:
            self._close(ending)

    def _reattach(
        self,
        cause: EpdgError,
        reply: Reply | None = None,
        *,
        redirect: Redirect | None = None,
        ordered: bool = False,
        handover: bool = True,
    ) -> None:
        """Attach again. `ordered` tells that the ePDG asked for it, so the setting has no say."""
        handset, settings = self._handset, self._handset.settings
        self._waiting += [reply] if reply else []
        if self._reattaching:
            return
        old, started, assignment = self.session, self._ctx.now, self._established.assignment
        held = Wanted(assignment.ip4, assignment.ip6)
        old.on_closed = lambda ending: None
        if not (ordered or settings.reattach):
            old.abandon(cause)
            self._close(Ending(cause))
            return

        def done(result: Attached | EpdgError) -> None:
            if isinstance(result, EpdgError):
                message = f"{cause.message} A new attach failed too. {result.message}"
                self._close(Ending(EpdgError(cause.code, message, result.hint)))
                return
            self._reattaching = None
            handset.report.timings_ms["reattach"] = (self._ctx.now - started) * 1e3
            if result.attempt.address != self.epdg or len(handset.connections) > 1:
                self._delete_old_sa()  # Otherwise INITIAL_CONTACT has done it.
            self._resume(result, held)

        self._ctx.note(f"{cause.message} Attaching again.")
        self.announce("lost", cause)
        self._auth_timer.cancel()
        self._old_sa_stands = handover
        wanted = held if handover else None
        self._reattaching = Reattach(handset, self._goal, wanted, old.path, redirect, done)
        old.close(Ending(cause))
        self._reattaching.start(self.again)

    def _delete_old_sa(self) -> None:
        """Any earlier, this would release the addresses that the new attach asks for."""
        if self._old_sa_stands:
            self.session.sa.send_late([Delete(Protocol.IKE)])

    def _resume(self, attached: Attached, held: Wanted) -> None:
        old, (child, ike) = self.session, self._earlier_rekeys
        self._earlier_rekeys = child + old.child_rekeys, ike + old.ike_rekeys
        self.reused &= attached.attempt.address == self.epdg
        self.reattaches += 1
        self._take(attached, held)
        self._handset.remember()
        self.on_changed()
        self._release_waiting(self.announce())

    def _release_waiting(self, result: Tunnel | EpdgError) -> None:
        waiting, self._waiting = self._waiting, []
        for reply in waiting:
            reply(result)

    def _close(self, ending: Ending) -> None:
        if self.closed:
            return
        self.closed = True
        self._auth_timer.cancel()
        if self._reattaching:
            self._reattaching.cancel()
            self._delete_old_sa()
        self.session.close(ending)
        memory = self._handset.memory
        memory.bars = [b for b in memory.bars if b.lifted_by != "release" or b.epdg != self.epdg]
        self.announce("down", ending.error)
        self._release_waiting(ending.error or not_attached())
        self.on_closed(ending)
        self.stack.close()

    def describe(self) -> Tunnel:
        established: Established = self._established
        session, assignment, candidate = (
            self.session,
            established.assignment,
            self.attempt.candidate,
        )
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
            mtu=self.stack.mtu,
            child_rekeys=self._earlier_rekeys[0] + session.child_rekeys,
            ike_rekeys=self._earlier_rekeys[1] + session.ike_rekeys,
            moves=self.moves,
            reattaches=self.reattaches,
        )


def not_attached() -> EpdgError:
    return EpdgError("not-attached", "The phone has no tunnel.", "Attach first.")


def _bare(address: str | None) -> str | None:
    return address and address.partition("/")[0]

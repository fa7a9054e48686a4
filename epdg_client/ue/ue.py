"""The phone: commands and datagrams go in, and all that comes of them is in the Context."""

import math
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Datagram, unpack_ip
from epdg_client.base.tasks import Future, first
from epdg_client.config.settings import Settings
from epdg_client.ike.exchanges.liveness import CheckLiveness
from epdg_client.ike.exchanges.procedure import Procedure
from epdg_client.ike.exchanges.rekey_child import RekeyChild
from epdg_client.ike.exchanges.rekey_ike import RekeyIke
from epdg_client.ike.session import Ending
from epdg_client.inner.ping import Ping, PingResult
from epdg_client.selection.search import Candidate
from epdg_client.sim.usim import CardInfo
from epdg_client.ue import commands as c
from epdg_client.ue.cellular import CellularAccess, not_on_3gpp
from epdg_client.ue.connection import Connection, detached
from epdg_client.ue.guard import check_cellular_guard
from epdg_client.ue.handset import Handset, home_plmn
from epdg_client.ue.memory import Memory
from epdg_client.ue.outputs import Finished, InnerPacket
from epdg_client.ue.tunnel import Tunnel
from epdg_client.ue.wlan.access import WlanAccess, not_attached
from epdg_client.ue.wlan.establish import establish
from epdg_client.ue.wlan.mobility import follow_network, move_to

if TYPE_CHECKING:
    from epdg_client.ims.result import CallResult


class Ue:
    def __init__(
        self, ctx: Context, settings: Settings, card: CardInfo | None, memory: Memory
    ) -> None:
        self.ctx = ctx
        self.tunnels: list[WlanAccess] = []
        self.cellular: CellularAccess | None = None  # The latest, even if it is down.
        self.handset = Handset(ctx, settings, card, memory, self.tunnels)
        self.lost: EpdgError | None = None  # Why the last tunnel ended, unless we ended it.
        self._attaching: Future[Any] | None = None
        self._shared = False

    @property
    def wlan(self) -> WlanAccess | None:
        """The tunnel that commands act on: the emergency one, or else the latest."""
        return self._emergency() or (self.tunnels[-1] if self.tunnels else None)

    @property
    def on_3gpp(self) -> CellularAccess | None:
        return self.cellular if self.cellular and self.cellular.up else None

    @property
    def connections(self) -> list[Connection]:
        """That of `wlan`, then the one on 3GPP access."""
        return list(dict.fromkeys(each.connection for each in (self.wlan, self.on_3gpp) if each))

    @property
    def idle(self) -> bool:
        return not (self.connections or self._attaching)

    @property
    def in_call(self) -> bool:
        return any(each.calling and each.calling.in_call for each in self.connections)

    def no_tunnel(self) -> EpdgError:
        """Return the error for a caller that needs a tunnel and finds none."""
        return self.lost or not_attached()

    def receive(self, datagram: Datagram) -> None:
        handset, port = self.handset, datagram.source.port
        floated = port in handset.nat_ports
        if not floated and handset.settings.ike_manner.resilient:  # Any port (RFC 7296 2.11).
            floated = handset.switch.looks_floated(datagram.data)
        handset.switch.receive(datagram, floated=floated)

    def receive_cellular(self, packet: bytes) -> None:
        """What was under way at a handover to WLAN still counts."""
        if self.cellular and self.cellular.connection.accesses:
            self.cellular.connection.stack.receive(packet)

    def send_packets(self, packets: list[bytes]) -> None:
        """Send IP packets that others have made, each on the connection of its source."""
        connections = self.connections
        for packet in packets if connections else ():
            own = len(connections) > 1 and _source(packet) in connections[1].stack.addresses
            connections[own].access.send(packet)

    def execute(self, command_id: int, command: c.Command) -> None:
        """Start a command. It ends, now or later, by emitting Finished."""

        async def run() -> None:
            try:
                value = await _HANDLERS[type(command)](self, command)
            except EpdgError as error:
                value = error
            self.ctx.emit(Finished(command_id, value))

        self.ctx.start(run())

    def result(self) -> dict[str, Any]:
        """Return the JSON result, but for `schema`, `ok` and `error`."""
        handset = self.handset
        if self.wlan:
            handset.report.tunnel = self.wlan.describe()
        fields = handset.report.as_dict(handset.memory.barred_plmns(handset.unix_time))
        return fields | {"dropped": dict(self.ctx.dropped)}

    def _emergency(self) -> WlanAccess | None:
        return next((each for each in self.tunnels if each.apn is None), None)

    def _need_tunnel(self) -> WlanAccess:
        if self.wlan is None:
            raise self.no_tunnel()
        return self.wlan

    # Attaching and detaching.

    async def _select(self, command: c.Select) -> c.Selection:
        handset, found = self.handset, list[Candidate]()
        search = handset.search(emergency=command.emergency)
        apn = None if command.emergency else handset.settings.request.apn or "default"
        bars = handset.memory.current_bars(handset.unix_time)
        search.skip = lambda plmn: any(bar.holds_for(plmn, None, apn, []) for bar in bars)

        async def find_all() -> None:
            while candidate := await search.next():
                found.append(candidate)

        try:
            await self.ctx.within(handset.settings.request.timeout, find_all())
        except TimeoutError:
            message = f"Selection did not end within {handset.settings.request.timeout:g} s."
            hint = "Check the resolver, name another with --dns, or raise --timeout."
            return c.Selection(found, EpdgError("timeout", message, hint))
        usable = any(each.addresses for each in found)
        return c.Selection(found, None if usable else search.stop_reason)

    async def _attach(self, command: c.Attach) -> Tunnel:
        if self._attaching:
            raise EpdgError("attach-in-progress", "The phone is attaching.", "Let that end first.")
        attaching = self._attaching = self.ctx.start(establish(self.handset, self.tunnels, command))
        try:
            goal, attached = await attaching
        finally:
            self._attaching = None
        old = self.on_3gpp
        if old and old.held != (command.ip4, command.ip6):
            old = None
        connection = old.connection if old else Connection(self.handset)
        wlan = WlanAccess(self.handset, connection, goal, attached)
        if old:  # A handover. The network releases the 3GPP side (TS 23.402 8.2.3).
            old.delete()
        self.tunnels.append(wlan)
        wlan.closed.then(partial(self._on_closed, wlan))
        self.lost = None
        self._apply_sharing()
        return wlan.announce()

    def _on_closed(self, wlan: WlanAccess, ending: Ending) -> None:
        self.tunnels.remove(wlan)
        self.lost = ending.error
        self._apply_sharing()

    async def _expect_3gpp(self, command: c.Expect3gpp) -> None:
        if command.on:
            wlan = self._need_tunnel()
            given = c.Join3gpp(*wlan.held, pcscf=tuple(wlan.pcscf))
            self.cellular = CellularAccess(self.handset, wlan.connection, given)
            self.cellular.expected = True
        elif (cellular := self.on_3gpp) and cellular.expected:
            if cellular.connection.accesses == [cellular]:
                message = "The tunnel has ended, and 3GPP access did not come up in its place."
                self.lost = EpdgError("tunnel-deleted", message, "Attach again.")
            cellular.delete(self.lost)

    async def _join_3gpp(self, command: c.Join3gpp) -> None:
        """Make before break: the tunnel delivers until it is deleted (TS 23.402 8.2.1)."""
        earlier = self.on_3gpp
        source: WlanAccess | CellularAccess | None
        if command.handover:
            source = earlier if earlier and earlier.expected else self._need_tunnel()
        else:
            source = next((each for each in self.tunnels if each.held == command[:2]), None)
        connection = source.connection if source else Connection(self.handset)
        if command.interface and connection.calling and connection.calling.in_call:
            waived = self.handset.settings.call.allow_live_call
            check_cellular_guard(command.interface, waived=waived)  # The call stays where it is.
        old = next((each for each in self.tunnels if each.connection is connection), None)
        command = command._replace(pcscf=command.pcscf or tuple(source.pcscf if source else ()))
        cellular = self.cellular = CellularAccess(self.handset, connection, command)
        if earlier:
            earlier.delete()
        if old and command.after:
            await self.ctx.sleep(command.after)
        if cellular.up:
            connection.use(cellular)
            self._apply_sharing()
        if old:
            if old.up:  # A new attach that is under way would take the connection back.
                with self.ctx.sleep(command.release) as time:
                    await first(old.closed, time)
            old.delete()
            await old.closed

    async def _detach(self, command: object = None) -> bool:
        if self._attaching:
            self._attaching.cancel(detached())
        leaving = list(self.tunnels)  # One that comes up meanwhile is not waited for.
        await self._hang_up()
        for access in (*leaving, self.cellular):
            if access:
                access.delete()
        endings = [await each.closed for each in leaving]
        return all(ending.confirmed for ending in endings)

    async def _hold(self, command: c.Hold) -> None:
        error = self.lost
        if held := self.wlan or self.on_3gpp:
            with (
                Future() if command.seconds == math.inf else self.ctx.sleep(command.seconds) as time
            ):
                await first(held.closed, time)
            ending = held.closed.result() if held.closed.done else None
            error = ending.error if ending else None
        if error:
            raise error

    async def _power_cycle(self, command: c.PowerCycle) -> None:
        await self._detach()
        self.handset.memory.power_cycle()
        self._on_again()

    async def _change_card(self, command: c.ChangeCard) -> None:
        home_plmn(command.settings, command.card)  # If it raises, nothing has changed.
        await self._detach()
        self.handset.configure(command.settings, command.card)
        self.handset.memory.change_card(command.card.imsi if command.card else None)
        self._on_again()

    def _on_again(self) -> None:
        self.handset.normal_refused, self.lost = False, None
        self.handset.recall()

    async def _configure(self, command: c.Configure) -> None:
        self.handset.configure(command.settings, self.handset.card)

    # Using the connection.

    async def _ping(self, command: c.Ping) -> PingResult:
        if not self.connections:
            raise self.no_tunnel()
        address, count, interval, size, wait = command
        ended: Future[PingResult] = Future()
        stack = self.connections[0].stack
        Ping(self.ctx, stack, address, count, interval, ended.set, size=size, wait=wait)
        result = self.handset.report.ping = await ended
        return result

    async def _move(self, command: c.Move) -> Tunnel:
        main, handset, local = self._need_tunnel(), self.handset, command.local_address
        moves = {each: self.ctx.start(move_to(handset, each, local)) for each in list(self.tunnels)}
        return await moves[main]

    async def _network_changed(self, command: c.NetworkChanged) -> None:
        for each in self.tunnels:
            self.ctx.start(follow_network(self.handset, each))

    async def _rekey(self, command: c.Rekey) -> None:
        await self._exchange(RekeyIke if command.ike else RekeyChild)

    async def _check_liveness(self, command: c.CheckLiveness) -> None:
        await self._exchange(CheckLiveness)

    async def _exchange(self, procedure: type[Procedure]) -> None:
        session = self._need_tunnel().session
        ended: Future[EpdgError | None] = Future()
        session.run(procedure(session, ended.set))
        if error := await ended:
            raise error

    async def _share(self, command: c.Share) -> None:
        self._shared = command.on
        self._apply_sharing()

    def _apply_sharing(self) -> None:
        for each in self.tunnels:
            each.connection.stack.unclaimed = None
        for connection in self.connections if self._shared else ():
            connection.stack.unclaimed = lambda data: self.ctx.emit(InnerPacket(data))

    # Calling.

    async def _call(self, command: c.Call) -> "CallResult":
        decided_at, wlan = self.ctx.now, self._emergency()
        going = wlan and wlan.session.deleting and wlan.connection.accesses == [wlan]
        if self.in_call and not going:
            raise EpdgError("call-in-progress", "The phone is in a call.", "Let it end first.")
        if command.over == "3gpp":
            if self.on_3gpp is None:
                raise not_on_3gpp()
            calling = self.on_3gpp.connection.for_calls()
            limited = self._limited(authenticated=self.handset.card is not None)
            return await calling.call(command, decided_at, limited=limited)
        if wlan is None or wlan.session.deleting:
            if wlan:  # Too late for this tunnel.
                await wlan.closed
            settings, earlier = self.handset.settings, self.handset.report.tunnel
            handed_over = earlier is not None and earlier.apn is None
            held = (
                (None, None)
                if handed_over
                else (settings.request.handover_ip4, settings.request.handover_ip6)
            )
            await self._attach(c.Attach(None, *held))
            wlan = self._need_tunnel()
        calling = wlan.connection.for_calls()
        limited = self._limited(authenticated=wlan.describe().auth != "imei")
        return await calling.call(command, decided_at, limited=limited)

    def _limited(self, *, authenticated: bool) -> bool:
        """In limited service the network takes nothing from this phone but emergency calls."""
        bars = self.handset.memory.current_bars(self.handset.unix_time)
        barred = any(bar.whole_plmn and not bar.emergency for bar in bars)
        return not authenticated or self.handset.normal_refused or barred

    async def _hang_up(self, command: object = None) -> None:
        for connection in self.connections:
            if connection.calling:
                connection.calling.hang_up()


def _source(packet: bytes) -> str | None:
    address = packet[8:24] if packet[:1] >= b"\x60" else packet[12:16]
    return unpack_ip(address) if len(address) in (4, 16) else None


_HANDLERS: dict[type, Callable[[Ue, Any], Awaitable[object]]] = {
    c.Select: Ue._select,
    c.Attach: Ue._attach,
    c.Join3gpp: Ue._join_3gpp,
    c.Expect3gpp: Ue._expect_3gpp,
    c.Detach: Ue._detach,
    c.Hold: Ue._hold,
    c.Ping: Ue._ping,
    c.Move: Ue._move,
    c.NetworkChanged: Ue._network_changed,
    c.Rekey: Ue._rekey,
    c.CheckLiveness: Ue._check_liveness,
    c.Share: Ue._share,
    c.Call: Ue._call,
    c.HangUp: Ue._hang_up,
    c.PowerCycle: Ue._power_cycle,
    c.Configure: Ue._configure,
    c.ChangeCard: Ue._change_card,
}

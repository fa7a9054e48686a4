"""The phone: commands and datagrams go in, and all that comes of them is in the Context."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from epdg_client.base.context import Context, Timer
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Datagram
from epdg_client.config.settings import Settings
from epdg_client.ike.exchanges.liveness import CheckLiveness
from epdg_client.ike.exchanges.rekey_child import RekeyChild
from epdg_client.ike.exchanges.rekey_ike import RekeyIke
from epdg_client.ike.session import Ending
from epdg_client.inner.ping import Ping, PingResult
from epdg_client.selection.search import Candidate
from epdg_client.sim.usim import CardInfo
from epdg_client.ue import commands as c
from epdg_client.ue.connection import Connection, not_attached
from epdg_client.ue.establish import Establishment
from epdg_client.ue.handset import Handset, home_plmn
from epdg_client.ue.memory import Memory
from epdg_client.ue.mobility import follow_network, move_to
from epdg_client.ue.outputs import Finished, InnerPacket, Reply

if TYPE_CHECKING:
    from epdg_client.ue.calling import Calling


class Ue:
    def __init__(
        self, ctx: Context, settings: Settings, card: CardInfo | None, memory: Memory
    ) -> None:
        self.ctx = ctx
        self.handset = Handset(ctx, settings, card, memory)
        self.lost: EpdgError | None = None  # Why the last tunnel ended, unless we ended it.
        self._establishing: tuple[Establishment, Reply] | None = None
        self._calling: Calling | None = None
        self._normal_refused = False
        self._shared = False
        # Each is told of every connection that ends, until it returns True.
        self._watchers: list[Callable[[Connection, Ending], bool]] = []

    @property
    def connection(self) -> Connection | None:
        """The one that commands act on: the emergency connection, or else the latest."""
        connections = self.handset.connections
        return self._emergency() or (connections[-1] if connections else None)

    @property
    def idle(self) -> bool:
        return not (self.handset.connections or self._establishing)

    @property
    def in_call(self) -> bool:
        return self._calling is not None and self._calling.in_call

    def no_tunnel(self) -> EpdgError:
        """Return the error for a caller that needs a tunnel and finds none."""
        return self.lost or not_attached()

    def receive(self, datagram: Datagram) -> None:
        floated = datagram.source.port in self.handset.nat_ports
        self.handset.switch.receive(datagram, floated=floated)

    def send_packets(self, packets: list[bytes]) -> None:
        """Send IP packets that others have made through the tunnel."""
        if connection := self.connection:
            send = connection.session.send
            for packet in packets:
                send(packet)

    def execute(self, command_id: int, command: c.Command) -> None:
        """Start a command. It ends, now or later, by emitting Finished."""

        def reply(value: object) -> None:
            self.ctx.emit(Finished(command_id, value))

        try:
            _HANDLERS[type(command)](self, command, reply)
        except EpdgError as error:
            reply(error)

    def result(self) -> dict[str, Any]:
        """Return the JSON result, but for `schema`, `ok` and `error`."""
        handset = self.handset
        if self.connection:
            handset.report.tunnel = self.connection.describe()
        fields = handset.report.as_dict(handset.memory.barred_plmns(handset.unix_time))
        return fields | {"dropped": dict(self.ctx.dropped)}

    def _emergency(self) -> Connection | None:
        return next((each for each in self.handset.connections if each.apn is None), None)

    def _need_connection(self) -> Connection:
        if self.connection is None:
            raise self.no_tunnel()
        return self.connection

    # Attaching and detaching.

    def _select(self, command: c.Select, reply: Reply) -> None:
        handset, found = self.handset, list[Candidate]()
        search = handset.search(emergency=command.emergency)
        apn = None if command.emergency else handset.settings.apn or "default"
        bars = handset.memory.current_bars(handset.unix_time)
        search.skip = lambda plmn: any(bar.holds_for(plmn, None, apn, []) for bar in bars)

        def on_candidate(candidate: Candidate | None) -> None:
            if candidate:
                found.append(candidate)
                search.next(on_candidate)
            else:
                timer.cancel()
                usable = any(each.addresses for each in found)
                reply(c.Selection(found, None if usable else search.stop_reason))

        def on_timeout() -> None:
            search.cancel()
            message = f"Selection did not end within {handset.settings.timeout:g} s."
            hint = "Check the resolver, name another with --dns, or raise --timeout."
            reply(c.Selection(found, EpdgError("timeout", message, hint)))

        timer = self.ctx.call_later(handset.settings.timeout, on_timeout)
        search.next(on_candidate)

    def _attach(self, command: c.Attach, reply: Reply) -> None:
        def done(result: Connection | EpdgError) -> None:
            self._establishing = None
            if command.apn is not None:
                attempts = self.handset.report.attempts
                refused = bool(attempts) and attempts[-1].outcome in ("rejected", "barred")
                self._normal_refused = isinstance(result, EpdgError) and refused
            if isinstance(result, EpdgError):
                reply(result)
                return
            self.lost = None
            self.handset.connections.append(result)
            result.on_closed = partial(self._on_closed, result)
            self._apply_sharing()
            reply(result.announce())

        if self._establishing:
            raise EpdgError("attach-in-progress", "The phone is attaching.", "Let that end first.")
        establishment = Establishment(self.handset, command, done)
        self._establishing = establishment, reply
        establishment.start()

    def _on_closed(self, connection: Connection, ending: Ending) -> None:
        self.handset.connections.remove(connection)
        self.lost = ending.error
        if connection.apn is None and self._calling:
            calling, self._calling = self._calling, None
            if calling.lingering and ending.request:  # The network's own inactivity timer.
                self.lost, ending = None, Ending(None)
            calling.close(ending.error or _detached())
        self._apply_sharing()
        watchers, self._watchers = self._watchers, []
        self._watchers += [watcher for watcher in watchers if not watcher(connection, ending)]

    def _detach(self, command: object, reply: Reply) -> None:
        confirmed = True

        def on_closed(connection: Connection, ending: Ending) -> bool:
            nonlocal confirmed
            confirmed &= ending.confirmed or connection not in leaving
            if done := not any(each in self.handset.connections for each in leaving):
                reply(confirmed)
            return done

        if self._establishing:
            (establishment, interrupted), self._establishing = self._establishing, None
            establishment.cancel()
            interrupted(_detached())
        if not self.handset.connections:
            reply(True)
            return
        leaving = list(self.handset.connections)  # One that comes up meanwhile is not waited for.
        self._watchers.append(on_closed)
        self._hang_up(command, lambda _: None)
        for connection in list(self.handset.connections):
            connection.delete()

    def _hold(self, command: c.Hold, reply: Reply) -> None:
        def on_closed(connection: Connection, ending: Ending) -> bool:
            if connection is held:
                timer.cancel()
                reply(ending.error)
            return connection is held

        def on_time() -> None:
            self._watchers.remove(on_closed)
            reply(None)

        if (held := self.connection) is None:
            reply(self.lost)
            return
        endless = command.seconds == math.inf
        timer = Timer() if endless else self.ctx.call_later(command.seconds, on_time)
        self._watchers.append(on_closed)

    def _power_cycle(self, command: c.PowerCycle, reply: Reply) -> None:
        def off(_: object) -> None:
            self.handset.memory.power_cycle()
            self._on_again(reply)

        self._detach(command, off)

    def _change_card(self, command: c.ChangeCard, reply: Reply) -> None:
        def out(_: object) -> None:
            self.handset.configure(command.settings, command.card)
            self.handset.memory.change_card(command.card.imsi if command.card else None)
            self._on_again(reply)

        home_plmn(command.settings, command.card)  # If it raises, nothing has changed.
        self._detach(command, out)

    def _on_again(self, reply: Reply) -> None:
        self._normal_refused, self.lost = False, None
        self.handset.recall()
        reply(None)

    def _configure(self, command: c.Configure, reply: Reply) -> None:
        self.handset.configure(command.settings, self.handset.card)
        reply(None)

    # Using the tunnel.

    def _ping(self, command: c.Ping, reply: Reply) -> None:
        def done(result: PingResult) -> None:
            self.handset.report.ping = result
            reply(result)

        address, count, interval, size, wait = command
        stack = self._need_connection().stack
        Ping(self.ctx, stack, address, count, interval, done, size=size, wait=wait)

    def _move(self, command: c.Move, reply: Reply) -> None:
        main = self._need_connection()
        for connection in list(self.handset.connections):
            on_done = reply if connection is main else lambda _: None
            move_to(self.handset, connection, command.local_address, on_done)

    def _network_changed(self, command: c.NetworkChanged, reply: Reply) -> None:
        for connection in self.handset.connections:
            follow_network(self.handset, connection)
        reply(None)

    def _rekey(self, command: c.Rekey, reply: Reply) -> None:
        session = self._need_connection().session
        session.run((RekeyIke if command.ike else RekeyChild)(session, reply))

    def _check_liveness(self, command: c.CheckLiveness, reply: Reply) -> None:
        session = self._need_connection().session
        session.run(CheckLiveness(session, reply))

    def _share(self, command: c.Share, reply: Reply) -> None:
        self._shared = command.on
        self._apply_sharing()
        reply(None)

    def _apply_sharing(self) -> None:
        emit = self.ctx.emit
        for connection in self.handset.connections:
            shared = self._shared and connection is self.connection
            connection.stack.unclaimed = (lambda data: emit(InnerPacket(data))) if shared else None

    # Calling.

    def _call(self, command: c.Call, reply: Reply) -> None:
        from epdg_client.ue.calling import Calling  # An attach alone needs none of IMS.

        decided_at, connection = self.ctx.now, self._emergency()

        def dial(attached: object) -> None:
            connection = self._emergency()
            if connection is None:
                reply(attached)
                return
            self._calling = self._calling or Calling(self.handset, connection)
            try:
                self._calling.call(command, decided_at, reply, limited=self._limited(connection))
            except EpdgError as error:
                reply(error)

        def attach(*_: object) -> bool:
            settings, earlier = self.handset.settings, self.handset.report.tunnel
            handed_over = earlier is not None and earlier.apn is None
            held = (None, None) if handed_over else (settings.handover_ip4, settings.handover_ip6)
            try:
                self._attach(c.Attach(None, *held), dial)
            except EpdgError as error:
                reply(error)
            return True

        if connection is None:
            attach()
        elif connection.session.deleting:  # Too late for this tunnel.
            self._watchers.append(lambda closed, _: closed is connection and attach())
        else:
            dial(None)

    def _limited(self, connection: Connection) -> bool:
        """In limited service the network takes nothing from this phone but emergency calls."""
        bars = self.handset.memory.current_bars(self.handset.unix_time)
        barred = any(bar.whole_plmn and not bar.emergency for bar in bars)
        return connection.describe().auth == "imei" or self._normal_refused or barred

    def _hang_up(self, command: object, reply: Reply) -> None:
        if self._calling:
            self._calling.hang_up()
        reply(None)


def _detached() -> EpdgError:
    return EpdgError("interrupted", "The phone was detached before this had ended.")


_HANDLERS: dict[type, Callable[[Ue, Any, Reply], None]] = {
    c.Select: Ue._select,
    c.Attach: Ue._attach,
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

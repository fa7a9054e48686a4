"""SIP over UDP and TCP (RFC 3261 18), on plain ports and on those that ipsec-3gpp protects."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from epdg_client.base.context import Context, Timer
from epdg_client.base.errors import MalformedError
from epdg_client.base.events import Trace
from epdg_client.base.net import Endpoint
from epdg_client.ims.sip.message import SipMessage, SipStream, describe, parse
from epdg_client.inner.stack import IpStack, UdpSocket
from epdg_client.inner.tcp import TcpConnection
from epdg_client.inner.tcp_host import TcpListener

SIP_PORT = 5060
MAX_UDP_REQUEST = 1300  # Whatever the path MTU (TS 24.229 4.2A).
MTU_MARGIN = 200  # RFC 3261 18.1.1.


class Link(NamedTuple):
    """The way to the next hop. Only ipsec-3gpp makes `source` and `contact` differ."""

    source: Endpoint
    remote: Endpoint
    contact: Endpoint  # For Via and Contact.
    protected: bool = False


class Flow(NamedTuple):
    """The way that one message came or goes."""

    local: Endpoint
    remote: Endpoint
    tcp: bool


class _Port(NamedTuple):
    udp: UdpSocket
    protected: bool


class _Opening(NamedTuple):
    timer: Timer
    on_failure: list[Callable[[str], None]]


class SipTransport:
    """Holds at most `capacity` connections; a new one pushes out the oldest."""

    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        capacity: int,
        choice: Literal["auto", "udp", "tcp"],
        on_message: Callable[[SipMessage, Flow], None],
        on_lost: Callable[[Flow, str], None],
    ) -> None:
        self.ctx = ctx
        self.stack = stack
        self.admits: Callable[[str], bool] = lambda ip: True
        self.lay_out: Callable[[SipMessage], SipMessage] = lambda message: message
        # Over UDP, ipsec-3gpp sends responses from the client port too (TS 33.203 7.1).
        self.udp_replies: dict[Flow, Flow] = {}
        self.falls_back = choice == "auto"
        self.perseveres = False  # Act on ICMP errors, and on silence over TCP.
        self._choice = choice
        self._no_tcp = ("", 0.0)  # An address, and until when.
        self._capacity = capacity
        self._on_message = on_message
        self._on_lost = on_lost
        self._ports: dict[Endpoint, _Port] = {}
        self._listening = True
        self._listeners: dict[Endpoint, TcpListener] = {}
        self._users: Counter[Endpoint] = Counter()
        self._connections: dict[Flow, TcpConnection] = {}
        self._opening: dict[Flow, _Opening] = {}

    def open(self, local: Endpoint, *, protected: bool = False) -> None:
        """Listen on a port, until `release` has been called as often as this."""
        if local not in self._ports:
            udp = self.stack.open_udp(
                local, lambda data, remote: self._receive(data, Flow(local, remote, tcp=False))
            )
            udp.on_unreachable = partial(self._unreachable, local)
            self._ports[local] = _Port(udp, protected)
            self.listen_on_tcp(wanted=self._listening)
        self._users[local] += 1

    def release(self, local: Endpoint) -> None:
        self._users[local] -= 1
        if self._users[local] <= 0:
            del self._users[local]
            if port := self._ports.pop(local, None):
                port.udp.close()
            if listener := self._listeners.pop(local, None):
                listener.close()

    def listen_on_tcp(self, *, wanted: bool) -> None:
        """If it is not wanted, the stack resets each new connection."""
        self._listening = wanted
        for local in self._ports:
            if wanted and local not in self._listeners:
                self._listeners[local] = self.stack.listen_tcp(local, self._accept)
            elif not wanted and local in self._listeners:
                self._listeners.pop(local).close()

    def close(self) -> None:
        for flow in list(self._connections):
            self.disconnect(flow)
        self._users.clear()
        for local in list(self._ports):
            self.release(local)

    def is_open(self, local: Endpoint) -> bool:
        return local in self._ports

    def is_protected(self, flow: Flow) -> bool:
        return flow.local in self._ports and self._ports[flow.local].protected

    def is_connected(self, flow: Flow) -> bool:
        return flow in self._connections and flow not in self._opening

    def takes_tcp(self, ip: str, size: int, *, wanted: bool) -> bool:
        if not self.falls_back:
            return self._choice == "tcp"
        if ip == self._no_tcp[0] and self.ctx.now < self._no_tcp[1]:
            return False
        return wanted or size > min(MAX_UDP_REQUEST, self.stack.path_mtu(ip) - MTU_MARGIN)

    def leave_tcp(self, flow: Flow, method: str, why: str, seconds: float) -> Flow:
        """Return the flow over UDP, and for a while spare requests the wait for a connection."""
        self.ctx.note(f"{why}; sending the {method} over UDP")
        self.shun_tcp(flow.remote.ip, seconds)
        return flow._replace(tcp=False)

    def shun_tcp(self, ip: str, seconds: float) -> None:
        self._no_tcp = ip, self.ctx.now + seconds

    def send(
        self, message: SipMessage, flow: Flow, *, again: bool = False, patience: float = 32.0
    ) -> None:
        """`patience` bounds the wait for a new connection. A closed port sends nothing."""
        port = self._ports.get(flow.local)
        if port is None:
            return
        message = self.lay_out(message)
        data = self.ctx.hooked("sip", message.encode())
        self._trace(message, flow, sent=True, again=again)
        if data is None:
            return
        if not flow.tcp:
            port.udp.send(data, flow.remote)
            return
        if flow not in self._connections:
            timer = self.ctx.call_later(patience, lambda: self._lose(flow, "got no answer"))
            self._opening[flow] = _Opening(timer, [])
            self._adopt(self.stack.connect_tcp(flow.local, flow.remote))
            self._connections[flow].urgent = self.perseveres
        self._connections[flow].send(data)

    def if_unconnected(self, flow: Flow, callback: Callable[[str], None]) -> None:
        """Tell `callback` why, if the connection that is being opened does not come up."""
        if (opening := self._opening.get(flow)) and callback not in opening.on_failure:
            opening.on_failure.append(callback)

    def _stop_opening(self, flow: Flow) -> None:
        if opening := self._opening.pop(flow, None):
            opening.timer.cancel()

    def disconnect(self, flow: Flow) -> None:
        self._stop_opening(flow)
        if connection := self._connections.pop(flow, None):
            connection.abort()

    def _accept(self, connection: TcpConnection) -> None:
        if self.admits(connection.remote.ip):
            self._adopt(connection)
        else:
            self.ctx.drop("sip-stranger", f"{connection.remote.ip} is not a P-CSCF of ours")
            connection.abort()

    def _adopt(self, connection: TcpConnection) -> None:
        if len(self._connections) >= self._capacity:
            self.ctx.drop("sip-limit", f"over {self._capacity} connections are open")
            self._lose(next(iter(self._connections)), "was closed to make room")
        flow, stream = Flow(connection.local, connection.remote, tcp=True), SipStream()
        self._connections[flow] = connection

        def on_data(data: bytes) -> None:
            try:
                for whole in stream.feed(data):
                    self._receive(whole, flow)
            except MalformedError as error:  # The start of the next message cannot be found.
                self.ctx.drop("sip-malformed", error)
                self._lose(flow, "carried something that is not SIP")

        def on_closed(reason: str | None) -> None:
            self._connections.pop(flow, None)
            self._lose(flow, "timed out" if reason == "timeout" else f"was {reason or 'closed'}")

        connection.on_connected = lambda: self._stop_opening(flow)
        connection.on_data = on_data
        connection.on_closed = on_closed

    def _lose(self, flow: Flow, what: str) -> None:
        opening, why = self._opening.get(flow), f"the TCP connection to {flow.remote} {what}"
        self.disconnect(flow)
        for callback in opening.on_failure if opening else ():
            callback(why)
        self._on_lost(flow, why)

    def _unreachable(self, local: Endpoint, remote: Endpoint, kind: str) -> None:
        if self.perseveres:
            self._on_lost(Flow(local, remote, tcp=False), f"ICMP says {kind} for {remote}")

    def _receive(self, data: bytes, flow: Flow) -> None:
        if not self.admits(flow.remote.ip):
            self.ctx.drop("sip-stranger", f"{flow.remote.ip} is not a P-CSCF of ours")
            return
        if not data.strip(b"\r\n"):
            return  # A keep-alive.
        try:
            message = parse(data)
        except MalformedError as error:
            self.ctx.drop("sip-malformed", error)
            return
        self._trace(message, flow, sent=False, again=False)
        self._on_message(message, flow)

    def _trace(self, message: SipMessage, flow: Flow, *, sent: bool, again: bool) -> None:
        if self.ctx.tracing:
            marks = {"TCP": flow.tcp, "protected": self.is_protected(flow), "again": again}
            how = ", ".join(mark for mark, applies in marks.items() if applies)
            summary = f"{describe(message)} [{how}]" if how else describe(message)
            self.ctx.emit(Trace(self.ctx.now, "sip", sent, str(flow.remote), summary, message))

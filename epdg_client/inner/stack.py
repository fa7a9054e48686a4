"""A small IP host inside the tunnel, so that pings and calls need no root."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from epdg_client.base.context import Context
from epdg_client.base.errors import MalformedError
from epdg_client.base.net import ESP, UDP, Endpoint, ip_version
from epdg_client.esp.sa import InboundSa, OutboundSa
from epdg_client.inner import icmp, ip, udp
from epdg_client.inner.icmp import Echo, IcmpError
from epdg_client.inner.ip import ICMP, ICMPV6, TCP, IpPacket
from epdg_client.inner.path_mtu import PathMtus
from epdg_client.inner.ports import bind
from epdg_client.inner.protection import Protection, Protections
from epdg_client.inner.rate_limit import RateLimit
from epdg_client.inner.reassembly import Reassembler

if TYPE_CHECKING:
    from epdg_client.inner.tcp import TcpConnection
    from epdg_client.inner.tcp_host import TcpHost, TcpListener

MAX_ERRORS_PER_SECOND = 50  # RFC 4443 2.4 (f).

EchoHandler = Callable[[str, Echo | IcmpError], None]


def _destination(packet: IpPacket) -> Endpoint:
    return Endpoint(packet.destination, int.from_bytes(packet.payload[2:4]))


class UdpSocket:
    """Made by `IpStack.open_udp`. `on_unreachable` hears of ICMP errors for what it sent."""

    __slots__ = ("_close", "_stack", "local", "on_datagram", "on_unreachable")

    def __init__(
        self,
        stack: IpStack,
        local: Endpoint,
        on_datagram: Callable[[bytes, Endpoint], None],
        close: Callable[[], object],
    ) -> None:
        self.local = local
        self.on_datagram = on_datagram
        self.on_unreachable: Callable[[Endpoint, str], None] = lambda remote, kind: None
        self._stack: IpStack | None = stack
        self._close = close

    def send(self, data: bytes, remote: Endpoint) -> None:
        """Send a datagram, in fragments if need be. Does nothing once closed."""
        if self._stack is not None:
            self._stack.send_udp(self.local, remote, data)

    def close(self) -> None:
        if self._stack is not None:
            self._stack = None
            self._close()


class IpStack:
    """Takes IP packets through `receive` and gives them to `send`.

    Set `unclaimed` when the kernel shares our addresses. It then gets all that is not for our
    own sockets and pings, and we answer none of that.
    """

    def __init__(
        self, ctx: Context, addresses: Sequence[str], send: Callable[[bytes], None], mtu: int
    ) -> None:
        self.addresses: Sequence[str] = tuple(addresses)
        self.mtu = mtu
        self.unclaimed: Callable[[bytes], None] | None = None
        self._ctx = ctx
        self._send = send
        self._closed = False
        self._ident: int | None = None
        self._udp: dict[Endpoint, UdpSocket] = {}
        self._tcp: TcpHost | None = None  # Most attaches never need it, or its import.
        self._echoes: dict[int, tuple[EchoHandler, Callable[[], None]]] = {}
        self._protections = Protections(ctx)
        self._reassembler = Reassembler(ctx)
        self._path_mtus = PathMtus()
        self._errors = RateLimit(MAX_ERRORS_PER_SECOND)

    @property
    def ports(self) -> set[int]:
        """The UDP and TCP ports that are open."""
        return {local.port for local in self._udp}.union(self._tcp.ports if self._tcp else ())

    def source_for(self, remote_ip: str) -> str | None:
        """Return our first address of the family of `remote_ip`."""
        version = ip_version(remote_ip)
        return next((each for each in self.addresses if ip_version(each) == version), None)

    def path_mtu(self, remote_ip: str) -> int:
        """Return `mtu`, or less if a router has reported less."""
        return self._path_mtus.get(remote_ip, self.mtu, self._ctx.now)

    def open_udp(
        self, local: Endpoint, on_datagram: Callable[[bytes, Endpoint], None]
    ) -> UdpSocket:
        """Port 0 picks a free one. Raises EpdgError if the port is in use."""
        local = bind(self._ctx, local, self._udp.__contains__)
        self._udp[local] = UdpSocket(self, local, on_datagram, lambda: self._udp.pop(local, None))
        return self._udp[local]

    def connect_tcp(self, local: Endpoint, remote: Endpoint) -> TcpConnection:
        return self._tcp_host().connect(local, remote)

    def listen_tcp(
        self, local: Endpoint, on_connection: Callable[[TcpConnection], None]
    ) -> TcpListener:
        """`on_connection` gets each connection when it is established, before any data."""
        return self._tcp_host().listen(local, on_connection)

    def open_echo(self, on_message: EchoHandler, on_close: Callable[[], None]) -> int:
        """Return an echo identifier whose replies and errors go to `on_message`."""
        ident = bind(self._ctx, Endpoint("ICMP", 0), lambda each: each.port in self._echoes).port
        self._echoes[ident] = on_message, on_close
        return ident

    def close_echo(self, ident: int) -> None:
        self._echoes.pop(ident, None)

    def protect(
        self, local: Endpoint, remote: Endpoint, outbound: OutboundSa, inbound: InboundSa
    ) -> Callable[[], None]:
        """Put UDP and TCP between two endpoints through ESP in transport mode.

        Returns the undo, which also aborts a connection that would go on in the clear.
        """
        protection = Protection(local, remote, outbound, inbound)
        self._protections.add(protection)

        def undo() -> None:
            covering = self._protections.between(local, remote)
            if covering == [protection] and self._tcp is not None:
                self._tcp.abort(local, remote)
            if protection in self._protections.between(local, remote):
                self._protections.remove(protection)

        return undo

    def close(self) -> None:
        """Cancel all timers and fall silent. A ping that still runs ends with what it has."""
        self._closed = True
        self._udp.clear()
        self._reassembler.close()
        if self._tcp is not None:
            self._tcp.close()
        for _, on_close in list(self._echoes.values()):
            on_close()

    # Sending.

    def send_ip(self, source: str, destination: str, protocol: int, payload: bytes) -> None:
        """Send one IP packet, in fragments if need be."""
        self._send_ip(source, destination, protocol, payload, dont_fragment=False)

    def send_udp(self, local: Endpoint, remote: Endpoint, data: bytes) -> None:
        if self._can_send(local.ip, remote.ip, udp.HEADER_SIZE + len(data)):
            self._send_transport(local, remote, UDP, udp.build_udp(local, remote, data))

    def _send_transport(
        self, local: Endpoint, remote: Endpoint, protocol: int, payload: bytes
    ) -> None:
        dont_fragment = protocol == TCP
        if local in self._protections.ports:
            covering = self._protections.between(local, remote)
            if not covering or covering[0].outbound.exhausted:
                self._ctx.drop("inner-no-sa", f"no usable SA leads from {local} to {remote}")
                return
            protocol, payload = ESP, covering[0].outbound.seal(payload, protocol)
        self._send_ip(local.ip, remote.ip, protocol, payload, dont_fragment=dont_fragment)

    def _can_send(self, source: str, destination: str, size: int) -> bool:
        if (":" in source) != (":" in destination):
            self._ctx.drop("inner-unsendable", f"{source} cannot send to {destination}")
        elif size > ip.max_payload(destination):
            self._ctx.drop("inner-unsendable", f"{size} octets do not fit in an IP packet")
        else:
            return not self._closed
        return False

    def _send_ip(
        self, source: str, destination: str, protocol: int, payload: bytes, *, dont_fragment: bool
    ) -> None:
        if not self._can_send(source, destination, len(payload)):
            return
        if self._ident is None:
            self._ident = int.from_bytes(self._ctx.random(4, "inner-ident"))
        self._ident += 1
        mtu = self.path_mtu(destination)
        if ip.header_size(source) + len(payload) <= mtu:
            self._send(
                ip.build_packet(
                    source,
                    destination,
                    protocol,
                    payload,
                    ident=self._ident,
                    dont_fragment=dont_fragment,
                )
            )
        else:
            fields = source, destination, protocol, payload
            for packet in ip.build_fragments(*fields, ident=self._ident, mtu=mtu):
                self._send(packet)

    def _room(self, local: Endpoint, remote: Endpoint) -> int:
        """Return the size of the largest TCP segment, with its header, that needs no fragments."""
        room = self.path_mtu(remote.ip) - ip.header_size(remote.ip)
        if local in self._protections.ports and (found := self._protections.between(local, remote)):
            return found[0].outbound.max_payload(room)
        return room

    def _tcp_host(self) -> TcpHost:
        if self._tcp is None:
            from epdg_client.inner.tcp_host import TcpHost

            self._tcp = TcpHost(self._ctx, self._send_transport, self._room)
        return self._tcp

    # Receiving.

    def receive(self, packet: bytes) -> bool:
        """Take a packet, sound or not. Return False if nothing of ours claims it."""
        unclaimed = self.unclaimed
        if unclaimed is not None and not self._may_claim(packet):
            unclaimed(packet)
            return False
        if self._closed:
            return False
        originals = [packet]
        try:
            parsed = ip.parse_packet(packet)
            if parsed.destination in self.addresses:
                ip.check_source(parsed.source)
                if parsed.fragment is not None:
                    # Only the whole datagram shows whose it is.
                    whole = self._reassembler.add(parsed, packet)
                    if whole is None:
                        return True
                    parsed, originals = whole
                if self._deliver(parsed):
                    return True
                if unclaimed is None:
                    self._refuse(parsed, None if len(originals) > 1 else packet)
        except MalformedError as error:
            self._ctx.drop("inner-malformed", error)
            return False
        if unclaimed is None:
            where = f"protocol {parsed.protocol} from {parsed.source} to {parsed.destination}"
            self._ctx.drop("inner-unclaimed", f"nothing here takes {where}")
        else:
            for original in originals:
                unclaimed(original)
        return False

    def _may_claim(self, packet: bytes) -> bool:
        """Rule out the kernel's bulk traffic without parsing it."""
        tcp_ports = self._tcp.ports if self._tcp is not None else ()
        if self._closed or not (self._udp or self._echoes or tcp_ports or self._protections.ports):
            return False
        if len(packet) < 44:
            return True
        if packet[0] == 0x45 and not (packet[6] & 0x3F or packet[7]):
            protocol, port = packet[9], packet[22] << 8 | packet[23]
        elif packet[0] >> 4 == 6:
            protocol, port = packet[6], packet[42] << 8 | packet[43]
        else:
            return True
        if protocol not in (TCP, UDP) or (protocol == TCP and port in tcp_ports):
            return True
        for local in (*self._udp, *self._protections.ports):  # noqa: SIM110 (any() is slower)
            if local.port == port:
                return True
        return False

    def _deliver(self, packet: IpPacket) -> bool:
        if packet.protocol in (ICMP, ICMPV6):
            return self._deliver_icmp(packet)
        if packet.protocol == ESP:
            found = self._protections.by_spi(
                packet.destination, packet.source, packet.payload, sent=False
            )
            if found is None:
                return False
            inner = self._protections.open(found, packet)
            if inner is not None and not self._deliver_transport(inner):
                self._ctx.drop("inner-unclaimed", f"nothing listens on {found.local}")
                if inner.protocol == TCP:
                    self._tcp_host().refuse(inner)
            return True
        if packet.protocol not in (UDP, TCP):
            return False
        protected = self._protections.ports
        if protected and (local := _destination(packet)) in protected:
            why = f"{packet.source} sent to the protected port {local} without ESP"
            self._ctx.drop("inner-unprotected", why)
            return True
        return self._deliver_transport(packet)

    def _deliver_transport(self, packet: IpPacket) -> bool:
        if packet.protocol == TCP:
            return self._tcp is not None and self._tcp.receive(packet)
        datagram = udp.parse_udp(packet)
        socket = self._udp.get(datagram.destination)
        if socket is not None:
            socket.on_datagram(datagram.data, datagram.source)
        return socket is not None

    def _deliver_icmp(self, packet: IpPacket) -> bool:
        message = icmp.parse_icmp(packet)
        if message is None:
            return False
        if isinstance(message, IcmpError):
            return self._deliver_error(packet.source, message)
        if message.reply:
            return self._deliver_echo(message.id, packet.source, message)
        if self.unclaimed is not None:
            return False
        reply = icmp.build_echo(packet.destination, packet.source, message._replace(reply=True))
        self.send_ip(packet.destination, packet.source, packet.protocol, reply)
        return True

    def _deliver_echo(self, ident: int, sender: str, message: Echo | IcmpError) -> bool:
        handlers = self._echoes.get(ident)
        if handlers is not None:
            handlers[0](sender, message)
        return handlers is not None

    def _deliver_error(self, sender: str, error: IcmpError) -> bool:
        """Believe an ICMP error only if it quotes something that we sent (RFC 5927 4.1)."""
        source, destination, protocol, data, fragment = error.quoted
        if source not in self.addresses or len(data) < 8 or (fragment and fragment.offset):
            return False
        local = Endpoint(source, int.from_bytes(data[:2]))
        remote = Endpoint(destination, int.from_bytes(data[2:4]))
        connection = None
        if protocol == TCP:
            connection = self._tcp.find(local, remote) if self._tcp else None
            ours = connection is not None and connection.in_flight(int.from_bytes(data[4:8]))
        elif protocol == ESP:
            found = self._protections.by_spi(source, destination, data, sent=True)
            ours = found is not None
            if found:
                local, remote = found.local, found.remote
                connection = self._tcp.find(local, remote) if self._tcp else None
        elif protocol == UDP:
            ours = local in self._udp
        else:
            echo = icmp.quoted_echo(error.quoted)
            ours = echo is not None and self._deliver_echo(echo.id, sender, error)
        if not ours:
            return False
        if error.kind == icmp.TOO_BIG:
            lowered = self._path_mtus.lower(destination, error.mtu, self.mtu, self._ctx.now)
            if lowered and connection:
                connection.path_shrank()
        elif error.kind != icmp.TIME_EXCEEDED:  # RFC 3261 18.4.
            if protocol in (UDP, ESP) and local in self._udp:
                self._udp[local].on_unreachable(remote, error.kind)
            if connection:
                closed = error.kind in (icmp.PORT_UNREACHABLE, icmp.PROTOCOL_UNREACHABLE)
                connection.unreachable(hard=closed and protocol == TCP)
        return True

    def _refuse(self, packet: IpPacket, original: bytes | None) -> None:
        """Tell the sender that the port is closed."""
        source, destination, protocol, payload, _ = packet
        if protocol not in (TCP, UDP) or not self._errors.allows(self._ctx.now):
            return
        if protocol == TCP:
            self._tcp_host().refuse(packet)
            return
        cause = original or ip.build_packet(source, destination, protocol, payload)
        message = icmp.build_error(destination, source, icmp.PORT_UNREACHABLE, cause)
        self.send_ip(destination, source, icmp.icmp_protocol(source), message)

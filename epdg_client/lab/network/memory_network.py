"""A network in memory that holds the phone and the lab together."""

from __future__ import annotations

import asyncio
import errno
import itertools
from collections.abc import Callable, Iterable

from epdg_client.base.net import ESP, UDP, Datagram, Endpoint, ip_version, is_loopback
from epdg_client.runtime.network import Receiver, Socket

CLIENT_ADDRESSES = ("192.0.2.10", "2001:db8:1::10")
NAT_ADDRESSES = {4: "192.0.2.254", 6: "2001:db8:1::fe"}
LOOPBACK = {4: "127.0.0.1", 6: "::1"}
FREE_PORTS = range(20000, 65536)


class _MemorySocket(Socket):
    __slots__ = ("local", "network", "open", "protocol", "receiver")

    def __init__(
        self, network: MemoryNetwork, local: Endpoint, protocol: int, receiver: Receiver
    ) -> None:
        self.network = network
        self.local = local
        self.protocol = protocol
        self.receiver = receiver
        self.open = True

    def send(self, data: bytes, remote: Endpoint) -> None:
        if not self.open:
            return
        if self.local.ip in self.network._gone:
            raise OSError(errno.EADDRNOTAVAIL, f"The address {self.local.ip} is gone")
        if (":" in remote.ip) != (":" in self.local.ip):
            raise OSError(errno.ENETUNREACH, f"No route from {self.local.ip} to {remote.ip}")
        if self.protocol == ESP:
            remote = Endpoint(remote.ip, 0)
        self.network.inject(Datagram(self.local, remote, data, self.protocol))

    def close(self) -> None:
        if self.open:
            self.open = False
            self.network._release(self)


class MemoryNetwork:
    """Implements Network. Any address can be bound; delivery takes one turn of the loop.

    With `nat`, UDP from the client's addresses is translated, and ESP without UDP is lost.
    With `raw_esp`, `open_esp` works, as it does for root.

    `taps` see every datagram as it was sent, before the filter and the NAT. `filter` returns
    the datagram, another in its place, or None to lose it.
    """

    def __init__(self, *, nat: bool = False, raw_esp: bool = False) -> None:
        self.nat = nat
        self.raw_esp = raw_esp
        self.taps: list[Callable[[Datagram], object]] = []
        self.filter: Callable[[Datagram], Datagram | None] | None = None
        self._addresses: tuple[str, ...] = CLIENT_ADDRESSES
        self._gone: set[str] = set()
        self._udp: dict[Endpoint, _MemorySocket] = {}
        self._esp: dict[str, list[_MemorySocket]] = {}
        self._tcp: dict[Endpoint, Callable[[bytes], bytes | None]] = {}
        self._outside: dict[Endpoint, Endpoint] = {}
        self._inside: dict[Endpoint, Endpoint] = {}
        self._watchers: dict[object, Callable[[], object]] = {}
        self._ports_taken = itertools.count()

    # For whoever stages the scene.

    def set_client_addresses(self, addresses: Iterable[str]) -> None:
        """Move the client. The first address of each family is its source address."""
        before, self._addresses = self._addresses, tuple(addresses)
        self._gone = self._gone.union(before).difference(self._addresses)
        for key in self._watchers:
            asyncio.get_running_loop().call_soon(self._tell, key)

    def rebind(self) -> None:
        """Make the NAT forget its mappings, so that each flow comes out of a new port."""
        self._outside.clear()
        self._inside.clear()

    def inject(self, datagram: Datagram) -> None:
        """Send a datagram from any source."""
        for tap in self.taps:
            tap(datagram)
        passed = datagram if self.filter is None else self.filter(datagram)
        if passed is not None and self.nat and passed.source.ip in self._addresses:
            passed = self._translate(passed)
        if passed is not None:
            asyncio.get_running_loop().call_soon(self._deliver, passed)

    # Network.

    def open_udp(self, local: Endpoint, receiver: Receiver) -> Socket:
        if not local.port:
            local = self._free_port(local.ip)
        elif local in self._udp:
            raise OSError(errno.EADDRINUSE, f"{local} is in use")
        socket = self._udp[local] = _MemorySocket(self, local, UDP, receiver)
        return socket

    def open_esp(self, local_ip: str, receiver: Receiver) -> Socket | None:
        if not self.raw_esp:
            return None
        socket = _MemorySocket(self, Endpoint(local_ip, 0), ESP, receiver)
        self._esp.setdefault(local_ip, []).append(socket)
        return socket

    def source_for(self, remote_ip: str) -> str | None:
        version = ip_version(remote_ip)
        if is_loopback(remote_ip):
            return LOOPBACK[version]
        return next((ip for ip in self._addresses if ip_version(ip) == version), None)

    def has_address(self, local_ip: str) -> bool:
        return local_ip in self._addresses or (is_loopback(local_ip) and local_ip not in self._gone)

    def watch(self, on_change: Callable[[], object]) -> Callable[[], None]:
        key = object()
        self._watchers[key] = on_change

        def stop() -> None:
            self._watchers.pop(key, None)

        return stop

    async def ask_over_tcp(self, server: Endpoint, query: bytes) -> bytes:
        await asyncio.sleep(0)
        if server not in self._tcp:
            raise OSError(errno.ECONNREFUSED, "Connection refused")
        reply = self._tcp[server](query)
        if reply is None:
            raise OSError(errno.ECONNRESET, "The server closed the connection")
        return reply

    async def serve_over_tcp(
        self, local: Endpoint, answer: Callable[[bytes], bytes | None]
    ) -> Callable[[], None]:
        if local in self._tcp:
            raise OSError(errno.EADDRINUSE, f"{local} is in use")
        self._tcp[local] = answer

        def stop() -> None:
            if self._tcp.get(local) is answer:
                del self._tcp[local]

        return stop

    def _tell(self, key: object) -> None:
        if key in self._watchers:
            self._watchers[key]()

    def _free_port(self, ip: str) -> Endpoint:
        for _ in FREE_PORTS:
            local = Endpoint(ip, FREE_PORTS[next(self._ports_taken) % len(FREE_PORTS)])
            if local not in self._udp and local not in self._inside:
                return local
        raise OSError(errno.EADDRINUSE, f"{ip} has no free port")

    def _translate(self, datagram: Datagram) -> Datagram | None:
        if datagram.protocol != UDP:
            return None
        inside = datagram.source
        if inside not in self._outside:
            outside = self._outside[inside] = self._free_port(NAT_ADDRESSES[ip_version(inside.ip)])
            self._inside[outside] = inside
        return datagram._replace(source=self._outside[inside])

    def _deliver(self, datagram: Datagram) -> None:
        if datagram.destination in self._inside:
            datagram = datagram._replace(destination=self._inside[datagram.destination])
        if datagram.destination.ip in self._gone:
            return
        if datagram.protocol == UDP:
            socket = self._udp.get(datagram.destination)
            if socket is not None:
                socket.receiver(datagram)
            return
        for socket in tuple(self._esp.get(datagram.destination.ip, ())):  # Each gets a copy.
            if socket.open:
                socket.receiver(datagram)

    def _release(self, socket: _MemorySocket) -> None:
        if socket.protocol == ESP:
            self._esp[socket.local.ip].remove(socket)
            return
        del self._udp[socket.local]
        if socket.local in self._outside:
            del self._inside[self._outside.pop(socket.local)]

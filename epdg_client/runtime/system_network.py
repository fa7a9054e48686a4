"""The operating system's network: plain non-blocking sockets on the running loop."""

import asyncio
import errno
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

from epdg_client.base.net import ESP, UDP, Datagram, Endpoint
from epdg_client.runtime.network import BatchReceiver, Receiver, Socket

BATCH = 64  # Datagrams read per wake-up, so that one flood cannot starve timers.
RECEIVE_BUFFER = 4 << 20
MAX_DATAGRAM = 65535
POLL_INTERVAL = 1.0
MAX_POLLED_ROUTES = 64
MAX_TCP_CLIENTS = 128
TCP_IDLE = 10.0

# Linux values that the socket module lacks.
IP_MTU_DISCOVER, IP_PMTUDISC_DONT = 10, 0
SO_RCVBUFFORCE = 33
UDP_SEGMENT, MAX_SEGMENTS, MAX_SEGMENTED = 103, 64, 65000
RTMGRP_LINKS_ADDRESSES_ROUTES = 0x001 | 0x010 | 0x040 | 0x100 | 0x400

# These cost one datagram: it is too big, a queue is full, a firewall or an ICMP error says no.
LOST = frozenset(
    (
        errno.EMSGSIZE,
        errno.EAGAIN,
        errno.ENOBUFS,
        errno.ENOMEM,
        errno.EPERM,
        errno.ECONNREFUSED,
        errno.EHOSTDOWN,
        errno.ENOPROTOOPT,
        errno.EPROTO,
    )
)


def _family(ip: str) -> int:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


def _tune(sock: socket.socket, ip: str) -> None:
    sock.setblocking(False)
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
    if sys.platform == "linux":
        with suppress(OSError):  # A privileged process may pass net.core.rmem_max.
            sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER)
        if ":" not in ip:  # No DF: paths that filter ICMP would swallow large packets.
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT)


class _SystemSocket(Socket):
    """Unconnected, so that it hears a peer that moves and no ICMP error can end it."""

    __slots__ = ("_batches", "_loop", "_open", "_peer", "_protocol", "_receiver", "_sock", "local")

    def __init__(self, local: Endpoint, protocol: int, receiver: Receiver) -> None:
        self._loop = asyncio.get_running_loop()
        kind = socket.SOCK_DGRAM if protocol == UDP else socket.SOCK_RAW
        self._sock = sock = socket.socket(_family(local.ip), kind, protocol)
        try:
            _tune(sock, local.ip)
            sock.bind(local)
            self.local = Endpoint(local.ip, sock.getsockname()[1] if protocol == UDP else 0)
            self._loop.add_reader(sock.fileno(), self._read)
        except BaseException:
            sock.close()
            raise
        self._protocol = protocol
        self._receiver = receiver
        self._batches: BatchReceiver | None = None
        self._peer = self.local  # The last sender. Comparing is cheaper than building anew.
        self._open = True

    def send(self, data: bytes, remote: Endpoint) -> None:
        try:
            self._sock.sendto(data, remote if self._protocol == UDP else (remote.ip, 0))
        except OSError as error:
            if self._open and error.errno not in LOST:
                raise

    def send_burst(self, burst: list[bytes], remote: Endpoint) -> None:
        """Linux takes many in one call, and cuts them apart as late as it can (udp(7))."""
        size = len(burst[0])
        control = [(UDP, UDP_SEGMENT, size.to_bytes(2, sys.byteorder))]
        step = min(MAX_SEGMENTS, MAX_SEGMENTED // size or 1)
        for start in range(0, len(burst), step):
            part = burst[start : start + step]
            if self._protocol == UDP and sys.platform == "linux":
                with suppress(OSError):  # Such as for a size that needs fragments.
                    self._sock.sendmsg(part, control, 0, remote)
                    continue
            super().send_burst(part, remote)

    def receive_in_batches(self, receiver: BatchReceiver) -> None:
        self._batches = receiver

    def close(self) -> None:
        if self._open:
            self._open = False
            self._loop.remove_reader(self._sock.fileno())
            self._sock.close()

    def _read(self) -> None:
        receive, local, protocol = self._sock.recvfrom, self.local, self._protocol
        has_ip_header = protocol != UDP and ":" not in local.ip
        batch: list[Datagram] = []
        deliver = batch.append if self._batches else self._receiver
        for _ in range(BATCH):
            try:
                data, sender = receive(MAX_DATAGRAM)
            except OSError:  # Empty, closed by the receiver, or an ICMP error now consumed.
                break
            if sender[:2] != self._peer:
                self._peer = Endpoint(sender[0], sender[1])
            if has_ip_header:
                data = data[(data[0] & 15) * 4 :]
            deliver(Datagram(self._peer, local, data, protocol))
        if batch and self._batches:
            self._batches(batch)


async def _read_message(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
    except asyncio.IncompleteReadError:
        raise OSError(errno.ECONNRESET, "The peer closed the connection") from None


class SystemNetwork:
    """Implements Network. Share one among many phones: they then share one netlink socket."""

    def __init__(self) -> None:
        self._watchers: dict[object, Callable[[], object]] = {}
        self._stop_watching: Callable[[], None] = lambda: None
        self._routes: dict[str, str | None] = {}  # Recent answers of source_for, for polling.

    def open_udp(self, local: Endpoint, receiver: Receiver) -> Socket:
        return _SystemSocket(local, UDP, receiver)

    def open_esp(self, local_ip: str, receiver: Receiver) -> Socket | None:
        try:
            return _SystemSocket(Endpoint(local_ip, 0), ESP, receiver)
        except OSError as error:
            if error.errno in (errno.EPERM, errno.EACCES, errno.EPROTONOSUPPORT):
                return None
            raise

    def source_for(self, remote_ip: str) -> str | None:
        source = _look_up_route(remote_ip, self._routes.get(remote_ip))
        if remote_ip not in self._routes:
            if len(self._routes) >= MAX_POLLED_ROUTES:
                del self._routes[next(iter(self._routes))]
            self._routes[remote_ip] = source
        return source

    def has_address(self, local_ip: str) -> bool:
        try:
            with socket.socket(_family(local_ip), socket.SOCK_DGRAM) as probe:
                probe.bind((local_ip, 0))
        except OSError as error:  # Running out of descriptors or ports takes no address away.
            return error.errno in (errno.EMFILE, errno.ENFILE, errno.EADDRINUSE)
        return True

    def watch(self, on_change: Callable[[], object]) -> Callable[[], None]:
        if not self._watchers:
            self._stop_watching = self._listen_to_kernel() or self._poll()
        key = object()
        self._watchers[key] = on_change

        def stop() -> None:
            if self._watchers.pop(key, None) is not None and not self._watchers:
                self._stop_watching()

        return stop

    async def ask_over_tcp(self, server: Endpoint, query: bytes) -> bytes:
        reader, writer = await asyncio.open_connection(server.ip, server.port)
        try:
            writer.write(len(query).to_bytes(2) + query)
            return await _read_message(reader)
        finally:
            writer.close()

    async def serve_over_tcp(
        self, local: Endpoint, answer: Callable[[bytes], bytes | None]
    ) -> Callable[[], None]:
        clients: set[asyncio.Task[None]] = set()

        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError):  # TimeoutError is one.
                while True:
                    async with asyncio.timeout(TCP_IDLE):
                        reply = answer(await _read_message(reader))
                        if reply is None:
                            return
                        writer.write(len(reply).to_bytes(2) + reply)
                        await writer.drain()

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            if len(clients) >= MAX_TCP_CLIENTS:
                writer.close()
                return
            client = asyncio.create_task(serve(reader, writer))
            clients.add(client)
            client.add_done_callback(clients.discard)
            client.add_done_callback(lambda _: writer.close())

        server = await asyncio.start_server(accept, local.ip, local.port)

        def stop() -> None:
            server.close()
            for client in clients:
                client.cancel()

        return stop

    def _tell_watchers(self) -> None:
        for key, on_change in list(self._watchers.items()):
            if key in self._watchers:
                on_change()

    def _listen_to_kernel(self) -> Callable[[], None] | None:
        """Subscribe to rtnetlink(7). Its messages need no parsing: watchers look for themselves."""
        if sys.platform != "linux":
            return None
        loop = asyncio.get_running_loop()
        try:
            sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        except OSError:
            return None
        try:
            sock.setblocking(False)
            sock.bind((0, RTMGRP_LINKS_ADDRESSES_ROUTES))
        except OSError:
            sock.close()
            return None

        def read() -> None:
            with suppress(OSError):  # Empty, or overrun, which also means a change.
                for _ in range(BATCH):
                    sock.recv(MAX_DATAGRAM)
            self._tell_watchers()

        def stop() -> None:
            loop.remove_reader(sock.fileno())
            sock.close()

        loop.add_reader(sock.fileno(), read)
        return stop

    def _poll(self) -> Callable[[], None]:
        """Without netlink, look again at the routes that callers have asked about."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def look() -> None:
            nonlocal timer
            timer = loop.call_later(POLL_INTERVAL, look)
            before = self._routes
            self._routes = {ip: _look_up_route(ip, known) for ip, known in before.items()}
            if before != self._routes:
                self._tell_watchers()

        timer = loop.call_later(POLL_INTERVAL, look)
        return lambda: timer.cancel()


def _look_up_route(remote_ip: str, known: str | None) -> str | None:
    try:
        with socket.socket(_family(remote_ip), socket.SOCK_DGRAM) as probe:
            probe.connect((remote_ip, 9))  # Connecting UDP picks a route and sends nothing.
            return str(probe.getsockname()[0])
    except OSError as error:  # Running out of descriptors takes no route away.
        return known if error.errno in (errno.EMFILE, errno.ENFILE) else None

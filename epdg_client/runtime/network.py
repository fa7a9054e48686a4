"""The access network as a phone or the lab sees it. The system's, or one in memory."""

from collections.abc import Callable
from typing import Protocol

from epdg_client.base.net import Datagram, Endpoint

Receiver = Callable[[Datagram], object]
BatchReceiver = Callable[[list[Datagram]], object]


class Socket(Protocol):
    __slots__ = ()

    local: Endpoint

    def send(self, data: bytes, remote: Endpoint) -> None:
        """Send or lose a datagram. Raises OSError only if the address or route is gone."""

    def send_burst(self, burst: list[bytes], remote: Endpoint) -> None:
        """Like `send`, for datagrams of one size."""
        for data in burst:
            self.send(data, remote)

    def receive_in_batches(self, receiver: BatchReceiver) -> None:
        """From now on `receiver` may get all that waits at once, in place of the first receiver."""
        return

    def close(self) -> None: ...


class Network(Protocol):
    """Must be used inside the running event loop."""

    def open_udp(self, local: Endpoint, receiver: Receiver) -> Socket:
        """Bind one address; port 0 takes a free port. Raises OSError."""

    def open_esp(self, local_ip: str, receiver: Receiver) -> Socket | None:
        """Open a socket for ESP without UDP, if the process may."""

    def source_for(self, remote_ip: str) -> str | None:
        """Return the local address that leads to `remote_ip`, or None if there is no route."""

    def watch(self, on_change: Callable[[], object]) -> Callable[[], None]:
        """Call `on_change` when local addresses or routes change. Returns what stops that."""

    def has_address(self, local_ip: str) -> bool: ...

    async def ask_over_tcp(self, server: Endpoint, query: bytes) -> bytes:
        """Exchange one DNS message over TCP (RFC 1035 4.2.2). Raises OSError."""

    async def serve_over_tcp(
        self, local: Endpoint, answer: Callable[[bytes], bytes | None]
    ) -> Callable[[], None]:
        """Answer DNS messages over TCP. Returns what stops that."""

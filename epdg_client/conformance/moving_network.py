"""A network on which the phone can move although the machine has only one address."""

from typing import Any

from epdg_client.base.net import Datagram, Endpoint, ip_version
from epdg_client.runtime.network import Network, Receiver, Socket

# Dummy addresses (RFC 7600, RFC 6666). Only the phone and its recording see them.
_ALIASES = {4: "192.0.0.8", 6: "100::8"}


class _Translated(Socket):
    def __init__(self, socket: Socket, alias: str) -> None:
        self.local = socket.local._replace(ip=alias)
        self._socket = socket

    def send(self, data: bytes, remote: Endpoint) -> None:
        self._socket.send(data, remote)

    def close(self) -> None:
        self._socket.close()


class MovingNetwork:
    """`left` is an address that the phone has left: what arrives there is lost."""

    def __init__(self, network: Network) -> None:
        self.left: str | None = None
        self._network = network
        self._real: dict[str, str] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._network, name)

    def alias(self, address: str) -> str:
        """Return an address that a NAT would turn into another port of this one."""
        alias = _ALIASES[ip_version(address)]
        self._real[alias] = address
        return alias

    def has_address(self, local_ip: str) -> bool:
        return self._network.has_address(self._real.get(local_ip, local_ip))

    def open_udp(self, local: Endpoint, receiver: Receiver) -> Socket:
        def receive(datagram: Datagram) -> None:
            if local.ip != self.left:
                receiver(datagram._replace(destination=socket.local))

        real = self._real.get(local.ip)
        opened = self._network.open_udp(local._replace(ip=real or local.ip), receive)
        socket = _Translated(opened, local.ip) if real else opened
        return socket

"""A phone's sockets: one for UDP on each local address in use, and one for plain ESP."""

from contextlib import suppress
from itertools import groupby
from operator import itemgetter

from epdg_client.base.net import UDP, Datagram, Endpoint, ip_version
from epdg_client.runtime.network import BatchReceiver, Network, Receiver, Socket
from epdg_client.ue.outputs import Route, RouteQuestion

MAX_ADDRESSES = 32  # Beyond this, the sockets of the least recently used are closed.

MIN_BURST = 4  # A local capture may show a burst as one frame, so sparse traffic is left alone.


_WAY, _DATA = itemgetter(0, 1, 3), itemgetter(2)  # Of a Datagram.


class Sockets:
    """The UDP port is any free one, and serves both of the ePDG's ports (RFC 7296 2.11)."""

    def __init__(self, network: Network, receiver: Receiver) -> None:
        self._network = network
        self._receiver = receiver
        self._batches: BatchReceiver | None = None
        self._udp: dict[str, Socket] = {}
        self._esp: dict[str, Socket] = {}

    def route(self, question: RouteQuestion) -> Route:
        network, remote = self._network, question.remote
        local = question.local or network.source_for(remote)
        if local is None:
            return Route(None, reason="it has no route there")
        if ip_version(local) != ip_version(remote):
            return Route(None, reason=f"the local address {local} is of the other family")
        if question.local and not network.has_address(local):
            return Route(None, reason=f"it has no address {local}")
        try:
            if local not in self._udp:
                self._udp[local] = network.open_udp(Endpoint(local, 0), self._receiver)
            wants_raw = question.raw_esp and local not in self._esp
            if wants_raw and (raw := network.open_esp(local, self._receiver)):
                self._esp[local] = raw
        except OSError as error:
            return Route(None, reason=f"no socket opens on {local} ({error.strerror or error})")
        if self._batches:
            self.receive_in_batches(self._batches)
        self._udp[local] = self._udp.pop(local)
        if len(self._udp) > MAX_ADDRESSES:
            self._forget(next(iter(self._udp)))
        return Route(self._udp[local].local, question.raw_esp and local in self._esp)

    def receive_in_batches(self, receiver: BatchReceiver) -> None:
        self._batches = receiver
        for socket in (*self._udp.values(), *self._esp.values()):
            socket.receive_in_batches(receiver)

    def send(self, datagram: Datagram) -> bool:
        """Return False if the address or the route is gone."""
        source, destination, data, protocol = datagram
        try:
            self._socket(source, protocol).send(data, destination)
        except (OSError, KeyError):
            return False
        return True

    def send_all(self, datagrams: list[Datagram]) -> None:
        """Send bulk traffic, in order."""
        if len(datagrams) < MIN_BURST:
            for datagram in datagrams:
                self.send(datagram)
            return
        for (source, destination, protocol), group in groupby(datagrams, _WAY):
            with suppress(OSError, KeyError):
                socket = self._socket(source, protocol)
                for _, alike in groupby(map(_DATA, group), len):
                    if len(burst := list(alike)) >= MIN_BURST:
                        socket.send_burst(burst, destination)
                    else:
                        for data in burst:
                            socket.send(data, destination)

    def close(self) -> None:
        for local in list(self._udp):
            self._forget(local)

    def _socket(self, source: Endpoint, protocol: int) -> Socket:
        return (self._udp if protocol == UDP else self._esp)[source.ip]

    def _forget(self, local: str) -> None:
        self._udp.pop(local).close()
        if raw := self._esp.pop(local, None):
            raw.close()

"""The ESP SAs of a tunnel. There is one pair, and more only while it is being rekeyed."""

import functools
from collections.abc import Callable

from epdg_client.base.net import Datagram
from epdg_client.crypto.algorithms import CipherKeys, Suite
from epdg_client.crypto.keylog import EspKeysMade
from epdg_client.esp.sa import InboundSa, OutboundSa
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.selectors import Admission
from epdg_client.ike.sa.switch import Switch
from epdg_client.ike.wire.payloads import Selector

MAX_CHILDREN = 8
_GRACE = 3.0  # Seconds for which packets still in flight on a deleted SA are taken.
_IP4, _IP6, _DUMMY = 4, 41, 59  # Next Header (RFC 4303 2.6).


class ChildSa:
    """`keys` are for what we send, then for what we receive."""

    __slots__ = ("closing", "inbound", "outbound", "peer_spi", "spi", "suite")

    def __init__(
        self, path: Path, suite: Suite, spi: bytes, peer_spi: bytes, keys: tuple[CipherKeys, ...]
    ) -> None:
        self.suite = suite
        self.spi = spi
        self.peer_spi = peer_spi
        self.closing = False  # We have asked to delete it.
        self.outbound = OutboundSa(path.ctx, int.from_bytes(peer_spi), keys[0])
        self.inbound = InboundSa(int.from_bytes(spi), keys[1])
        path.ctx.emit(EspKeysMade(self.outbound.spi, path.local.ip, path.remote.ip, keys[0]))
        path.ctx.emit(EspKeysMade(self.inbound.spi, path.remote.ip, path.local.ip, keys[1]))


class Children:
    """Receives on every pair and sends on `current`."""

    def __init__(
        self,
        switch: Switch,
        path: Path,
        first: ChildSa,
        local_ts: tuple[Selector, ...],
        remote_ts: tuple[Selector, ...],
    ) -> None:
        self.local_ts = local_ts
        self.remote_ts = remote_ts
        self.live: list[ChildSa] = []
        self.current = first
        self.last_heard = path.ctx.now
        self.on_packet: Callable[[bytes], object] = lambda packet: None
        self.on_stray: Callable[[Datagram], object] | None = None  # The peer's address changed.
        self.successor: ChildSa | None = None  # From the peer's rekey, and not yet in use.
        self._admission = Admission(local_ts, remote_ts)
        self._switch = switch
        self._path = path
        self._ctx = path.ctx
        self.add(first)

    @property
    def mtu(self) -> int:
        """The largest inner packet that needs no outer fragments."""
        return self.current.outbound.max_payload(self._path.udp_room)

    @property
    def newest(self) -> ChildSa | None:
        """The latest pair that is not being deleted."""
        return next((child for child in reversed(self.live) if not child.closing), None)

    def add(self, child: ChildSa) -> None:
        self.live.append(child)
        self._switch.esp[child.spi] = functools.partial(self._receive, child)

    def by_peer_spi(self, spi: bytes) -> ChildSa | None:
        return next((child for child in self.live if child.peer_spi == spi), None)

    def retire(self, child: ChildSa) -> None:
        """Stop sending on a pair, if there is another."""
        child.closing = True
        if child is self.successor:
            self.successor = None
        if child is self.current:
            self.current = self.newest or child

    def remove(self, child: ChildSa) -> None:
        if child in self.live:
            self.retire(child)
            self.live.remove(child)
            self._ctx.call_later(_GRACE, lambda: self._switch.esp.pop(child.spi, None))

    def close(self) -> None:
        for child in self.live:
            self._switch.esp.pop(child.spi, None)
        self.live.clear()
        self.on_packet = lambda packet: None
        self.on_stray = None

    def send(self, packet: bytes) -> None:
        next_header = _IP6 if packet[0] >> 4 == 6 else _IP4
        self._path.send_esp(self.current.outbound.seal(packet, next_header))

    def _receive(self, child: ChildSa, datagram: Datagram) -> None:
        packet, next_header = child.inbound.open(datagram.data)
        self.last_heard = self._ctx.now
        if child is self.successor:  # RFC 7296 2.8
            self.current, self.successor = child, None
        if self.on_stray and datagram.source != self._path.remote:
            self.on_stray(datagram)
        if packet and next_header == (_IP6 if packet[0] >> 4 == 6 else _IP4):
            pair = packet[8:40] if next_header == _IP6 else packet[12:20]
            if pair in self._admission.known or self._admission.admits(packet):
                self.on_packet(packet)
            else:
                self._ctx.drop("esp-outside-selectors", "the traffic selectors do not cover it")
        elif next_header != _DUMMY:
            self._ctx.drop("esp-malformed", "the payload is not an IP packet")

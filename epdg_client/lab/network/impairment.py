"""Seeded delay, jitter, loss, fading, duplication and reordering on top of any network."""

from __future__ import annotations

import asyncio
import bisect
import heapq
import itertools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.net import Datagram, Endpoint
from epdg_client.inner.ip import header_size
from epdg_client.inner.udp import HEADER_SIZE as UDP_HEADER_SIZE
from epdg_client.runtime.network import Network, Receiver, Socket

REORDER_HOLD = 0.03  # Long enough for the next packet of a 20 ms stream to overtake.
MAX_IN_FLIGHT = 100_000
MIN_MTU = 68  # RFC 791.


@dataclass(frozen=True, slots=True)
class Impairment:
    """What happens to each packet, in each direction."""

    delay: float = 0.0  # Seconds, one way.
    jitter: float = 0.0  # The delay varies evenly by up to this much either way. Order is kept.
    loss: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0  # This fraction is held back, so that later packets overtake it.
    mtu: int | None = None  # Larger IP packets vanish, with no ICMP error.
    burst: float = 0.0  # The mean seconds of a spell of loss. 0: each packet is lost by itself.

    def __post_init__(self) -> None:
        for name in ("delay", "jitter", "burst"):
            self._require(name, 0 <= getattr(self, name) < math.inf, "0 or more seconds")
        for name in ("loss", "duplicate", "reorder"):
            self._require(name, 0 <= getattr(self, name) <= 1, "a fraction from 0 to 1")
        self._require("mtu", self.mtu is None or self.mtu >= MIN_MTU, f"{MIN_MTU} octets or more")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            message = f"The {name} of a link cannot be {getattr(self, name)}."
            raise InputError("bad-impairment", message, f"Give {wanted}.")


class _Link:
    """Decides the fate of packets, and holds those that are under way."""

    def __init__(self, seed: int | bytes | str) -> None:
        self._random = random.Random(seed).random
        # asyncio runs timers of equal time in any order, so the order is kept here.
        self._queue: list[tuple[float, int, Callable[[], object]]] = []
        self._count = itertools.count()
        self._last = -math.inf, False  # When the last packet came, and whether it was lost.

    def carry(self, how: Impairment, size: int, after: float, arrive: Callable[[], None]) -> float:
        """Carry one packet. `after` and the result are the last arrival time in its direction."""
        too_big = how.mtu is not None and size > how.mtu
        now = asyncio.get_running_loop().time()
        if too_big or self._loses(how, now) or len(self._queue) >= MAX_IN_FLIGHT:
            return after
        due = max(now, after, now + how.delay + how.jitter * (2 * self._random() - 1))
        held = REORDER_HOLD if self._random() < how.reorder else 0.0
        for _ in range(2 if self._random() < how.duplicate else 1):
            self.at(due + held, arrive)
        return due

    def _loses(self, how: Impairment, now: float) -> bool:
        """Gilbert's two states in continuous time: the link is down for `loss` of the time."""
        chance, (then, was_lost) = how.loss, self._last
        if how.burst and 0 < how.loss < 1:
            chance += (was_lost - how.loss) * math.exp((then - now) / how.burst / (1 - how.loss))
        self._last = now, self._random() < chance
        return self._last[1]

    def at(self, due: float, action: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        if not self._queue and due <= loop.time():
            action()
        else:
            heapq.heappush(self._queue, (due, next(self._count), action))
            loop.call_at(due, self._run_first)

    def _run_first(self) -> None:
        heapq.heappop(self._queue)[2]()


def packet_size(ip: str, data: bytes, *, udp: bool) -> int:
    """Return the size of the IP packet that carries `data` to or from `ip`."""
    return header_size(ip) + (UDP_HEADER_SIZE if udp else 0) + len(data)


class _ImpairedSocket(Socket):
    inner: Socket

    def __init__(self, network: ImpairedNetwork, link: _Link, receiver: Receiver, udp: bool):
        self._network = network
        self._link = link
        self._receiver = receiver
        self._udp = udp
        self._open = True
        self._last_out = self._last_in = -math.inf
        self._error: OSError | None = None

    def wrap(self, inner: Socket) -> Socket:
        self.inner, self.local = inner, inner.local
        return self

    def send(self, data: bytes, remote: Endpoint) -> None:
        if not self._open:
            return
        self._last_out = self._carry(data, self._last_out, partial(self._leave, data, remote))
        error, self._error = self._error, None
        if error is not None:  # A delayed packet can only report its error to the next caller.
            raise error

    def receive(self, datagram: Datagram) -> None:
        self._last_in = self._carry(datagram.data, self._last_in, partial(self._arrive, datagram))

    def close(self) -> None:
        """What was sent is under way, so the inner socket stays until it has left."""
        if self._open:
            self._open = False
            hold = REORDER_HOLD if self._network.impairment.reorder else 0.0
            if self._last_out == -math.inf:
                self.inner.close()
            else:
                self._link.at(self._last_out + hold, self.inner.close)

    def _carry(self, data: bytes, after: float, arrive: Callable[[], None]) -> float:
        size = packet_size(self.local.ip, data, udp=self._udp)
        return self._link.carry(self._network.impairment, size, after, arrive)

    def _leave(self, data: bytes, remote: Endpoint) -> None:
        try:
            self.inner.send(data, remote)
        except OSError as error:
            self._error = error
        else:
            self._error = None

    def _arrive(self, datagram: Datagram) -> None:
        if self._open:
            self._receiver(datagram)


class ImpairedNetwork:
    """Implements Network. Impairs both directions of the sockets that are opened through it.

    DNS over TCP is delayed and nothing else.
    """

    def __init__(self, inner: Network, impairment: Impairment, seed: int | bytes | str = 0) -> None:
        self.inner = inner
        self._link = _Link(seed)
        self._base = impairment
        self._course: Sequence[tuple[float, Mapping[str, Any]]] = ()
        self._start, self._gliding = 0.0, False

    def follow(
        self, course: Sequence[tuple[float, Mapping[str, Any]]], *, gliding: bool = False
    ) -> None:
        """Give fields other values at these seconds from now, the first of which is 0.

        They jump, or with `gliding` change evenly. The last ones stay.
        """
        self._base, self._course, self._gliding = self.impairment, course, gliding
        self._start = asyncio.get_running_loop().time()

    @property
    def impairment(self) -> Impairment:
        """As it is now."""
        if not self._course:
            return self._base
        elapsed = asyncio.get_running_loop().time() - self._start
        coming = bisect.bisect(self._course, elapsed, key=lambda point: point[0])
        since, values = self._course[coming - 1]
        how = replace(self._base, **values)
        if not self._gliding or coming == len(self._course):
            return how
        until, goal = self._course[coming]
        part = (elapsed - since) / (until - since)
        between = {k: getattr(how, k) + (end - getattr(how, k)) * part for k, end in goal.items()}
        return replace(how, **between)

    def open_udp(self, local: Endpoint, receiver: Receiver) -> Socket:
        socket = _ImpairedSocket(self, self._link, receiver, udp=True)
        return socket.wrap(self.inner.open_udp(local, socket.receive))

    def open_esp(self, local_ip: str, receiver: Receiver) -> Socket | None:
        socket = _ImpairedSocket(self, self._link, receiver, udp=False)
        inner = self.inner.open_esp(local_ip, socket.receive)
        return inner and socket.wrap(inner)

    def source_for(self, remote_ip: str) -> str | None:
        return self.inner.source_for(remote_ip)

    def watch(self, on_change: Callable[[], object]) -> Callable[[], None]:
        return self.inner.watch(on_change)

    def has_address(self, local_ip: str) -> bool:
        return self.inner.has_address(local_ip)

    async def ask_over_tcp(self, server: Endpoint, query: bytes) -> bytes:
        await asyncio.sleep(4 * self.impairment.delay)  # The handshake, then the exchange.
        return await self.inner.ask_over_tcp(server, query)

    async def serve_over_tcp(
        self, local: Endpoint, answer: Callable[[bytes], bytes | None]
    ) -> Callable[[], None]:
        return await self.inner.serve_over_tcp(local, answer)

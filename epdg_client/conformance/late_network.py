"""A network on which chosen responses come late, so that the phone repeats its request."""

import asyncio
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Datagram, Endpoint
from epdg_client.ike.wire.constants import NO_SPI, NON_ESP_MARKER
from epdg_client.ike.wire.message import ENCRYPTED_FRAGMENT, HEADER_SIZE, Header, parse_header
from epdg_client.runtime.network import Network, Receiver, Socket

HOLD = 3.0  # Seconds. The phone has by then repeated its request several times.
MAX_HELD = 256  # Fragments of one response.
_NOTIFY = bytes((41,))  # As the first payload.


class Repeat(NamedTuple):
    """What came of holding one response back."""

    exchange: int
    identical: bool | None  # None: no second response came.


class _Held(NamedTuple):
    header: Header
    pieces: dict[bytes, bytes]  # By fragment number.
    deliveries: list[Callable[[], object]]
    timer: asyncio.TimerHandle


class LateNetwork:
    """Passes everything on, until `delay` is called. It loses nothing and sends nothing."""

    def __init__(self, network: Network, nat_port: int) -> None:
        self.repeats: list[Repeat] = []
        self._network = network
        self._nat_port = nat_port
        self._exchanges: set[int] = set()
        self._held: _Held | None = None

    def open_udp(self, local: Endpoint, receiver: Receiver) -> Socket:
        return self._network.open_udp(local, partial(self._receive, receiver))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._network, name)

    @property
    def holding(self) -> bool:
        return self._held is not None

    def delay(self, exchanges: Collection[int]) -> None:
        """Hold the next response of each of these exchanges until a second one comes."""
        self._release(None)
        self._exchanges, self.repeats = set(exchanges), []

    def _receive(self, receiver: Receiver, datagram: Datagram) -> None:
        found = self._response_in(datagram) if self._exchanges else None
        if found is None or (self._held and self._held.header[2:] != found[0][2:]):
            receiver(datagram)
            return
        header, data = found
        if self._held is None:
            timer = asyncio.get_running_loop().call_later(HOLD, self._release, None)
            self._held = _Held(header, {}, [], timer)
        held = self._held
        held.deliveries.append(partial(receiver, datagram))
        number = data[HEADER_SIZE + 4 : HEADER_SIZE + 6] if data[16] == ENCRYPTED_FRAGMENT else b""
        if number in held.pieces:
            self._release(held.pieces[number] == data)
        elif len(held.pieces) < MAX_HELD:
            held.pieces[number] = data
        else:
            self._release(None)

    def _response_in(self, datagram: Datagram) -> tuple[Header, bytes] | None:
        data = datagram.data
        if datagram.source.port == self._nat_port:
            data = data[4:] if data.startswith(NON_ESP_MARKER) else b""
        try:
            header = parse_header(data)
        except MalformedError:
            return None
        # COOKIE and INVALID_KE_PAYLOAD are sent without state, so they may differ each time.
        stateless = header.spi_r == NO_SPI or data[16:17] == _NOTIFY
        wanted = header.response and header.exchange in self._exchanges and not stateless
        return (header, data) if wanted else None

    def _release(self, identical: bool | None) -> None:
        held, self._held = self._held, None
        if held:
            held.timer.cancel()
            self._exchanges.discard(held.header.exchange)
            self.repeats.append(Repeat(held.header.exchange, identical))
            for deliver in held.deliveries:
                deliver()

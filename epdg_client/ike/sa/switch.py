"""Hands each datagram to the SA whose SPI it carries."""

from collections.abc import Callable
from typing import NamedTuple

from epdg_client.base.context import Context
from epdg_client.base.errors import IntegrityError, MalformedError
from epdg_client.base.net import ESP, Datagram, Endpoint
from epdg_client.esp.replay import ReplayError
from epdg_client.ike.wire.constants import KEEPALIVE, NON_ESP_MARKER
from epdg_client.ike.wire.message import Header, parse_header


class Arrival(NamedTuple):
    """An IKE datagram with a valid header, without its marker."""

    header: Header
    data: bytes
    local: Endpoint
    remote: Endpoint
    floated: bool


class Switch:
    """Handlers may raise MalformedError: the datagram is then dropped and counted."""

    def __init__(self, ctx: Context) -> None:
        self.ctx = ctx
        self.ike: dict[bytes, Callable[[Arrival], object]] = {}  # By our own SPI.
        self.esp: dict[bytes, Callable[[Datagram], object]] = {}  # By inbound SPI.
        self.on_unknown: Callable[[Arrival], object] | None = None  # A responder's way in.

    def new_ike_spi(self) -> bytes:
        while (spi := self.ctx.random(8, "ike-spi")) in self.ike or not any(spi):
            pass
        return spi

    def new_esp_spi(self) -> bytes:
        # 0 to 255 are reserved (RFC 4303 2.1).
        while (spi := self.ctx.random(4, "esp-spi")) in self.esp or not any(spi[:3]):
            pass
        return spi

    def looks_floated(self, data: bytes) -> bool:
        """Tell by its content what a datagram from an unknown port is."""
        return data[:8] not in self.ike and (data[:4] == NON_ESP_MARKER or data[:4] in self.esp)

    def receive(self, datagram: Datagram, *, floated: bool) -> None:
        """`floated` tells that the ePDG's end of the datagram is its NAT-T port."""
        data = datagram.data
        if datagram.protocol != ESP and (not floated or data.startswith(NON_ESP_MARKER)):
            self._receive_ike(datagram, floated)
        elif handler := self.esp.get(data[:4]):
            try:
                handler(datagram)
            except ReplayError:
                self.ctx.drop("esp-replayed")
            except IntegrityError as error:
                self.ctx.drop("esp-forged", error)
            except MalformedError as error:
                self.ctx.drop("esp-malformed", error)
        elif data != KEEPALIVE:
            self.ctx.drop("esp-unknown-spi")

    def _receive_ike(self, datagram: Datagram, floated: bool) -> None:
        data = datagram.data[4:] if floated else datagram.data
        try:
            header = parse_header(data)
            ours = header.spi_r if header.from_initiator else header.spi_i
            if handler := self.ike.get(ours, self.on_unknown):
                handler(Arrival(header, data, datagram.destination, datagram.source, floated))
            else:
                self.ctx.drop("ike-unknown-spi")
        except IntegrityError as error:
            self.ctx.drop("ike-forged", error)
        except MalformedError as error:
            self.ctx.drop("ike-malformed", error)

"""Decrypts ESP, and ESP within it, as IMS security agreement sends (TS 33.203 7)."""

import functools

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import ESP, UDP, Datagram
from epdg_client.capture.frame import MAX_REMEMBERED, Content
from epdg_client.capture.inner import BrokenSipError, InnerTraffic
from epdg_client.capture.keying.problems import KeyProblems
from epdg_client.capture.keying.row_cipher import RowCipher
from epdg_client.capture.keying.tables import KeyTables
from epdg_client.capture.packets import IpReader
from epdg_client.esp.sa import NO_NEXT_HEADER, strip_trailer
from epdg_client.inner.ip import ICMP, ICMPV6, IPV4, IPV6, TCP, IpPacket, transport_checksum
from epdg_client.recording.wireshark_keys import ESP_TABLE

HEADER_SIZE = 8
MAX_NESTING = 3
_LIKELY = (IPV4, IPV6, UDP, TCP, ICMP, ICMPV6, NO_NEXT_HEADER)


class _UnreadableError(Exception):
    """The text is the frame's problem."""


class EspReader:
    def __init__(self, keys: KeyTables, problems: KeyProblems) -> None:
        self._keys = keys
        self._problems = problems
        self._ip = IpReader()
        self._traffic = InnerTraffic()
        self._rows = functools.lru_cache(MAX_REMEMBERED)(self._find_rows)

    def read(self, datagram: Datagram, time: float) -> Content:
        """`datagram.data` starts with the ESP header."""
        (source, _), (destination, _), data, _ = datagram
        return self._read(source, destination, data, time, 0)

    def finish(self) -> int:
        """Return how many inner packets never became whole."""
        return self._ip.finish()

    def _read(self, source: str, destination: str, data: bytes, time: float, depth: int) -> Content:
        if len(data) < HEADER_SIZE:
            return Content("esp", "ESP", True, problem="the ESP header is cut short")
        try:
            payload, protocol = self._open(source, destination, data, depth > 0)
        except _UnreadableError as error:
            return Content("esp", describe_header(data), True, problem=str(error))
        if protocol == NO_NEXT_HEADER:
            return Content("esp", "ESP dummy packet", True, True, message=payload)
        try:
            if protocol not in (IPV4, IPV6):
                packet = IpPacket(source, destination, protocol, payload)
                return self._explain(packet, payload, time, depth, transport_mode=True)
            if whole := self._ip.read(payload, time):
                return self._explain(whole, payload, time, depth)
            return Content("esp", "IP fragment", True, True, "ip", message=payload)
        except BrokenSipError as error:
            return Content("esp", error.summary, True, True, "sip", f"malformed: {error}", payload)
        except MalformedError as error:
            problem = f"malformed inside: {error}"
            return Content("esp", describe_header(data), True, True, None, problem, payload)

    def _explain(
        self,
        packet: IpPacket,
        plaintext: bytes,
        time: float,
        depth: int,
        transport_mode: bool = False,
    ) -> Content:
        source, destination, protocol, data, _ = packet
        if protocol == UDP and self._keys.names_spi(int.from_bytes(data[8:12])):
            protocol, data = ESP, data[8:]
            packet = IpPacket(source, destination, protocol, data)
        if protocol == ESP and depth < MAX_NESTING:
            nested = self._read(source, destination, data, time, depth + 1)
            summary, inner = f"{nested.summary} (nested ESP)", nested.inner or "esp"
            return nested._replace(summary=summary, decrypted=True, inner=inner, message=plaintext)
        found = self._traffic.describe(packet)
        if transport_mode:
            found = found._replace(protected=True)
        return Content("esp", found.summary, True, True, found.protocol, None, plaintext, found)

    def _open(self, source: str, destination: str, data: bytes, nested: bool) -> tuple[bytes, int]:
        spi = data[:4]
        why: object = None
        rows = self._rows(spi, source, destination)
        for row in rows:
            if row.problem:
                continue
            try:
                payload, protocol = strip_trailer(row.cipher.open(data, HEADER_SIZE))
            except MalformedError as error:
                why = error
                continue
            if protocol in _LIKELY or (row.proved and row.checked):
                if not row.proved:  # It is tried first from now on.
                    row.proved = True
                    rows.sort(key=lambda each: not each.proved)
                return payload, protocol
            why = "it decrypts to nonsense"
        if (nested or not rows) and (clear := _unencrypted(source, destination, data)):
            return clear
        sa, number = f"ESP SPI 0x{spi.hex()}", int.from_bytes(spi)
        if rows and self._keys.names_spi(number):
            raise _UnreadableError(self._problems.failed(sa, rows, why))
        if not rows and self._keys.esp_rows(number):
            sa += f" from {source} to {destination}"
        raise _UnreadableError(self._problems.missing(sa, ESP_TABLE))

    def _find_rows(self, spi: bytes, source: str, destination: str) -> list[RowCipher]:
        rows = self._keys.esp_rows(int.from_bytes(spi))
        fitting = (row.cipher for row in rows if row.covers(source, destination))
        return sorted(fitting, key=lambda each: not each.proved)


def describe_header(data: bytes) -> str:
    return f"ESP SPI 0x{data[:4].hex()} seq {int.from_bytes(data[4:8])}"


def _unencrypted(source: str, destination: str, data: bytes) -> tuple[bytes, int] | None:
    """IMS often agrees on integrity alone. A right transport checksum shows it (RFC 5879)."""
    for icv_size in (12, 16):
        try:
            payload, protocol = strip_trailer(data[HEADER_SIZE:-icv_size])
        except MalformedError:
            continue
        if protocol in (UDP, TCP) and not transport_checksum(
            source, destination, protocol, payload
        ):
            return payload, protocol
    return None

"""Decrypts ESP, and ESP within it, as IMS security agreement sends (TS 33.203 7)."""

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import ESP, UDP
from epdg_client.capture.frame import Content
from epdg_client.capture.inner import BrokenSipError, InnerTraffic
from epdg_client.capture.keying.problems import KeyProblems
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

    def read(self, packet: IpPacket, time: float, depth: int = 0) -> Content:
        """`packet.payload` starts with the ESP header."""
        data = packet.payload
        if len(data) < HEADER_SIZE:
            return Content("esp", "ESP", True, problem="the ESP header is cut short")
        try:
            payload, protocol = self._open(packet, nested=depth > 0)
        except _UnreadableError as error:
            return Content("esp", describe_header(data), True, problem=str(error))
        carried = IpPacket(packet.source, packet.destination, protocol, payload)
        try:
            return self._explain(carried, time, depth)
        except BrokenSipError as error:
            return Content("esp", error.summary, True, True, "sip", f"malformed: {error}", payload)
        except MalformedError as error:
            problem = f"malformed inside: {error}"
            return Content("esp", describe_header(data), True, True, None, problem, payload)

    def finish(self) -> int:
        """Return how many inner packets never became whole."""
        return self._ip.finish()

    def _explain(self, packet: IpPacket, time: float, depth: int) -> Content:
        plaintext, transport_mode = packet.payload, packet.protocol not in (IPV4, IPV6)
        if packet.protocol == NO_NEXT_HEADER:
            return Content("esp", "ESP dummy packet", True, True, message=plaintext)
        if not transport_mode:
            whole = self._ip.read(packet.payload, time)
            if whole is None:
                return Content("esp", "IP fragment", True, True, "ip", message=plaintext)
            packet = whole
        if packet.protocol == UDP and self._keys.names_spi(int.from_bytes(packet.payload[8:12])):
            packet = packet._replace(protocol=ESP, payload=packet.payload[8:])
        if packet.protocol == ESP and depth < MAX_NESTING:
            nested = self.read(packet, time, depth + 1)
            summary, inner = f"{nested.summary} (nested ESP)", nested.inner or "esp"
            return nested._replace(summary=summary, decrypted=True, inner=inner, message=plaintext)
        found = self._traffic.describe(packet)
        if transport_mode:
            found = found._replace(protected=True)
        return Content("esp", found.summary, True, True, found.protocol, None, plaintext, found)

    def _open(self, packet: IpPacket, nested: bool) -> tuple[bytes, int]:
        spi = int.from_bytes(packet.payload[:4])
        of_spi = self._keys.esp_rows(spi)
        rows = [row.cipher for row in of_spi if row.covers(packet.source, packet.destination)]
        why: object = None
        for row in rows:
            if row.problem:
                continue
            try:
                payload, protocol = strip_trailer(row.cipher.open(packet.payload, HEADER_SIZE))
            except MalformedError as error:
                why = error
                continue
            if protocol in _LIKELY or (row.proved and row.checked):
                if not row.proved:  # It is tried first from now on.
                    row.proved = True
                    of_spi.sort(key=lambda each: not each.cipher.proved)
                return payload, protocol
            why = "it decrypts to nonsense"
        if (nested or not rows) and (clear := _unencrypted(packet)):
            return clear
        sa = f"ESP SPI 0x{spi:08x}"
        if rows and self._keys.names_spi(spi):
            raise _UnreadableError(self._problems.failed(sa, rows, why))
        if of_spi and not rows:
            sa += f" from {packet.source} to {packet.destination}"
        raise _UnreadableError(self._problems.missing(sa, ESP_TABLE))


def describe_header(data: bytes) -> str:
    return f"ESP SPI 0x{data[:4].hex()} seq {int.from_bytes(data[4:8])}"


def _unencrypted(packet: IpPacket) -> tuple[bytes, int] | None:
    """IMS often agrees on integrity alone. A right transport checksum shows it (RFC 5879)."""
    for icv_size in (12, 16):
        try:
            payload, protocol = strip_trailer(packet.payload[HEADER_SIZE:-icv_size])
        except MalformedError:
            continue
        if protocol in (UDP, TCP) and not transport_checksum(*packet[:2], protocol, payload):
            return payload, protocol
    return None

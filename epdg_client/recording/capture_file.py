"""Reads pcap and pcapng, gzipped or not, a packet at a time.

Scapy's readers end a damaged file as they end a whole one, and we must tell the two apart.
"""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable

MAX_RECORD = 1 << 24
MAX_INTERFACES = 1 << 16
_SUFFIXES = (".pcap", ".pcapng", ".cap", ".pcap.gz", ".pcapng.gz")
SECTION = b"\x0a\x0d\x0d\x0a"
PCAP_FORMS = {  # Magic number: byte order and ticks a second.
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
}
BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
INTERFACE, OLD_PACKET, SIMPLE_PACKET, ENHANCED_PACKET = 1, 2, 3, 6
# Wireshark gives these a frame number too: journal entries and custom blocks.
NUMBERED_BLOCKS = (9, 0xBAD, 0x40000BAD)
NO_LINK = -1


class Record(NamedTuple):
    time: float
    link_type: int
    data: bytes
    wire_size: int


class DamagedCaptureError(Exception):
    """The rest of the file cannot be read. The text completes "The capture ..."."""


class _Interface(NamedTuple):
    link_type: int
    ticks: int
    offset: int


def capture_in(path: Path) -> Path:
    """Return the capture of a folder that holds just one, and any other path as it is."""
    with suppress(OSError, ValueError):  # The reader says what is wrong with the path.
        (path,) = (each for each in path.iterdir() if each.name.endswith(_SUFFIXES))
    return path


def read_records(path: Path) -> Iterator[Record]:
    """Raises InputError if this is no capture, and DamagedCaptureError after what is sound."""
    name = printable(str(path))
    with ExitStack() as stack:
        try:
            raw = stack.enter_context(path.open("rb"))
            file: io.BufferedIOBase = raw
            if raw.peek(2)[:2] == b"\x1f\x8b":
                file = stack.enter_context(gzip.GzipFile(fileobj=raw))
            magic = file.read(4)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                "capture-unreadable",
                f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.",
                "Give the path of a pcap or pcapng file.",
            ) from None
        if magic != SECTION and magic not in PCAP_FORMS:
            raise InputError(
                "not-a-capture",
                f"{name} is {'not a pcap or pcapng file' if magic else 'empty'}.",
                "Give a pcap or pcapng file. `editcap -F pcapng IN OUT` converts other formats.",
            )
        try:
            yield from _pcapng(file) if magic == SECTION else _pcap(file, *PCAP_FORMS[magic])
        except EOFError:
            raise DamagedCaptureError("is cut short") from None
        except (OSError, zlib.error, struct.error) as error:
            raise DamagedCaptureError(f"is damaged ({error})") from None


def _take(file: io.BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD:
        raise DamagedCaptureError("is damaged (a record has an impossible length)")
    data = file.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _pcap(file: io.BufferedIOBase, order: str, ticks: int) -> Iterator[Record]:
    link_type = struct.unpack(order + "16xI", _take(file, 20))[0] & 0xFFFF
    layout = struct.Struct(order + "4I")
    while header := file.read(16):
        if len(header) < 16:
            raise EOFError
        seconds, fraction, size, wire_size = layout.unpack(header)
        yield Record(seconds + fraction / ticks, link_type, _take(file, size), wire_size)


def _blocks(file: io.BufferedIOBase) -> Iterator[tuple[str, int | None, bytes]]:
    """Yield byte order, type and body. A section header has the type None."""
    order, kind = "<", SECTION
    while kind:
        start = _take(file, 8)  # The length, and 4 octets that every block has after it.
        if kind == SECTION:
            if start[4:] not in BYTE_ORDERS:
                raise DamagedCaptureError("is damaged (a section has no byte-order mark)")
            order = BYTE_ORDERS[start[4:]]
        number, length = struct.unpack(order + "II", kind + start[:4])
        rest = start[4:] + _take(file, length - 12)
        if rest[-4:] != start[:4]:
            raise DamagedCaptureError("is damaged (the two lengths of a block differ)")
        yield order, None if kind == SECTION else number, rest[:-4]
        kind = file.read(4)


def _interface(order: str, body: bytes) -> _Interface:
    ticks, offset, position = 10**6, 0, 8
    while position + 4 <= len(body):
        code, size = struct.unpack_from(order + "HH", body, position)
        value = body[position + 4 : position + 4 + size]
        if code == 9 and value:  # if_tsresol
            ticks = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
        elif code == 14:  # if_tsoffset
            (offset,) = struct.unpack(order + "q", value)
        position += 4 + size + -size % 4
    return _Interface(struct.unpack_from(order + "H", body)[0], ticks, offset)


def _pcapng(file: io.BufferedIOBase) -> Iterator[Record]:
    interfaces: list[_Interface] = []
    time = 0.0
    for order, kind, body in _blocks(file):
        if kind is None:
            interfaces = []
        elif kind == INTERFACE and len(interfaces) < MAX_INTERFACES:
            interfaces.append(_interface(order, body))
        elif kind in (ENHANCED_PACKET, OLD_PACKET):
            layout = "5I" if kind == ENHANCED_PACKET else "H2x4I"
            index, high, low, size, wire_size = struct.unpack_from(order + layout, body)
            if index >= len(interfaces) or 20 + size > len(body):
                raise DamagedCaptureError("is damaged (a packet has a wrong interface or length)")
            link_type, ticks, offset = interfaces[index]
            time = (high << 32 | low) / ticks + offset
            yield Record(time, link_type, body[20 : 20 + size], wire_size)
        elif kind == SIMPLE_PACKET and interfaces:
            (wire_size,) = struct.unpack_from(order + "I", body)
            yield Record(time, interfaces[0].link_type, body[4 : 4 + wire_size], wire_size)
        elif kind in NUMBERED_BLOCKS:
            yield Record(time, NO_LINK, b"", 0)

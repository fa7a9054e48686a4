"""Reads Wireshark's `ikev2_decryption_table` and `esp_sa`, and finds a strongSwan log.

A row that is not in the format is an error. A row that we cannot use, for its algorithm or the
size of a key, matters only to the packets that need it, so it keeps its reason for them.
"""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import ipaddress
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.base.net import pack_ip, parse_ip
from epdg_client.base.text import printable
from epdg_client.capture.keying.row_cipher import IkeRow, RowCipher, esp_cipher, ike_cipher
from epdg_client.capture.keying.strongswan import StrongswanLog
from epdg_client.recording.wireshark_keys import ESP_TABLE, IKE_TABLE

MAX_TABLE_SIZE = 1 << 28
MAX_LINE = 1 << 16
COLUMNS = 8
LOG = "charon.log"
LOG_LEVELS = "strongSwan logs keys only with `ike = 4` and `chd = 4`"


class EspRow(NamedTuple):
    version: int | None
    source: Callable[[str], bool]
    destination: Callable[[str], bool]
    cipher: RowCipher

    def covers(self, source: str, destination: str) -> bool:
        version = 6 if ":" in source else 4
        return (
            self.version in (None, version)
            and self.source(source)
            and self.destination(destination)
        )


class KeyTables:
    """The rows of both tables. Several may fit one packet: the integrity check picks."""

    def __init__(self, directory: Path | None = None) -> None:
        """Read the tables that `directory` has. Raises InputError."""
        self.directory = directory
        self.files: list[Path] = []
        self.log: Path | None = None
        self._log: StrongswanLog | None = None
        self._ike: dict[bytes, list[IkeRow]] = {}
        self._esp: dict[int, list[EspRow]] = {}
        self._esp_patterns: list[tuple[str, EspRow]] = []
        for name, add in ((IKE_TABLE, self._add_ike), (ESP_TABLE, self._add_esp)):
            if directory is not None and (text := _read(directory / name)) is not None:
                self.files.append(directory / name)
                _load(directory / name, text, add)

    @classmethod
    def find(cls, capture: Path, keys: Path | None) -> KeyTables:
        """`keys` is a log, a table or a folder, and must hold some. By default, the capture's."""
        if keys and keys.name in (IKE_TABLE, ESP_TABLE) and keys.is_file():
            keys = keys.parent  # The other table belongs to it.
        is_log = keys is not None and keys.exists() and not keys.is_dir()
        tables = cls(None if is_log else keys or capture.parent)
        if keys is None:
            with suppress(InputError):  # A log that nobody asked for may be root's alone.
                tables._add_log(capture.parent / LOG)
            return tables
        tables._add_log(keys if is_log else keys / LOG)
        if not tables.files:
            what = "holds no key table" if keys.is_dir() else "is not a folder"
            raise InputError(
                "keys-not-found",
                f"{printable(str(keys))} {what}, nor a log with keys.",
                f"Give --keys the folder that holds {IKE_TABLE}, {ESP_TABLE} or both, "
                f"or a strongSwan log. {LOG_LEVELS}.",
            )
        return tables

    def _add_log(self, path: Path) -> None:
        log = StrongswanLog(printable(path.name), _lines(path))
        if log.ike or log.esp:
            self._log, self.log = log, path
            self.files.append(path)
        for spi, ciphers in log.esp:
            rows = (EspRow(None, _anywhere, _anywhere, cipher) for cipher in ciphers)
            self._esp.setdefault(spi, []).extend(rows)

    def ike_rows(self, message: bytes, from_initiator: bool) -> list[IkeRow]:
        """Return the rows for a protected message's SPIs."""
        spis = message[:16]
        if self._log and spis not in self._ike:
            if rows := self._log.search(message, from_initiator):
                self._ike[spis] = rows
            return rows
        return self._ike.get(spis, [])

    def esp_rows(self, spi: int) -> list[EspRow]:
        """Return the rows for an SPI, whatever their addresses."""
        rows = self._esp.get(spi, [])
        if self._esp_patterns:
            text = f"0x{spi:08x}"
            return rows + [row for form, row in self._esp_patterns if fnmatchcase(text, form)]
        return rows

    def names_spi(self, spi: int) -> bool:
        return spi in self._esp

    def _add_ike(self, cells: list[str], where: str) -> None:
        spi_i, spi_r = _octets(cells[0], "initiator's SPI"), _octets(cells[1], "responder's SPI")
        if len(spi_i) != 8 or len(spi_r) != 8:
            raise ValueError("an SPI does not have 16 hexadecimal digits")
        ei, er = _octets(cells[2], "SK_ei"), _octets(cells[3], "SK_er")
        ai, ar = _octets(cells[5], "SK_ai"), _octets(cells[6], "SK_ar")
        row = IkeRow(
            ike_cipher(where, cells[4], ei, cells[7], ai),
            ike_cipher(where, cells[4], er, cells[7], ar),
        )
        self._ike.setdefault(spi_i + spi_r, []).append(row)

    def _add_esp(self, cells: list[str], where: str) -> None:
        versions = {"ipv4": 4, "ipv6": 6, "any": None, "*": None}
        if cells[0].lower() not in versions:
            raise ValueError("the protocol is not IPv4, IPv6 or Any")
        # Wireshark 4.4 added two columns, for extended sequence numbers.
        extended = len(cells) > COLUMNS + 1 and cells[8].startswith("64")
        high = _number(cells[9] or "0", "ESN high bits").to_bytes(4) if extended else b""
        key = _esp_key(cells[5], "encryption key")
        mac_key = _esp_key(cells[7], "authentication key")
        cipher = esp_cipher(where, cells[4], key, cells[6], mac_key, high)
        row = EspRow(versions[cells[0].lower()], _matcher(cells[1]), _matcher(cells[2]), cipher)
        if "*" in cells[3]:
            self._esp_patterns.append((cells[3].lower(), row))
        else:
            self._esp.setdefault(_number(cells[3], "SPI"), []).append(row)


def _read(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TABLE_SIZE + 1)
        if len(data) > MAX_TABLE_SIZE:
            raise OSError(0, "It is too large for a key table")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise _unreadable(path, error) from None
    return data.decode(_encoding(data), errors="replace")


def _lines(path: Path) -> Iterator[str]:
    """A log can be huge, gzipped by its rotation, or a pipe."""
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            with io.TextIOWrapper(file, _encoding(file.peek(4)), errors="replace") as text:
                yield from iter(lambda: text.readline(MAX_LINE), "")
    except (FileNotFoundError, NotADirectoryError):
        return
    except (OSError, EOFError, zlib.error) as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(
        "keys-unreadable",
        f"{printable(str(path))} cannot be read: {getattr(error, 'strerror', None) or error}.",
        "Check the file and its permissions, or give other keys with --keys.",
    )


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in start[:2] and any(start[:2]):  # A log that was emptied in place starts with zeros.
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8"


def _rows(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(re.split(r"(?<!\r)\r*+\n|\r", text), 1):
        line = line.replace("\ufeff", "").strip().strip("\x1a")  # Joined files have several marks.
        if line.strip(",") and not line.startswith("#"):
            yield number, re.sub(r'(?<=")\s+#[^"]*$', "", line)


def _load(path: Path, text: str, add: Callable[[list[str], str], None]) -> None:
    for number, line in _rows(text):
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], skipinitialspace=True))]
            if len(cells) < COLUMNS:
                raise ValueError(
                    f"{COLUMNS} fields with commas between are needed, not {len(cells)}"
                )
            add(cells, f"{path.name} line {number}")
        except (ValueError, csv.Error) as error:
            raise InputError(
                "bad-key-table",
                f"{printable(str(path))}, line {number}: {error}.",
                "Correct the line, or start it with # to leave it out.",
            ) from None


def _octets(cell: str, what: str) -> bytes:
    try:
        return bytes.fromhex(re.sub(r"^0[xX]|[:\s]", "", cell))
    except ValueError:
        raise ValueError(f"the {what} is not pairs of hexadecimal digits") from None


def _esp_key(cell: str, what: str) -> bytes:
    """As Wireshark reads it: hexadecimal after 0x, and otherwise the text itself."""
    if cell[:2].lower() == "0x":
        digits = re.sub(r"[:\s]", "", cell[2:])
        return _octets("0" * (len(digits) % 2) + digits, what)
    return re.sub(rb"\\x([0-9a-fA-F]{2})", lambda m: bytes([int(m[1], 16)]), cell.encode())


def _number(cell: str, what: str) -> int:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}|0|[1-9][0-9]{0,9}", cell) and int(cell, 0) < 1 << 32:
        return int(cell, 0)
    raise ValueError(f"the {what} is not a 32-bit number, in decimal or after 0x in hexadecimal")


def _anywhere(_: str) -> bool:
    return True


def _matcher(cell: str) -> Callable[[str], bool]:
    """Understands an address, a prefix, and * for the whole or for a part."""
    if not cell.strip("*"):
        return _anywhere
    if exact := parse_ip(cell):
        return exact.__eq__
    if "*" in cell and re.fullmatch(r"[0-9a-fA-F:.*]+", cell):
        form = cell.lower()
        return lambda ip: (
            fnmatchcase(ip, form) or (":" in ip and fnmatchcase(pack_ip(ip).hex(":", 2), form))
        )
    try:
        network = ipaddress.ip_network(cell, strict=False)
    except ValueError:
        raise ValueError("an address is not an IP address, a prefix or *") from None
    return lambda ip: ipaddress.ip_address(ip) in network

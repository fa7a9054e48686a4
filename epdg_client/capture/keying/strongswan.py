"""Reads the keys that strongSwan logs at `ike = 4` and `chd = 4`.

The log names neither the SPIs of an IKE SA nor the direction of an ESP key. So each key is tried
with the algorithms that its size allows, and the integrity check picks.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.capture.frame import Recent
from epdg_client.capture.keying.row_cipher import IkeRow, RowCipher
from epdg_client.crypto.algorithms import ENCRYPTIONS, INTEGRITIES, CipherKeys
from epdg_client.ike.wire.message import ENCRYPTED_FRAGMENT, HEADER_SIZE

MAX_SEARCHES = 3  # For one IKE SA, whose first packets may be damaged.
MAX_MISSES = 500_000  # After so many tries in vain, only the NEAR next keys of the log are tried.
NEAR = 16

_PROCESS = re.compile(r"\[(\d+)\]:")
_THREAD = re.compile(r"(\d+)\[[A-Z]{3}\d?\]")
_KEY = re.compile(
    r"(?:Sk_([ae])([ir]) secret|(e)ncryption ([ir])\w+ key|integrity ([ir])\w+ key)"
    r" => (\d{1,3}) bytes"
)
_DUMP = re.compile(r"(?<!\S)(\d{1,3}):((?: [0-9A-F]{2}\b){1,16})")
_ALGORITHM = re.compile(r"using (\w{1,40}) for (encryption|integrity)")
_SPI = re.compile(r"SPI 0x([0-9a-f]{8}), src ")
_MODES = {"3DES_CBC": "3des", "NULL": "null", "NULL_AES_GMAC": "gmac"}


class _Keys:
    """Those of one IKE SA, or of one pair of ESP SAs."""

    def __init__(self, where: str) -> None:
        self.where = where
        self.values: dict[str, bytes] = {}  # By e or a, then i or r.
        self.algorithms: dict[str, str] = {}  # Of ESP alone.
        self.spis: list[int] = []

    def readings(self, side: str) -> Iterator[CipherKeys]:
        key, mac_key = (self.values.get(use + side, b"") for use in "ea")
        macs = [each for each in INTEGRITIES.values() if each.key_size == len(mac_key)]
        for encryption in ENCRYPTIONS.values():
            if encryption.material_size == len(key) and bool(encryption.icv_size) != bool(mac_key):
                for mac in macs if mac_key else [None]:
                    yield CipherKeys(encryption, mac, key, mac_key)

    def row(self, keys: CipherKeys | None, sequence_high: bytes = b"") -> RowCipher:
        row = RowCipher(self.where)
        row.keys, row.sequence_high = keys, sequence_high
        return row

    def esp_rows(self) -> list[RowCipher]:
        name = self.algorithms.get("encryption", "")
        aes = re.fullmatch(r"AES_([A-Z]{3})(?:_\d+)?", name)
        mode = aes[1].lower() if aes else _MODES.get(name)
        rows = [
            self.row(keys, high)
            for high in (b"", bytes(4))  # Extended sequence numbers.
            for side in "ir"
            for keys in self.readings(side)
            if keys.encryption.mode == mode or not name
        ]
        if rows and self.algorithms.get("integrity", "HMAC").startswith(("HMAC", "AES_XCBC")):
            return rows
        row, suite = self.row(None), " with ".join(self.algorithms.values()) or "its algorithm"
        row.problem = f"the keys in {self.where} are incomplete, or {suite} is not supported"
        return [row]


class _Dump(NamedTuple):
    keys: _Keys
    name: str
    size: int
    data: bytearray


class _Thread:
    """Threads write between each other's lines, but each works on one SA at a time."""

    def __init__(self) -> None:
        self.ike: _Keys | None = None
        self.child: _Keys | None = None
        self.dump: _Dump | None = None


class StrongswanLog:
    def __init__(self, name: str, lines: Iterable[str]) -> None:
        self.esp: list[tuple[int, list[RowCipher]]] = []
        self.ike: deque[_Keys] = deque()  # Not yet matched to an SA. The likeliest comes first.
        self._searches: Recent[bytes, int] = Recent()
        self._misses = 0
        threads: Recent[tuple[str, str], _Thread] = Recent()
        who = "", ""
        for number, line in enumerate(lines, 1):
            tag = _THREAD.search(line)
            process = _PROCESS.search(line, 0, tag.start() if tag else len(line))
            if tag or process:  # Else the journal is continuing a message.
                who = process[1] if process else "", tag[1] if tag else ""
            if who not in threads:
                threads[who] = _Thread()
            # rsyslog writes the line ends within a message as #012.
            for text in line[tag.end() if tag else 0 :].split("#012"):
                self._read(threads[who], text, f"{name} line {number}")

    def _read(self, thread: _Thread, text: str, where: str) -> None:
        if (dump := thread.dump) and (match := _DUMP.search(text)):
            if int(match[1]) == len(dump.data):
                dump.data.extend(bytes.fromhex(match[2]))
            if len(dump.data) >= dump.size:
                dump.keys.values[dump.name], thread.dump = bytes(dump.data[: dump.size]), None
        elif "=>" in text:
            thread.dump = None
            if match := _KEY.search(text):
                self._begin_key(thread, match, where)
            elif "Sk_d secret" in text:
                thread.ike = None
        elif match := _ALGORITHM.search(text):
            if not thread.child or thread.child.values or match[2] in thread.child.algorithms:
                thread.child = _Keys(where)
            thread.child.algorithms[match[2]] = match[1]
        elif (child := thread.child) and child.values and (match := _SPI.search(text)):
            child.spis.append(int(match[1], 16))
            self.esp.append((child.spis[-1], child.esp_rows()))
            if len(child.spis) == 2:  # A rekey's outbound SPI is logged again, by any thread.
                thread.child = None

    def _begin_key(self, thread: _Thread, match: re.Match[str], where: str) -> None:
        if match[1]:
            name, keys = match[1] + match[2], thread.ike
            if keys is None or name in keys.values:
                keys = thread.ike = _Keys(where)
                self.ike.append(keys)
        else:
            name, keys = (match[3] or "a") + (match[4] or match[5]), thread.child
            if keys is None or name in keys.values:
                keys = thread.child = _Keys(where)
        thread.dump = _Dump(keys, name, int(match[6]), bytearray())

    def search(self, message: bytes, from_initiator: bool) -> list[IkeRow]:
        """Return the keys that pass a protected message's integrity check."""
        searches = self._searches[message[:16]] = self._searches.get(message[:16], 0) + 1
        if searches > MAX_SEARCHES:
            return []
        for place, keys in enumerate(self.ike):
            if self._misses > MAX_MISSES and place >= NEAR:
                break
            if rows := _fitting(keys, message, from_initiator):
                self.ike.rotate(-place)
                self.ike.popleft()
                return rows
            self._misses += 1
        return []


def _fitting(keys: _Keys, message: bytes, from_initiator: bool) -> list[IkeRow]:
    """AES-192 and 3DES both pass the check, so one that gives a payload header comes first."""
    start = HEADER_SIZE + (8 if message[16] == ENCRYPTED_FRAGMENT else 4)
    rows: list[IkeRow] = []
    for initiator, responder in zip(keys.readings("i"), keys.readings("r"), strict=False):
        row = IkeRow(keys.row(initiator), keys.row(responder))
        try:
            plain = (row.initiator if from_initiator else row.responder).cipher.open(message, start)
        except MalformedError:
            continue
        likely = re.match(rb"[\0\x21-\x36][\0\x80]", plain) or plain[-1:] == bytes(
            [(len(plain) - 1) % 256]
        )
        rows.insert(0 if likely else len(rows), row)
    return rows

"""Real-time text: T.140 in RTP (RFC 4103), with redundancy (RFC 2198)."""

import re
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from epdg_client.base.wire import Reader
from epdg_client.ims.media.rtp import RtpPacket, signed
from epdg_client.ims.media.sdp import Format

RATE = 1000
BANDWIDTH = 2  # kbit/s over IPv4 (TS 26.114 A.5.1).
INTERVAL = 0.3  # 5.1.
CPS = 30  # Characters a second, unless the peer takes fewer (6).
GENERATIONS = 2  # 4.
MAX_OFFSET = 16383
MAX_BLOCKS = 8192
MAX_OCTETS = 65536

_T140, _RED = f"t140/{RATE}", f"red/{RATE}"
_START, _NEW_LINE, _MISSING = "\ufeff", "\u2028", "\ufffd"


class Formats(NamedTuple):
    """What the peer takes."""

    t140: int
    red: int | None = None
    generations: int = 0
    cps: int = CPS

    @staticmethod
    def of(formats: Sequence[Format]) -> "Formats | None":
        t140 = next((each for each in formats if each.is_(_T140)), None)
        if t140 is None:
            return None
        stated = re.fullmatch("[1-9][0-9]?", t140.named().get("cps", ""))
        found = Formats(t140.payload_type, cps=min(int(stated[0]), CPS) if stated else CPS)
        red = next((each for each in formats if each.is_(_RED)), None)
        if red is None:
            return found
        generations = min(red.parameters.count("/") or GENERATIONS, GENERATIONS)
        return found._replace(red=red.payload_type, generations=generations)

    def answer(self) -> list[Format]:
        plain, blocks = Format(self.t140, _T140), [str(self.t140)] * (self.generations + 1)
        return [plain] if self.red is None else [Format(self.red, _RED, "/".join(blocks)), plain]


OFFERED = Formats(98, 100, GENERATIONS).answer()


def types(formats: Iterable[Format]) -> dict[int, bool]:
    """Return the payload types of text, and whether each has redundancy."""
    return {f.payload_type: f.is_(_RED) for f in formats if f.is_(_RED) or f.is_(_T140)}


class Typist:
    """Cuts a text into payloads, at the peer's pace."""

    def __init__(self, text: str) -> None:
        self._left = text and _START + re.sub("\r\n?|\n", _NEW_LINE, text)
        self._earlier: deque[tuple[int, bytes]] = deque([(0, b"")] * GENERATIONS, GENERATIONS)
        self._typed = ""

    @property
    def typed(self) -> str:
        return _shown(self._typed)

    @property
    def done(self) -> bool:
        return not self._left

    def payload(self, formats: Formats, timestamp: int) -> tuple[int, bytes, float] | None:
        """Return the next, after its type and before the wait for another. None: all is sent.

        Empty blocks follow the last text until it has had its repeats, and at least once (5.2).
        """
        earlier = list(self._earlier)[GENERATIONS - formats.generations :]
        if not self._left and not any(block for _, block in [*earlier, self._earlier[-1]]):
            return None
        # The start mark goes alone, as a peer that has just answered may miss the first packet.
        count = max(int(formats.cps * INTERVAL), 1) if self._typed else 1
        new, self._left = self._left[:count], self._left[count:]
        self._typed += new
        self._earlier.append((timestamp, new.encode()))
        wait = max(INTERVAL, 1 / formats.cps)
        if formats.red is None:
            return formats.t140, new.encode(), wait
        headers = data = b""
        for sent, block in earlier:
            if (offset := timestamp - sent) > MAX_OFFSET:  # Too old to be repeated (4.1).
                continue
            headers += ((0x80 | formats.t140) << 24 | offset << 10 | len(block)).to_bytes(4)
            data += block
        return formats.red, headers + bytes([formats.t140]) + data + new.encode(), wait


class Transcript:
    """What the peer typed. It is put in order when it is read, so a late block still counts."""

    def __init__(self) -> None:
        self._sources: dict[int, dict[int, bytes]] = {}  # Blocks by their sequence numbers.
        self._blocks = self._octets = 0

    def take(self, packet: RtpPacket, *, redundant: bool) -> None:
        blocks = _blocks(packet.payload) if redundant else [packet.payload]
        if self._blocks >= MAX_BLOCKS or self._octets >= MAX_OCTETS:
            return
        known = self._sources.setdefault(packet.ssrc, {})
        last = next(reversed(known), packet.sequence)
        newest = last + signed(packet.sequence - last, 16)
        for number, block in enumerate(blocks, newest - len(blocks) + 1):
            if number not in known:
                known[number] = block
                self._blocks += 1
                self._octets += len(block)

    @property
    def text(self) -> str:
        """One U+FFFD stands for each run of blocks that never came (5.3)."""
        parts = []
        for known in self._sources.values():
            first = min(known)
            for number in sorted(known):
                gap = number != first and number - 1 not in known
                parts += [_MISSING * gap, known[number].decode(errors="replace")]
        return _shown("".join(parts))


def _blocks(payload: bytes) -> list[bytes]:
    """Return those of RFC 2198 3, oldest first."""
    reader, sizes = Reader(payload, "the redundant text"), []
    while reader.number(1) & 0x80:
        sizes.append(reader.number(3) & 0x3FF)
    return [*(reader.take(size) for size in sizes), reader.rest()]


def _shown(typed: str) -> str:
    kept: list[str] = []
    for character in re.sub(f"\r\n|{_NEW_LINE}", "\n", typed.replace(_START, "")):
        if character == "\b":
            del kept[-1:]
        else:
            kept.append(character)
    return "".join(kept)

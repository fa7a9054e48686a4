"""G.711 by table. PCM is 16-bit and little-endian."""

import struct
from functools import cache


class G711:
    """One of the two laws. Calls share it."""

    __slots__ = ("_codes", "_high", "_last", "_low")

    def __init__(self, codes: bytes, levels: list[int]) -> None:
        self._codes = codes  # By the top 14 bits of a sample.
        packed = struct.pack("<256h", *levels)
        self._low, self._high = packed[0::2], packed[1::2]
        self._last = b"", b""  # A tone or silence is the same in every packet.

    def encode(self, pcm: bytes) -> bytes:
        codes, last = self._codes, self._last
        if pcm != last[0]:
            samples = struct.unpack(f"<{len(pcm) // 2}H", pcm)
            last = self._last = pcm, bytes([codes[each >> 2] for each in samples])
        return last[1]

    def decode(self, payload: bytes, ssrc: int = 0, timestamp: int = 0) -> bytes:
        pcm = bytearray(2 * len(payload))
        pcm[0::2], pcm[1::2] = payload.translate(self._low), payload.translate(self._high)
        return bytes(pcm)

    def heed(self, payload: bytes) -> None:
        """G.711 has no modes to ask for."""


def _runs(mask: int, widths: list[int]) -> bytes:
    """Return the code of each magnitude, given how many magnitudes each code covers."""
    return b"".join(bytes([code ^ mask]) * width for code, width in enumerate(widths))


@cache
def mu_law() -> G711:
    widths = [1, *(2 << (code >> 4) for code in range(1, 127)), 290]  # The last one clips.
    levels = [(((code & 15) * 8 + 132) << (code >> 4)) - 132 for code in range(127, -1, -1)]
    codes = _runs(0xFF, widths)[:8192] + _runs(0x7F, widths)[8192:0:-1]
    return G711(codes, [-level for level in levels] + levels)


@cache
def a_law() -> G711:
    widths = [2 << max(code >> 4, 1) for code in range(128)]
    levels = [
        code * 16 + 8 if code < 16 else ((code & 15) * 16 + 264) << ((code >> 4) - 1)
        for code in (sent ^ 0x55 for sent in range(128))
    ]
    codes = _runs(0xD5, widths) + _runs(0x55, widths)[::-1]
    return G711(codes, [-level for level in levels] + levels)

"""The two directions of an ESP security association (RFC 4303), with 32-bit sequence numbers."""

import struct

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.crypto.algorithms import CipherKeys
from epdg_client.crypto.cipher import new_cipher
from epdg_client.esp.replay import ReplayWindow

MAX_SEQUENCE = 2**32 - 1
NO_NEXT_HEADER = 59  # Marks a dummy packet, which the receiver discards (RFC 4303 2.6).

_HEADER = struct.Struct("!II")
_PADDING = bytes(range(1, 256))
_PADDINGS = [_PADDING[:size] for size in range(256)]
_PADDING_AND_LENGTH = [_PADDINGS[size] + bytes([size]) for size in range(16)]


class OutboundSa:
    """`sequence` is the last number sent.

    Set `random_iv` when SAs share a key, since counters would then repeat a GCM nonce.
    """

    __slots__ = ("_alignment", "_cipher", "_ctx", "_iv_size", "_random_iv", "sequence", "spi")

    def __init__(
        self, ctx: Context, spi: int, keys: CipherKeys, *, random_iv: bool = False
    ) -> None:
        self.spi = spi
        self.sequence = 0
        self._ctx = ctx
        self._cipher = cipher = new_cipher(keys)
        self._iv_size = cipher.iv_size
        self._random_iv = random_iv or cipher.random_iv
        self._alignment = max(cipher.block_size, 4)

    @property
    def exhausted(self) -> bool:
        """True when nothing more may be sent: the counter must not cycle (RFC 4303 3.3.3)."""
        return self.sequence >= MAX_SEQUENCE

    def max_payload(self, size: int) -> int:
        """Return the size of the largest payload whose ESP packet fits in `size` octets."""
        room = size - _HEADER.size - self._iv_size - self._cipher.icv_size
        return max(room - room % self._alignment - 2, 0)

    def seal(self, payload: bytes, next_header: int) -> bytes:
        """Return the whole ESP packet. Raises EpdgError once `exhausted`."""
        sequence = self.sequence + 1
        if sequence > MAX_SEQUENCE:
            raise EpdgError(
                "esp-exhausted",
                "The ESP security association has used all of its sequence numbers.",
                "Rekey it sooner, or attach again.",
            )
        self.sequence = sequence
        if not self._iv_size:
            iv = b""
        elif self._random_iv:
            iv = self._ctx.random(self._iv_size, "esp-iv")
        else:
            iv = sequence.to_bytes(8)
        padding = _PADDING_AND_LENGTH[(-2 - len(payload)) % self._alignment]
        plaintext = payload + (padding + next_header.to_bytes())
        return self._cipher.seal(_HEADER.pack(self.spi, sequence), iv, plaintext)


class InboundSa:
    __slots__ = ("_cipher", "_window", "spi")

    def __init__(self, spi: int, keys: CipherKeys) -> None:
        self.spi = spi
        self._cipher = new_cipher(keys)
        self._window = ReplayWindow()

    def open(self, packet: bytes) -> tuple[bytes, int]:
        """Return the payload and next header. Raises MalformedError, or a subclass of it."""
        try:
            spi, sequence = _HEADER.unpack_from(packet)
        except struct.error:
            raise MalformedError("the ESP header is cut short") from None
        if spi != self.spi:
            raise MalformedError(f"SPI {spi:08x} is not that of this SA")
        window = self._window
        if sequence <= window.highest:
            window.check(sequence)
        plaintext = self._cipher.open(packet, 8)
        if sequence - window.highest == 1 and not window.missing:
            window.highest = sequence  # All that `accept` would do, without the cost of a call.
        else:
            window.accept(sequence)
        return strip_trailer(plaintext)


def strip_trailer(plaintext: bytes) -> tuple[bytes, int]:
    """Return the payload and next header of decrypted ESP, checking the padding (RFC 4303 2.4)."""
    try:
        size = plaintext[-2]
    except IndexError:
        raise MalformedError("the ESP trailer is cut short") from None
    end = -2 - size
    if plaintext[end:-2] != _PADDINGS[size]:
        raise MalformedError("the ESP padding is wrong")
    return plaintext[:end], plaintext[-1]

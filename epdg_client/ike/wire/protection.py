"""The Encrypted payload (RFC 7296 3.14, RFC 5282) and its fragments (RFC 7383 2.5)."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.wire import Reader
from epdg_client.crypto.cipher import Cipher
from epdg_client.ike.wire.message import (
    ENCRYPTED,
    ENCRYPTED_FRAGMENT,
    HEADER_SIZE,
    PAYLOAD_HEADER,
    Message,
    is_protected,
)

_NUMBERING = struct.Struct("!HH")


class PaddingError(MalformedError):
    """The datagram is authentic, so a copy of it will be no better."""


class Piece(NamedTuple):
    """The plaintext of one datagram. A message that is whole is piece 1 of 1."""

    first_payload: int
    number: int
    total: int
    plaintext: bytes


def protect(
    message: Message | bytes,
    cipher: Cipher,
    next_iv: Callable[[], bytes],
    max_size: int | None = None,
) -> list[bytes]:
    """Encrypt a message: whole if it fits `max_size` or that is None, else as fragments."""
    whole = message if isinstance(message, bytes) else message.encode()
    first, plaintext = whole[16], whole[HEADER_SIZE:]

    def room(size: int, numbering: int) -> int:
        size -= HEADER_SIZE + 4 + numbering + cipher.iv_size + cipher.icv_size
        return size - size % cipher.block_size - 1

    def seal(kind: int, following: int, numbering: bytes, part: bytes) -> bytes:
        padding = -(len(part) + 1) % cipher.block_size
        part += bytes(padding) + bytes((padding,))
        size = 4 + len(numbering) + cipher.iv_size + len(part) + cipher.icv_size
        header = whole[:16] + bytes((kind,)) + whole[17:24] + (HEADER_SIZE + size).to_bytes(4)
        clear = header + PAYLOAD_HEADER.pack(following, 0, size)
        return cipher.seal(clear + numbering, next_iv(), part)

    if max_size is None or len(plaintext) <= room(max_size, 0):
        return [seal(ENCRYPTED, first, b"", plaintext)]
    step = room(max_size, _NUMBERING.size)
    parts = [plaintext[start : start + step] for start in range(0, len(plaintext), step)]
    return [
        seal(ENCRYPTED_FRAGMENT, first if n == 1 else 0, _NUMBERING.pack(n, len(parts)), part)
        for n, part in enumerate(parts, 1)
    ]


def unprotect(data: bytes, cipher: Cipher) -> Piece:
    """Check and decrypt a datagram whose IKE header is valid."""
    if not is_protected(data):
        raise MalformedError("the message is not encrypted")
    reader = Reader(data[HEADER_SIZE : HEADER_SIZE + 8], "the Encrypted payload")
    first, _, length = reader.unpack(PAYLOAD_HEADER)
    if length != len(data) - HEADER_SIZE:
        raise MalformedError("the Encrypted payload does not fill the message")
    clear_size, number, total = HEADER_SIZE + 4, 1, 1
    if data[16] == ENCRYPTED_FRAGMENT:
        clear_size += _NUMBERING.size
        number, total = reader.unpack(_NUMBERING)
        if not 1 <= number <= total:
            raise MalformedError(f"there can be no fragment {number} of {total}")
    padded = cipher.open(data, clear_size)
    if not padded or padded[-1] >= len(padded):
        raise PaddingError("the padding is wrong: it is longer than the message")
    return Piece(first, number, total, padded[: -1 - padded[-1]])


def padding_fault(data: bytes, cipher: Cipher) -> str | None:
    """Of an authentic datagram that does not parse: say so if its payloads fit another padding."""
    if data[16] != ENCRYPTED:
        return None
    padded = cipher.open(data, HEADER_SIZE + 4)
    kind, end = data[HEADER_SIZE], 0
    while kind:
        length = int.from_bytes(padded[end + 2 : end + 4])
        if length < 4 or end + length > len(padded):
            return None
        kind, end = padded[end], end + length
    if end == len(padded):
        return "the padding is wrong: the Pad Length octet of RFC 7296 3.14 is missing"
    if (size := len(padded) - end - 1) != padded[-1]:
        return f"the padding is wrong: it has {size} octets, but Pad Length says {padded[-1]}"
    return None

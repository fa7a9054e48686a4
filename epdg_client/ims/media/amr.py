"""AMR narrowband: the payload format of RFC 4867 around the system's opencore-amr library."""

import ctypes
import struct
import weakref
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from epdg_client.base.errors import MalformedError, MissingLibraryError

LIBRARY_NAMES = ("libopencore-amrnb.so.0", "libopencore-amrnb.0.dylib")
MAX_FRAMES = 12  # Our maxptime of 240 ms.
NO_REQUEST = 15
NO_DATA = 15

# Modes 4.75 to 12.2, then comfort noise (TS 26.101 table 1a).
FRAME_BITS = {**dict(enumerate((95, 103, 118, 134, 148, 159, 204, 244, 39))), NO_DATA: 0}

_SAMPLES = struct.Struct("<160h")


class Frame(NamedTuple):
    type: int
    data: bytes  # Its bits, padded with zeros to whole octets.
    good: bool = True


def pack_payload(frames: Sequence[Frame], *, octet_aligned: bool) -> bytes:
    """Build the payload of RFC 4867 4.3, or of 4.4, with no mode request."""
    fields = [(NO_REQUEST, 4)]
    for number, frame in enumerate(frames, 1):
        fields.append(((number < len(frames)) << 5 | frame.type << 1 | frame.good, 6))
    for frame in frames:
        size = FRAME_BITS[frame.type]
        fields.append((int.from_bytes(frame.data) >> (-size % 8), size))
    bits = count = 0
    for value, size in fields:
        padding = -size % 8 if octet_aligned else 0
        bits = (bits << size | value) << padding
        count += size + padding
    return (bits << (-count % 8)).to_bytes((count + 7) // 8)


def unpack_payload(payload: bytes, *, octet_aligned: bool) -> tuple[int, list[Frame]]:
    """Return the mode that the peer requests, and the frames."""
    bits, left = int.from_bytes(payload), 8 * len(payload)

    def take(size: int) -> int:
        nonlocal left
        if size > left:
            raise MalformedError("the AMR payload is cut short")
        value = bits >> (left - size) & ((1 << size) - 1)
        left -= size + (-size % 8 if octet_aligned else 0)
        return value

    request, contents = take(4), [take(6)]
    while contents[-1] & 0x20:
        if len(contents) == MAX_FRAMES:
            raise MalformedError(f"the AMR payload has more than {MAX_FRAMES} frames")
        contents.append(take(6))
    frames = []
    for entry in contents:
        kind = entry >> 1 & 15
        if (size := FRAME_BITS.get(kind)) is None:
            raise MalformedError(f"AMR frame type {kind} is not allowed (RFC 4867 4.3.2)")
        data = (take(size) << (-size % 8)).to_bytes((size + 7) // 8)
        frames.append(Frame(kind, data, bool(entry & 1)))
    if left >= 8:
        raise MalformedError("the AMR payload is longer than its frames (RFC 4867 4.5.1)")
    return request, frames


@cache
def library() -> ctypes.CDLL | None:
    """Return opencore-amrnb, if it is installed."""
    for name in LIBRARY_NAMES:
        try:
            found = ctypes.CDLL(name)
        except OSError:
            continue
        found.Encoder_Interface_init.restype = ctypes.c_void_p
        found.Decoder_Interface_init.restype = ctypes.c_void_p
        return found
    return None


class Amr:
    """An encoder and a decoder for one call. `modes` is the agreed mode-set, ascending."""

    def __init__(self, modes: Sequence[int], *, octet_aligned: bool) -> None:
        found = library()
        if found is None:  # Only a replay agrees on AMR without looking.
            raise MissingLibraryError(
                "codec-unavailable",
                "The recorded call used AMR, and the opencore-amr library is not installed.",
                "Install it (libopencore-amrnb0 on Debian and Ubuntu).",
            )
        self._library = found
        self._encoder = ctypes.c_void_p(found.Encoder_Interface_init(0))  # No DTX.
        self._decoder = ctypes.c_void_p(found.Decoder_Interface_init())
        weakref.finalize(self, found.Encoder_Interface_exit, self._encoder)
        weakref.finalize(self, found.Decoder_Interface_exit, self._decoder)
        self._octet_aligned = octet_aligned
        self._modes = modes
        self._index = self._wanted = len(modes) - 1
        self._count = 0

    def encode(self, pcm: bytes) -> bytes:
        """Turn 20 ms into a payload."""
        # One step every second frame meets any mode-change-period and mode-change-neighbor.
        if self._count % 2 == 0:
            self._index += (self._wanted > self._index) - (self._wanted < self._index)
        self._count += 1
        speech = (ctypes.c_int16 * 160)(*_SAMPLES.unpack(pcm))
        out = ctypes.create_string_buffer(64)
        mode = self._modes[self._index]
        size = self._library.Encoder_Interface_Encode(self._encoder, mode, speech, out, 0)
        frame = Frame(out.raw[0] >> 3 & 15, out.raw[1:size])  # RFC 4867 5.3.
        return pack_payload([frame], octet_aligned=self._octet_aligned)

    def decode(self, payload: bytes) -> bytes:
        request, frames = unpack_payload(payload, octet_aligned=self._octet_aligned)
        if request == NO_REQUEST:
            self._wanted = len(self._modes) - 1
        elif request in self._modes:  # Others are ignored (RFC 4867 4.3.1).
            self._wanted = self._modes.index(request)
        pcm = b""
        speech = (ctypes.c_int16 * 160)()
        for frame in frames:
            kind = frame.type if frame.good else NO_DATA  # The decoder conceals a missing frame.
            stored = (bytes([kind << 3 | 4]) + frame.data).ljust(64, b"\0")
            buffer = ctypes.create_string_buffer(stored)
            self._library.Decoder_Interface_Decode(self._decoder, buffer, speech, 0)
            pcm += _SAMPLES.pack(*speech)
        return pcm

"""AMR and AMR-WB: the payload format of RFC 4867 around the system's libraries."""

import ctypes
import struct
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

from epdg_client.base.errors import MalformedError, MissingLibraryError
from epdg_client.ims.media.wideband import Resampler

MAX_FRAMES = 12  # Our maxptime of 240 ms.
MAX_PLAYED = 50  # Frames that are known if they come again.
NO_REQUEST = 15
NO_DATA = 15

_SAMPLES = struct.Struct("<160h")


class Band(NamedTuple):
    """The encoder and the decoder are each a library, and its calls to begin, work and end."""

    samples: int  # In a frame.
    frame_bits: dict[int, int]  # By frame type: the modes, comfort noise, and those with no data.
    encoder: tuple[str, str, str, str]
    decoder: tuple[str, str, str, str]


NARROW = Band(
    160,
    {**dict(enumerate((95, 103, 118, 134, 148, 159, 204, 244, 39))), NO_DATA: 0},  # TS 26.101.
    (
        "opencore-amrnb",
        "Encoder_Interface_init",
        "Encoder_Interface_Encode",
        "Encoder_Interface_exit",
    ),
    (
        "opencore-amrnb",
        "Decoder_Interface_init",
        "Decoder_Interface_Decode",
        "Decoder_Interface_exit",
    ),
)
WIDE = Band(
    320,
    {**dict(enumerate((132, 177, 253, 285, 317, 365, 397, 461, 477, 40))), 14: 0, NO_DATA: 0},
    ("vo-amrwbenc", "E_IF_init", "E_IF_encode", "E_IF_exit"),
    ("opencore-amrwb", "D_IF_init", "D_IF_decode", "D_IF_exit"),
)
BANDS = {"amr": NARROW, "amr-wb": WIDE}


class Frame(NamedTuple):
    type: int
    data: bytes  # Its bits, padded with zeros to whole octets.
    good: bool = True


def pack_payload(frames: Sequence[Frame], band: Band, *, octet_aligned: bool) -> bytes:
    """Build the payload of RFC 4867 4.3, or of 4.4, with no mode request."""
    fields = [(NO_REQUEST, 4)]
    for number, frame in enumerate(frames, 1):
        fields.append(((number < len(frames)) << 5 | frame.type << 1 | frame.good, 6))
    for frame in frames:
        size = band.frame_bits[frame.type]
        fields.append((int.from_bytes(frame.data) >> (-size % 8), size))
    bits = count = 0
    for value, size in fields:
        padding = -size % 8 if octet_aligned else 0
        bits = (bits << size | value) << padding
        count += size + padding
    return (bits << (-count % 8)).to_bytes((count + 7) // 8)


def unpack_payload(payload: bytes, band: Band, *, octet_aligned: bool) -> tuple[int, list[Frame]]:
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
        if (size := band.frame_bits.get(kind)) is None:
            raise MalformedError(f"AMR frame type {kind} is not allowed (RFC 4867 4.3.2)")
        data = (take(size) << (-size % 8)).to_bytes((size + 7) // 8)
        frames.append(Frame(kind, data, bool(entry & 1)))
    if left >= 8:
        raise MalformedError("the AMR payload is longer than its frames (RFC 4867 4.5.1)")
    return request, frames


@cache
def library(name: str) -> ctypes.CDLL | None:
    for file in (f"lib{name}.so.0", f"lib{name}.0.dylib"):
        with suppress(OSError):
            return ctypes.CDLL(file)
    return None


def lacking(codec: str) -> str:
    """Return the Debian packages that the codec needs and that are not installed."""
    names = dict.fromkeys((BANDS[codec].encoder[0], BANDS[codec].decoder[0]))
    return " and ".join(f"lib{name}0" for name in names if library(name) is None)


class Amr:
    """An encoder and a decoder for one call. `modes` is the agreed mode-set, ascending."""

    def __init__(self, codec: str, modes: Sequence[int], *, octet_aligned: bool) -> None:
        if packages := lacking(codec):  # Only a replay agrees on a codec without looking.
            raise MissingLibraryError(
                "codec-unavailable",
                f"The recorded call used {codec.upper()}, whose libraries are not installed.",
                f"Install {packages} (on Debian and Ubuntu).",
            )
        self._band = band = BANDS[codec]
        self._encode, self._decode = self._open(*band.encoder), self._open(*band.decoder)
        self._resampler = Resampler() if band is WIDE else None
        self._octet_aligned = octet_aligned
        self._modes = modes
        self._index = self._wanted = len(modes) - 1
        self._count = 0
        self._played: dict[tuple[int, int], tuple[bool, bytes]] = {}  # Whether it had data; PCM.

    def _open(self, name: str, *calls: str) -> Callable[..., int]:
        begin, work, end = (getattr(library(name), each) for each in calls)
        begin.restype = ctypes.c_void_p
        state = ctypes.c_void_p(begin(0))  # No DTX. Only AMR's encoder looks at it.
        weakref.finalize(self, end, state)
        return partial(work, state)

    def encode(self, pcm: bytes) -> bytes:
        """Turn 20 ms into a payload."""
        # One step every second frame meets any mode-change-period and mode-change-neighbor.
        if self._count % 2 == 0:
            self._index += (self._wanted > self._index) - (self._wanted < self._index)
        self._count += 1
        samples: Sequence[int] = _SAMPLES.unpack(pcm)
        if self._resampler:
            samples = self._resampler.up(samples)
        speech = (ctypes.c_int16 * self._band.samples)(*samples)
        out = ctypes.create_string_buffer(64)
        size = self._encode(self._modes[self._index], speech, out, 0)
        frame = Frame(out.raw[0] >> 3 & 15, out.raw[1:size])  # RFC 4867 5.3.
        return pack_payload([frame], self._band, octet_aligned=self._octet_aligned)

    def heed(self, payload: bytes) -> None:
        """Take the mode request. One outside the mode-set is ignored (RFC 4867 4.3.1)."""
        request = payload[0] >> 4 if payload else None
        if request == NO_REQUEST:
            self._wanted = len(self._modes) - 1
        elif request in self._modes:
            self._wanted = self._modes.index(request)

    def decode(self, payload: bytes, ssrc: int, timestamp: int) -> bytes:
        """A frame may come several times, with its data or without (RFC 4867 4.1)."""
        _, frames = unpack_payload(payload, self._band, octet_aligned=self._octet_aligned)
        pcm, played = b"", self._played
        for number, frame in enumerate(frames):
            at = ssrc, (timestamp + number * self._band.samples) % 2**32
            has_data = frame.good and bool(frame.data)
            if at not in played or (has_data and not played[at][0]):
                played[at] = has_data, self._decode_frame(frame)
            pcm += played[at][1]
        while len(played) > MAX_PLAYED:
            del played[next(iter(played))]
        return pcm

    def _decode_frame(self, frame: Frame) -> bytes:
        kind = frame.type if frame.good else NO_DATA  # The decoder conceals a missing frame.
        stored = (bytes([kind << 3 | 4]) + frame.data).ljust(64, b"\0")
        speech = (ctypes.c_int16 * self._band.samples)()
        self._decode(ctypes.create_string_buffer(stored), speech, 0)
        return _SAMPLES.pack(*(self._resampler.down(speech[:]) if self._resampler else speech))

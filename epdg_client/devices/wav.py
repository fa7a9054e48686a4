"""WAV files to and from the audio of a call, which is 8 kHz, mono, 16-bit and little-endian."""

from __future__ import annotations

import math
import os
import struct
import sys
from array import array
from collections.abc import Sequence
from functools import cache
from operator import mul

from epdg_client.base.errors import InputError
from epdg_client.base.files import read_bytes, write_private
from epdg_client.base.output_files import AUDIO_MARK, keep_foreign
from epdg_client.base.text import printable
from epdg_client.ims.media.g711 import a_law, mu_law

RATE = 8000
MAX_WAV_SIZE = 64 * 2**20

_PCM, _FLOAT, _A_LAW, _MU_LAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_PHASES = 64  # Steps between two input samples at which the filter is computed.
_LOBES = 8


def read_wav(path: str | os.PathLike[str], seconds: float = math.inf) -> bytes:
    """Read integer, floating-point or G.711 samples at any rate; convert the first `seconds`."""
    data = read_bytes(path, "audio file", MAX_WAV_SIZE)
    try:
        return _convert(data, seconds)
    except ValueError as reason:
        raise InputError(
            "bad-audio-file",
            f"The audio file {printable(os.fspath(path))} cannot be played: {reason}.",
            "Save it as a PCM WAV file, as with: sox FILE -r 8000 -c 1 -b 16 out.wav.",
        ) from None


def write_wav(path: str | os.PathLike[str], pcm: bytes) -> None:
    header = struct.pack("<4sIHHIIHH", b"fmt ", 16, _PCM, 1, RATE, 2 * RATE, 2, 16)
    chunks = b"WAVE" + header + AUDIO_MARK + b"data" + struct.pack("<I", len(pcm)) + pcm
    keep_foreign(path)
    write_private(path, b"RIFF" + struct.pack("<I", len(chunks)) + chunks)


def _convert(data: bytes, seconds: float) -> bytes:
    # Not the wave module: it reads no floats, and before Python 3.12 no 24-bit files from sox.
    header, body = _chunks(data)
    tag, channels, rate, _, block = struct.unpack_from("<HHIIH", header)
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(header[24:26], "little")
    if not (1 <= channels <= 32 and 4000 <= rate <= 384000 and block and block % channels == 0):
        raise ValueError(f"it has {channels} channels at {rate} Hz in blocks of {block} octets")
    blocks = int(min(len(body) // block, seconds * rate))
    samples = _samples(body[: blocks * block], tag, block // channels)
    if not samples:
        raise ValueError("it holds no audio")
    if channels > 1:
        frames = zip(*(samples[n::channels] for n in range(channels)), strict=True)
        samples = array("h", (sum(frame) // channels for frame in frames))
    return _swapped(samples if rate == RATE else _resample(samples, rate)).tobytes()


def _chunks(data: bytes) -> tuple[bytes, bytes]:
    """Return the format and the samples."""
    if data[:4] != b"RIFF" or data[8:12] != b"WAVE":
        raise ValueError("it is not a WAV file")
    position, header = 12, b""
    while position + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data, position)
        position += 8
        if name == b"fmt ":
            header = data[position : position + size]
        elif name == b"data" and len(header) >= 16:
            # A program that writes to a pipe leaves the size too large, or 0.
            return header, data[position : position + size] if size else data[position:]
        position += size + size % 2
    raise ValueError("it is damaged or cut short")


def _samples(body: bytes, tag: int, width: int) -> array[int]:
    if tag in (_A_LAW, _MU_LAW) and width == 1:
        return _swapped(array("h", (a_law() if tag == _A_LAW else mu_law()).decode(body)))
    if tag == _FLOAT and width in (4, 8):
        floats = struct.iter_unpack("<f" if width == 4 else "<d", body)
        return array("h", (0 if math.isnan(x) else _clip(x * 32768) for (x,) in floats))
    if tag != _PCM or width > 4:
        raise ValueError(f"its encoding (format {tag}) is not PCM or G.711")
    pcm = bytearray(2 * (len(body) // width))
    if width == 1:  # Only these are unsigned.
        pcm[1::2] = body.translate(bytes(octet ^ 0x80 for octet in range(256)))
    else:
        pcm[0::2], pcm[1::2] = body[width - 2 :: width], body[width - 1 :: width]
    return _swapped(array("h", pcm))


def _resample(samples: Sequence[int], rate: int) -> array[int]:
    """Interpolate with a windowed sinc, which also removes what would alias."""
    scale = 0.95 * min(RATE / rate, 1.0)
    reach = math.ceil(_LOBES / scale)

    @cache
    def taps(phase: int) -> list[float]:
        points = (math.pi * scale * (n - reach - phase / _PHASES) for n in range(2 * reach + 1))
        weights = [math.sin(x) / x * math.cos(x / _LOBES / 2) ** 2 if x else 1.0 for x in points]
        total = sum(weights)
        return [weight / total for weight in weights]

    padded = array("h", bytes(2 * reach))
    padded.extend(samples)
    out = array("h")
    for n in range(len(samples) * RATE // rate):
        start, phase = divmod(n * rate * _PHASES // RATE, _PHASES)
        out.append(_clip(sum(map(mul, taps(phase), padded[start : start + 2 * reach + 1]))))
    return out


def _clip(level: float) -> int:
    return round(max(-32768.0, min(32767.0, level)))


def _swapped(samples: array[int]) -> array[int]:
    """Convert between little-endian and the machine's order."""
    if sys.byteorder == "big":
        samples.byteswap()
    return samples

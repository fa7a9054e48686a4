"""What the PSAP plays, and how long each end heard the other."""

import array
import cmath
import math
import wave
from pathlib import Path

PSAP_TONE, UE_TONE = 1000, 400  # Hz.
RATE, SECONDS = 8000, 120


def write_tone(path: Path) -> None:
    second = [round(8000 * math.sin(math.tau * PSAP_TONE * n / RATE)) for n in range(RATE)]
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(array.array("h", second).tobytes() * SECONDS)


def seconds_of_tone(path: Path, frequency: int) -> float:
    """Count the 20 ms blocks of a WAV file that have most of their energy at one frequency."""
    data = path.read_bytes() if path.exists() else b""
    if len(data) < 44:
        return 0.0
    rate, body = int.from_bytes(data[24:28], "little"), data[data.find(b"data") + 8 :]
    samples, size = array.array("h", body[: len(body) // 2 * 2]), rate // 50
    probe = [cmath.rect(1, math.tau * frequency * n / rate) for n in range(size)]
    blocks = 0
    for start in range(0, len(samples) - size + 1, size):
        block = samples[start : start + size]
        energy = sum(sample * sample for sample in block)
        at_tone = 2 * abs(sum(s * p for s, p in zip(block, probe, strict=True))) ** 2 / size
        blocks += energy > size * 500**2 and at_tone > 0.8 * energy
    return blocks / 50

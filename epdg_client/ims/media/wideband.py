"""Between the 8 kHz of a call's audio and the 16 kHz of a wideband codec."""

from collections.abc import Sequence
from operator import mul

# A half-band filter: sinc under a Hann window, in 32768ths. Its other taps are 0, but for the
# middle one. They are whole numbers, so that every machine sends the same.
_HALF = (20778, -6709, 3774, -2440, 1652, -1126, 752, -480, 285, -149, 61, -14)
_TAPS = (*reversed(_HALF), *_HALF)
_SIZE = len(_TAPS)


def _between(samples: list[int]) -> list[int]:
    """Return the level at the middle of each run of _SIZE samples."""
    runs = range(len(samples) - _SIZE + 1)
    return [sum(map(mul, _TAPS, samples[n : n + _SIZE])) >> 15 for n in runs]


def _clipped(samples: list[int]) -> list[int]:
    return [max(-32768, min(32767, each)) for each in samples]


class Resampler:
    """Keeps the end of each frame for the next, so each direction is delayed by 1.5 ms."""

    def __init__(self) -> None:
        self._narrow = [0] * (_SIZE - 1)
        self._wide = [0] * 2 * (_SIZE - 1)

    def up(self, frame: Sequence[int]) -> list[int]:
        samples = self._narrow = [*self._narrow[1 - _SIZE :], *frame]
        out = [0] * 2 * len(frame)
        out[0::2], out[1::2] = samples[_SIZE // 2 - 1 : -_SIZE // 2], _clipped(_between(samples))
        return out

    def down(self, frame: Sequence[int]) -> list[int]:
        samples = self._wide = [*self._wide[2 * (1 - _SIZE) :], *frame]
        pairs = zip(_between(samples[0::2]), samples[_SIZE - 1 :: 2], strict=False)
        return _clipped([(around + middle) >> 1 for around, middle in pairs])

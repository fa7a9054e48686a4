"""An estimate of how a narrowband call sounds: the E-model of ITU-T G.107.

All but the codec, the delay and the loss is at the model's defaults. Echo is taken to be
cancelled, and loss to be random and concealed.
"""

import math

_DEFAULT_RATING = 93.2
# Ie and Bpl (ITU-T G.113 appendix I). AMR has those of GSM-EFR, which is its 12.2 kbit/s mode.
_CODECS = {"pcmu": (0.0, 25.1), "pcma": (0.0, 25.1), "amr": (5.0, 10.0)}


def estimate_mos(codec: str | None, delay_ms: float | None, loss: float) -> float | None:
    """`delay_ms` is from mouth to ear, and `loss` from 0 to 1. None if too little is known."""
    if codec not in _CODECS or delay_ms is None:
        return None
    impairment, robustness = _CODECS[codec]
    impairment += (95 - impairment) * 100 * loss / (100 * loss + robustness)
    if delay_ms > 100:
        x = math.log2(delay_ms / 100)
        impairment += 25 * ((1 + x**6) ** (1 / 6) - 3 * (1 + (x / 3) ** 6) ** (1 / 6) + 2)
    return mos_of(_DEFAULT_RATING - impairment)


def mos_of(rating: float) -> float:
    """Turn a rating R of at most 100 into a mean opinion score (G.107 annex B)."""
    r = max(rating, 0)
    return round(max(1 + 0.035 * r + 7e-6 * r * (r - 60) * (100 - r), 1.0), 2)

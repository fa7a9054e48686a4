"""Finds and words the first difference between what was recorded and what a replay finds."""

import json
import re
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from epdg_client.base.text import printable
from epdg_client.capture.dissect import MALFORMED, Field

MAX_SHOWN = 48  # Octets of a value.
NOTHING = "nothing"
_TEXT = re.compile(rb"[ -~]{3,}")
_CRC_POLYNOMIAL = 0xEDB88320


class Difference(NamedTuple):
    field: str
    recorded: str
    found: str


def in_fields(recorded: Sequence[Field], found: Sequence[Field]) -> Difference:
    """The lists must differ. A field that only one of them has is named as such."""
    index = next(n for n, (a, b) in enumerate(zip(recorded, found, strict=False)) if a != b)
    (name, value), (other, other_value) = recorded[index], found[index]
    if found[index] == MALFORMED:
        other, other_value = found[index + 1]
        name, value = next((each for each in recorded[index:] if each[0] == other), (name, value))
    if name == other:
        return Difference(name, *_excerpts(value, other_value))
    if name in (each for each, _ in found[index:]) and other not in dict(recorded[index:]):
        return Difference(other, NOTHING, _excerpts(other_value, b"")[0])
    return Difference(name, _excerpts(value, b"")[0], f"{other} in its place")


def _excerpts(one: bytes, other: bytes) -> list[str]:
    """Return the values as text or hexadecimal; of long ones, the part where they first differ."""
    values, start = (one, other), 0
    if max(map(len, values)) > MAX_SHOWN:
        unequal = (n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
        start = max(0, next(unequal, min(map(len, values))) - MAX_SHOWN // 3)
    is_text = any(map(_TEXT.fullmatch, values))
    shown = []
    for value in values:
        part = value[start : start + MAX_SHOWN]
        text = printable(part.decode("ascii", "backslashreplace")) if is_text else part.hex()
        text = "..." * bool(start) + text + "..." * (len(value) > start + MAX_SHOWN)
        shown.append(f'"{text}"' if is_text or not text else text)
    return shown


def in_json(name: str, recorded: Any, found: Any) -> Difference | None:
    """Keys that only `found` has do not count, since a later release may report more."""
    pairs: list[tuple[str, Any, Any]]
    if isinstance(recorded, dict) and isinstance(found, dict):
        if found.get("error") and not recorded.get("error"):
            recorded = {"error": None} | recorded
        pairs = [(f"{name}.{key}", each, found.get(key)) for key, each in recorded.items()]
    elif isinstance(recorded, list) and isinstance(found, list) and len(recorded) == len(found):
        pairs = [(f"{name}[{n}]", each, found[n]) for n, each in enumerate(recorded)]
    elif recorded == found:
        return None
    else:
        return Difference(printable(name), brief(recorded), brief(found))
    return next(filter(None, (in_json(*pair) for pair in pairs)), None)


def brief(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= 3 * MAX_SHOWN else text[: 3 * MAX_SHOWN] + "..."


def restore_octet(data: bytes, crc: int) -> bytes | None:
    """Return what had this CRC-32, if one changed octet made `data` of it.

    A CRC is linear, so running the error back through it leaves that octet at its place.
    """
    error = zlib.crc32(data) ^ crc
    for index in reversed(range(len(data))):
        for _ in range(8):
            error = ((error ^ _CRC_POLYNOMIAL) << 1 | 1) if error >> 31 else error << 1
        if error < 256:
            return data[:index] + bytes((data[index] ^ error,)) + data[index + 1 :]
    return None

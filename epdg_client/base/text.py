"""Making text safe to show: no control characters from the network, and no secrets."""

import re

HIDDEN = "<hidden>"
# A key of 128 bits, whole or nearly, in one piece or in groups; but no UUID or part of a path.
_KEY = (
    r"(?i)(?<![0-9a-f/])(?:[0-9a-f]{28,}+(?![/.]\w)"
    r"|(?:(?:0x)?[0-9a-f]{2}[ :,-]{1,2}){14,}(?:0x)?[0-9a-f]{2}"
    r"|(?:[0-9a-f]{4}[ -]){7}[0-9a-f]{4}|(?:[0-9a-f]{8}[ :-]){3}[0-9a-f]{8})"
)


class Key(bytes):
    """Stays out of tracebacks that show arguments, as pytest's do."""

    def __repr__(self) -> str:
        return HIDDEN

    __str__ = __repr__


class Pin(str):
    """Likewise."""

    __slots__ = ()

    def __repr__(self) -> str:
        return HIDDEN


def without_keys(text: str) -> str:
    """Hide what looks like a key that was typed in the wrong place."""
    return re.sub(_KEY, HIDDEN, text)


def printable(text: str) -> str:
    """Spell out control and direction characters, so that they cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shown(data: bytes, limit: int = 120) -> str:
    """Return bytes from a peer as short, printable text."""
    text = printable(data[:limit].decode(errors="backslashreplace"))
    return text + "..." if len(data) > limit else text

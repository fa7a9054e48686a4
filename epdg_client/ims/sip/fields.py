"""The grammar inside header fields (RFC 3261 25.1): lists, parameters, addresses and quoting."""

import re
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.text import printable

TOKEN = re.compile(r"[A-Za-z0-9.!%*_+`'~-]+")
_CLOSED = re.compile(r'"(?:[^"\\]|\\.)*+"')
QUOTED = re.compile(_CLOSED.pattern + "?")  # One that is left open runs to the end.
_PIECE = re.compile(QUOTED.pattern + r'|<[^>]*+>?|[,;]|[^",;<]++', re.DOTALL)
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_SENT_BY = re.compile(
    r"SIP\s*/\s*2\.0\s*/\s*(\w++)\s++(\[[^\]]++\]|[^\s:]++)(?:\s*+:\s*+([0-9]{1,5}))?", re.I
)
_URI = re.compile(r'[A-Za-z][A-Za-z0-9+.-]*+:[^\s<>"]++')


class Address(NamedTuple):
    """A From, To, Contact or Route value. `parameters` are those outside the URI."""

    uri: str
    parameters: dict[str, str]


class Via(NamedTuple):
    transport: str
    host: str
    port: int | None
    parameters: dict[str, str]


def split(text: str, separator: str) -> list[str]:
    """Split at each comma, or each semicolon, that is outside quotes and angle brackets."""
    items: list[list[str]] = [[]]
    for piece in _PIECE.findall(text):
        if piece == separator:
            items.append([])
        else:
            items[-1].append(piece)
    return [item for pieces in items if (item := "".join(pieces).strip())]


def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def token_or_quoted(text: str) -> str:
    """Return a user's text as one parameter value, whatever it holds."""
    return text if TOKEN.fullmatch(text) else quoted(printable(text))


def escape_uri(text: str) -> str:
    """Return a user's text as one URI, whatever it holds."""
    return re.sub(
        r"[^A-Za-z0-9:._+-]",
        lambda match: "".join(f"%{octet:02X}" for octet in match[0].encode(errors="replace")),
        text,
    )


def parameters(items: list[str]) -> dict[str, str]:
    """Read `name=value` items. Names are lower case; a name with no value maps to ""."""
    found: dict[str, str] = {}
    for item in items:
        name, _, value = item.partition("=")
        value = value.strip()
        if len(value) >= 2 and value[0] == value[-1] == '"':
            value = _ESCAPE.sub(r"\1", value[1:-1])
        found.setdefault(name.strip().lower(), value)
    return found


def with_parameters(text: str) -> tuple[str, dict[str, str]]:
    """Read `value;name=value;...`."""
    first, *rest = split(text, ";") or [""]
    return first, parameters(rest)


def number(text: str | None) -> int | None:
    """Return a decimal of up to ten digits, or None for anything else."""
    if text and len(text) <= 10 and text.isascii() and text.isdigit():
        return int(text)
    return None


def is_uri(text: str) -> bool:
    return _URI.fullmatch(text) is not None


def address(text: str) -> Address:
    first, found = with_parameters(text)
    uri = first[first.rfind("<") + 1 : -1].strip() if first.endswith(">") else first
    if not is_uri(uri) or not all(map(_CLOSED.fullmatch, QUOTED.findall(text))):
        raise MalformedError(f"'{printable(text[:80])}' is not a SIP address")
    return Address(uri, found)


def via(text: str) -> Via:
    first, found = with_parameters(text)
    match = _SENT_BY.fullmatch(first)
    if match is None or int(match[3] or 0) > 0xFFFF:
        raise MalformedError(f"'{printable(text[:80])}' is not a Via value")
    return Via(match[1].upper(), match[2].strip("[]"), number(match[3]), found)

"""The lists in which a profile lays out SIP headers. Parsers raise ValueError.

An entry is `Name`, `Name: value` or `Name:`, as docs/profiles.md describes.
"""

import re
from collections.abc import Iterator

from epdg_client.config import values as v

MAX_ENTRIES = 100
MAX_SIZE = 8000
OURS = "{value}"
# The procedures rest on what we put in these.
OWNED = (
    *("via", "from", "to", "call-id", "cseq", "route", "contact", "expires", "content-type"),
    *("authorization", "proxy-authorization", "security-client", "security-verify", "rack"),
)
# What we live up to, in each header that announces something.
_EXTENSIONS = ("100rel", "timer", "sec-agree", "path", "precondition", "199")
_HONOURED = {
    "allow": ("invite", "ack", "cancel", "bye", "prack", "update", "options"),
    **dict.fromkeys(("supported", "require", "proxy-require"), _EXTENSIONS),
}
# The feature tags (RFC 3840) that promise no medium or service that we lack.
_HONOURED_TAGS = ("audio", "text", "class", "duplex", "mobility", "q", "+g.3gpp.accesstype")


def split_entry(entry: str) -> tuple[str, str | None]:
    """Return the name, and the value if there is a colon."""
    name, colon, value = entry.partition(":")
    return name.strip(), value.strip() if colon else None


def parse_headers(value: object) -> tuple[str, ...]:
    entries = tuple(map(v.parse_text, v.as_list(value)))
    if len(entries) > MAX_ENTRIES or sum(map(len, entries)) > MAX_SIZE:
        raise ValueError(f"it may have {MAX_ENTRIES} entries and {MAX_SIZE} characters at most")
    for name, text in map(split_entry, entries):
        if not re.fullmatch(r"(?a)[\w.!%*+`'~-]{2,}", name) or not (text or "").isprintable():
            raise ValueError("each entry must be one line with a full name, as 'User-Agent: x'")
        if name.lower() == "content-length":
            raise ValueError("Content-Length is worked out, and always comes last")
        if name.lower() in OWNED and text is not None and not text.startswith(OURS):
            raise ValueError(f"{name} can only be placed, or added to as '{name}: {OURS};x'")
    return entries


def unkept_promises(entries: tuple[str, ...]) -> Iterator[str]:
    """Name what a list of headers announces although we cannot do it."""
    for name, text in map(split_entry, entries):
        if honoured := _HONOURED.get(name.lower()):
            words = re.findall(r"[^\s,]+", (text or "").replace(OURS, ""))
            yield from (f"{each} in {name}" for each in words if each.lower() not in honoured)
        elif name.lower() == "contact":
            tags = re.findall(r";\s*([^\s;=]+)", re.sub('"[^"]*"', "", text or ""))
            yield from (f"{each} in {name}" for each in tags if each.lower() not in _HONOURED_TAGS)

"""What a caller says: keys, text and a civic address. Each parser raises ValueError."""

import re

from epdg_client.config import values as v

DTMF_KEYS = "0123456789*#ABCD"  # By their events (RFC 4733 3.2).
MAX_KEYS = 1024
MAX_TEXT = 8192
MAX_CIVIC_FIELD = 200

# In the order of the schema (RFC 5139 4).
CIVIC_FIELDS = (
    *("country", "A1", "A2", "A3", "A4", "A5", "A6", "PRM", "PRD", "RD", "STS", "POD", "POM"),
    *("RDSEC", "RDBR", "RDSUBBR", "HNO", "HNS", "LMK", "LOC", "FLR", "NAM", "PC", "BLD", "UNIT"),
    *("ROOM", "SEAT", "PLC", "PCN", "POBOX", "ADDCODE"),
)
_CIVIC_NAMES = {name.lower(): name for name in CIVIC_FIELDS} | {
    "state": "A1",
    "county": "A2",
    "city": "A3",
    "district": "A4",
    "street": "RD",
    "number": "HNO",
    "floor": "FLR",
    "name": "NAM",
    "postcode": "PC",
    "building": "BLD",
}
_CIVIC_FORM = "it must be FIELD=VALUE pairs, such as country=AT,city=Wien,street=Graben,number=1"

Civic = tuple[tuple[str, str], ...]  # Fields and their values, in the order of the schema.


def parse_dtmf(value: object) -> str:
    keys = re.sub(r"\s", "", _text(value)).upper()
    if not set(keys) <= set(DTMF_KEYS):
        raise ValueError("the keys are 0 to 9, *, # and A to D")
    if len(keys) > MAX_KEYS:
        raise ValueError(f"it has more than {MAX_KEYS} keys")
    return keys


def parse_typed(value: object) -> str:
    """Spaces at its ends are part of it."""
    text = _text(value)
    if len(text) > MAX_TEXT:
        raise ValueError(f"it has more than {MAX_TEXT} characters")
    return text


def parse_civic(value: object) -> Civic:
    """Take FIELD=VALUE,... as text, a table, or a list of pairs."""
    if isinstance(value, str):  # A comma that no field follows belongs to the value.
        parts = re.split(r"[,;](?=\s*\w+\s*=)", value.strip().rstrip(",;"))
        value = [each.split("=", 1) for each in parts]
    elif isinstance(value, dict):
        value = list(value.items())
    if not isinstance(value, list | tuple):
        raise ValueError(_CIVIC_FORM)
    found: dict[str, str] = {}
    for pair in value:
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(_CIVIC_FORM)
        field, text = _civic_field(*pair)
        if field in found:
            raise ValueError(f"it gives {field} twice")
        found[field] = text
    if not re.fullmatch("[A-Za-z]{2}", found.get("country", "")):
        raise ValueError("it needs a country of two letters (ISO 3166), such as country=AT")
    found["country"] = found["country"].upper()
    return tuple((field, found[field]) for field in CIVIC_FIELDS if field in found)


def _civic_field(name: object, value: object) -> tuple[str, str]:
    key = str(name).strip().lower()
    if key not in _CIVIC_NAMES:
        match = v.nearest(key, _CIVIC_NAMES)
        advice = f"the nearest is {match!r}" if match else "use those of RFC 5139, such as RD"
        raise ValueError(f"it has no field {key[:40]!r}; {advice}")
    text = " ".join(_text(value).split())
    if not 0 < len(text) <= MAX_CIVIC_FIELD:
        raise ValueError(f"its {key} must have 1 to {MAX_CIVIC_FIELD} characters")
    if re.search("[\0-\x1f\x7f-\x9f\ufffe\uffff]", text):
        raise ValueError(f"its {key} has a control character, which XML cannot carry")
    return _CIVIC_NAMES[key], text


def _text(value: object) -> str:
    if type(value) is int and abs(value) < 10**40:
        return str(value)
    if not isinstance(value, str):
        raise ValueError("it must be text, in quotes")
    try:
        value.encode()
    except UnicodeError:
        raise ValueError("it is not valid UTF-8") from None
    return value

"""One parser for each kind of value, from text or from a native TOML or Python value.

Each raises ValueError with a reason that can follow "... is not valid: ". No reason repeats the
value, since it may be a key.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from epdg_client.base.identities import Imei, Plmn, SelectionEntry
from epdg_client.base.net import Endpoint, parse_ip
from epdg_client.base.text import Key, Pin
from epdg_client.crypto.algorithms import Offer
from epdg_client.crypto.offers import parse_offers

T = TypeVar("T")

MAX_SECONDS = 366 * 86400.0

_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")  # From documents.
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u202a\u202c\u202d\u2060\ufeff"))
_QUOTE_IT = "as a number it may have lost leading zeros, so put it in quotes"
_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


def nearest(word: str, known: Iterable[str]) -> str | None:
    """Return the known word that `word` is most likely a slip for."""
    from difflib import get_close_matches

    word, known = word.lower(), list(known)
    swapped = [each for each in known if sorted(each) == sorted(word)]  # ocp is opc, not op.
    matches = get_close_matches(word, swapped, 1) or get_close_matches(word, known, 1)
    return next(iter(matches), None)


def parse_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("it must be text, in quotes")
    return value.strip()


def _word(value: object) -> str:
    """Return text, or a whole number as text, with plain dashes and no invisible marks."""
    if type(value) is int and abs(value) < 10**40:
        return str(value)
    return parse_text(value).translate(_DASHES | _INVISIBLE).strip()


def _digits(value: object, sizes: range, what: str) -> str:
    if re.fullmatch(r"[0-9]+\.0+", _word(value)):  # Else the zeros would pass for last digits.
        raise ValueError("a spreadsheet seems to have made a number of it, so store it as text")
    digits = re.sub(r"[\s./-]", "", _word(value))
    if not re.fullmatch("[0-9]*", digits) or (isinstance(value, int) and value < 0):
        raise ValueError(f"{what} has only digits")
    if len(digits) not in sizes:
        raise ValueError(f"{what} has {sizes[0]} to {sizes[-1]} digits, not {len(digits)}")
    return digits


def parse_flag(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in _TRUTH:
        raise ValueError("it must be true or false")
    return _TRUTH[word]


def parse_choice(value: object, choices: Sequence[str]) -> str:
    """Ignore case and `_` for `-`. A TOML boolean stands for yes or no."""
    word = ("yes" if value else "no") if isinstance(value, bool) else str(value).strip().lower()
    word = {"true": "yes", "false": "no"}.get(word, word) if "yes" in choices else word
    for choice in choices:
        if word.replace("_", "-") == choice.lower().replace("_", "-"):
            return choice
    raise ValueError(f"it must be one of {', '.join(choices)}")


def parse_integer(value: object, low: float = -math.inf, high: float = math.inf) -> int:
    """Take decimal, or hexadecimal after 0x."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    word = _word(value) if isinstance(value, str | int) and not isinstance(value, bool) else ""
    if not re.fullmatch("[+-]?[0-9]{1,40}|0[xX][0-9a-fA-F]{1,40}", word):
        raise ValueError("it must be a whole number, in decimal or after 0x in hexadecimal")
    number = int(word, 16 if "x" in word.lower() else 10)
    _check_range(number, low, high)
    return number


def parse_number(value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Never take nan. Take inf only if it is within the bounds."""
    try:
        number = value if isinstance(value, float) else float(_word(value))
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise ValueError("it must be a number, such as 2 or 0.5")
    _check_range(number, low, high)
    return number


def _check_range(number: float, low: float, high: float) -> None:
    if low <= number <= high:
        return
    if math.isinf(low) or math.isinf(high):
        raise ValueError(
            f"it must be {f'at least {low:.15g}' if number < low else f'at most {high:.15g}'}"
        )
    raise ValueError(f"it must be from {low:.15g} to {high:.15g}")


def parse_seconds(
    value: object, low: float = 0.0, high: float = MAX_SECONDS, *, infinite: bool = False
) -> float:
    """Take a number, which may end in s or ms."""
    scale = 1
    if isinstance(value, str) and (unit := re.fullmatch(r"([0-9.]+) ?(m?)s", value.strip())):
        value, scale = unit[1], 1000 if unit[2] else 1
    seconds = parse_number(value) / scale
    if scale == 1 and low <= seconds / 1000 <= high < seconds:
        raise ValueError(f"it must be from {low:.15g} to {high:.15g} seconds, or end in ms")
    if not (infinite and seconds == math.inf):
        _check_range(seconds, low, high)
    return seconds


def parse_hex(value: object, size: int) -> bytes:
    """Take `size` octets in either case, with spaces, colons, dashes, commas or 0x."""
    if isinstance(value, bytes | bytearray):
        if len(value) != size:
            raise ValueError(f"it must be {size} octets, not {len(value)}")
        return bytes(value)
    if isinstance(value, int | float):
        raise ValueError(_QUOTE_IT)
    groups = re.split(r"[\s:,-]+", _word(value).lower())
    digits = "".join(group.removeprefix("0x") for group in groups)
    if wrong := re.search("[^0-9a-f]", digits):
        raise ValueError(f"digit {wrong.start() + 1} is not hexadecimal")
    if len(digits) != 2 * size:
        raise ValueError(f"it must have {2 * size} hexadecimal digits, not {len(digits)}")
    return bytes.fromhex(digits)


def parse_key(value: object) -> bytes:
    return Key(parse_hex(value, 16))


def parse_imsi(value: object) -> str:
    if isinstance(value, int) and value < 10**14:
        raise ValueError(_QUOTE_IT)
    return _digits(value, range(6, 16), "an IMSI")


def parse_imei(value: object) -> Imei:
    if isinstance(value, Imei):
        value = value.digits
    if isinstance(value, int) and value < 10**14:
        raise ValueError(_QUOTE_IT)
    # Phones show an IMEI and then the software version: 35-209900-176148-1/23.
    shown = re.fullmatch(r"((?:[0-9][ -]?){14})[0-9] ?/ ?([0-9]{2})", _word(value))
    return Imei(
        _digits(shown[1] + shown[2] if shown else value, range(14, 17), "an IMEI or IMEISV")
    )


def parse_pin(value: object) -> str:
    if not re.fullmatch("[0-9]{4,8}", pin := _word(value)):
        raise ValueError("a PIN has 4 to 8 digits")
    return Pin(pin)


def parse_plmn(value: object) -> Plmn:
    text = str(value) if isinstance(value, Plmn) else _word(value)
    match = re.fullmatch(r"([0-9]{3})\s*[-/.,:_]?\s*([0-9]{2,3})", text)
    if not match:
        raise ValueError("a PLMN is a 3-digit MCC and a 2- or 3-digit MNC, such as 001-01")
    return Plmn(match[1], match[2])


def parse_country(value: object) -> str:
    if not re.fullmatch("[0-9]{3}|unknown", country := _word(value).lower()):
        raise ValueError("it must be a 3-digit MCC, such as 001, or unknown")
    return country


def parse_field(value: object, bits: int = 16, low: int = 0) -> int:
    """Take a field of a message, such as a TAC, which other tools print as padded hexadecimal."""
    if isinstance(value, str) and re.fullmatch(r"\+?0+[1-9][0-9]+", _word(value)):
        raise ValueError("it may be decimal or hexadecimal: drop the leading zeros, or add 0x")
    return parse_integer(value, low, 2**bits - 1)


def parse_sqn(value: object) -> int:
    return parse_field(value, 48)


def parse_selection_entry(value: object) -> SelectionEntry:
    if isinstance(value, SelectionEntry):
        return value
    plmn, _, form = (part.strip() for part in _word(value).lower().partition(":"))
    if form not in ("", "area", "operator"):
        raise ValueError("an entry is a PLMN or any, then perhaps :area, such as 002-02:area")
    return SelectionEntry(None if plmn == "any" else parse_plmn(plmn), form == "area")


def parse_address(value: object, version: int | None = None) -> str:
    text = parse_text(str(value) if hasattr(value, "packed") else value)
    address = parse_ip(text[1:-1] if text[:1] + text[-1:] == "[]" else text)
    if address is None or version not in (None, 6 if ":" in address else 4):
        example = "2001:db8::1" if version == 6 else "192.0.2.1"
        raise ValueError(
            f"it must be an IP{f'v{version}' if version else ''} address, such as {example}"
        )
    return address


def parse_prefixed_ip6(value: object) -> str:
    """Return ADDRESS/LENGTH. The length defaults to the 64 of every 3GPP PDN connection."""
    text = parse_text(str(value) if hasattr(value, "packed") else value)
    address, slash, length = text.partition("/")
    if slash and not (re.fullmatch("[0-9]{1,3}", length) and 1 <= int(length) <= 128):
        raise ValueError("the prefix length must be from 1 to 128")
    return f"{parse_address(address, 6)}/{int(length or 64)}"


def parse_endpoint(value: object, port: int) -> Endpoint:
    """Take ADDRESS, IPV4:PORT or [IPV6]:PORT. `port` is the default."""
    if isinstance(value, tuple) and len(value) == 2:
        return Endpoint(parse_address(value[0]), parse_port(value[1]))
    if isinstance(value, str) and (match := re.fullmatch(r"(\[.*\]|[^:]*):([^:]*)", value.strip())):
        return Endpoint(parse_address(match[1]), parse_port(match[2]))
    return Endpoint(parse_address(value), port)


def parse_port(value: object) -> int:
    try:
        return parse_integer(value, 1, 65535)
    except ValueError:
        raise ValueError("a port is a number from 1 to 65535") from None


def parse_name(value: object) -> str:
    """Return a domain name in lower case, without its final dot."""
    name = parse_text(value).lower().removesuffix(".")
    labels = name.split(".")
    if len(name) > 253 or not all(re.fullmatch("[a-z0-9_-]{1,63}", label) for label in labels):
        raise ValueError("a name is labels of 1 to 63 ASCII letters, digits or dashes, with dots")
    return name


def parse_host(value: object) -> str:
    """Return a canonical address or name."""
    try:
        return parse_address(value)
    except ValueError:
        text = parse_text(value)
    if ":" in text:
        raise ValueError("it must be a name or an IP address alone, with no port or scheme")
    name = parse_name(text)
    if name.rpartition(".")[2].isdigit():
        raise ValueError("it is neither a name nor an IP address")
    return name


def parse_label(value: object) -> str:
    """Take printable ASCII without spaces, and keep its case."""
    if not re.fullmatch("[!-~]{1,255}", text := parse_text(value)):
        raise ValueError("it must be 1 to 255 ASCII characters, without spaces")
    return text


def parse_impi(value: object) -> str:
    """Take a network access identifier (TS 23.003 13.3)."""
    if not re.fullmatch(r"(?a)[\w.!$%&'*+=?/~-]{1,128}(@[\w.-]{1,253})?", text := _word(value)):
        raise ValueError("it must be like user@ims.example.org, with no sip: before it")
    return text


def parse_impu(value: object) -> str:
    """Only a SIP URI can be registered (TS 24.229 5.1.1.1A)."""
    form = r"(?ai)sip:[\w.!$%&'()*+,;=?/~-]{1,128}@[\w.-]{1,253}(;[\w.=+%-]{1,64}){0,8}"
    if not re.fullmatch(form, text := parse_text(value).translate(_INVISIBLE)):
        raise ValueError("it must be a SIP URI, like sip:+15555550100@ims.example.org")
    return text


def parse_bssid(value: object) -> str:
    if isinstance(value, str):
        value = value.replace(".", "")  # As Cisco writes it.
    return parse_hex(value, 6).hex()


def parse_cell(value: object) -> str:
    """Take a utran-cell-id-3gpp (TS 24.229 7.2.15.3). It goes into a SIP header as it is."""
    cell = re.sub("[ :-]", "", parse_text(value))
    if not re.fullmatch("[0-9]{5}[0-9A-Fa-f]{8,27}", cell):
        raise ValueError("it is the MCC and MNC, then TAC and cell in hex: 0010100010000001")
    return cell


class Location(NamedTuple):
    latitude: float
    longitude: float
    radius: float | None = None  # Metres.
    altitude: float | None = None  # Metres, in WGS 84.


def parse_location(value: object) -> Location:
    """Take LAT,LON[,METRES] as text or a list, a geo: URI, or a table."""
    form = "it must be LATITUDE,LONGITUDE[,METRES] with decimal points, such as 48.2,16.37,40"
    if isinstance(value, str) and _word(value).lower().startswith("geo:"):
        form = "a geo: URI is geo:LATITUDE,LONGITUDE[,ALTITUDE][;u=METRES], with decimal points"
        value = _geo_uri(_word(value).lower(), form)
    elif isinstance(value, str):
        value = _coordinates(value)
    if isinstance(value, Location):
        value = value._asdict()
    elif isinstance(value, list | tuple) and len(value) <= 3:
        value = dict(zip(Location._fields, value, strict=False))
    if not isinstance(value, dict):
        raise ValueError(form)
    try:
        found = Location(**{key: parse_number(n) for key, n in value.items() if n is not None})
    except (TypeError, ValueError):
        raise ValueError(form) from None
    if abs(found.latitude) > 90 or abs(found.longitude) > 180:
        raise ValueError("the latitude comes first and is within 90, the longitude within 180")
    if found.radius is not None and not 0 < found.radius <= 2e7:
        raise ValueError("the radius must be above 0 and at most 20000000 metres")
    if abs(found.altitude or 0) > 2e7:
        raise ValueError("the altitude must be within 20000000 metres")
    return found


def _coordinates(text: str) -> list[str]:
    return re.split(r"\s*[,;]\s*|\s+", text.strip().strip("()"))


def _geo_uri(uri: str, form: str) -> dict[str, object]:
    """Read RFC 5870 3.3, and pass over the zoom that maps add."""
    path, *rest = re.split(r"\s*;\s*(?=[a-z])", re.sub(r"\?z=[0-9.]+$", "", uri[4:]))
    numbers, named = _coordinates(path), dict(each.partition("=")[::2] for each in rest)
    if len(numbers) > 3 or len(named) < len(rest):
        raise ValueError(form)
    if named.get("crs", "wgs84") != "wgs84":
        raise ValueError("the only crs that is known is wgs84")
    radius = named.get("u", "0")
    point = re.fullmatch(r"0+(\.0+)?", radius)  # RFC 5870 7.1.
    place = zip(("latitude", "longitude", "altitude"), numbers, strict=False)
    return {**dict(place), "radius": None if point else radius}


def parse_sim(value: object) -> str:
    kind, _, name = parse_text(value).partition(":")
    kind, name = kind.lower(), name.strip()
    if not name.isprintable() or not (kind == "pcsc" or (kind == "at" and name)):
        raise ValueError("it must be pcsc, pcsc:READER or at:DEVICE")
    return f"{kind}:{name}" if name else kind


def parse_path(value: object) -> str:
    path = parse_text(os.fspath(value) if isinstance(value, os.PathLike) else value)
    if not path or not path.isprintable():
        raise ValueError("a path is printable text; in TOML, backslashes need single quotes")
    return os.path.expanduser(path)  # noqa: PTH111 - Path would raise for an unknown user.


def parse_list(value: object, parse: Callable[[object], T]) -> tuple[T, ...]:
    """Take one item, a list, or text with commas."""
    items: list[object] = []
    for item in as_list(value):
        items += [p for p in item.split(",") if p.strip()] if isinstance(item, str) else [item]
    return tuple(parse(item) for item in items)


def as_list(value: object) -> list[object]:
    """Return the items of a list or plain tuple. Anything else is one item."""
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return list(value)
    return [value]


def parse_proposals(value: object, *, ike: bool) -> tuple[Offer, ...]:
    def parse(item: object) -> Offer:
        return item if isinstance(item, Offer) else parse_offers(_word(item), ike=ike)[0]

    offers = parse_list(value, parse)
    if not 1 <= len(offers) <= 255:
        raise ValueError("it must hold 1 to 255 proposals")
    if ike and not any(each.groups for each in offers):
        raise ValueError("the KE payload needs a group that is given by name, such as ecp256")
    return offers


def parse_attribute_pairs(value: object) -> tuple[int, ...]:
    types = parse_list(value, lambda item: parse_field(item, 15, low=1))
    if len(types) % 2:
        raise ValueError("the types come in pairs, IPv4 then IPv6, such as 20,21")
    return types


def parse_ca(value: object) -> tuple[bytes, ...]:
    """Take paths, or the content of files as bytes. Return each certificate in DER."""
    from epdg_client.config.certificates import load_certificates

    sources = [item if isinstance(item, bytes) else parse_path(item) for item in as_list(value)]
    return tuple(dict.fromkeys(der for source in sources for der in load_certificates(source)))

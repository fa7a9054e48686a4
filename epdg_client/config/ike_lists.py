"""The lists in which a profile lays out IKE_SA_INIT, IKE_AUTH and CFG_REQUEST.

An entry is `NAME` or `NAME=DATA`, as docs/profiles.md describes. Parsers raise ValueError.
"""

import functools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from epdg_client.base.identities import Imei, encode_tbcd
from epdg_client.base.ike_numbers import Attribute, NotifyType
from epdg_client.config import values as v

SA_INIT_PAYLOADS = ("SA", "KE", "Nonce")
AUTH_PAYLOADS = ("IDi", "IDr", "SA", "TSi", "TSr", "CP")
PCSCF_PLACES = ("P_CSCF_V4", "P_CSCF_V6")
ID_TYPES = {"fqdn": 2, "rfc822": 3, "keyid": 11}
MAX_ENTRIES = 100
MAX_DATA = 8000  # Octets in a list, so that its message fits a datagram.

_NUMBERED = {"notify": (1, 65535), "payload": (49, 255), "attribute": (0, 32767)}
_NAT_DETECTION = ("NAT_DETECTION_SOURCE_IP", "NAT_DETECTION_DESTINATION_IP")
_FIELDS = r"\{imei\}|\{imei-tbcd\}"
# The notifies that we live up to, or that promise nothing.
_HONOURED = {
    *_NAT_DETECTION,
    *("IKEV2_FRAGMENTATION_SUPPORTED", "SIGNATURE_HASH_ALGORITHMS", "REDIRECT_SUPPORTED"),
    *("INITIAL_CONTACT", "MOBIKE_SUPPORTED", "EAP_ONLY_AUTHENTICATION", "DEVICE_IDENTITY"),
    *("P_CSCF_RESELECTION_SUPPORT", "EMERGENCY_CALL_NUMBERS", "NO_ADDITIONAL_ADDRESSES"),
    *("ESP_TFC_PADDING_NOT_SUPPORTED", "NON_FIRST_FRAGMENTS_ALSO"),
}


class Entry(NamedTuple):
    """`kind` is notify, attribute or payload, each with a number; or else the name itself."""

    name: str
    kind: str
    number: int = 0
    data: str | None = None

    def octets(self, imei: Imei) -> bytes:
        text = (self.data or "").replace("{imei}", imei.imei.encode().hex())
        return bytes.fromhex(text.replace("{imei-tbcd}", encode_tbcd(imei.imei).hex()))


@functools.lru_cache(maxsize=32)
def entries(words: tuple[str, ...]) -> tuple[Entry, ...]:
    """Read a list that has been parsed."""
    return tuple(map(_entry, words))


def _entry(word: str) -> Entry:
    name, equals, text = word.partition("=")
    data = text if equals else None
    if name in NotifyType.__members__:
        return Entry(name, "notify", NotifyType[name], data)
    if name in Attribute.__members__:
        return Entry(name, "attribute", Attribute[name], data)
    kind, _, number = name.partition(":")
    return Entry(name, kind, int(number or 0), data)


def numbered(kind: str, number: int) -> str:
    """Return the name of a notify, attribute or payload."""
    names = {"notify": NotifyType, "attribute": Attribute}.get(kind, ())
    return next((each.name for each in names if each == number), f"{kind}:{number}")


def parse_sa_init(value: object) -> tuple[str, ...]:
    words = _payloads(value, SA_INIT_PAYLOADS)
    names = {each.name for each in entries(words)}
    if len(names.intersection(_NAT_DETECTION)) == 1:
        raise ValueError(f"it must have both {' and '.join(_NAT_DETECTION)}, or neither")
    return words


def parse_auth(value: object) -> tuple[str, ...]:
    return _payloads(value, AUTH_PAYLOADS)


def parse_attributes(value: object) -> tuple[str, ...]:
    return _words(value, PCSCF_PLACES, [*Attribute.__members__], ["attribute"])


def _payloads(value: object, needed: Sequence[str]) -> tuple[str, ...]:
    words = _words(
        value, needed, ["CERTREQ", "VID", *NotifyType.__members__], ["notify", "payload"]
    )
    for name in needed:
        if words.count(name) != 1 and (name != "IDr" or name in words):  # Without: the default APN.
            raise ValueError(f"it must have {name} once")
    return words


def _words(
    value: object, bare: Sequence[str], others: Sequence[str], kinds: Sequence[str]
) -> tuple[str, ...]:
    known = {name.lower(): name for name in (*bare, *others)}

    def parse(item: object) -> str:
        word = f"{kinds[0]}:{item}" if type(item) is int else v.parse_text(item)
        name, equals, data = (part.strip() for part in word.lower().partition("="))
        name = known.get(name.replace("-", "_")) or _number(name, kinds, known)
        if equals and name in bare:
            raise ValueError(f"{name} takes no data")
        data = re.sub(r"^0x|[\s:]", "", data)
        if not re.fullmatch(f"(?:[0-9a-f]{{2}}|{_FIELDS})*", data):
            raise ValueError(f"the data of {name} is not whole octets in hexadecimal")
        return name + equals + data

    words = v.parse_list(value, parse)
    if len(words) > MAX_ENTRIES or sum(map(len, words)) > 2 * MAX_DATA:
        raise ValueError(f"it may have {MAX_ENTRIES} entries and {MAX_DATA} octets at most")
    return words


def _number(name: str, kinds: Sequence[str], known: dict[str, str]) -> str:
    kind, _, digits = name.partition(":") if not name.isdigit() else (kinds[0], "", name)
    if kind not in kinds:
        match = v.nearest(name[:60], known)
        advice = f"the nearest is {known[match]}" if match else f"give a number as {kinds[0]}:N"
        raise ValueError(f"{name[:60]!r} is not known; {advice}")
    try:
        number = v.parse_integer(digits, *_NUMBERED[kind])
    except ValueError as reason:
        raise ValueError(f"after {kind}: {reason}") from None
    if (kind, number) == ("payload", 53):
        raise ValueError("payload 53 is an encrypted fragment")
    return numbered(kind, number)


def typed_identity(text: str, default: str) -> tuple[int, str]:
    """Split `[TYPE:]TEXT` into the number of an ID type and the text."""
    kind, colon, rest = text.partition(":")
    if colon and kind.lower() in ID_TYPES:
        return ID_TYPES[kind.lower()], rest
    return ID_TYPES[default], text


def parse_idr(value: object) -> str:
    if not typed_identity(text := v.parse_label(value), "fqdn")[1]:
        raise ValueError("a text must follow the type, as in keyid:sos")
    return text


def parse_idi(value: object) -> str:
    if re.search("[{}]", re.sub(r"\{(user|realm|bssid)\}", "", text := parse_idr(value))):
        raise ValueError("its fields are {user}, {realm} and {bssid}")
    return text


def parse_waits(value: object) -> tuple[float, ...]:
    waits = v.parse_list(value, lambda item: v.parse_seconds(item, 0.01, 600))
    if not 1 <= len(waits) <= 32:
        raise ValueError("it must hold 1 to 32 times")
    return waits


def unkept_promises(words: tuple[str, ...]) -> Iterator[str]:
    """Name what a list of payloads announces although we cannot do it."""
    for each in entries(words):
        if each.kind in ("VID", "payload") or (
            each.kind == "notify" and each.name not in _HONOURED
        ):
            yield each.name
        elif each.name == "SIGNATURE_HASH_ALGORITHMS":
            hashes = re.findall("[0-9a-f]{4}", each.data or "")
            yield from (f"signature hash {n}" for h in hashes if not 2 <= (n := int(h, 16)) <= 5)


def parse_eap_methods(value: object) -> tuple[str, ...]:
    methods = v.parse_list(value, lambda each: v.parse_choice(each, ["aka", "aka-prime"]))
    if not methods:
        raise ValueError("it names no method: give aka, aka-prime or both")
    return tuple(dict.fromkeys(methods))

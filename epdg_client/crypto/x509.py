"""The fields of a certificate (RFC 5280 4.1) that IKE needs beside OpenSSL's verdict on its path.

cryptography's parser refuses names and encodings that OpenSSL takes, differently in each version.
"""

from __future__ import annotations

import functools
import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_der_public_key

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import unpack_ip
from epdg_client.base.text import printable

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

_BOOLEAN, _INTEGER, _BITS, _OID, _UTC_TIME = 0x01, 0x02, 0x03, 0x06, 0x17
_SEQUENCE, _FIRST, _EXTENSIONS, _DNS_NAME, _IP_ADDRESS = 0x30, 0xA0, 0xA3, 0x82, 0x87
_CODECS = {0x14: "latin-1", 0x1C: "utf-32-be", 0x1E: "utf-16-be"}  # Other strings are UTF-8.
_ATTRIBUTES = {"2.5.4.3": "CN", "2.5.4.6": "C", "2.5.4.7": "L", "2.5.4.8": "ST", "2.5.4.10": "O"}
_ATTRIBUTES |= {"2.5.4.11": "OU", "0.9.2342.19200300.100.1.25": "DC"}
_RSA_PSS, _SHA1 = "1.2.840.113549.1.1.10", "1.3.14.3.2.26"
_DIGESTS = {  # And the signature algorithms that use each (RFC 3279, 4055, 5758).
    "md2": "1.2.840.113549.1.1.2",
    "md4": "1.2.840.113549.1.1.3",
    "md5": "1.2.840.113549.2.5 1.2.840.113549.1.1.4 1.3.14.3.2.3",
    "sha1": f"{_SHA1} 1.2.840.113549.1.1.5 1.2.840.10045.4.1 1.2.840.10040.4.3 1.3.14.3.2.27 "
    "1.3.14.3.2.29",
    "sha224": "2.16.840.1.101.3.4.2.4 1.2.840.113549.1.1.14 1.2.840.10045.4.3.1",
    "sha256": "2.16.840.1.101.3.4.2.1 1.2.840.113549.1.1.11 1.2.840.10045.4.3.2",
    "sha384": "2.16.840.1.101.3.4.2.2 1.2.840.113549.1.1.12 1.2.840.10045.4.3.3",
    "sha512": "2.16.840.1.101.3.4.2.3 1.2.840.113549.1.1.13 1.2.840.10045.4.3.4",
}


class _Item(NamedTuple):
    tag: int
    value: bytes
    der: bytes


def _items(data: bytes, *tags: int) -> list[_Item]:
    """Split DER into its objects, of which the first must have these tags."""
    found, end = [], 0
    while end < len(data):
        start, value = end, end + 2
        length = data[start + 1] if value <= len(data) else 0
        if length >= 0x80:
            value += length - 0x80
            length = int.from_bytes(data[start + 2 : value])
        if (end := value + length) > len(data):
            raise MalformedError("a field is cut short")
        found.append(_Item(data[start], data[value:end], data[start:end]))
    if tags and tuple([each.tag for each in found[: len(tags)]]) != tags:
        raise MalformedError("a field is missing or has the wrong type")
    return found


def _inside(der: bytes, *tags: int) -> list[_Item]:
    """Return the members of a SEQUENCE."""
    sequence, *rest = _items(der, _SEQUENCE)
    if rest:
        raise MalformedError("there is data after its end")
    return _items(sequence.value, *tags)


@functools.lru_cache(maxsize=256)
def _oid(item: _Item) -> str:
    if item.tag != _OID or not 0 < len(item.value) <= 128 or item.value[-1] & 0x80:
        raise MalformedError("an object identifier is damaged")
    arcs = [0]
    for octet in item.value:
        arcs[-1] = arcs[-1] << 7 | octet & 0x7F
        arcs += [] if octet & 0x80 else [0]
    first = min(arcs[0] // 40, 2)
    return ".".join(map(str, (first, arcs[0] - 40 * first, *arcs[1:-1])))


def _time(item: _Item) -> datetime:
    """4.1.2.5."""
    century = b"" if item.tag != _UTC_TIME else b"20" if item.value < b"5" else b"19"
    text = (century + item.value).decode("latin-1")
    try:
        if re.fullmatch("[0-9]{14}Z", text):
            return datetime.fromisoformat(f"{text[:8]}T{text[8:14]}").replace(tzinfo=UTC)
    except ValueError:
        pass
    raise MalformedError("a date is damaged")


class Name:
    """Equal whatever the string types, case and spacing are (7.1)."""

    def __init__(self, der: bytes) -> None:
        self.der = der
        self.attributes: list[tuple[str, str]] = []
        for part in _inside(der):
            for attribute in _items(part.value):
                kind, *values = _inside(attribute.der, _OID)
                text = "".join(
                    v.value.decode(_CODECS.get(v.tag, "utf-8"), "replace") for v in values
                )
                self.attributes.append((_ATTRIBUTES.get(oid := _oid(kind), oid), text))
        self.folded = tuple((k, " ".join(text.lower().split())) for k, text in self.attributes)

    @property
    def common(self) -> list[str]:
        return [text for kind, text in self.attributes if kind == "CN"]

    def __str__(self) -> str:
        text = ",".join(f"{kind}={text}" for kind, text in reversed(self.attributes))
        return printable(text[:200]) or "no subject"


_name = functools.lru_cache(maxsize=64)(Name)  # An issuer is the subject of one that was read.


class Certificate:
    """It and its properties raise MalformedError."""

    def __init__(self, der: bytes) -> None:
        self.der = der
        signed, self._algorithm, *_ = _inside(der, _SEQUENCE, _SEQUENCE, _BITS)
        fields = b"".join(each.der for each in _items(signed.value) if each.tag != _FIRST)
        _, _, issuer, validity, subject, key, *rest = _items(fields, _INTEGER, *[_SEQUENCE] * 5)
        self.issuer, self.subject, self._key = _name(issuer.der), _name(subject.der), key.der
        if len(dates := _items(validity.value)) != 2:
            raise MalformedError("it does not have two dates")
        self.not_before, self.not_after = map(_time, dates)
        self.critical: list[str] = []
        self._extensions: dict[str, bytes] = {}
        for extension in (
            e for each in rest if each.tag == _EXTENSIONS for e in _inside(each.value)
        ):
            parts = _inside(extension.der, _OID)
            self._extensions[oid := _oid(parts[0])] = parts[-1].value
            self.critical += [oid] if _is_true(parts[1:]) else []

    @functools.cached_property
    def key(self) -> PublicKeyTypes:
        try:
            return load_der_public_key(self._key)
        except (ValueError, UnsupportedAlgorithm):
            raise MalformedError(f"the key of {self.subject} is damaged or unsupported") from None

    @functools.cached_property
    def digest(self) -> str | None:
        """The hash in its issuer's signature, if that is one of `_DIGESTS`."""
        algorithm, *parameters = _items(self._algorithm.value, _OID)
        if (oid := _oid(algorithm)) == _RSA_PSS:
            given = [e for each in parameters for e in _inside(each.der) if e.tag == _FIRST]
            oid = _oid(_inside(given[0].value, _OID)[0]) if given else _SHA1
        return next((name for name, oids in _DIGESTS.items() if oid in oids.split()), None)

    @functools.cached_property
    def is_ca(self) -> bool:
        return _is_true(self._members("2.5.29.19") or [])

    @functools.cached_property
    def key_usage(self) -> int | None:
        """Its first octet, in which digitalSignature is 0x80."""
        der = self._extensions.get("2.5.29.15")
        return None if der is None else int.from_bytes(_items(der, _BITS)[0].value[1:2])

    @functools.cached_property
    def purposes(self) -> list[str] | None:
        """The extended key usage."""
        members = self._members("2.5.29.37")
        return None if members is None else [_oid(each) for each in members]

    @functools.cached_property
    def names(self) -> list[str]:
        """The DNS names and addresses of subjectAltName."""
        found = []
        for tag, value, _ in self._members("2.5.29.17") or []:
            if tag == _DNS_NAME:
                found.append(value.decode("ascii", "replace"))
            elif tag == _IP_ADDRESS and len(value) in (4, 16):
                found.append(unpack_ip(value))
        return found

    @functools.cached_property
    def domains(self) -> tuple[list[str], list[str]]:
        """The DNS names that its nameConstraints permit, and those that they exclude."""
        permitted: list[str] = []
        excluded: list[str] = []
        for subtrees in self._members("2.5.29.30") or []:
            for base in (base for each in _items(subtrees.value) for base in _inside(each.der)[:1]):
                if base.tag == _DNS_NAME:
                    found = permitted if subtrees.tag == _FIRST else excluded
                    found.append(base.value.decode("ascii", "replace").lower())
        return permitted, excluded

    def _members(self, extension: str) -> list[_Item] | None:
        return _inside(self._extensions[extension]) if extension in self._extensions else None


def _is_true(items: list[_Item]) -> bool:
    """Read a leading BOOLEAN DEFAULT FALSE."""
    return any(each.tag == _BOOLEAN and any(each.value) for each in items[:1])

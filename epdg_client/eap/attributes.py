"""EAP-AKA attributes (RFC 4187 8.1, 10; RFC 9048 3, 4).

A value here is what the attribute means: reserved octets, inner lengths and padding are added
by `encode_attributes` and checked and removed by `parse_attributes`. AT_KDF alone may come
several times: its value is all of theirs, joined.
"""

from collections.abc import Iterator, Mapping

from epdg_client.base.errors import MalformedError

AT_RAND = 1
AT_AUTN = 2
AT_RES = 3
AT_AUTS = 4
AT_PADDING = 6
AT_PERMANENT_ID_REQ = 10
AT_MAC = 11
AT_NOTIFICATION = 12
AT_ANY_ID_REQ = 13
AT_IDENTITY = 14
AT_FULLAUTH_ID_REQ = 17
AT_COUNTER = 19
AT_COUNTER_TOO_SMALL = 20
AT_NONCE_S = 21
AT_CLIENT_ERROR_CODE = 22
AT_KDF_INPUT = 23
AT_KDF = 24
AT_IV = 129
AT_ENCR_DATA = 130
AT_NEXT_PSEUDONYM = 132
AT_NEXT_REAUTH_ID = 133
AT_CHECKCODE = 134
AT_RESULT_IND = 135
AT_BIDDING = 136

FIRST_SKIPPABLE = 128
MAX_IDENTITY = 253  # The longest NAI (RFC 7542 2.3).
ID_REQUESTS = (AT_ANY_ID_REQ, AT_FULLAUTH_ID_REQ, AT_PERMANENT_ID_REQ)  # In the order of 4.1.5.

# The forms that an attribute's body takes.
_BARE = 0  # The value alone.
_RESERVED = 1  # Two reserved octets, then the value.
_OCTETS = 2  # The value's length in octets, the value, padding.
_BITS = 3  # The same, with the length in bits.

_TEXT = range(1017)
_LAYOUTS: dict[int, tuple[str, int, range | tuple[int, ...]]] = {
    AT_RAND: ("AT_RAND", _RESERVED, (16,)),
    AT_AUTN: ("AT_AUTN", _RESERVED, (16,)),
    AT_RES: ("AT_RES", _BITS, range(4, 17)),
    AT_AUTS: ("AT_AUTS", _BARE, (14,)),
    AT_PADDING: ("AT_PADDING", _BARE, (2, 6, 10)),
    AT_PERMANENT_ID_REQ: ("AT_PERMANENT_ID_REQ", _RESERVED, (0,)),
    AT_MAC: ("AT_MAC", _RESERVED, (16,)),
    AT_NOTIFICATION: ("AT_NOTIFICATION", _BARE, (2,)),
    AT_ANY_ID_REQ: ("AT_ANY_ID_REQ", _RESERVED, (0,)),
    AT_IDENTITY: ("AT_IDENTITY", _OCTETS, _TEXT),
    AT_FULLAUTH_ID_REQ: ("AT_FULLAUTH_ID_REQ", _RESERVED, (0,)),
    AT_COUNTER: ("AT_COUNTER", _BARE, (2,)),
    AT_COUNTER_TOO_SMALL: ("AT_COUNTER_TOO_SMALL", _RESERVED, (0,)),
    AT_NONCE_S: ("AT_NONCE_S", _RESERVED, (16,)),
    AT_CLIENT_ERROR_CODE: ("AT_CLIENT_ERROR_CODE", _BARE, (2,)),
    AT_KDF_INPUT: ("AT_KDF_INPUT", _OCTETS, _TEXT),
    AT_KDF: ("AT_KDF", _BARE, (2,)),
    AT_IV: ("AT_IV", _RESERVED, (16,)),
    AT_ENCR_DATA: ("AT_ENCR_DATA", _RESERVED, range(0, 1017, 16)),
    AT_NEXT_PSEUDONYM: ("AT_NEXT_PSEUDONYM", _OCTETS, _TEXT),
    AT_NEXT_REAUTH_ID: ("AT_NEXT_REAUTH_ID", _OCTETS, _TEXT),
    AT_CHECKCODE: ("AT_CHECKCODE", _RESERVED, (0, 20, 32)),
    AT_RESULT_IND: ("AT_RESULT_IND", _RESERVED, (0,)),
    AT_BIDDING: ("AT_BIDDING", _BARE, range(2, 1019)),
}


def attribute_name(kind: int) -> str:
    return _LAYOUTS[kind][0] if kind in _LAYOUTS else f"attribute {kind}"


def split_kdfs(value: bytes) -> list[bytes]:
    return [value[start : start + 2] for start in range(0, len(value), 2)]


def encode_attributes(attributes: Mapping[int, bytes]) -> bytes:
    """Encode in the order given. The value of an unknown type is its whole body."""
    parts = []
    for kind, value in attributes.items():
        if kind == AT_KDF:
            parts += [bytes((kind, 1)) + each for each in split_kdfs(value)]
            continue
        form = _LAYOUTS[kind][1] if kind in _LAYOUTS else _BARE
        if form == _RESERVED:
            value = b"\0\0" + value
        elif form != _BARE:
            value = (len(value) * (8 if form == _BITS else 1)).to_bytes(2) + value
        value += bytes(-(len(value) + 2) % 4)
        parts.append(bytes((kind, (len(value) + 2) // 4)) + value)
    return b"".join(parts)


def split_attributes(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Yield the offset, type and body of each attribute."""
    offset = 0
    while offset < len(data):
        kind = data[offset]
        end = offset + 4 * int.from_bytes(data[offset + 1 : offset + 2])
        if not offset < end <= len(data):
            raise MalformedError(f"{attribute_name(kind)} is cut short or has a wrong length")
        yield offset, kind, data[offset + 2 : end]
        offset = end


def parse_attributes(data: bytes) -> dict[int, bytes]:
    """Return the known attributes. Unknown skippable ones are left out."""
    attributes: dict[int, bytes] = {}
    for _, kind, body in split_attributes(data):
        if kind in attributes and kind != AT_KDF:
            raise MalformedError(f"{attribute_name(kind)} comes twice")
        if kind in _LAYOUTS:
            attributes[kind] = attributes.get(kind, b"") + _value(kind, body)
        elif kind < FIRST_SKIPPABLE:
            raise MalformedError(f"attribute {kind} is unknown and may not be skipped")
    return attributes


def _value(kind: int, body: bytes) -> bytes:
    name, form, sizes = _LAYOUTS[kind]
    value = body if form == _BARE else body[2:]
    if form in (_OCTETS, _BITS):
        size, odd_bits = divmod(int.from_bytes(body[:2]), 8 if form == _BITS else 1)
        if odd_bits or size > len(value):
            raise MalformedError(f"{name} states a wrong length for its value")
        value = value[:size]
    if len(value) not in sizes:
        raise MalformedError(f"{name} cannot hold {len(value)} octets")
    if kind == AT_PADDING and any(value):
        raise MalformedError("AT_PADDING is not all zeros")
    return value

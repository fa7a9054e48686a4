"""The gateway identity of REDIRECT and REDIRECTED_FROM (RFC 5685 9.2, 9.3)."""

import re

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import ip_version, pack_ip, parse_ip, unpack_ip
from epdg_client.base.wire import Reader

_HOST_NAME = re.compile(rb"(?:[A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}\.?")


def encode_gateway(gateway: str, nonce: bytes = b"") -> bytes:
    if parse_ip(gateway):
        kind, value = (1 if ip_version(gateway) == 4 else 2), pack_ip(gateway)
    else:
        kind, value = 3, gateway.encode()
    return bytes((kind, len(value))) + value + nonce


def decode_gateway(data: bytes) -> tuple[str, bytes]:
    """Return the address or name, and the nonce that follows it."""
    reader = Reader(data, "REDIRECT")
    kind = reader.number(1)
    value = reader.take(reader.number(1))
    if (kind, len(value)) in ((1, 4), (2, 16)):
        return unpack_ip(value), reader.rest()
    if kind == 3 and len(value) < 254 and _HOST_NAME.fullmatch(value):
        return value.decode().lower().rstrip("."), reader.rest()
    raise MalformedError("REDIRECT names no gateway")

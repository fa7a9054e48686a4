"""The IKE header and the chain of payloads (RFC 7296 3.1, 3.2)."""

import struct
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from epdg_client.base.errors import MalformedError
from epdg_client.ike.wire.constants import FIRST_STATUS
from epdg_client.ike.wire.payloads import PAYLOAD_CLASSES, Nonce, Notify, Payload, Unknown

HEADER_SIZE = 28
ENCRYPTED = 46
ENCRYPTED_FRAGMENT = 53
MAX_MESSAGE_SIZE = 65535  # After reassembly.
MAX_PAYLOADS = 128

_HEADER = struct.Struct("!8s8sBBBBII")
PAYLOAD_HEADER = struct.Struct("!BBH")
_NUMBERS = {cls: number for number, cls in PAYLOAD_CLASSES.items()}

P = TypeVar("P")


class Header(NamedTuple):
    spi_i: bytes
    spi_r: bytes
    exchange: int
    from_initiator: bool  # The initiator of the IKE SA, not of this exchange.
    response: bool
    message_id: int

    def encode(self, first_payload: int, body_size: int) -> bytes:
        flags = self.from_initiator << 3 | self.response << 5
        return _HEADER.pack(
            *(self.spi_i, self.spi_r, first_payload, 0x20, self.exchange, flags),
            *(self.message_id, HEADER_SIZE + body_size),
        )


class Message(NamedTuple):
    """A message in the clear, or after decryption."""

    header: Header
    payloads: Sequence[Payload]

    def all(self, kind: type[P]) -> list[P]:
        return [payload for payload in self.payloads if isinstance(payload, kind)]

    def find(self, kind: type[P]) -> P | None:
        for payload in self.payloads:
            if isinstance(payload, kind):
                return payload
        return None

    def need(self, kind: type[P]) -> P:
        payload = self.find(kind)
        if payload is None:
            raise MalformedError(f"the message has no {kind.__name__} payload")
        return payload

    def nonce(self) -> bytes:
        data = self.need(Nonce).data
        if not 16 <= len(data) <= 256:  # 3.9
            raise MalformedError(f"the nonce has {len(data)} octets, not 16 to 256")
        return data

    def notify(self, notify_type: int) -> Notify | None:
        for payload in self.payloads:
            if isinstance(payload, Notify) and payload.type == notify_type:
                return payload
        return None

    def error(self) -> Notify | None:
        """Return the most telling error: a private one explains a general one beside it."""
        errors = [notify for notify in self.all(Notify) if notify.type < FIRST_STATUS]
        return max(errors, key=lambda notify: notify.type >= 8192, default=None)

    def unsupported_critical(self) -> Unknown | None:
        """Return a payload that makes the whole message unacceptable (2.5)."""
        return next((payload for payload in self.all(Unknown) if payload.critical), None)

    def encode(self) -> bytes:
        """Encode without protection, as IKE_SA_INIT is sent."""
        first, body = encode_payloads(self.payloads)
        return self.header.encode(first, len(body)) + body


def parse_header(data: bytes) -> Header:
    """Check and read the header of a whole message, which has no non-ESP marker."""
    if len(data) < HEADER_SIZE:
        raise MalformedError("the IKE header is cut short")
    spi_i, spi_r, _, version, exchange, flags, message_id, length = _HEADER.unpack_from(data)
    if version >> 4 != 2:
        raise MalformedError(f"the IKE version is {version >> 4}, not 2")
    if length != len(data):
        raise MalformedError(f"the IKE header gives {length} octets, but {len(data)} came")
    return Header(spi_i, spi_r, exchange, bool(flags & 0x08), bool(flags & 0x20), message_id)


def is_protected(data: bytes) -> bool:
    """Tell whether a message with a valid header starts with an Encrypted payload."""
    return data[16] in (ENCRYPTED, ENCRYPTED_FRAGMENT)


def parse_message(data: bytes) -> Message:
    """Read a message that is not protected."""
    return Message(parse_header(data), parse_payloads(data[16], data[HEADER_SIZE:]))


def parse_payloads(first: int, data: bytes) -> list[Payload]:
    payloads: list[Payload] = []
    kind, position = first, 0
    while kind:
        if position + 4 > len(data):
            raise MalformedError(f"payload {kind} is announced but missing")
        following, flags, length = PAYLOAD_HEADER.unpack_from(data, position)
        if length < 4 or position + length > len(data):
            raise MalformedError(f"payload {kind} has a wrong length")
        if kind in (ENCRYPTED, ENCRYPTED_FRAGMENT):
            raise MalformedError("an Encrypted payload is out of place")
        if len(payloads) == MAX_PAYLOADS:
            raise MalformedError(f"the message has more than {MAX_PAYLOADS} payloads")
        body = data[position + 4 : position + length]
        cls = PAYLOAD_CLASSES.get(kind)
        payloads.append(cls.decode(body) if cls else Unknown(kind, body, bool(flags & 0x80)))
        kind, position = following, position + length
    if position != len(data):
        raise MalformedError(f"{len(data) - position} octets follow the last payload")
    return payloads


def encode_payloads(payloads: Sequence[Payload]) -> tuple[int, bytes]:
    """Return the type of the first payload, and the chain."""
    following, parts = 0, []
    for payload in reversed(payloads):
        body = payload.encode()
        if isinstance(payload, Unknown):
            kind, flags = payload.type, payload.critical << 7
        else:
            kind, flags = _NUMBERS[type(payload)], 0
        parts.append(PAYLOAD_HEADER.pack(following, flags, 4 + len(body)) + body)
        following = kind
    return following, b"".join(reversed(parts))

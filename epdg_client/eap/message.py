"""EAP-AKA and EAP-AKA' messages, with integrity (RFC 4187 10.15) and encryption (10.12)."""

import hmac
from collections.abc import Mapping
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from epdg_client.base.errors import IntegrityError, MalformedError
from epdg_client.eap.attributes import (
    AT_ENCR_DATA,
    AT_IV,
    AT_KDF,
    AT_KDF_INPUT,
    AT_MAC,
    AT_PADDING,
    attribute_name,
    encode_attributes,
    parse_attributes,
    split_attributes,
)
from epdg_client.eap.keys import HASHES
from epdg_client.eap.packet import TYPE_AKA, EapPacket, parse_eap

# Subtypes.
CHALLENGE = 1
AUTHENTICATION_REJECT = 2
SYNCHRONIZATION_FAILURE = 4
IDENTITY = 5
NOTIFICATION = 12
REAUTHENTICATION = 13
CLIENT_ERROR = 14

SUBTYPE_NAMES = {
    CHALLENGE: "Challenge",
    AUTHENTICATION_REJECT: "Authentication-Reject",
    SYNCHRONIZATION_FAILURE: "Synchronization-Failure",
    IDENTITY: "Identity",
    NOTIFICATION: "Notification",
    REAUTHENTICATION: "Reauthentication",
    CLIENT_ERROR: "Client-Error",
}

# Notification codes (10.19). Each of the two top bits is also a code by itself.
NOTIFY_SUCCESS = 0x8000
NOTIFY_BEFORE_AUTHENTICATION = 0x4000

NOTIFICATION_NAMES = {
    0: "general failure after authentication",
    1026: "temporarily denied access",
    1031: "not subscribed to the requested service",
    NOTIFY_BEFORE_AUTHENTICATION: "general failure",
    NOTIFY_SUCCESS: "success",
}

_HEADER_SIZE = 8
_MAC_SIZE = 16


class AkaMessage(NamedTuple):
    identifier: int
    subtype: int
    attributes: dict[int, bytes]
    packet: bytes  # As received: AT_MAC covers these bytes, never a re-encoding.

    def verify(self, k_aut: bytes, extra: bytes = b"") -> None:
        """Raise IntegrityError unless AT_MAC is right. `extra` is the message-specific data."""
        received = require(self.attributes, AT_MAC)
        if not hmac.compare_digest(_sign(self.packet, k_aut, extra)[1], received):
            raise IntegrityError("AT_MAC is wrong")

    def decrypt(self, k_encr: bytes) -> dict[int, bytes]:
        """Return the attributes inside AT_ENCR_DATA, if any. Call `verify` first."""
        if AT_ENCR_DATA not in self.attributes:
            return {}
        cipher = Cipher(algorithms.AES(k_encr), modes.CBC(require(self.attributes, AT_IV)))
        return parse_attributes(cipher.decryptor().update(self.attributes[AT_ENCR_DATA]))


def require(attributes: Mapping[int, bytes], kind: int) -> bytes:
    if kind not in attributes:
        raise MalformedError(f"{attribute_name(kind)} is missing")
    return attributes[kind]


def parse_aka(packet: bytes) -> AkaMessage:
    if (method := parse_eap(packet).type) not in HASHES:
        raise MalformedError("the EAP packet is not EAP-AKA")
    if len(packet) < _HEADER_SIZE:
        raise MalformedError("the EAP-AKA header is cut short")
    attributes = parse_attributes(packet[_HEADER_SIZE:])
    if method == TYPE_AKA and (AT_KDF in attributes or AT_KDF_INPUT in attributes):
        raise MalformedError("an EAP-AKA message has an attribute of EAP-AKA'")
    return AkaMessage(packet[1], packet[5], attributes, packet)


def encode_aka(
    code: int,
    identifier: int,
    subtype: int,
    attributes: Mapping[int, bytes],
    k_aut: bytes | None = None,
    extra: bytes = b"",
    method: int = TYPE_AKA,
) -> bytes:
    """With `k_aut`, AT_MAC is computed: in its place among `attributes`, or else last."""
    if k_aut is not None:
        attributes = {**attributes, AT_MAC: bytes(_MAC_SIZE)}
    data = bytes((subtype, 0, 0)) + encode_attributes(attributes)
    packet = EapPacket(code, identifier, method, data).encode()
    if k_aut is None:
        return packet
    start, mac = _sign(packet, k_aut, extra)
    return packet[:start] + mac + packet[start + _MAC_SIZE :]


def encrypt_attributes(
    attributes: Mapping[int, bytes], k_encr: bytes, iv: bytes
) -> dict[int, bytes]:
    """Return the AT_IV and AT_ENCR_DATA that carry `attributes`."""
    plain = encode_attributes(attributes)
    if missing := -len(plain) % 16:
        plain += encode_attributes({AT_PADDING: bytes(missing - 2)})
    encryptor = Cipher(algorithms.AES(k_encr), modes.CBC(iv)).encryptor()
    return {AT_IV: iv, AT_ENCR_DATA: encryptor.update(plain)}


def _sign(packet: bytes, k_aut: bytes, extra: bytes) -> tuple[int, bytes]:
    """Return where the value of AT_MAC starts, and what it should be."""
    found = split_attributes(packet[_HEADER_SIZE:])
    start = _HEADER_SIZE + 4 + next(offset for offset, kind, _ in found if kind == AT_MAC)
    zeroed = packet[:start] + bytes(_MAC_SIZE) + packet[start + _MAC_SIZE :]
    return start, hmac.digest(k_aut, zeroed + extra, HASHES.get(packet[4], "sha1"))[:_MAC_SIZE]

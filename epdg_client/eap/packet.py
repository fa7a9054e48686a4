"""The EAP packet (RFC 3748 4)."""

from typing import NamedTuple

from epdg_client.base.errors import MalformedError

# Codes.
REQUEST = 1
RESPONSE = 2
SUCCESS = 3
FAILURE = 4

# Types.
TYPE_IDENTITY = 1
TYPE_NOTIFICATION = 2
TYPE_NAK = 3
TYPE_AKA = 23
TYPE_AKA_PRIME = 50

METHODS = {"aka": TYPE_AKA, "aka-prime": TYPE_AKA_PRIME}  # As users and files name them.


class EapPacket(NamedTuple):
    code: int
    identifier: int
    type: int | None = None  # Success and Failure have none.
    data: bytes = b""

    def encode(self) -> bytes:
        body = b"" if self.type is None else bytes((self.type,)) + self.data
        return bytes((self.code, self.identifier)) + (4 + len(body)).to_bytes(2) + body


def eap_code(packet: bytes) -> int:
    """Check the header and return the code."""
    if len(packet) < 4:
        raise MalformedError("the EAP packet is shorter than its header")
    # An IKE payload has an exact length, so the link padding of RFC 3748 4.1 cannot occur.
    length = int.from_bytes(packet[2:4])
    if length != len(packet):
        raise MalformedError(f"the EAP packet has {len(packet)} octets but claims {length}")
    code = packet[0]
    if not REQUEST <= code <= FAILURE:
        raise MalformedError(f"the EAP code {code} is unknown")
    if code <= RESPONSE and length == 4:
        raise MalformedError("the EAP request or response has no type")
    if code >= SUCCESS and length != 4:
        raise MalformedError("the EAP Success or Failure carries data")
    return code


def parse_eap(packet: bytes) -> EapPacket:
    code = eap_code(packet)
    if code >= SUCCESS:
        return EapPacket(code, packet[1])
    return EapPacket(code, packet[1], packet[4], packet[5:])

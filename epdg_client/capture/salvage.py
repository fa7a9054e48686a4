"""Reads what can be read of a malformed IKE message, and says where it breaks."""

from __future__ import annotations

from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.ike.wire.message import MAX_PAYLOADS, PAYLOAD_HEADER, parse_payloads
from epdg_client.ike.wire.payloads import Payload


class Break(NamedTuple):
    reason: str
    payload: int  # Its place in the chain, from 1. One more than the last is what follows that.
    offset: int  # From the start of the chain.


def salvage(first: int, data: bytes, reason: str) -> tuple[list[Payload], Break]:
    """A payload with a bad body is passed over. One with a bad length ends the chain."""
    payloads: list[Payload] = []
    found: Break | None = None
    kind, position, number = first, 0, 1
    while kind and position + 4 <= len(data) and number <= MAX_PAYLOADS:
        following, _, length = PAYLOAD_HEADER.unpack_from(data, position)
        if not 4 <= length <= len(data) - position:
            break
        try:
            payloads += parse_payloads(kind, b"\0" + data[position + 1 : position + length])
        except MalformedError:
            found = found or Break(reason, number, position)
        kind, position, number = following, position + length, number + 1
    return payloads, found or Break(reason, number, position)

"""The data of 3GPP's private notifies (TS 24.302 8.2.9)."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from epdg_client.base.errors import MalformedError
from epdg_client.base.identities import EmergencyNumber, decode_tbcd, encode_tbcd
from epdg_client.base.wire import Reader
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.payloads import Notify

IMEI = 1
IMEISV = 2

# TS 24.008 10.5.7.4a. Unit 6 is 320 h for some NAS timers only, and 1 h for the rest.
_TIMER_UNITS = (600, 3600, 36000, 2, 30, 60, 3600)
_DEACTIVATED = 7


class DeviceIdentity(NamedTuple):
    """8.2.9.2. A request has no digits."""

    type: int
    digits: str = ""

    def notify(self) -> Notify:
        value = bytes((self.type,)) + encode_tbcd(self.digits)
        return Notify(NotifyType.DEVICE_IDENTITY, len(value).to_bytes(2) + value)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "DEVICE_IDENTITY")
        value = Reader(reader.take(reader.number(2)), "DEVICE_IDENTITY")
        reader.finish()
        identity = cls(value.number(1), decode_tbcd(value.rest()))
        if identity.digits and len(identity.digits) != {IMEI: 15, IMEISV: 16}.get(identity.type):
            raise MalformedError("DEVICE_IDENTITY holds neither an IMEI nor an IMEISV")
        return identity


def backoff_timer(seconds: float) -> Notify:
    """8.2.9.1. Infinity is "deactivated"; other times round up to what the octet can hold."""
    octet = _DEACTIVATED << 5
    for unit in sorted(set(_TIMER_UNITS)):
        if seconds <= 31 * unit:
            octet = _TIMER_UNITS.index(unit) << 5 | math.ceil(seconds / unit)
            break
    return Notify(NotifyType.BACKOFF_TIMER, bytes((1, octet)))


def decode_backoff_timer(data: bytes) -> float:
    if len(data) != 2 or data[0] != 1:
        raise MalformedError("BACKOFF_TIMER has a wrong length")
    unit, count = divmod(data[1], 32)
    return math.inf if unit == _DEACTIVATED else float(count * _TIMER_UNITS[unit])


def emergency_call_numbers(mcc: str, numbers: Sequence[EmergencyNumber]) -> Notify:
    """8.2.9.8, with entries as in TS 24.008 10.5.3.13."""
    entries = [bytes((each.categories,)) + encode_tbcd(each.number) for each in numbers]
    listing = b"".join(bytes((len(entry),)) + entry for entry in entries)
    data = encode_tbcd(mcc) + bytes((len(listing),)) + listing
    return Notify(NotifyType.EMERGENCY_CALL_NUMBERS, data)


def decode_emergency_call_numbers(data: bytes) -> tuple[str, tuple[EmergencyNumber, ...]]:
    """Return the MCC and its numbers."""
    what = "EMERGENCY_CALL_NUMBERS"
    reader = Reader(data, what)
    mcc = decode_tbcd(reader.take(2))
    listing = Reader(reader.take(reader.number(1)), what)
    reader.finish()
    numbers = []
    while listing.remaining:
        entry = Reader(listing.take(listing.number(1)), what)
        categories = entry.number(1)
        numbers.append(EmergencyNumber(decode_tbcd(entry.rest()), categories))
    if len(mcc) != 3 or not all(each.number for each in numbers):
        raise MalformedError(f"{what} has a bad MCC or an empty number")
    return mcc, tuple(numbers)

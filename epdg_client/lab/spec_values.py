"""Parsers for the values that only a lab file has. Each raises ValueError with a reason."""

import ipaddress
import re
from typing import NamedTuple

from epdg_client.base.identities import EmergencyNumber
from epdg_client.config import values as v
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.notify3gpp import emergency_call_numbers

MAX_NOTIFY_DATA = 512
MAX_NUMBERS_SIZE = 51  # A Notify body of 55 octets (TS 24.302 8.2.9.8), less its head.
MIN_PERIOD = 0.01

# Where the hosts behind the PDN gateway live.
CORE_NETWORKS = (ipaddress.ip_network("203.0.113.0/26"), ipaddress.ip_network("2001:db8:3::/64"))
_SERVICES = EmergencyNumber("", 0xFF).services


class Pool(NamedTuple):
    """`size` numbers from `first` on: IPv4 addresses (`octets` 4) or /64 prefixes (8)."""

    first: int
    size: int
    octets: int


def parse_pool(value: object, version: int) -> Pool:
    try:
        network = ipaddress.ip_network(v.parse_text(value))
    except ValueError:
        network = None
    if network is None or network.version != version or network.prefixlen > 64:
        example = "10.45.0.0/16" if version == 4 else "2001:db8:4::/48, a /64 or larger"
        raise ValueError(f"it must be an IPv{version} network, such as {example}")
    if network.overlaps(core := CORE_NETWORKS[version == 6]):
        raise ValueError(f"it overlaps {core}, where the lab's own hosts are")
    first, size = int(network.network_address), network.num_addresses
    if version == 6:
        return Pool(first >> 64, size >> 64, 8)
    return Pool(first + 1, size - 2, 4) if size > 2 else Pool(first, size, 4)


def parse_own_address(value: object) -> str:
    address = v.parse_address(value)
    if ipaddress.ip_address(address).is_unspecified:
        raise ValueError("it must be one address, since DNS and NAT detection name it")
    return address


def parse_notify(value: object) -> int:
    if isinstance(value, str) and not value.strip()[:1].isdigit():
        known = {name.lower(): number for name, number in NotifyType.__members__.items()}
        word = re.sub("[ -]", "_", value.strip().lower())
        if word in known:
            return known[word]
        match = v.nearest(word, known)
        nearest = f"; the nearest is {known[match].name}" if match else ""
        raise ValueError(f"it must be the name or number of a notify{nearest}")
    return v.parse_field(value, low=1)


def parse_answer(value: object) -> int | str:
    word = str(value).strip().lower()
    return word if word in ("empty", "silence") else parse_notify(value)


def parse_data(value: object) -> bytes:
    try:
        data = bytes.fromhex(v.parse_text(value).lower().replace("0x", "").replace(":", " "))
    except ValueError:
        raise ValueError("it must be pairs of hexadecimal digits, in quotes") from None
    if len(data) > MAX_NOTIFY_DATA:
        raise ValueError(f"it must be at most {MAX_NOTIFY_DATA} octets")
    return data


def parse_period(value: object) -> float:
    seconds = v.parse_seconds(value)
    if 0 < seconds < MIN_PERIOD:
        raise ValueError(f"it must be 0, for never, or at least {MIN_PERIOD}")
    return seconds


def parse_mcc(value: object) -> str:
    if not re.fullmatch("[0-9]{3}", mcc := str(value).strip()):
        raise ValueError('it must be a 3-digit MCC in quotes, such as "002"')
    return mcc


def _parse_emergency_number(value: object) -> EmergencyNumber:
    number, *services = (part.strip() for part in str(value).lower().split(":"))
    if not re.fullmatch("[0-9]{1,20}", number) or not set(services) <= set(_SERVICES):
        raise ValueError(f"an entry is digits, then perhaps :{', :'.join(_SERVICES)}")
    return EmergencyNumber(number, sum(1 << _SERVICES.index(each) for each in set(services)))


def parse_emergency_numbers(value: object) -> tuple[EmergencyNumber, ...]:
    numbers = v.parse_list(value, _parse_emergency_number)
    if len(numbers) > 16 or len(emergency_call_numbers("001", numbers).data) > MAX_NUMBERS_SIZE:
        raise ValueError("the numbers do not fit in EMERGENCY_CALL_NUMBERS")
    return numbers


def parse_hosts(value: object) -> tuple[tuple[str, tuple[str, ...]], ...]:
    if not isinstance(value, dict) or any(isinstance(each, dict) for each in value.values()):
        raise ValueError('it must be a table of quoted names, such as {"a.example" = "192.0.2.1"}')
    return tuple((v.parse_name(k), v.parse_list(a, v.parse_address)) for k, a in value.items())

"""Asking for inner addresses and reading what was given (TS 24.302 7.2.2.1, 7.2.5)."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.base.context import Context
from epdg_client.base.identities import Imei
from epdg_client.base.net import pack_ip, unpack_ip
from epdg_client.config.ike_lists import PCSCF_PLACES, entries
from epdg_client.config.ike_manner import IkeManner
from epdg_client.ike.wire.constants import Attribute, ConfigType
from epdg_client.ike.wire.payloads import ANY_IP4, ANY_IP6, Config, Selector

MAX_SERVERS = 16  # DNS servers, and P-CSCFs.
_INTERFACE_ID = 2**64 - 1
# The attributes of IPv4 and of IPv6, the address first.
_OF_FAMILY = [
    sorted(each for each in Attribute if family in each.name) for family in ("_IP4_", "_IP6_")
]


class Wanted(NamedTuple):
    """For each family: None to do without, "" for a new address, or the address held before."""

    ip4: str | None
    ip6: str | None  # ADDRESS/LENGTH

    @property
    def handover(self) -> bool:
        return bool(self.ip4 or self.ip6)

    @property
    def selectors(self) -> tuple[Selector, ...]:
        pairs = (ANY_IP4, self.ip4), (ANY_IP6, self.ip6)
        return tuple(selector for selector, address in pairs if address is not None)


class Kept(NamedTuple):
    """What the ePDG gave back after a handover. None where nothing was held."""

    ip4: bool | None
    ip6_prefix: bool | None
    ip6_interface_id: bool | None


class Assignment(NamedTuple):
    ip4: str | None
    ip6: str | None  # ADDRESS/LENGTH
    dns: tuple[str, ...]
    pcscf: tuple[str, ...]
    liveness: int | None
    kept: Kept | None

    @property
    def addresses(self) -> list[str]:
        return [each.partition("/")[0] for each in (self.ip4, self.ip6) if each]


def config_request(wanted: Wanted, manner: IkeManner, imei: Imei) -> Config:
    """A value of length 0 asks for a new address; any other marks a handover (7.4.4).

    The manner's list says where the addresses and P-CSCFs are asked for: at the end, if nowhere.
    """
    addresses: dict[int, bytes] = {}
    pcscf: dict[str, Sequence[int]] = {}
    unwanted: set[int] = set()
    for family, held in enumerate(wanted):
        address, *others = _OF_FAMILY[family]
        if held is None:
            unwanted.update((address, *others))
        else:
            addresses[address] = _address_value(held)
            pcscf[PCSCF_PLACES[family]] = manner.pcscf_attributes[family::2]
    asked: dict[tuple[int, bool], bytes] = {}
    for entry in entries(manner.cfg_attributes):
        if entry.kind != "attribute":
            asked.update({(kind, False): b"" for kind in pcscf.get(entry.name, ())})
        elif entry.number not in unwanted:
            value = b"" if entry.data is None else entry.octets(imei)
            asked[entry.number, entry.number in addresses] = addresses.get(entry.number) or value
    for kind, value in addresses.items():
        asked.setdefault((kind, True), value)
    for kind in itertools.chain(*pcscf.values()):
        asked.setdefault((kind, False), b"")
    return Config(ConfigType.CFG_REQUEST, tuple((key[0], value) for key, value in asked.items()))


def _address_value(held: str) -> bytes:
    address, _, length = held.partition("/")
    return pack_ip(address) + (bytes((int(length),)) if length else b"") if held else b""


def read_servers(config: Config, *types: int) -> tuple[str, ...]:
    """The length tells the family, since operators disagree on the private attributes."""
    values = (value for value in config.values(*types) if len(value) in (4, 16) and any(value))
    return tuple(dict.fromkeys(map(unpack_ip, values)))[:MAX_SERVERS]


def pcscf_types(configured: Sequence[int]) -> tuple[int, ...]:
    return (Attribute.P_CSCF_IP4_ADDRESS, Attribute.P_CSCF_IP6_ADDRESS, *configured)


def read_assignment(
    ctx: Context,
    reply: Config,
    wanted: Wanted,
    pcscf_attributes: Sequence[int],
    selectors: Sequence[Selector],
) -> Assignment:
    """`selectors` is the ePDG's TSi: the inner addresses that it will carry."""
    ip4 = ip6 = same_prefix = same_id = None
    if wanted.ip4 is not None:
        values = reply.values(Attribute.INTERNAL_IP4_ADDRESS)
        ip4 = next((unpack_ip(each) for each in values if len(each) == 4 and any(each)), None)
    if wanted.ip6 is not None:
        same_prefix = same_id = False if wanted.ip6 else None
        if given := _given_ip6(reply):
            address, length = given
            if wanted.ip6:
                held, held_length = _split(wanted.ip6)
                same_prefix = not (held ^ address) >> 128 - min(length, held_length)
                same_id = not (held ^ address) & _INTERFACE_ID
                if same_prefix and _covers(selectors, held.to_bytes(16)):
                    address = held  # Only the prefix counts (7.2.2.1).
            if length <= 64 and not address & _INTERFACE_ID:
                address |= int.from_bytes(ctx.random(8, "interface-id")) | 1
            ip6 = f"{unpack_ip(address.to_bytes(16))}/{length}"
    for inner in filter(None, (ip4, ip6 and ip6.partition("/")[0])):
        if not _covers(selectors, pack_ip(inner)):
            text = f"The ePDG's TSi leaves out {inner}, which it assigned: no traffic can use it."
            ctx.note(text, warning=True)
    periods = reply.values(Attribute.TIMEOUT_PERIOD_FOR_LIVENESS_CHECK)
    same_ip4 = ip4 == wanted.ip4 if wanted.ip4 else None
    return Assignment(
        ip4,
        ip6,
        read_servers(reply, Attribute.INTERNAL_IP4_DNS, Attribute.INTERNAL_IP6_DNS),
        read_servers(reply, *pcscf_types(pcscf_attributes)),
        next((int.from_bytes(each) for each in periods if len(each) == 4), None),
        Kept(same_ip4, same_prefix, same_id) if wanted.handover else None,
    )


def _given_ip6(reply: Config) -> tuple[int, int] | None:
    for kind in (Attribute.INTERNAL_IP6_ADDRESS, Attribute.INTERNAL_IP6_SUBNET):
        for value in reply.values(kind):
            if len(value) == 17 and value[16] <= 128 and any(value[:16]):
                return int.from_bytes(value[:16]), value[16] or 64
    return None


def _split(prefixed: str) -> tuple[int, int]:
    address, _, length = prefixed.partition("/")
    return int.from_bytes(pack_ip(address)), int(length)


def _covers(selectors: Sequence[Selector], address: bytes) -> bool:
    return any(len(s.first) == len(address) and s.first <= address <= s.last for s in selectors)

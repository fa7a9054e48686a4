"""The last IKE_AUTH response: addresses, servers and the child SA (TS 24.302 7.4.1.1, 7.4.4)."""

from collections.abc import Sequence

from epdg_client.base.net import unpack_ip
from epdg_client.ike.sa.children import Children, ChildSa
from epdg_client.ike.sa.selectors import networks
from epdg_client.ike.session import Policy
from epdg_client.ike.wire import negotiation
from epdg_client.ike.wire.constants import Attribute, ConfigType, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.notify3gpp import emergency_call_numbers
from epdg_client.ike.wire.payloads import Config, Notify, Payload, Sa, Selector, TsI, TsR
from epdg_client.lab.core.core import PCSCFS, RESOLVERS
from epdg_client.lab.core.pgw import route_of
from epdg_client.lab.epdg import reasons
from epdg_client.lab.epdg.admission import Ue
from epdg_client.lab.epdg.faults import LabSa, LabSession, choose
from epdg_client.lab.epdg.gateway import Gateway
from epdg_client.lab.epdg.tunnel import LabTunnel, Tunnels, server_attributes
from epdg_client.lab.spec import EpdgSpec

MAX_TUNNELS = 100_000
# By the size of the address.
_ADDRESS = {4: Attribute.INTERNAL_IP4_ADDRESS, 16: Attribute.INTERNAL_IP6_ADDRESS}
_DNS = (Attribute.INTERNAL_IP4_DNS, Attribute.INTERNAL_IP6_DNS)
_SIZES = {"4": (4,), "6": (16,), "both": (4, 16)}
_SLASH_64 = bytes((64,))


class RefusedError(Exception):
    """The UE is authenticated, but gets no PDN connection."""

    def __init__(self, notify: int, why: str, data: bytes = b"") -> None:
        self.notify = notify
        self.why = why
        self.data = data


def grant(
    gateway: Gateway,
    tunnels: Tunnels,
    sa: LabSa,
    ue: Ue,
    request: Message,
    nonces: tuple[bytes, bytes],
) -> list[Payload]:
    """Set up the tunnel that the first IKE_AUTH request asked for. Raises RefusedError."""
    spec, asked = gateway.spec, request.find(Config)
    if asked is None or asked.type != ConfigType.CFG_REQUEST:
        why = "it sent no CFG_REQUEST; no setting accepts that"
        raise RefusedError(NotifyType.FAILED_CP_REQUIRED, why)
    if len(tunnels.standing) >= MAX_TUNNELS:
        raise RefusedError(NotifyType.MAX_CONNECTION_REACHED, f"{MAX_TUNNELS} tunnels are up")
    choice = choose(spec, negotiation.with_groups(spec.esp, ()), request.need(Sa), Protocol.ESP)
    if choice is None:
        raise RefusedError(NotifyType.NO_PROPOSAL_CHOSEN, reasons.proposals(request))
    addresses = _addresses(gateway, ue, asked)
    ue_side, our_side = _selectors(request, addresses)

    spi = gateway.switch.new_esp_spi()
    keys = sa.keys.child_keys(choice.suite, nonces)
    child = ChildSa(sa.path, choice.suite, spi, choice.peer_spi, keys[::-1])
    children = Children(gateway.switch, sa.path, child, our_side, ue_side)
    mobike = spec.mobike and request.notify(NotifyType.MOBIKE_SUPPORTED) is not None
    timers = (spec.child_rekey, spec.ike_rekey, spec.liveness)
    policy = Policy(spec.ike, spec.esp, False, mobike, *timers)
    session = LabSession(gateway, sa, children, policy, ue.idi)
    tunnel = LabTunnel(gateway, session, ue, gateway.core.pgw.connect(ue.owner, addresses))
    tunnels.add(tunnel, initial_contact=request.notify(NotifyType.INITIAL_CONTACT) is not None)

    reply = Config(ConfigType.CFG_REPLY, _attributes(spec, asked, addresses))
    payloads: list[Payload] = [reply, choice.reply(spi), TsI(ue_side), TsR(our_side)]
    if mobike:
        payloads.append(Notify(NotifyType.MOBIKE_SUPPORTED))
    if spec.emergency_support:
        payloads.append(Notify(NotifyType.EMERGENCY_SUPPORT))
    if spec.emergency_numbers:
        payloads.append(emergency_call_numbers(spec.plmn.mcc, spec.emergency_numbers))
    if spec.ip != "both" and all(map(asked.values, _ADDRESS.values())):
        payloads.append(Notify(NotifyType[f"PDN_TYPE_IPv{spec.ip}_ONLY_ALLOWED"]))
    return payloads


def _addresses(gateway: Gateway, ue: Ue, asked: Config) -> list[bytes]:
    """An attribute with a value marks a handover (7.4.4)."""
    spec, pgw = gateway.spec, gateway.core.pgw
    addresses = []
    for size in _SIZES[spec.ip]:
        for value in asked.values(_ADDRESS[size])[:1]:
            held = value[:size]
            if len(value) not in (0, size + (size == 16)):
                why = f"its {_ADDRESS[size].name} has {len(value)} octets; no setting accepts that"
                raise RefusedError(NotifyType.INVALID_SYNTAX, why)
            if not any(route_of(held)) or spec.handover == "ignore":
                address = pgw.free_address(spec.pool4 if size == 4 else spec.pool6)
            elif spec.handover == "refuse" or not pgw.may_take(ue.owner, held):
                way = "keep" if pgw.may_take(ue.owner, held) else "ignore"
                why = f"it asked to keep {unpack_ip(held)}; {reasons.setting('handover', way)}"
                raise RefusedError(NotifyType.PDN_CONNECTION_REJECTION, why, held)
            elif spec.handover == "keep-prefix" and size == 16:
                address = route_of(held) + gateway.ctx.random(8, "epdg-interface-id")
            else:
                address = held
            addresses += [address] if address else []
    if not addresses:
        raise RefusedError(NotifyType.INTERNAL_ADDRESS_FAILURE, _why_no_address(spec, asked))
    return addresses


def _why_no_address(spec: EpdgSpec, asked: Config) -> str:
    families = [each for each in "46" if asked.values(_ADDRESS[_SIZES[each][0]])]
    if not families:
        return "it asked for no address; no setting accepts that"
    if granted := [each for each in families if spec.ip in (each, "both")]:
        return f"no address is free; a larger pool{granted[0]} would accept it"
    return f"it asked only for IPv{families[0]}; {reasons.setting('ip', 'both')}"


def _selectors(
    request: Message, addresses: Sequence[bytes]
) -> tuple[tuple[Selector, ...], tuple[Selector, ...]]:
    """Narrow the UE's side to its addresses, and ours to their families (RFC 7296 2.9)."""
    ue_side: list[Selector] = []
    for address in addresses:
        route = route_of(address)
        first, last = route.ljust(len(address), b"\0"), route.ljust(len(address), b"\xff")
        ue_side += [
            each._replace(first=max(first, each.first), last=min(last, each.last))
            for each in request.need(TsI).selectors
            if len(each.first) == len(address) and each.first <= address <= each.last
        ][:1]
    sizes = [len(address) for address in addresses]
    our_side = [each for each in request.need(TsR).selectors if len(each.first) in sizes]
    if not ue_side or not our_side:
        given = " and ".join(map(unpack_ip, addresses))
        offered = [", ".join(networks(request.need(side).selectors)) for side in (TsI, TsR)]
        why = f"its TSi {offered[0]} and TSr {offered[1]} do not fit {given}; set pool4 or pool6"
        raise RefusedError(NotifyType.TS_UNACCEPTABLE, why)
    return tuple(ue_side), tuple(our_side)


def _attributes(
    spec: EpdgSpec, asked: Config, addresses: Sequence[bytes]
) -> tuple[tuple[int, bytes], ...]:
    attributes: list[tuple[int, bytes]] = []
    for address in addresses:
        if len(address) == 4:
            attributes.append((Attribute.INTERNAL_IP4_ADDRESS, address))
        elif "ip6-subnet" in spec.quirks:
            attributes.append(
                (Attribute.INTERNAL_IP6_SUBNET, route_of(address) + bytes(8) + _SLASH_64)
            )
        else:
            attributes.append((Attribute.INTERNAL_IP6_ADDRESS, address + _SLASH_64))
    offered = server_attributes(_DNS, RESOLVERS, addresses)
    if not ("pcscf-ip6-only" in spec.quirks and asked.values(Attribute.INTERNAL_IP4_ADDRESS)):
        offered += server_attributes(spec.pcscf_attributes, PCSCFS, addresses)
    if spec.liveness_timeout:
        timeout = spec.liveness_timeout.to_bytes(4)
        offered.append((Attribute.TIMEOUT_PERIOD_FOR_LIVENESS_CHECK, timeout))
    return (*attributes, *(each for each in offered if asked.values(each[0])))

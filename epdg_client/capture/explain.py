"""The line for an IKE message: the live ladder's words, with the algorithms and EAP attributes."""

from epdg_client.base.errors import MalformedError
from epdg_client.base.text import shown
from epdg_client.crypto.algorithms import ENCRYPTIONS, GROUPS, INTEGRITIES, PRFS
from epdg_client.eap.attributes import AT_IDENTITY, AT_KDF, AT_KDF_INPUT, attribute_name, split_kdfs
from epdg_client.eap.message import parse_aka
from epdg_client.eap.packet import RESPONSE, TYPE_IDENTITY, parse_eap
from epdg_client.ike.wire.constants import Exchange, TransformType, name_of
from epdg_client.ike.wire.describe import describe_payload
from epdg_client.ike.wire.message import Header, Message
from epdg_client.ike.wire.payloads import Eap, Payload, Proposal, Sa, Transform

MAX_TRANSFORMS_SHOWN = 6
_NAMES = {
    **{Transform(TransformType.ENCR, e.id, e.key_bits): e.name for e in ENCRYPTIONS.values()},
    **{Transform(TransformType.INTEG, each.id): each.name for each in INTEGRITIES.values()},
    **{Transform(TransformType.PRF, each.id): each.name for each in PRFS.values()},
    **{Transform(TransformType.DH, each.id): each.name for each in GROUPS.values()},
    Transform(TransformType.ESN, 0): "noesn",
    Transform(TransformType.ESN, 1): "esn",
}


def title(header: Header) -> str:
    return f"{name_of(Exchange, header.exchange)} {'response' if header.response else 'request'}"


def explain(message: Message) -> str:
    return f"{title(message.header)}: {', '.join(map(_payload, message.payloads)) or 'empty'}"


def _payload(payload: Payload) -> str:
    text = describe_payload(payload)
    if isinstance(payload, Sa):
        return f"{text}({_proposals(payload)})"
    if isinstance(payload, Eap) and (detail := _eap_detail(payload.data)):
        return f"{text} [{detail}]"
    return text


def _proposals(sa: Sa) -> str:
    """Spell out a choice, as strongSwan would; only count a long offer."""
    first, *others = sa.proposals
    if others or len(first.transforms) > MAX_TRANSFORMS_SHOWN:
        return f"{len(sa.proposals)} proposal{'s' * bool(others)}"
    names = "-".join(transform_name(each) for each in first.transforms if each.id)
    return f"{names} SPI 0x{first.spi.hex()}" if first.spi else names


def transform_name(transform: Transform) -> str:
    if name := _NAMES.get(transform):
        return name
    bits = f"/{transform.key_bits}" if transform.key_bits else ""
    return f"{name_of(TransformType, transform.type)}:{transform.id}{bits}"


def suite_name(chosen: Proposal) -> str:
    """In the order of `tunnel.ike` and `tunnel.esp`, whatever the order on the wire."""
    place: dict[int, int] = {TransformType.PRF: 3, TransformType.INTEG: 2}
    ordered = sorted(chosen.transforms, key=lambda each: place.get(each.type, each.type))
    return "-".join(transform_name(each) for each in ordered if each.id)


def eap_identity(packet: bytes) -> bytes | None:
    try:
        eap = parse_eap(packet)
        if (eap.code, eap.type) == (RESPONSE, TYPE_IDENTITY):
            return eap.data
        return parse_aka(packet).attributes.get(AT_IDENTITY)
    except MalformedError:
        return None


def _eap_detail(packet: bytes) -> str:
    try:
        eap = parse_eap(packet)
        if (eap.code, eap.type) == (RESPONSE, TYPE_IDENTITY):
            return shown(eap.data)
        attributes = parse_aka(packet).attributes
    except MalformedError:  # Also for another method.
        return ""
    return " ".join(attribute_name(kind) + _said(kind, value) for kind, value in attributes.items())


def _said(kind: int, value: bytes) -> str:
    if kind == AT_KDF:
        return "=" + ",".join(str(int.from_bytes(each)) for each in split_kdfs(value))
    return f"={shown(value)}" if kind in (AT_IDENTITY, AT_KDF_INPUT) else ""

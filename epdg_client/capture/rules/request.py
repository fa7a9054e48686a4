"""What the first IKE_AUTH request of an emergency attach must hold (TS 24.302 7.2.5)."""

from epdg_client.base.net import unpack_ip
from epdg_client.base.text import shown
from epdg_client.capture.rules.findings import Ruling
from epdg_client.ike.wire.constants import Attribute, ConfigType, IdType, name_of
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Config, IdR

_ADDRESS_SIZES = {Attribute.INTERNAL_IP4_ADDRESS: 4, Attribute.INTERNAL_IP6_ADDRESS: 17}


def _asked(message: Message) -> list[tuple[Attribute, bytes]]:
    return [
        (Attribute(kind), value)
        for config in message.all(Config)
        for kind, value in config.attributes
        if config.type == ConfigType.CFG_REQUEST and kind in _ADDRESS_SIZES
    ]


def handed_over(message: Message) -> set[bytes]:
    """Return the IPv4 address and the IPv6 prefix that the phone says it holds."""
    return {value[:8] for _, value in _asked(message) if any(value[:16])}


def judge_idr(idr: IdR | None, reason: str) -> Ruling:
    if idr is None:
        found = "There is no IDr"
    elif (idr.type, idr.data) == (IdType.ID_FQDN, b"EMERGENCY"):
        return "pass", "The IDr is the ID_FQDN EMERGENCY."
    else:
        found = f"The IDr is the {name_of(IdType, idr.type)} '{shown(idr.data)}'"
    return "fail", f"{found}; it must be the ID_FQDN EMERGENCY, in capitals, as {reason}."


def judge_configuration(message: Message) -> Ruling:
    asked = _asked(message)
    if not asked:
        return "fail", "No CFG_REQUEST asks for INTERNAL_IP4_ADDRESS or INTERNAL_IP6_ADDRESS."
    for kind, value in asked:
        if value and len(value) != _ADDRESS_SIZES[kind]:
            return "fail", f"{kind.name} has length {len(value)}, not 0 or {_ADDRESS_SIZES[kind]}."
        if value and not any(value[:16]):
            return "fail", f"{kind.name} holds the zero address; a new session needs length 0."
    held = [unpack_ip(value[:16]) for _, value in asked if value][:4]
    empty = " and ".join(sorted({kind.name for kind, value in asked if not value}))
    if held and empty:
        return "fail", f"A handover of {' and '.join(held)} is mixed with an empty {empty}."
    if held:
        return "pass", f"A handover of {' and '.join(held)}."
    return "pass", f"A new session: {empty} with length 0."

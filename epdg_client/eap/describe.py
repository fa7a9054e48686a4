"""One line about an EAP packet, for the message ladder."""

from epdg_client.base.errors import MalformedError
from epdg_client.eap.attributes import AT_NOTIFICATION, ID_REQUESTS
from epdg_client.eap.message import NOTIFICATION_NAMES, SUBTYPE_NAMES, parse_aka
from epdg_client.eap.packet import METHODS, SUCCESS, parse_eap

_TYPE_NAMES = {
    1: "Identity",
    2: "Notification",
    3: "Nak",
    4: "MD5-Challenge",
    13: "TLS",
    18: "SIM",
    21: "TTLS",
    23: "AKA",
    25: "PEAP",
    26: "MSCHAPv2",
    50: "AKA'",
    254: "expanded type",
}


def method_name(eap_type: int) -> str:
    return _TYPE_NAMES.get(eap_type, f"type {eap_type}")


def describe_eap(packet: bytes) -> str:
    """Return, say, "EAP AKA-Challenge". The text holds nothing copied from the packet."""
    try:
        eap = parse_eap(packet)
    except MalformedError:
        return "EAP (malformed)"
    if eap.type is None:
        return "EAP Success" if eap.code == SUCCESS else "EAP Failure"
    text = f"EAP {method_name(eap.type)}"
    if eap.type not in METHODS.values():
        return text
    try:
        message = parse_aka(packet)
    except MalformedError:
        return f"{text} (malformed)"
    text += "-" + SUBTYPE_NAMES.get(message.subtype, f"subtype-{message.subtype}")
    if AT_NOTIFICATION in message.attributes:
        code = int.from_bytes(message.attributes[AT_NOTIFICATION])
        return f"{text} {code} ({NOTIFICATION_NAMES.get(code, 'unknown')})"
    for kind, wanted in zip(ID_REQUESTS, ("any", "full-auth", "permanent"), strict=True):
        if kind in message.attributes:
            return f"{text} ({wanted})"
    return text

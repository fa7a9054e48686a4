"""One line of plain words for an IKE message, for the ladder and the decoder."""

import math

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import unpack_ip
from epdg_client.base.text import shown
from epdg_client.eap.describe import describe_eap
from epdg_client.ike.wire import notify3gpp
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import (
    Attribute,
    ConfigType,
    Exchange,
    IdType,
    NotifyType,
    Protocol,
    name_of,
)
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.redirect import decode_gateway

# Present in most exchanges and seldom the point; a brief line leaves them out.
_ROUTINE = {
    NotifyType.NAT_DETECTION_SOURCE_IP,
    NotifyType.NAT_DETECTION_DESTINATION_IP,
    NotifyType.IKEV2_FRAGMENTATION_SUPPORTED,
    NotifyType.SIGNATURE_HASH_ALGORITHMS,
    NotifyType.REDIRECT_SUPPORTED,
    NotifyType.MULTIPLE_AUTH_SUPPORTED,
    NotifyType.CHILDLESS_IKEV2_SUPPORTED,
    NotifyType.MOBIKE_SUPPORTED,
    NotifyType.ADDITIONAL_IP4_ADDRESS,
    NotifyType.ADDITIONAL_IP6_ADDRESS,
    NotifyType.NO_ADDITIONAL_ADDRESSES,
    NotifyType.INITIAL_CONTACT,
    NotifyType.ESP_TFC_PADDING_NOT_SUPPORTED,
    NotifyType.P_CSCF_RESELECTION_SUPPORT,
    NotifyType.COOKIE2,
}
_ADDRESSES = (
    Attribute.INTERNAL_IP4_ADDRESS,
    Attribute.INTERNAL_IP6_ADDRESS,
    Attribute.INTERNAL_IP6_SUBNET,
)
_PLAIN: dict[type, str] = {
    p.Sa: "SA",
    p.Cert: "CERT",
    p.Auth: "AUTH",
    p.CertReq: "CERTREQ",
    p.Nonce: "Nonce",
    p.VendorId: "V",
    p.TsI: "TSi",
    p.TsR: "TSr",
}


def describe(message: Message, *, brief: bool = False) -> str:
    """Never raises, and gives printable text only."""
    shown_payloads = [each for each in message.payloads if not (brief and _is_routine(each))]
    parts = ", ".join(describe_payload(each, brief=brief) for each in shown_payloads)
    return f"{name_of(Exchange, message.header.exchange)} {parts}".rstrip()


def _is_routine(payload: p.Payload) -> bool:
    if isinstance(payload, p.Notify):
        asks_numbers = payload.type == NotifyType.EMERGENCY_CALL_NUMBERS and not payload.data
        return asks_numbers or payload.type in _ROUTINE
    return isinstance(payload, p.Nonce | p.VendorId | p.CertReq | p.TsI | p.TsR)


def describe_payload(payload: p.Payload, *, brief: bool = False) -> str:
    match payload:
        case p.Ke():
            return f"KE(group {payload.group})"
        case p.Id():
            return f"{'IDi' if isinstance(payload, p.IdI) else 'IDr'}={describe_id(payload)}"
        case p.Notify():
            return describe_notify(payload)
        case p.Eap():
            return describe_eap(payload.data)
        case p.Delete():
            spis = "".join(f" {spi:08x}" for spi in payload.spis[:8])
            return f"Delete({name_of(Protocol, payload.protocol)}{spis})"
        case p.Config():
            attributes = [a for a in payload.attributes if not brief or a[0] in _ADDRESSES]
            listing = " ".join(_describe_attribute(*each) for each in attributes)
            return f"{name_of(ConfigType, payload.type)}({listing})"
        case p.Unknown():
            return f"payload {payload.type}"
    return _PLAIN[type(payload)]


def describe_id(identity: p.Id) -> str:
    size = len(identity.data)
    if (identity.type, size) in ((IdType.ID_IPV4_ADDR, 4), (IdType.ID_IPV6_ADDR, 16)):
        return unpack_ip(identity.data)
    if identity.type in (IdType.ID_FQDN, IdType.ID_RFC822_ADDR):
        return shown(identity.data)
    return f"{name_of(IdType, identity.type)}({size} octets)"


def describe_notify(notify: p.Notify) -> str:
    name = name_of(NotifyType, notify.type)
    if name.isdigit():
        return f"notify {name}"
    try:
        detail = _notify_detail(notify) if notify.data else ""
    except MalformedError:
        detail = "malformed"
    return f"{name}({detail})" if detail else name


def _notify_detail(notify: p.Notify) -> str:
    match notify.type:
        case NotifyType.INVALID_KE_PAYLOAD:
            return f"group {int.from_bytes(notify.data[:2])}"
        case NotifyType.DEVICE_IDENTITY:
            kind, digits = notify3gpp.DeviceIdentity.decode(notify.data)
            return f"{'IMEISV' if kind == notify3gpp.IMEISV else 'IMEI'} {digits or 'wanted'}"
        case NotifyType.BACKOFF_TIMER:
            seconds = notify3gpp.decode_backoff_timer(notify.data)
            return "deactivated" if math.isinf(seconds) else f"{seconds:.0f} s"
        case NotifyType.EMERGENCY_CALL_NUMBERS:
            mcc, numbers = notify3gpp.decode_emergency_call_numbers(notify.data)
            return " ".join([f"MCC {mcc}:", *(each.number for each in numbers)])
        case NotifyType.REDIRECT | NotifyType.REDIRECTED_FROM:
            return decode_gateway(notify.data)[0]
    return ""


def _describe_attribute(kind: int, value: bytes) -> str:
    name = name_of(Attribute, kind).removeprefix("INTERNAL_").removesuffix("_ADDRESS")
    if not value:
        return name
    if kind == Attribute.TIMEOUT_PERIOD_FOR_LIVENESS_CHECK:
        return f"{name}={int.from_bytes(value[:4])}"
    if len(value) == 17:
        return f"{name}={unpack_ip(value[:16])}/{value[16]}"
    return f"{name}={unpack_ip(value) if len(value) in (4, 16) else value[:16].hex()}"

"""A frame as data, for the JSON result. It holds no key, and no AKA response."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Endpoint, unpack_ip
from epdg_client.base.text import HIDDEN, printable, shown
from epdg_client.capture.explain import eap_identity, transform_name
from epdg_client.capture.frame import Frame, Inner
from epdg_client.capture.names import dns_fields
from epdg_client.eap.attributes import AT_KDF_INPUT, AT_NOTIFICATION, attribute_name
from epdg_client.eap.describe import method_name
from epdg_client.eap.message import SUBTYPE_NAMES, parse_aka
from epdg_client.eap.packet import parse_eap
from epdg_client.ike.wire import constants as c
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import name_of
from epdg_client.ike.wire.describe import describe_id, describe_notify
from epdg_client.ike.wire.message import Message
from epdg_client.ims.media.sdp import parse_sdp
from epdg_client.ims.sip.bodies import SDP, find_body
from epdg_client.ims.sip.message import SipMessage
from epdg_client.inner.icmp import Echo

if TYPE_CHECKING:
    from dns.message import Message as DnsMessage

Fields = dict[str, Any]

PAYLOAD_NAMES = dict(
    zip(
        p.PAYLOAD_CLASSES.values(),
        "SA,KE,IDi,IDr,CERT,CERTREQ,AUTH,Nonce,Notify,Delete,Vendor ID,TSi,TSr,CP,EAP".split(","),  # noqa: SIM905
        strict=True,
    )
)
_EAP_CODES = {1: "Request", 2: "Response", 3: "Success", 4: "Failure"}
_SECRETS = re.compile(r'\b(ck|ik|response)\s*=\s*"?[^\s",;]+"?', re.I)


def frame_as_dict(frame: Frame) -> Fields:
    """Return an item of the JSON result's `frames`."""
    content = frame.content
    return {
        "number": frame.number,
        "time": round(frame.time, 6),
        "source": _address(frame.datagram.source),
        "destination": _address(frame.datagram.destination),
        "protocol": content.protocol,
        "protected": content.protected,
        "decrypted": content.decrypted,
        "inner": content.inner,
        "summary": content.summary,
        "problem": content.problem,
        "encapsulation": list(frame.encapsulation),
        "fields": _fields(frame),
    }


def _address(endpoint: Endpoint) -> str:
    return str(endpoint) if endpoint.port else endpoint.ip


def _fields(frame: Frame) -> Fields:
    content, data = frame.content, frame.datagram.data
    found = _inner(content.carried) if content.carried else {}
    if content.protocol == "esp":
        return {"spi": data[:4].hex(), "sequence": int.from_bytes(data[4:8]), **found}
    if isinstance(content.message, Message):
        return _ike(content.message) | {"malformed": content.broken and content.broken._asdict()}
    if content.header:
        return _ike(Message(content.header, ())) | {"payloads": None, "malformed": None}
    return found


def _inner(inner: Inner) -> Fields:
    found: Fields = {"source": _address(inner.source), "destination": _address(inner.destination)}
    detail: Echo | Fields | DnsMessage | None = inner.detail
    if inner.sip:
        found |= {"transport": inner.transport, "sip": list(map(_sip, inner.sip))}
    elif isinstance(detail, Echo):
        found["icmp"] = {"reply": detail.reply, "id": detail.id, "sequence": detail.sequence}
    elif detail is not None:
        found[inner.protocol] = detail if isinstance(detail, dict) else dns_fields(detail)
    return found


def _sip(message: SipMessage) -> Fields:
    streams = None
    with suppress(MalformedError):
        streams = parse_sdp(find_body(message, SDP) or b"")
    return {
        "method": printable(message.method),
        "uri": printable(message.uri) or None,
        "status": message.status or None,
        "headers": [
            [printable(name), printable(_SECRETS.sub(rf"\1={HIDDEN}", value))]
            for name, value in message.headers
        ],
        "sdp": streams
        and [
            {
                "kind": each.kind,
                "address": each.address,
                "port": each.port,
                "direction": each.direction,
                "formats": [printable(form.encoding) for form in each.formats],
            }
            for each in streams
        ],
    }


def _ike(message: Message) -> Fields:
    header = message.header
    return {
        "exchange": name_of(c.Exchange, header.exchange),
        "response": header.response,
        "message_id": header.message_id,
        "spi_i": header.spi_i.hex(),
        "spi_r": header.spi_r.hex(),
        "payloads": [{"type": payload_name(each), **_payload(each)} for each in message.payloads],
    }


def payload_name(payload: p.Payload) -> str:
    return str(payload.type) if isinstance(payload, p.Unknown) else PAYLOAD_NAMES[type(payload)]


def _payload(payload: p.Payload) -> Fields:
    match payload:
        case p.Sa():
            return {"proposals": list(map(_proposal, payload.proposals))}
        case p.Ke():
            return {"group": payload.group, "size": len(payload.public)}
        case p.Id():
            return {"id_type": name_of(c.IdType, payload.type), "value": describe_id(payload)}
        case p.Cert() | p.CertReq():
            return {"encoding": payload.encoding, "size": len(payload.data)}
        case p.Auth():
            return {"method": name_of(c.AuthMethod, payload.method), "size": len(payload.data)}
        case p.Notify():
            return {
                "notify": name_of(c.NotifyType, payload.type),
                "number": payload.type,
                "data": payload.data.hex(),
                "meaning": describe_notify(payload).partition("(")[2][:-1] or None,
            }
        case p.Delete():
            spis = [f"{spi:08x}" for spi in payload.spis]
            return {"protocol": name_of(c.Protocol, payload.protocol), "spis": spis}
        case p.VendorId():
            return {"data": payload.data.hex()}
        case p.TsI() | p.TsR():
            return {"selectors": list(map(_selector, payload.selectors))}
        case p.Config():
            attributes = [_attribute(*each) for each in payload.attributes]
            return {"cfg_type": name_of(c.ConfigType, payload.type), "attributes": attributes}
        case p.Eap():
            return eap_fields(payload.data)
    return {"size": len(payload.encode())}


def _proposal(proposal: p.Proposal) -> Fields:
    return {
        "number": proposal.number,
        "protocol": name_of(c.Protocol, proposal.protocol),
        "spi": proposal.spi.hex() or None,
        "transforms": list(map(transform_name, proposal.transforms)),
    }


def _selector(selector: p.Selector) -> Fields:
    return selector._asdict() | {
        "first": unpack_ip(selector.first),
        "last": unpack_ip(selector.last),
    }


def _attribute(kind: int, value: bytes) -> Fields:
    text = unpack_ip(value) if len(value) in (4, 16) else value.hex() or None
    if kind == c.Attribute.TIMEOUT_PERIOD_FOR_LIVENESS_CHECK and value:
        text = str(int.from_bytes(value[:4]))
    elif len(value) == 17:
        text = f"{unpack_ip(value[:16])}/{value[16]}"
    return {"type": name_of(c.Attribute, kind), "number": kind, "value": text}


def eap_fields(packet: bytes) -> Fields:
    found: Fields = {}
    with suppress(MalformedError):  # Also for another method than AKA.
        eap = parse_eap(packet)
        found = {"code": _EAP_CODES[eap.code], "method": eap.type and method_name(eap.type)}
        if identity := eap_identity(packet):
            found["identity"] = shown(identity)
        aka = parse_aka(packet)
        found["subtype"] = SUBTYPE_NAMES.get(aka.subtype, str(aka.subtype))
        found["attributes"] = list(map(attribute_name, aka.attributes))
        if AT_KDF_INPUT in aka.attributes:
            found["network_name"] = shown(aka.attributes[AT_KDF_INPUT])
        if AT_NOTIFICATION in aka.attributes:
            found["notification"] = int.from_bytes(aka.attributes[AT_NOTIFICATION])
    return found

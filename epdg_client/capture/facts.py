"""What each message of a session says about how it went."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import unpack_ip
from epdg_client.base.text import printable, shown
from epdg_client.capture.explain import eap_identity, suite_name
from epdg_client.capture.frame import Frame
from epdg_client.capture.session import Call, Seen, Session
from epdg_client.eap import packet as eap
from epdg_client.ike.exchanges.configuration import pcscf_types, read_servers
from epdg_client.ike.exchanges.outcomes import Outcome
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Attribute, Exchange, NotifyType, Protocol
from epdg_client.ike.wire.describe import describe_id
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.notify3gpp import DeviceIdentity
from epdg_client.ims.sip.message import SipMessage

_PRIVATE_PCSCF = range(16384, 16392)  # The attributes that operators used before RFC 7651.
_UNREACHABLE = (1, 3)  # In ICMPv6 and ICMP.


def learn_ike(session: Session, seen: Seen[Message]) -> None:
    """Until the attach is decided, `outcome` is what it would be if nothing more came."""
    message, header = seen.message, seen.message.header
    session.answered |= not seen.from_ue
    if session.decided is not None:
        if header.response and header.exchange == Exchange.IKE_AUTH and (error := message.error()):
            session.notify = session.notify or error.type  # It may follow EAP-Failure.
        distrust = seen.from_ue and message.notify(NotifyType.AUTHENTICATION_FAILED)
        if distrust and session.outcome == "connected":  # The final AUTH was wrong.
            _decide(session, seen, "untrusted")
    elif header.exchange in (Exchange.IKE_SA_INIT, Exchange.IKE_AUTH):
        (_answer if header.response else _request)(session, seen)
    elif seen.from_ue and not header.response:
        distrust = message.notify(NotifyType.AUTHENTICATION_FAILED)
        _decide(session, seen, "untrusted" if distrust else "failed")
    if header.exchange == Exchange.CREATE_CHILD_SA and header.response and is_ike_rekey(message):
        session.ike_rekeys += 1


def is_ike_rekey(message: Message) -> bool:
    return any(sa.proposals[0].protocol == Protocol.IKE for sa in message.all(p.Sa))


def deletes_ike(message: Message) -> bool:
    return any(each.protocol == Protocol.IKE for each in message.all(p.Delete))


def _decide(session: Session, seen: Seen[Message], outcome: Outcome) -> None:
    session.outcome, session.decided = outcome, seen.time


def _request(session: Session, seen: Seen[Message]) -> None:
    message = seen.message
    session.outcome, session.notify = "no-response", None
    if idi := message.find(p.IdI):
        session.idi = describe_id(idi)
    if idr := message.find(p.IdR):
        session.idr = describe_id(idr)
    if (packet := message.find(p.Eap)) and (identity := eap_identity(packet.data)):
        session.eap_identity = shown(identity)
    if device := message.notify(NotifyType.DEVICE_IDENTITY):
        with suppress(MalformedError):
            session.imei = DeviceIdentity.decode(device.data).digits or session.imei
    if message.notify(NotifyType.AUTHENTICATION_FAILED):
        _decide(session, seen, "untrusted")


def _answer(session: Session, seen: Seen[Message]) -> None:
    message = seen.message
    session.outcome = "failed"  # Unless the phone goes on.
    session.emergency_support |= bool(message.notify(NotifyType.EMERGENCY_SUPPORT))
    packet = (message.find(p.Eap) or p.Eap(b"")).data
    if len(packet) > 4 and packet[0] == eap.REQUEST and packet[4] > eap.TYPE_NAK:
        session.eap_method = packet[4]
    sa = message.find(p.Sa)
    if refusal := message.error() or message.notify(NotifyType.REDIRECT):
        session.outcome, session.notify = "rejected", refusal.type
        if refusal.type != NotifyType.INVALID_KE_PAYLOAD:
            session.decided = seen.time
    elif packet[:1] == bytes((eap.FAILURE,)):
        _decide(session, seen, "rejected")
    elif sa and message.header.exchange == Exchange.IKE_SA_INIT:
        session.opened, session.ike_suite = seen.time, suite_name(sa.proposals[0])
    elif sa:
        _decide(session, seen, "connected")
        session.esp_suite = suite_name(sa.proposals[0])
        if config := message.find(p.Config):
            _assignment(session, config)


def _assignment(session: Session, config: p.Config) -> None:
    for kind, value in reversed(config.attributes):
        if (kind, len(value)) == (Attribute.INTERNAL_IP4_ADDRESS, 4):
            session.ip4 = unpack_ip(value)
        elif (kind, len(value)) == (Attribute.INTERNAL_IP6_ADDRESS, 17):
            session.ip6 = f"{unpack_ip(value[:16])}/{value[16]}"
    session.dns = read_servers(config, Attribute.INTERNAL_IP4_DNS, Attribute.INTERNAL_IP6_DNS)
    session.pcscf = read_servers(config, *pcscf_types(_PRIVATE_PCSCF))


def learn_transport(session: Session, frame: Frame, detail: dict[str, Any]) -> None:
    """Take an ICMP message that is no echo, or a TCP segment that completes no SIP."""
    flags = detail.get("flags", ())
    if not frame.from_ue:
        session.bounced |= "RST" in flags or detail.get("type") in _UNREACHABLE
    elif "SYN" in flags and session.first_syn is None:
        session.first_syn = frame.time


def begins_call(message: SipMessage) -> bool:
    return message.method == "INVITE" and not message.status and not message.tag("To")


def is_anonymous(message: SipMessage) -> bool:
    return "anonymous" in message.get("From").lower()


def learn_sip(session: Session, seen: Seen[SipMessage]) -> None:
    message, call = seen.message, session.call
    if message.method == "REGISTER" and message.status >= 200:
        session.registration = message.status
    elif seen.from_ue and begins_call(message):
        urn, invites = printable(message.uri[:120]), call.invites + 1 if call else 1
        session.call = Call(
            seen.frame, seen.time, urn, is_anonymous(message), message.call_id, invites
        )
    elif call and call.call_id == message.call_id:
        if message.method == "INVITE" and message.status >= 200 and call.status is None:
            call.status = message.status
            call.answered = seen.time if message.status < 300 else None
        elif message.method == "BYE" and call.ended is None:
            by_phone = seen.from_ue != bool(message.status)
            call.ended, call.ended_by = seen.time, "phone" if by_phone else "network"

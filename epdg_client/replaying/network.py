"""The lab that answers as a captured network did."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from epdg_client.base.net import pack_ip
from epdg_client.capture.session import Session
from epdg_client.eap import attributes as at
from epdg_client.eap import message as aka
from epdg_client.eap import packet as eap
from epdg_client.ike.exchanges.configuration import read_servers
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Attribute, AuthMethod, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.lab.core.aka_server import AkaBehaviour
from epdg_client.lab.epdg import manner as m
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.lab.spec import CapturedCore, EpdgSpec, LabSpec, SipAnswer
from epdg_client.replaying import actions
from epdg_client.replaying.captured import (
    Round,
    Transaction,
    aka_of,
    chosen,
    eap_of,
    failure_notification,
    rounds,
    transactions,
)

_RSA_OID = bytes.fromhex("2a864886f70d0101")  # PKCS #1. One more octet, 0a, makes it PSS.
_REFUSAL_HEADERS = (
    *("contact", "content-type", "geolocation-error", "min-expires", "p-asserted-identity"),
    *("reason", "retry-after", "security-server", "unsupported", "warning"),
)


def lab_like(session: Session, lab: LabSpec) -> LabSpec:
    """Lay the captured manner over each ePDG of `lab`."""
    manner = _manner(session)
    epdgs = tuple(
        replace(each, manner=manner, **dict(_behaviour(session, each))) for each in lab.epdgs
    )
    if any(each.message.notify(NotifyType.REDIRECT) for each in session.ike):
        epdgs += (EpdgSpec(name=m.REDIRECT_TARGET, plmn=epdgs[0].plmn, dns="none"),)
    sip: dict[str, list[SipAnswer]] = {}
    for each in transactions(session):
        if each.request.from_ue:
            sip.setdefault(each.method, []).append(_sip_answer(each))
    called = (each.destination.ip for each in session.sip[:1] if each.from_ue)
    restored = (
        address
        for _, _, request in manner.requests
        for config in request.all(p.Config)
        for address in read_servers(config, *dict(config.attributes))
    )
    hosts = tuple(each.address for each in session.pings if each.received)
    core = CapturedCore((*session.pcscf, *called, *restored), session.dns, hosts, sip)
    return replace(lab, epdgs=epdgs, ims=_ims(session, lab.ims), captured=core)


# The ePDG.


def _manner(session: Session) -> m.Manner:
    answers: dict[tuple[str, int], m.Answer] = {}
    counts: Counter[str] = Counter()
    first, group, requests = actions.first_request(session), 0, []
    for each in [*(e for e in rounds(session) if e.of_attach), *actions.tunnel_rounds(session)]:
        request, answer = each.request, each.answer
        if not request.from_ue:
            requests.append((request.time - (session.decided or 0), each.stage, request.message))
        elif wanted := answer.notify(NotifyType.INVALID_KE_PAYLOAD):
            group = int.from_bytes(wanted.data[:2]) if each.stage == m.INIT else group
        else:
            answers[each.stage, counts[each.stage]] = m.Answer(
                first if first and each.stage == m.LAST else request.message,
                answer.payloads if each.response else None,
                max(each.end.time - request.time, 0.0),
                _refuses(each),
            )
            counts[each.stage] += each.stage != m.INIT
    answered = {each.address for each in session.pings if each.received}
    silent = {each.address for each in session.pings} - answered
    return m.Manner(
        answers, 0 if session.ike_suite else group, requests, frozenset(map(pack_ip, silent))
    )


def _refuses(exchange: Round) -> bool:
    answer = exchange.answer
    if exchange.response is None or answer.error() or answer.notify(NotifyType.REDIRECT):
        return True
    if (packet := eap_of(answer)) and packet.code == eap.FAILURE:
        return not answer.notify(NotifyType.DEVICE_IDENTITY)
    unprotected = (failure_notification(answer) or 0) & aka.NOTIFY_BEFORE_AUTHENTICATION
    return bool(unprotected) or (exchange.of_attach and not answer.payloads)


def _behaviour(session: Session, spec: EpdgSpec) -> Iterator[tuple[str, Any]]:
    """Yield the keys of [[epdg]] under which the lab makes what the captured answers hold."""
    attach = {each.stage: each for each in rounds(session) if each.of_attach}
    yield "cookie", any(each.message.notify(NotifyType.COOKIE) for each in session.ike)
    yield "aka", _aka(session)
    for key, protocol in ("ike", Protocol.IKE), ("esp", Protocol.ESP):
        yield key, chosen(session, protocol) or getattr(spec, key)
    if init := attach.get(m.INIT):
        yield "fragmentation", bool(init.answer.notify(NotifyType.IKEV2_FRAGMENTATION_SUPPORTED))
    if first := attach.get(m.FIRST):
        yield from _naming(session, spec, first)
        yield from _proof(first.answer)
    if (last := attach.get(m.LAST)) and (config := last.answer.find(p.Config)):
        yield "mobike", bool(last.answer.notify(NotifyType.MOBIKE_SUPPORTED))
        yield from _grant(session, config)
    yield "faults", (*spec.faults, *_faults(session, attach))
    yield "quirks", (*spec.quirks, *_quirks(session, attach))


def _naming(session: Session, spec: EpdgSpec, first: Round) -> Iterator[tuple[str, Any]]:
    if given := first.answer.find(p.IdR):
        yield "idr", given.data.decode("ascii", "replace") if given.data.isascii() else spec.idr
    if asked := first.request.message.find(p.IdR):
        name = asked.data.decode(errors="replace")
        if actions.apn_of(session):
            yield "apns", (*spec.apns, name.lower())
        else:
            yield "emergency_idrs", (*spec.emergency_idrs, name)


def _proof(answer: Message) -> Iterator[tuple[str, Any]]:
    if (auth := answer.find(p.Auth)) is None:
        yield "eap_only", "yes"
    elif auth.method == AuthMethod.DIGITAL_SIGNATURE:
        algorithm = auth.data[1 : 1 + auth.data[0]] if auth.data else b""
        yield "certificate", "rsa" if _RSA_OID in algorithm else "ecdsa"
        yield "signature", "pss" if _RSA_OID + b"\x0a" in algorithm else "rfc7427"
    else:
        yield "certificate", "rsa" if auth.method == AuthMethod.RSA else "ecdsa"
        yield "signature", "classic"
    yield "intermediates", min(max(len(answer.all(p.Cert)) - 1, 0), 20)


def _grant(session: Session, config: p.Config) -> Iterator[tuple[str, Any]]:
    request = actions.first_request(session)
    asked = (request and request.find(p.Config)) or p.Config(0, ())
    has_ip6 = session.ip6 or config.values(Attribute.INTERNAL_IP6_SUBNET)
    if asked.values(Attribute.INTERNAL_IP4_ADDRESS) and not session.ip4:
        yield "ip", "6"
    elif asked.values(Attribute.INTERNAL_IP6_ADDRESS) and not has_ip6:
        yield "ip", "4"
    if actions.address_kept(session) is False:
        yield "handover", "ignore"


def _faults(session: Session, attach: dict[str, Round]) -> Iterator[str]:
    """A capture does not show why a phone distrusted its ePDG, only when."""
    first = attach[m.FIRST].answer if m.FIRST in attach else None
    if first and first.find(p.Auth) and not first.find(p.Cert):
        yield "no-certificate"
    elif first and first.find(p.Eap) and not first.find(p.Auth):
        yield "no-signature"
    if session.outcome == "untrusted":
        yield "forged-auth" if m.LAST in attach else "untrusted-ca"


def _quirks(session: Session, attach: dict[str, Round]) -> Iterator[str]:
    if m.IMEI in attach and m.REJECT in attach:
        yield "imei-after-failure"
    config = attach[m.LAST].answer.find(p.Config) if m.LAST in attach else None
    if config and config.values(Attribute.INTERNAL_IP6_SUBNET) and not session.ip6:
        yield "ip6-subnet"


def _aka(session: Session) -> AkaBehaviour:
    attach = [each for each in rounds(session) if each.of_attach]
    stages = [each.stage for each in attach]
    packets = [packet for each in attach if (packet := eap_of(each.answer))]
    messages = [found for each in attach if (found := aka_of(each.answer))]
    kinds = {kind for each in messages for kind in each.attributes}
    codes = (failure_notification(each.answer) for each in attach)
    protected = (
        code for code in codes if code is not None and code < aka.NOTIFY_BEFORE_AUTHENTICATION
    )
    return AkaBehaviour(
        methods=("aka-prime",) if session.eap_method == eap.TYPE_AKA_PRIME else ("aka",),
        eap_identity=any(each.type == eap.TYPE_IDENTITY for each in packets),
        identity_rounds=min(sum(each.subtype == aka.IDENTITY for each in messages), 3),
        result_indication=at.AT_RESULT_IND in kinds,
        pseudonyms=at.AT_ENCR_DATA in kinds,
        checkcode=at.AT_CHECKCODE in kinds,
        notification=next(protected, None),
        corrupt_mac=m.CLIENT_ERROR in stages and m.RESYNC not in stages,
        endless_resync=m.RESYNC in stages and m.CHALLENGE not in stages,
    )


# The IMS.


def _sip_answer(each: Transaction) -> SipAnswer:
    provisional = tuple(seen.message.status for seen in each.provisional)
    if each.final is None or each.status == 487:
        return SipAnswer(None, provisional)
    final, delay = each.final.message, max(each.final.time - each.request.time, 0.0)
    if each.status < 300 or (each.method, each.status) == ("REGISTER", 401):
        # The PSAP rings by itself, for its ring_time.
        return SipAnswer(0.0) if each.method == "INVITE" else SipAnswer(delay, provisional)
    headers = [line for line in final.headers if line[0].lower() in _REFUSAL_HEADERS]
    return SipAnswer(delay, provisional, (each.status, headers, final.body))


def _ims(session: Session, ims: ImsBehaviour) -> ImsBehaviour:
    registers = [each for each in transactions(session) if each.method == "REGISTER"]
    challenge = next((e.final.message for e in registers if e.final and e.status == 401), None)
    if challenge:
        ims = replace(ims, sec_agree=bool(challenge.get("Security-Server")))
    elif any(each.status == 200 for each in registers):
        ims = replace(ims, registration="accept")
    for call in actions.calls(session)[:1]:
        invite, last = [each for each in call if each.method == "INVITE"][-1], call[-1]
        if invite.final and invite.status < 300:
            ims = replace(
                ims,
                ring_time=max(invite.final.time - invite.request.time, 0.0),
                reliable_provisional=any(each.message.get("RSeq") for each in invite.provisional),
            )
            if not last.request.from_ue:
                ims = replace(ims, hang_up_after=max(last.request.time - invite.final.time, 1e-3))
    return ims

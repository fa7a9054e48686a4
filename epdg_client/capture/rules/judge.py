"""Judges the UEs in a capture by TS 24.302 7.2.5."""

import re
from collections import Counter
from typing import NamedTuple

from epdg_client.base.net import unpack_ip
from epdg_client.base.text import shown
from epdg_client.capture.frame import Frame, Recent
from epdg_client.capture.names import Names
from epdg_client.ike.wire.constants import (
    Attribute,
    ConfigType,
    Exchange,
    IdType,
    NotifyType,
    name_of,
)
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Config, IdI, IdR

CLAUSE = "TS 24.302 7.2.5"
IDR, CFG_REQUEST, NO_RETRY = "emergency-idr", "cfg-request", "no-retry-after-imei-not-accepted"
MAX_FINDINGS = 100  # Of one rule and verdict.

_ADDRESS_SIZES = {Attribute.INTERNAL_IP4_ADDRESS: 4, Attribute.INTERNAL_IP6_ADDRESS: 17}
_EMERGENCY_APN = re.compile(rb"emergency|\bsos\b", re.I)
_EMERGENCY_NAME = re.compile(r"\bsos\.epdg\.")


class Finding(NamedTuple):
    rule: str
    clause: str
    verdict: str  # pass, fail or skip
    frame: int | None
    evidence: str


class _Attach(NamedTuple):
    identity: bytes
    ue: str
    epdg: str
    plmns: list[str]
    refused: bool = False


class _Refusal:
    def __init__(self, frame: int, attach: _Attach) -> None:
        self.frame, self.attach = frame, attach
        self.judged = False


class Judge:
    """A UE is known by its IDi, since many can share an address."""

    def __init__(self, names: Names) -> None:
        self.left_out = 0
        self._names = names
        self._findings: list[Finding] = []
        self._counts: Counter[tuple[str, str]] = Counter()
        self._attaches: Recent[bytes, _Attach] = Recent()  # By the IKE SA's SPIs.
        self._refusals: Recent[bytes, list[_Refusal]] = Recent()  # By identity.
        self._unread: Recent[str, int] = Recent()  # By address: its last unreadable IKE_AUTH.
        self._unfinished: Recent[str, int] = Recent()  # The same, for one that lacks fragments.

    def see(self, frame: Frame) -> None:
        """Take an IKE frame."""
        message = frame.content.message
        if frame.content.problem or not isinstance(message, Message):
            if frame.from_ue and frame.content.summary.startswith("IKE_AUTH"):
                unread = self._unread if frame.content.problem else self._unfinished
                unread[frame.datagram.source.ip] = frame.number
            return
        header = message.header
        if header.exchange != Exchange.IKE_AUTH or not frame.content.protected:
            return
        self._unfinished.pop(frame.datagram.source.ip, None)
        spis = header.spi_i + header.spi_r
        attach = self._attaches.get(spis)
        if not header.response:
            if attach is None and (identity := message.find(IdI)):
                ue, epdg = frame.datagram.source.ip, frame.datagram.destination.ip
                attach = _Attach(identity.data[:255], ue, epdg, self._names.plmns(epdg))
                self._attaches[spis] = attach
                self._first_request(frame.number, message, attach)
        elif attach and not attach.refused and message.notify(NotifyType.IMEI_NOT_ACCEPTED):
            self._attaches[spis] = attach._replace(refused=True)
            earlier = self._refusals.get(attach.identity, [])[-MAX_FINDINGS:]
            self._refusals[attach.identity] = [*earlier, _Refusal(frame.number, attach)]

    def finish(self, *, whole: bool) -> list[Finding]:
        """Return the findings by frame, then a skip for each rule that nothing put to the test.

        Only a capture that is `whole` can show that something did not happen.
        """
        for refusals in self._refusals.values():
            for refusal in refusals:
                if not refusal.judged:
                    self._no_attempt(refusal, whole)
        findings = sorted(self._findings, key=lambda finding: finding.frame or 0)
        for rule in (IDR, CFG_REQUEST, NO_RETRY):
            if not any(finding.rule == rule for finding in findings):
                absent = "IMEI_NOT_ACCEPTED" if rule == NO_RETRY else "emergency attach"
                unread = ", or none that could be decrypted" if self._unread else ""
                why = f"The capture holds no {absent}{unread}."
                findings.append(Finding(rule, CLAUSE, "skip", None, why))
        return findings

    def _add(self, rule: str, verdict: str, frame: int, evidence: str) -> None:
        self._counts[rule, verdict] += 1
        if self._counts[rule, verdict] > MAX_FINDINGS:
            self.left_out += 1
        else:
            self._findings.append(Finding(rule, CLAUSE, verdict, frame, evidence))

    def _first_request(self, number: int, message: Message, attach: _Attach) -> None:
        idr = message.find(IdR)
        if reason := self._why_emergency(attach, idr):
            verdict, evidence = _judge_idr(idr, reason)
            self._add(IDR, verdict, number, evidence)
            verdict, evidence = _judge_configuration(message)
            self._add(CFG_REQUEST, verdict, number, evidence)
        if refusals := self._refusals.get(attach.identity):
            verdict, evidence = _judge_retry(attach, refusals)
            self._add(NO_RETRY, verdict, number, evidence)
            for refusal in refusals:
                refusal.judged = True

    def _why_emergency(self, attach: _Attach, idr: IdR | None) -> str | None:
        if b"@sos." in attach.identity.lower():
            return f"the IDi is {shown(attach.identity)}"
        names = self._names.of(attach.epdg, attach.ue)
        if names and all(map(_EMERGENCY_NAME.search, names)):
            return f"the ePDG was found as {names[-1]}"
        if idr and _EMERGENCY_APN.search(idr.data):
            return "it names an emergency APN"
        return None

    def _no_attempt(self, refusal: _Refusal, whole: bool) -> None:
        unread = max(each.get(refusal.attach.ue, 0) for each in (self._unread, self._unfinished))
        if unread > refusal.frame:
            why = f"The later IKE_AUTH request in frame {unread} could not be read."
            self._add(NO_RETRY, "skip", refusal.frame, why)
        elif not whole:
            why = "A later attempt may be in the part of the capture that is missing."
            self._add(NO_RETRY, "skip", refusal.frame, why)
        else:
            why = f"{shown(refusal.attach.identity)} made no attempt after IMEI_NOT_ACCEPTED."
            self._add(NO_RETRY, "pass", refusal.frame, why)


def _judge_idr(idr: IdR | None, reason: str) -> tuple[str, str]:
    if idr is None:
        found = "There is no IDr"
    elif (idr.type, idr.data) == (IdType.ID_FQDN, b"EMERGENCY"):
        return "pass", "The IDr is the ID_FQDN EMERGENCY."
    else:
        found = f"The IDr is the {name_of(IdType, idr.type)} '{shown(idr.data)}'"
    return "fail", f"{found}; it must be the ID_FQDN EMERGENCY, in capitals, as {reason}."


def _judge_configuration(message: Message) -> tuple[str, str]:
    asked = [
        (Attribute(kind), value)
        for config in message.all(Config)
        for kind, value in config.attributes
        if config.type == ConfigType.CFG_REQUEST and kind in _ADDRESS_SIZES
    ]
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


def _judge_retry(attach: _Attach, refusals: list[_Refusal]) -> tuple[str, str]:
    who = shown(attach.identity)
    for refusal in refusals:
        shared = [plmn for plmn in attach.plmns if plmn in refusal.attach.plmns]
        if attach.epdg == refusal.attach.epdg or shared:
            what = "ePDG" if attach.epdg == refusal.attach.epdg else f"PLMN ({shared[0]})"
            return "fail", (
                f"{who} tried {attach.epdg}, the same {what} that sent IMEI_NOT_ACCEPTED in frame "
                f"{refusal.frame}. Only switching off or a new card allows that."
            )
    went = f"After IMEI_NOT_ACCEPTED in frame {refusals[-1].frame}, {who} went to {attach.epdg}"
    if attach.plmns and all(refusal.attach.plmns for refusal in refusals):
        return "pass", f"{went}, in another PLMN ({attach.plmns[0]})."
    return "skip", f"{went}, another ePDG; no DNS answer shows whether the PLMN differs."

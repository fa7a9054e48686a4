"""The rules of TS 24.302 7.2.5 that tie one phone's attaches to each other."""

import re
from dataclasses import dataclass

from epdg_client.base.countries import same_country
from epdg_client.base.net import pack_ip
from epdg_client.base.text import printable
from epdg_client.capture.frame import Recent
from epdg_client.capture.names import Names
from epdg_client.capture.rules import findings as rules
from epdg_client.capture.rules import request
from epdg_client.capture.rules.findings import Findings, Ruling, not_shown
from epdg_client.capture.session import Seen, Session
from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import IdI, IdR

MAX_EARLIER = 32  # Of one phone's attaches. Those that it holds, or that barred it, go last.
SOS_NAME = re.compile(r"\bsos\.epdg\.")
_PLAIN_NAME = re.compile(r"(?<!sos\.)\bepdg\.epc\.mnc\d+\.mcc\d+\.pub\.3gppnetwork\.org$")
_EMERGENCY_APN = re.compile(rb"emergency|\bsos\b", re.I)
_AKA = (23, 50)
_IMSI = re.compile(rb"\d(\d{14,15})@")


@dataclass(slots=True, eq=False)
class Attach:
    session: Session
    epdg: str
    plmns: list[str]
    imsi: str | None
    emergency: str | None  # What shows that it is one.
    handover: set[bytes]
    reused: bool = False
    refused: int | None = None  # The frame of IMEI_NOT_ACCEPTED.
    deleted: int | None = None
    followed: bool = False  # By another attach that was judged against this one.
    asking: bool = False  # The phone awaits an answer.

    def held_at(self, frame: int) -> bool:
        return self.session.outcome == "connected" and (self.deleted or frame) >= frame

    @property
    def has_sim(self) -> bool:
        """An ePDG that does not know the IMSI goes on with another method, or with none."""
        return self.session.outcome == "connected" and self.session.eap_method in _AKA

    @property
    def addresses(self) -> set[bytes]:
        given = filter(None, (self.session.ip4, self.session.ip6))
        return {pack_ip(each.partition("/")[0])[:8] for each in given}


class Attaches:
    """A phone is known by its IMSI, or else its IDi, since many can share an address."""

    def __init__(self, names: Names, findings: Findings) -> None:
        self.unread: Recent[str, int] = Recent()  # By address: its last unreadable IKE_AUTH.
        self.unfinished: Recent[str, int] = Recent()  # The same, for one that lacks fragments.
        self._names, self._findings = names, findings
        self._attaches: Recent[int, Attach] = Recent()  # By session.
        self._phones: Recent[str | bytes, list[Attach]] = Recent()

    def of(self, session: Session) -> Attach | None:
        return self._attaches.get(session.number)

    def see(self, session: Session, seen: Seen[Message]) -> None:
        message, header, attach = seen.message, seen.message.header, self.of(session)
        if header.exchange == Exchange.IKE_AUTH:
            self.unfinished.pop(seen.source.ip, None)
            if attach is None and not header.response and (identity := message.find(IdI)):
                self._begin(session, seen, identity.data[:255])
        if attach is None:
            return
        if seen.from_ue and not header.response:
            attach.asking = True
        elif header.response and not seen.from_ue:
            attach.asking = False
            if not attach.refused and message.notify(NotifyType.IMEI_NOT_ACCEPTED):
                attach.refused = seen.frame
                what = f"{session.idi} made no attempt after IMEI_NOT_ACCEPTED."
                self._if_last(rules.NO_RETRY, attach, seen.frame, what)
            elif attach.emergency and session.outcome == "connected" and _is_auth(message):
                what = "The phone began no forbidden tunnel while it held this one."
                self._if_last(rules.ONE_TUNNEL, attach, seen.frame, what)
        if session.ended_by:
            attach.deleted = attach.deleted or seen.frame

    def _if_last(self, rule: rules.Rule, attach: Attach, frame: int, evidence: str) -> None:
        def decide() -> Ruling | None:
            if attach.followed or (attach.session.outcome == "untrusted" and not attach.refused):
                return None
            ue = attach.session.ue.ip
            last = max(self.unread.get(ue, 0), self.unfinished.get(ue, 0))
            return self._findings.by_absence("pass", evidence, (last, "") if last > frame else None)

        self._findings.later(rule, frame, decide)

    def _begin(self, session: Session, seen: Seen[Message], identity: bytes) -> None:
        message, epdg, add = seen.message, seen.destination.ip, self._findings.add
        imsi = match[1].decode() if (match := _IMSI.match(identity)) else None
        emergency = _why_emergency(session, identity, message.find(IdR))
        plmns, handover = self._names.plmns(epdg), request.handed_over(message)
        new = self._attaches[session.number] = Attach(
            session, epdg, plmns, imsi, emergency, handover
        )
        earlier = self._phones.get(imsi or identity, [])
        held = [each for each in earlier if each.held_at(session.frame)]
        if emergency:
            self._choice(new, earlier, seen.frame)
            add(rules.IDR, seen.frame, request.judge_idr(message.find(IdR), emergency))
            add(rules.CFG_REQUEST, seen.frame, request.judge_configuration(message))
            add(rules.HANDOVER, seen.frame, _judge_handover(new, earlier))
        if refusals := [each for each in earlier if each.refused]:
            add(rules.NO_RETRY, seen.frame, _judge_retry(new, refusals))
            for each in refusals:
                each.followed = True
        if first := next((each for each in reversed(held) if each.emergency), None):
            self._additional(new, first, seen)
        if len(earlier) >= MAX_EARLIER:
            spent = (each for each in earlier if not each.refused and each not in held)
            earlier.remove(next(spent, earlier[0]))
        self._phones[imsi or identity] = [*earlier, new]

    def _choice(self, new: Attach, earlier: list[Attach], frame: int) -> None:
        """The clause's first three cases: select, reuse, or disconnect and select."""
        start, add = new.session.frame, self._findings.add
        normal = [each for each in earlier if not each.emergency and each.held_at(0)]
        held = [each for each in normal if each.held_at(start)]
        for old in held:
            support, abroad = old.session.emergency_support, self._is_abroad(old, new)
            which = f"{old.epdg}, connected since frame {old.session.frame},"
            if not support or abroad:
                why = "is in another country" if support else "sent no EMERGENCY_SUPPORT"
                self._unless_lost(
                    rules.DISCONNECT, frame, old, new, f"{which} {why}, but was kept."
                )
            elif old.epdg == new.epdg:
                new.reused = True
                add(rules.REUSE, frame, ("pass", f"{which} supports emergencies and is reused."))
            elif any(each.epdg == old.epdg and each.emergency for each in earlier):
                continue  # It was tried first.
            elif abroad is None:
                add(rules.REUSE, frame, not_shown(f"whether {which} is in the phone's country"))
            else:
                why = f"{which} supports emergencies in this country, but {new.epdg} was used."
                self._unless_lost(rules.REUSE, frame, old, new, why)
        old = normal[-1] if normal and not held else new
        unfit = old is not new and (not old.session.emergency_support or self._is_abroad(old, new))
        if unfit and old.session.ended_by == "phone":
            why = f"The tunnel to {old.epdg} was deleted first, in frame {old.deleted}."
            add(rules.DISCONNECT, frame, ("pass", why))
        if not any(each.epdg == new.epdg for each in held):
            add(rules.SELECTION, frame, _judge_selection(new, normal))

    def _is_abroad(self, old: Attach, new: Attach) -> bool | None:
        """By the clause's note, only a home ePDG can be in another country than the phone."""
        if not old.plmns:
            return None
        country = old.plmns[0][-3:]
        if visited := self._names.visited(new.session.ue.ip):
            return not same_country(visited, country)
        if old.imsi and not same_country(old.imsi[:3], country):
            return False
        return not same_country(new.plmns[0][-3:], country) if new.plmns else None

    def _additional(self, new: Attach, old: Attach, seen: Seen[Message]) -> None:
        if old.reused and not new.emergency:
            return  # It is not attached for emergencies alone.
        old.followed, ruling = True, None
        if seen.message.notify(NotifyType.INITIAL_CONTACT) or new.handover & old.addresses:
            ruling = not_shown(f"whether the tunnel of frame {old.session.frame} was still alive")
        elif not new.emergency and not any(map(SOS_NAME.search, old.session.names)):
            ruling = not_shown(f"whether {old.epdg} was selected for the emergency")
        else:
            why = f"It began another tunnel beside the emergency one of frame {old.session.frame}."
            self._unless_lost(rules.ONE_TUNNEL, seen.frame, old, new, why)
        self._findings.add(rules.ONE_TUNNEL, seen.frame, ruling)

    def _unless_lost(
        self, rule: rules.Rule, frame: int, old: Attach, new: Attach, evidence: str
    ) -> None:
        """Fail, if the phone must have thought that it still held the old tunnel."""
        unread, doubt = old.session.unread, old.asking or old.session.ue.ip != new.session.ue.ip

        def decide() -> Ruling:
            if doubt and (old.asking or old.session.last_frame < frame):
                return not_shown(f"whether the tunnel to {old.epdg} had been lost")
            return self._findings.by_absence("fail", evidence, unread)

        self._findings.later(rule, frame, decide)


def _is_auth(message: Message) -> bool:
    return message.header.exchange == Exchange.IKE_AUTH


def _why_emergency(session: Session, identity: bytes, idr: IdR | None) -> str | None:
    if b"@sos." in identity.lower():
        return f"the IDi is {session.idi}"
    if session.names and all(map(SOS_NAME.search, session.names)):
        return f"the ePDG was found as {printable(session.names[-1])}"
    if idr and _EMERGENCY_APN.search(idr.data):
        return "it names an emergency APN"
    return None


def _judge_selection(new: Attach, normal: list[Attach]) -> Ruling:
    names = [printable(each) for each in new.session.names]
    if name := next(filter(SOS_NAME.search, names), None):
        return "pass", f"{new.epdg} was found as {name}."
    if not names or any(each.epdg == new.epdg for each in normal):
        return not_shown(f"how the phone found {new.epdg} for the emergency")
    if all(map(_PLAIN_NAME.search, names)):
        return "fail", f"{new.epdg} was found as {names[-1]}; 7.2.1A asks for the sos. name."
    return not_shown(f"whether {names[-1]} is the phone's configured emergency ePDG")


def _judge_handover(new: Attach, earlier: list[Attach]) -> Ruling | None:
    if not new.handover:
        return None
    if len(new.handover) > 1:
        return "pass", "It names both an IPv4 address and an IPv6 prefix."
    for old in reversed(earlier):
        if new.handover & old.addresses:
            given = " and ".join(filter(None, (old.session.ip4, old.session.ip6)))
            had = f"The session of frame {old.session.frame} was given {given}"
            if len(old.addresses) > 1:
                return "fail", f"{had}, but the handover names only one."
            return "pass", f"{had} alone."
    return not_shown("whether the phone also held an address of the other family")


def _judge_retry(new: Attach, refusals: list[Attach]) -> Ruling:
    who = new.session.idi
    for old in refusals:
        shared = [plmn for plmn in new.plmns if plmn in old.plmns]
        if new.epdg == old.epdg or shared:
            what = "ePDG" if new.epdg == old.epdg else f"PLMN ({shared[0]})"
            return "fail", (
                f"{who} tried {new.epdg}, the same {what} that sent IMEI_NOT_ACCEPTED in frame "
                f"{old.refused}. Only switching off or a new card allows that."
            )
    went = f"IMEI_NOT_ACCEPTED in frame {refusals[-1].refused}, {who} went to {new.epdg}"
    if new.plmns and all(old.plmns for old in refusals):
        return "pass", f"After {went}, in another PLMN ({new.plmns[0]})."
    return not_shown(f"after {went}, another ePDG; no DNS answer shows whether the PLMN differs")

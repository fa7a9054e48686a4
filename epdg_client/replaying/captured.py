"""One captured attach, made ready to be played: its exchanges, and what stands in the way."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from epdg_client.base.errors import InputError, MalformedError
from epdg_client.base.text import printable
from epdg_client.capture import facts
from epdg_client.capture.decode import read_sessions
from epdg_client.capture.explain import suite_name
from epdg_client.capture.session import SILENCE, Seen, Session
from epdg_client.crypto.algorithms import Offer
from epdg_client.crypto.offers import only_announced, parse_offers
from epdg_client.eap import message as aka
from epdg_client.eap import packet as eap
from epdg_client.eap.attributes import AT_NOTIFICATION
from epdg_client.eap.describe import method_name
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Exchange, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ims.sip.message import SipMessage
from epdg_client.lab.epdg import manner as m

_ATTACH = (Exchange.IKE_SA_INIT, Exchange.IKE_AUTH)


class Round(NamedTuple):
    """An IKE exchange."""

    stage: str
    request: Seen[Message]
    response: Seen[Message] | None

    @property
    def of_attach(self) -> bool:
        return self.request.message.header.exchange in _ATTACH

    @property
    def end(self) -> Seen[Message]:
        return self.response or self.request

    @property
    def answer(self) -> Message:
        """The response, or for silence an empty one."""
        return self.response.message if self.response else Message(self.end.message.header, ())


class Transaction(NamedTuple):
    """A SIP request, with what answered it."""

    request: Seen[SipMessage]
    provisional: list[Seen[SipMessage]]
    final: Seen[SipMessage] | None

    @property
    def method(self) -> str:
        return self.request.message.method

    @property
    def status(self) -> int:
        return self.final.message.status if self.final else 0


def rounds(session: Session) -> list[Round]:
    """Return the exchanges, but for COOKIE rounds and a last request whose fate is not shown."""
    found = [Round(m.stage_of(each[0].message), *each) for each in session.exchanges()]
    return [
        each
        for each in found
        if not each.answer.notify(NotifyType.COOKIE)
        and (each.response or _met_silence(session, each.request))
    ]


def transactions(session: Session) -> list[Transaction]:
    """Return those of either side, but for ACKs, resynchronisations and changes to a dialog."""
    responses: dict[object, list[Seen[SipMessage]]] = {}
    for seen in session.sip:
        if seen.message.status:
            responses.setdefault(_sip_key(seen), []).append(seen)
    found: dict[object, Transaction] = {}  # A request that changes its transport is still one.
    for seen in session.sip:
        message = seen.message
        in_dialog = message.tag("To") and message.method != "BYE"
        if message.status or in_dialog or "auts=" in message.get("Authorization"):
            continue
        answers = responses.get(_sip_key(seen), [])
        final = next((each for each in answers if each.message.status >= 200), None)
        if final or _met_silence(session, seen):
            provisional = [each for each in answers if each.message.status < 200]
            found.setdefault(_sip_key(seen), Transaction(seen, provisional, final))
    return list(found.values())


def _sip_key(seen: Seen[SipMessage]) -> object:
    message = seen.message
    by_phone = seen.from_ue != bool(message.status)
    pcscf = (seen.destination if seen.from_ue else seen.source).ip
    return by_phone, pcscf, message.call_id, message.cseq, message.method


def _met_silence(session: Session, seen: Seen[Message] | Seen[SipMessage]) -> bool:
    return bool(seen.repeats) or session.last_time - seen.time > SILENCE


def eap_of(message: Message) -> eap.EapPacket | None:
    with suppress(MalformedError):
        return eap.parse_eap(message.need(p.Eap).data)
    return None


def aka_of(message: Message) -> aka.AkaMessage | None:
    with suppress(MalformedError):
        return aka.parse_aka(message.need(p.Eap).data)
    return None


def failure_notification(message: Message) -> int | None:
    found = aka_of(message)
    if found is None or AT_NOTIFICATION not in found.attributes:
        return None
    code = int.from_bytes(found.attributes[AT_NOTIFICATION])
    return None if code & aka.NOTIFY_SUCCESS else code


def is_cut(session: Session) -> bool:
    """Tell whether the phone gave up, or the capture stops, before the ePDG had decided."""
    attach = [each for each in rounds(session) if each.of_attach]
    return session.decided is None and not (attach and not attach[-1].answer.payloads)


def choose_session(
    capture: Path, keys: Path | None, number: int | None, ignored: Collection[str]
) -> tuple[Session, list[str]]:
    """Return the session to play, and warnings. Raises InputError if it cannot be played."""
    sessions = read_sessions(capture, keys, number)
    # Of those that a phone races, the first that it went on with.
    session = min(sessions, key=lambda each: (each.opened is None, each.outcome == "unused"))
    warnings = []
    if len(sessions) > 1:
        warnings.append(
            f"The capture holds {len(sessions)} attaches, and only session {session.number} is "
            "played. --session picks another."
        )
    for why, hint in _obstacles(session, ignored):
        message = f"Session {session.number} cannot be played: {printable(why)}."
        raise InputError("cannot-play", message, hint)
    return session, gaps(session) + warnings


def gaps(session: Session) -> list[str]:
    """Return a warning for each reason why less is played than took place."""
    warnings = session.gaps("is neither played nor compared")
    if is_cut(session):
        warnings.append(
            f"The captured attach stops at frame {session.last_frame}, before the ePDG has "
            "decided. Only the answers up to there count."
        )
    return warnings


def chosen(session: Session, protocol: int) -> tuple[Offer, ...]:
    """Return the suites that were agreed. Raises ValueError with one that is not implemented."""
    proposals = (sa.proposals[0] for each in rounds(session) for sa in each.answer.all(p.Sa))
    names = dict.fromkeys(suite_name(each) for each in proposals if each.protocol == protocol)
    offers: list[Offer] = []
    for name in names:
        try:
            offer = parse_offers(name, ike=protocol == Protocol.IKE)[0]
        except ValueError:
            raise ValueError(name) from None
        if any(only_announced(offer)):
            raise ValueError(name)
        if not any(each.startswith(f"{name}-") for each in names):  # A rekey adds the group.
            offers.append(offer)
    return tuple(offers)


def _obstacles(session: Session, ignored: Collection[str]) -> Iterator[tuple[str, str]]:
    stages = {each.stage: each.request.message for each in rounds(session)}
    if session.unread and session.decided is None:
        frame, problem = session.unread
        if problem.startswith("malformed"):
            yield f"frame {frame} is {problem}", "`epdg-client decode` shows what can be read."
        hint = "Give --keys with the keys of this capture. `epdg-client decode` shows if they fit."
        yield f"frame {frame} cannot be read: {problem}", hint
    frame, problem = session.unread or (0, "")
    for flaw in session.flaws:  # To go without a key is a choice; a wrong one is a mistake.
        wrong = flaw.code == "wrong-capture-key" and problem.startswith("wrong key")
        if wrong or (flaw.code == "key-unusable" and problem and problem in flaw.message):
            yield f"frame {frame} cannot be read: {problem}", flaw.hint
    if not session.ike or session.ike[0].message.header.exchange != Exchange.IKE_SA_INIT:
        yield "its IKE_SA_INIT is not in the capture", "Start the capture before the attach."
    if m.FIRST in stages and stages[m.FIRST].all(p.Auth):
        yield "its phone authenticates without EAP", "Only an attach as in TS 33.402 can be played."
    for protocol in (Protocol.IKE, Protocol.ESP):
        try:
            chosen(session, protocol)
        except ValueError as suite:
            yield f"its ePDG chose {suite}, which is not implemented", "Capture another attach."
    if session.eap_method not in (None, *eap.METHODS.values()) and "eap" not in ignored:
        name = method_name(session.eap_method or 0)
        hint = "To play the rest with EAP-AKA in its place, add --ignore eap."
        yield f"it uses EAP-{name}, and only EAP-AKA and EAP-AKA' are implemented", hint


def invites(session: Session) -> list[Transaction]:
    own = (each for each in transactions(session) if each.request.from_ue)
    return [each for each in own if facts.begins_call(each.request.message)]

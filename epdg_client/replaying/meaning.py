"""Compares two sessions by what the network's answers mean, and not by their bytes."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable
from epdg_client.capture.explain import suite_name
from epdg_client.capture.session import Session
from epdg_client.config.values import nearest
from epdg_client.eap import packet as eap
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Attribute, NotifyType, Protocol, name_of
from epdg_client.lab.epdg import manner as m
from epdg_client.replaying import actions
from epdg_client.replaying.captured import (
    Round,
    eap_of,
    failure_notification,
    is_cut,
    rounds,
    transactions,
)
from epdg_client.replaying.difference import NOTHING

FIELDS = (
    *("outcome", "response", "notifies", "ike", "esp", "eap", "attributes", "handover"),
    *("ping", "sip", "ended_by"),
)
_SETS = ("notifies", "attributes")  # Their order and repeats mean nothing.
_OF_STATE = (NotifyType.COOKIE, NotifyType.COOKIE2)
_AUTH = "IKE_AUTH"


class Fact(NamedTuple):
    frame: int
    step: str
    field: str
    values: tuple[str, ...]
    rounds: Mapping[str, Round] = {}  # Where each value stood, if the step has several.


class Difference(NamedTuple):
    frame: int  # Of the capture.
    step: str
    field: str
    recorded: str
    found: str

    def __str__(self) -> str:
        return (
            f"Frame {self.frame} ({self.step}) differs in {self.field}: "
            f"the capture has {self.recorded}, but the replay gives {self.found}."
        )


def parse_ignored(words: Iterable[str]) -> frozenset[str]:
    """Each is a field, or one notify or attribute by its name or number. Raises InputError."""
    known = {name.lower(): name for name in (*NotifyType.__members__, *Attribute.__members__)}
    known |= {name: name for name in FIELDS}
    ignored = set()
    for word in (part.strip() for each in words for part in str(each).split(",")):
        if word.isascii() and word.isdigit() and len(word) <= 5:
            ignored |= {name_of(NotifyType, int(word)), name_of(Attribute, int(word))}
        elif name := known.get(word.lower().replace("-", "_")):
            ignored.add(name)
        else:
            match = nearest(word[:60].lower(), known)
            hint = f"The nearest is {known[match]}. " if match else ""
            hint += f"The fields are {', '.join(FIELDS)}; or name one notify or attribute."
            message = f"--ignore {printable(word[:60])!r} names nothing that is compared."
            raise InputError("bad-value", message, hint)
    return frozenset(ignored)


def compare(
    captured: Session, played: Session, ignored: Collection[str]
) -> tuple[int, list[Difference]]:
    """Return how many facts were compared, and the differences in the capture's order."""
    until = {each.stage for each in rounds(captured)} if is_cut(captured) else None
    # What follows a phone's own refusal of the network depends on its card.
    cards_agree = _card_refused(captured) == _card_refused(played)
    found = {(each.step, each.field): each for each in _facts(played, until, cards_agree)}
    compared, differences = 0, list[Difference]()
    for fact in _facts(captured, until, cards_agree):
        other = found.get((fact.step, fact.field))
        follows = other is None and any(each.step == fact.step for each in differences)
        if fact.field in ignored or follows:
            continue
        compared += 1
        theirs, ours = fact.values, other.values if other else ()
        if fact.field in _SETS:
            theirs, ours = (
                tuple(each for each in one if each not in other and each not in ignored)
                for one, other in ((theirs, ours), (ours, theirs))
            )
        if theirs != ours:
            recorded, given = (", ".join(each) or NOTHING for each in (theirs, ours))
            frames = [fact.rounds[each].end.frame for each in theirs if each in fact.rounds]
            if other and other.rounds and fact.step == _AUTH:  # Where it would have stood.
                stages = {other.rounds[each].stage for each in ours}
                frames += [each.end.frame for each in rounds(captured) if each.stage in stages]
            frame = min(frames, default=fact.frame)
            differences.append(Difference(frame, fact.step, fact.field, recorded, given))
            if fact.field == "outcome":
                break  # Nothing that came after it could be played.
    return compared, sorted(differences, key=lambda each: each.frame)


def _card_refused(session: Session) -> bool:
    return any(each.stage in (m.REJECT, m.CLIENT_ERROR) for each in rounds(session))


def _facts(session: Session, until: set[str] | None, notifications: bool) -> Iterator[Fact]:
    """`until` holds the stages of an attach that was cut short."""
    attach = [e for e in rounds(session) if e.of_attach and (until is None or e.stage in until)]
    if init := [each for each in attach if each.stage == m.INIT]:
        yield from _answers(m.INIT, init)
    if auth := [each for each in attach if each.stage != m.INIT]:
        yield from _answers(_AUTH, auth)
        yield _eap(auth, notifications)
    if until is not None:
        return
    frame = attach[-1].end.frame if attach else session.frame
    yield Fact(frame, "attach", "outcome", (str(session.outcome),))
    if (kept := actions.address_kept(session)) is not None:
        yield Fact(frame, "attach", "handover", ("the address kept" if kept else "a new address",))
    yield from _tunnel(session)
    yield from _calls(session)


def _answers(step: str, exchanges: list[Round]) -> Iterator[Fact]:
    """The rounds of one step count as one, since their number depends on state."""
    last = exchanges[-1]

    frame = last.end.frame
    yield Fact(frame, step, "response", ("a response",) if last.response else ())
    notifies = {
        name_of(NotifyType, notify.type): each
        for each in exchanges
        for notify in each.answer.all(p.Notify)
        if notify.type not in _OF_STATE and (each.of_attach or notify.type not in m.NAT_DETECTION)
    }
    yield Fact(frame, step, "notifies", tuple(notifies), notifies)
    for sa in last.answer.all(p.Sa)[:1]:
        field = "ike" if sa.proposals[0].protocol == Protocol.IKE else "esp"
        yield Fact(frame, step, field, (suite_name(sa.proposals[0]),))
    for config in last.answer.all(p.Config)[:1]:
        names = (name_of(Attribute, kind) for kind in dict(config.attributes))
        yield Fact(frame, step, "attributes", tuple(names))


def _eap(auth: list[Round], notifications: bool) -> Fact:
    """Identity rounds, resynchronisation and fast re-authentication depend on state."""
    words, frame = [], 0
    for each in auth:
        packet, code = eap_of(each.answer), failure_notification(each.answer)
        if code is not None and notifications:
            words.append(f"AKA-Notification {code}")
        elif packet and packet.code in (eap.SUCCESS, eap.FAILURE):
            words.append("EAP-Success" if packet.code == eap.SUCCESS else "EAP-Failure")
        frame = frame or (each.end.frame if words else 0)
    return Fact(frame or auth[-1].end.frame, _AUTH, "eap", tuple(words))


def _tunnel(session: Session) -> Iterator[Fact]:
    """The network's own rekeys and liveness checks go by its clock, and are left out."""
    counts: Counter[str] = Counter()

    def step(name: str) -> str:
        counts[name] += 1
        return name if counts[name] == 1 else f"{name} {counts[name]}"

    for each in actions.tunnel_rounds(session):
        if each.request.from_ue and each.stage in actions.COMMANDS:
            yield from _answers(step(each.stage), [each])
    for run in session.pings:
        yield Fact(run.frame, step("ping"), "ping", ("a reply",) if run.received else ())
    if (end := actions.ending(session)) and not end.request.from_ue:
        notifies = (name_of(NotifyType, each.type) for each in end.request.message.all(p.Notify))
        yield Fact(end.request.frame, "the ePDG's Delete", "ended_by", ("the network",))
        yield Fact(end.request.frame, "the ePDG's Delete", "notifies", tuple(notifies))


def _calls(session: Session) -> Iterator[Fact]:
    calls = actions.calls(session)
    counts: Counter[str] = Counter()
    registers = [each for each in transactions(session) if each.method == "REGISTER" and calls]
    for each in (*registers, *(each for call in calls for each in call)):
        if each.method == "REGISTER" and each.request.frame > calls[-1][-1].request.frame:
            continue  # It leads to no call, and so is not played.
        name = each.method if each.request.from_ue else f"the network's {each.method}"
        counts[name] += 1
        step = name if counts[name] == 1 else f"{name} {counts[name]}"
        if each.request.from_ue:
            frame = (each.final or each.request).frame
            yield Fact(frame, step, "sip", (str(each.status),) if each.final else ())
        else:
            yield Fact(each.request.frame, step, "ended_by", ("the network",))

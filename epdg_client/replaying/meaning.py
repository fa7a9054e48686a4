"""Compares two sessions by what the network's answers mean, and not by their bytes."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable
from epdg_client.capture.explain import suite_name
from epdg_client.capture.session import Pings, Session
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


def to_ignore(differences: Iterable[Difference]) -> str:
    """Return the narrowest value of --ignore that covers these."""
    words: list[str] = []
    for each in differences:
        names = f"{each.recorded}, {each.found}".split(", ")
        words += names if each.field in _SETS else [each.field]
    return ",".join(word for word in dict.fromkeys(words) if word != NOTHING)


def compare(
    captured: Session, played: Session, ignored: Collection[str]
) -> tuple[int, list[Difference]]:
    """Return how many facts were compared, and the differences in the capture's order."""
    theirs, ours = ([each for each in rounds(one) if each.of_attach] for one in (captured, played))
    # What follows a phone's own refusal of the network depends on its card.
    cards_agree = _card_refused(theirs) == _card_refused(ours)
    cut = is_cut(captured)
    if cut:
        ours = _as_far_as(theirs, ours)
    mine = [*_attach(ours, cards_agree), *_outcome(played), *_calls(played, captured=False)]
    wanted = list(_attach(theirs, cards_agree))
    if not cut:
        wanted += [*_outcome(captured), *_calls(captured, captured=True)]
    found = {(each.step, each.field): each for each in mine}
    # Where one attach ends sooner, the outcome says so. All that the other goes on to is no news.
    parted = not cut and captured.outcome != played.outcome and "outcome" not in ignored
    shared = {each.stage for each in theirs} & {each.stage for each in ours} if parted else None
    compared, differences = 0, list[Difference]()
    for fact in wanted:
        other = found.get((fact.step, fact.field))
        follows = other is None and (parted or any(e.step == fact.step for e in differences))
        if fact.field in ignored or follows:
            continue
        compared += 1
        other = other or fact._replace(values=())
        recorded, given = fact.values, other.values
        if fact.field in _SETS:
            recorded, given = (
                _only(fact, other, ignored, shared),
                _only(other, fact, ignored, shared),
            )
        if recorded != given:
            frames = [fact.rounds[each].end.frame for each in recorded if each in fact.rounds]
            if fact.step == _AUTH:  # Where it would have stood.
                stages = {other.rounds[each].stage for each in given if each in other.rounds}
                frames += [each.end.frame for each in theirs if each.stage in stages]
            shown = (", ".join(each) or NOTHING for each in (recorded, given))
            frame = min(frames, default=fact.frame)
            differences.append(Difference(frame, fact.step, fact.field, *shown))
    return compared, sorted(differences, key=lambda each: each.frame)


def _only(
    one: Fact, other: Fact, ignored: Collection[str], stages: set[str] | None
) -> tuple[str, ...]:
    return tuple(
        name
        for name in one.values
        if name not in other.values and name not in ignored
        if stages is None or name not in one.rounds or one.rounds[name].stage in stages
    )


def _card_refused(attach: list[Round]) -> bool:
    return any(each.stage in (m.REJECT, m.CLIENT_ERROR) for each in attach)


def _as_far_as(theirs: list[Round], ours: list[Round]) -> list[Round]:
    stages = {each.stage for each in theirs}
    if theirs and theirs[-1].answer.notify(NotifyType.INVALID_KE_PAYLOAD):
        return ours[: len(theirs)]
    return [each for each in ours if each.stage in stages]


def _attach(attach: list[Round], notifications: bool) -> Iterator[Fact]:
    if init := [each for each in attach if each.stage == m.INIT]:
        yield from _answers(m.INIT, init)
    if auth := [each for each in attach if each.stage != m.INIT]:
        yield from _answers(_AUTH, auth)
        yield _eap(auth, notifications)


def _outcome(session: Session) -> Iterator[Fact]:
    """That of the attach, and what became of the tunnel."""
    frame = max((e.end.frame for e in rounds(session) if e.of_attach), default=session.frame)
    yield Fact(frame, "attach", "outcome", (str(session.outcome),))
    if (kept := actions.address_kept(session)) is not None:
        yield Fact(frame, "attach", "handover", ("the address kept" if kept else "a new address",))
    yield from _tunnel(session)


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
    pings: dict[str, list[Pings]] = {}
    for run in session.pings:
        pings.setdefault(actions.role(run.address, session.pcscf, session.dns), []).append(run)
    for host, runs in pings.items():
        answered = any(run.received for run in runs)
        yield Fact(runs[0].frame, f"ping of {host}", "ping", ("a reply",) if answered else ())
    if (end := actions.ending(session)) and not end.request.from_ue:
        notifies = (name_of(NotifyType, each.type) for each in end.request.message.all(p.Notify))
        yield Fact(end.request.frame, "the ePDG's Delete", "ended_by", ("the network",))
        yield Fact(end.request.frame, "the ePDG's Delete", "notifies", tuple(notifies))


def _calls(session: Session, *, captured: bool) -> Iterator[Fact]:
    calls = actions.calls(session)
    counts: Counter[str] = Counter()
    registers = [each for each in transactions(session) if each.method == "REGISTER"]
    if captured:  # One that leads to no call is not played.
        end = calls[-1][-1].request.frame if calls else 0
        registers = [each for each in registers if each.request.frame < end]
    for each in (*registers, *(each for call in calls for each in call)):
        name = each.method if each.request.from_ue else f"the network's {each.method}"
        counts[name] += 1
        step = name if counts[name] == 1 else f"{name} {counts[name]}"
        if each.request.from_ue:
            frame = (each.final or each.request).frame
            yield Fact(frame, step, "sip", (str(each.status),) if each.final else ())
        else:
            yield Fact(each.request.frame, step, "ended_by", ("the network",))

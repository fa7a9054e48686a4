"""Sorts the frames of a capture into sessions. Media costs one test, and leaves no trace."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from epdg_client.base.net import pack_ip
from epdg_client.capture import facts
from epdg_client.capture.frame import MAX_REMEMBERED, Frame, Inner, Recent
from epdg_client.capture.names import Names
from epdg_client.capture.session import SILENCE, Pings, Seen, Session
from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.ike.wire.message import Header, Message
from epdg_client.ike.wire.payloads import Sa
from epdg_client.ims.sip.message import SipMessage
from epdg_client.inner.icmp import Echo

MAX_LISTED = MAX_REMEMBERED
_ASKS_AGAIN = (NotifyType.COOKIE, NotifyType.INVALID_KE_PAYLOAD)


class Tracker:
    """`on_ike` and `on_sip` get each new message. `keep` picks the sessions that store theirs."""

    def __init__(
        self,
        names: Names,
        keep: Callable[[Session], bool],
        on_ike: Callable[[Session, Seen[Message]], None],
        on_sip: Callable[[Session, Seen[SipMessage]], None],
    ) -> None:
        self.sessions: list[Session] = []
        self.count = 0
        self._counts_pings = False  # Until a session is kept.
        self._names, self._keep, self._on_ike, self._on_sip = names, keep, on_ike, on_sip
        self._by_spi: Recent[bytes, Session] = Recent()  # An IKE initiator's, or one of ESP.
        self._by_ends: Recent[Hashable, Session] = Recent()  # Outer ends, or the inner address.
        self._asked_again: Recent[Hashable, Session] = Recent()  # By outer ends.
        self._replaced: Recent[bytes, None] = Recent()  # IKE SAs that were rekeyed.
        self._rekeys: Recent[tuple[bytes, int, bool], Message] = Recent()  # Open requests.
        self._repeats: Recent[int, list[float]] = Recent()  # By a message's hash.

    def see(self, frame: Frame) -> None:
        content = frame.content
        if content.protocol == "ike":
            self._ike(frame)
        elif (inner := content.carried) and content.inner in ("sip", "icmp", "tcp"):
            if self._counts_pings or type(inner.detail) is not Echo:
                self._inner(frame, inner)
        elif content.problem and (session := self._by_spi.get(frame.datagram.data[:4])):
            session.unread = session.unread or (frame.number, content.problem)

    def finish(self, end: float, *, whole: bool) -> None:
        """Settle the attaches that nothing decided. `end` is the time of the last packet."""
        self._mark_unused()
        for session in self.sessions:
            if session.decided is None and session.outcome != "unused":
                recent = session.last_new == session.last_time >= end - SILENCE
                if recent and (session.outcome == "no-response" or not whole):
                    session.outcome = None  # It is the capture that stops, and neither side.

    def _mark_unused(self) -> None:
        """A phone that tries several ePDGs at once leaves those that it does not need."""
        winners: dict[str, Session] = {}
        for session in self.sessions:
            if session.idi:
                winners[session.ue.ip] = session
            elif (winner := winners.get(session.ue.ip)) and not session.unread:
                overtaken = session.time <= (winner.opened or 0) and winner.epdg != session.epdg
                if overtaken and session.decided is None:
                    session.outcome = "unused"

    def _begin(self, session: Session) -> Session:
        self.count += 1
        self._counts_pings |= self._keep(session)
        if len(self.sessions) < MAX_LISTED or self._keep(session):
            self.sessions.append(session)
        return session

    def _is_new(self, session: Session, seen: Seen[Message] | Seen[SipMessage]) -> bool:
        session.last_frame, session.last_time = seen.frame, seen.time
        key = _key(session, seen.from_ue, seen.message)
        if (repeats := self._repeats.get(key)) is None:
            self._repeats[key], session.last_new = seen.repeats, seen.time
        elif self._keep(session):
            repeats.append(seen.time)
        return repeats is None

    def _ike_session(self, frame: Frame, header: Header) -> Session | None:
        (source, destination, *_), message = frame.datagram, frame.content.message
        ends = (source, destination) if frame.from_ue else (destination, source)
        (ue, epdg), spi = ends, header.spi_i
        # A phone may give each ePDG the same SPI, as after a redirect, or use one again.
        session = self._by_ends.get((spi, epdg.ip)) or self._by_spi.get(spi)
        opens = header.exchange == Exchange.IKE_SA_INIT and frame.from_ue
        if opens and session:
            over = session.opened is not None or session.decided is not None
            known = isinstance(message, Message) and _key(session, True, message) in self._repeats
            if session.epdg != epdg or (over and not known):
                session = None
        if session is None and opens:
            session = self._asked_again.get(ends)  # Some phones take a new SPI for that.
        if session is None and (opens or header.exchange == Exchange.IKE_AUTH):
            names = self._names.of(epdg.ip, ue.ip)
            session = self._begin(Session(self.count + 1, frame.number, frame.time, *ends, names))
        if session:
            self._by_ends[spi, epdg.ip] = self._by_ends[ends] = session
            self._by_spi[spi] = session
        return session or self._by_ends.get(ends)

    def _ike(self, frame: Frame) -> None:
        content, (source, destination, *_) = frame.content, frame.datagram
        message = content.message
        header = message.header if isinstance(message, Message) else content.header
        if header is None or (session := self._ike_session(frame, header)) is None:
            return
        if content.problem or not isinstance(message, Message):
            session.last_frame, session.last_time = frame.number, frame.time
            if content.problem:
                session.unread = session.unread or (frame.number, content.problem)
                if session.decided is None:
                    session.outcome = "failed" if content.problem.startswith("malformed") else None
            return
        seen = Seen(frame.number, frame.time, frame.from_ue, message, source, destination)
        seen.protected, seen.fragments = content.protected, content.fragments
        if not self._is_new(session, seen):
            return
        if self._keep(session):
            session.ike.append(seen)
        facts.learn_ike(session, seen)
        self._follow(session, seen)
        self._on_ike(session, seen)

    def _follow(self, session: Session, seen: Seen[Message]) -> None:
        """Learn the SPIs and addresses by which later frames belong to the session."""
        message, header = seen.message, seen.message.header
        if header.exchange == Exchange.IKE_SA_INIT:
            self._asked_again.pop((session.ue, session.epdg), None)
            if header.response and any(map(message.notify, _ASKS_AGAIN)):
                self._asked_again[session.ue, session.epdg] = session
        for sa in message.all(Sa):
            for spi in {proposal.spi for proposal in sa.proposals} - {b""}:
                self._by_spi[spi] = session
        if header.exchange == Exchange.CREATE_CHILD_SA:
            key = header.spi_i, header.message_id, seen.from_ue != header.response
            if not header.response:
                self._rekeys[key] = message
            elif (request := self._rekeys.pop(key, None)) and message.find(Sa):
                session.child_rekeys += bool(request.notify(NotifyType.REKEY_SA))
                if facts.is_ike_rekey(message):
                    self._replaced[header.spi_i] = None
        elif facts.deletes_ike(message) and header.spi_i not in self._replaced:
            session.ended_by = session.ended_by or ("phone" if seen.from_ue else "network")
        elif header.exchange == Exchange.IKE_AUTH:
            for address in filter(None, (session.ip4, session.ip6)):
                self._by_ends[_host(address.partition("/")[0])] = session

    def _inner(self, frame: Frame, inner: Inner) -> None:
        source, destination, data, _ = frame.datagram
        ue = inner.source if frame.from_ue else inner.destination
        session = self._by_spi.get(data[:4]) if frame.content.protocol == "esp" else None
        session = session or self._by_ends.get(
            (source, destination) if frame.from_ue else (destination, source)
        )
        session = session or self._by_ends.get(_host(ue.ip))
        if isinstance(inner.detail, Echo) and session and self._keep(session):
            _count(session, frame, inner, inner.detail)
        elif isinstance(inner.detail, dict) and session:
            facts.learn_transport(session, frame, inner.detail)
        for message in inner.sip:
            if session is None:
                if not (frame.from_ue and starts_at_a_phone(message)):
                    continue
                session = self._begin(Session(self.count + 1, frame.number, frame.time, ue, None))
                self._by_ends[_host(ue.ip)] = session
            seen = Seen(
                frame.number, frame.time, frame.from_ue, message, inner.source, inner.destination
            )
            seen.transport, seen.protected = inner.transport, inner.protected
            if self._is_new(session, seen):
                if self._keep(session):
                    session.sip.append(seen)
                facts.learn_sip(session, seen)
                self._on_sip(session, seen)


def starts_at_a_phone(message: SipMessage) -> bool:
    """A request that a proxy passes on has more than one Via."""
    registers = message.method == "REGISTER" and not message.status
    return (registers or facts.begins_call(message)) and len(message.values("Via")) == 1


def _key(session: Session, from_ue: bool, message: Message | SipMessage) -> int:
    if isinstance(message, Message):
        return hash((session.number, from_ue, message.header, *message.payloads))
    return hash((session.number, from_ue, message.status, message.uri, *message.headers))


def _host(address: str) -> bytes:
    """A phone is given a whole /64."""
    return pack_ip(address)[:8]


def _count(session: Session, frame: Frame, inner: Inner, echo: Echo) -> None:
    run = session.pings[-1] if session.pings else None
    if frame.from_ue and not echo.reply:
        if not run or run.address != inner.destination.ip or run.frame < session.last_frame:
            run = Pings(frame.number, frame.time, inner.destination.ip, frame.time)
            session.pings.append(run)
        run.sent, run.last = run.sent + 1, frame.time
    elif run and echo.reply and not frame.from_ue and run.received < run.sent:
        run.received += 1

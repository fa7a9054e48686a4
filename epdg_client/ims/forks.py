"""The dialogs of one INVITE, each with its own offer and answer, and which the media follows."""

from collections.abc import Callable, Iterator

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.ims.media.negotiation import Negotiation
from epdg_client.ims.media.session import MediaSession
from epdg_client.ims.session import Session, reliable_number
from epdg_client.ims.sip.bodies import SDP, find_body
from epdg_client.ims.sip.message import SipMessage

MAX_DIALOGS = 8  # That one INVITE may fork into.
ENDED = 199  # Early Dialog Terminated (RFC 6228).
_DIRECTIONS = ("sendrecv", "sendonly", "recvonly", "inactive")


class Fork:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.answer = b""  # To the INVITE's offer.
        self.settled = False  # That answer came reliably.
        self.authorised = False  # To be sent early media.
        self.turn = 0  # The higher, the later it was answered or authorised.
        self.repeat_ack: Callable[[], None] | None = None

    @property
    def takes_early_media(self) -> bool:
        """Its authorisation, its SDP and its preconditions must all allow it (RFC 5009 8)."""
        agreed = self.session.media
        sending = agreed.audio is not None and agreed.audio.peer.sending
        return self.authorised and sending and agreed.preconditions_met


class Forks:
    """`begin` makes a dialog's session. Unless `apart`, they share one offer and answer."""

    def __init__(
        self,
        ctx: Context,
        media: MediaSession,
        begin: Callable[[SipMessage, Negotiation], Session],
        *,
        apart: bool,
    ) -> None:
        self._ctx = ctx
        self._media = media
        self._begin = begin
        self._apart = apart
        self._by_tag: dict[str, Fork] = {}
        self._turns = 0
        self._early = True

    def __iter__(self) -> Iterator[Fork]:
        return iter(self._by_tag.values())

    def get(self, tag: str) -> Fork | None:
        return self._by_tag.get(tag)

    def of(self, response: SipMessage) -> Fork | None:
        """Return the dialog of a 101-299, which may be a new one."""
        tag, offered = response.tag("To"), self._media.negotiation
        if tag in self._by_tag:
            return self._by_tag[tag]
        if self._apart and response.status == ENDED and reliable_number(response) is None:
            return None  # RFC 6228 4.
        if self._apart and self._early and len(self._by_tag) >= MAX_DIALOGS:
            self._by_tag = {
                tag: fork
                for tag, fork in self._by_tag.items()
                if fork.repeat_ack or not fork.session.over
            }
        # Early dialogs cannot crowd out the answer.
        if len(self._by_tag) >= MAX_DIALOGS * (1 if response.status < 200 else 2):
            self._ctx.drop("sip-limit", "the INVITE has forked into too many dialogs")
            return None
        self._by_tag[tag] = Fork(self._begin(response, offered.fork() if self._apart else offered))
        return self._by_tag[tag]

    def take_provisional(self, fork: Fork, response: SipMessage) -> None:
        session, was_settled = fork.session, fork.settled
        if not session.is_next(response):
            return
        sdp = find_body(response, SDP)
        if self._apart and response.status == ENDED:
            session.close()
        elif sdp and fork.settled:
            self._take_change(fork, response, sdp)
        elif sdp:
            try:
                self._take_answer(fork, sdp, settled=reliable_number(response) is not None)
            except (MalformedError, EpdgError) as error:
                self._ctx.drop("sip-bad-body", error)
                if self._apart and not fork.answer and reliable_number(response) is not None:
                    session.offering = False  # It is an answer still, so an UPDATE may follow.
        asked = fork.settled and not was_settled and session.media.confirmation_due
        session.prack(response, confirming=asked)
        self.reconsider(session, response)

    def reconsider(self, session: Session, message: SipMessage | None) -> None:
        """An early dialog has changed, perhaps by a message with P-Early-Media."""
        if not (self._apart and self._early):
            return
        for fork in self:
            if fork.session is session and not (fork.answer or session.offering):
                fork.settled = session.media.audio is not None  # By an UPDATE.
        words = [each.lower() for each in message.values("P-Early-Media")] if message else []
        # The first is for the first m= line, which is the audio.
        if direction := next((each for each in words if each in _DIRECTIONS), None):
            for fork in (each for each in self if each.session is session):
                fork.authorised = direction in ("sendrecv", "recvonly")
                if direction != "inactive":
                    self._give_turn(fork)
        live = (each for each in self if each.session.media.audio and not each.session.over)
        best = max(live, key=lambda each: (each.takes_early_media, each.turn), default=None)
        self._follow(best.session.media if best else self._media.negotiation)
        if best and best.takes_early_media:
            self._media.start(early=True)
        else:
            self._media.pause()

    def confirm(self, fork: Fork, response: SipMessage) -> None:
        """Keep only the dialog that this 2xx answers. Raises if it has no usable answer."""
        self._early, sdp = False, find_body(response, SDP)
        # A reliable answer stands, and may have been updated since (RFC 6337 3.1.1).
        if not fork.settled or (not self._apart and fork.turn != self._turns):
            self._take_answer(fork, sdp or fork.answer, settled=True)
        elif sdp:
            self._take_change(fork, response, sdp)
        for each in self:
            if each is not fork:
                each.session.close()
        fork.session.over = False
        self._follow(fork.session.media)

    def close(self) -> None:
        self._early = False
        for fork in self:
            fork.session.close()

    def _follow(self, agreed: Negotiation) -> None:
        """Audio of a dialog that has ended is not taken, where its port shows it (RFC 6228 4)."""
        ended, live = set[Endpoint](), set[Endpoint]()
        for fork in self:
            if audio := fork.session.media.audio:
                (ended if fork.session.over else live).add(audio.peer.rtp)
        self._media.follow(agreed, ignoring=ended - live)

    def _give_turn(self, fork: Fork) -> None:
        fork.turn = self._turns = self._turns + 1

    def _take_answer(self, fork: Fork, sdp: bytes, *, settled: bool) -> None:
        fork.session.media.take_answer(sdp)
        fork.answer, fork.settled, fork.session.offering = sdp, settled, not settled
        self._give_turn(fork)

    def _take_change(self, fork: Fork, response: SipMessage, sdp: bytes) -> None:
        """RFC 3261 13.2.1 would ignore it, but a network that moves its media so is not heard."""
        if not self._apart:
            return
        agreed = fork.session.media
        first, latest = self._media.negotiation.fork(), self._media.negotiation.fork()
        try:
            if fork.answer:
                first.take_answer(fork.answer)
            latest.take_answer(sdp)
            if latest.audio in (first.audio, agreed.audio):
                return
            before = agreed.audio
            agreed.take_answer(sdp)
        except (MalformedError, EpdgError) as error:
            self._ctx.drop("sip-bad-body", error)
            return
        assert before is not None and agreed.audio is not None
        old, new = before.peer.rtp, agreed.audio.peer.rtp
        what = "changes the audio" if old == new else f"moves the audio from {old} to {new}"
        text = f"the {response.status} {what}, which a reliable answer had settled; following it"
        self._ctx.note(text, warning=True)

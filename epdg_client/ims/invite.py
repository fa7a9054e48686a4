"""One emergency INVITE (TS 24.229 5.1.6.8), from sending it to the end of its dialog."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.base.text import printable
from epdg_client.config.settings import Location
from epdg_client.ims import failures
from epdg_client.ims.agent import MMTEL, Agent
from epdg_client.ims.location import pidf_lo
from epdg_client.ims.media.session import MediaSession
from epdg_client.ims.registration import Registration
from epdg_client.ims.session import ACCEPT, ALLOW, SUPPORTED, Session, reliable_number
from epdg_client.ims.sip.bodies import PIDF, SDP, find_body, multipart
from epdg_client.ims.sip.dialog import Dialog
from epdg_client.ims.sip.message import Header, SipMessage
from epdg_client.ims.sip.reasons import abnormal, explained, reasons
from epdg_client.ims.sip.transactions import ClientTransaction, ServerTransaction, ignore
from epdg_client.ims.sip.transport import Link

MAX_DIALOGS = 8  # That one INVITE may fork into.
ANONYMOUS = '"Anonymous" <sip:anonymous@anonymous.invalid>'


class Wish(NamedTuple):
    """What the INVITE asks for. A refusal may change it for the next one."""

    urn: str
    location: Location | None
    min_se: int = 0


class Listener(Protocol):
    def heard(self, status: int) -> None:
        """A provisional response has come."""

    def answered(self) -> None: ...

    def refused(self, response: SipMessage) -> None: ...

    def unreachable(self, why: str) -> None: ...

    def ended(self, error: EpdgError | None, by: Literal["phone", "network"]) -> None:
        """The answered call is over, and not by `hang_up`."""


class _Fork:
    """One dialog of the INVITE."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.answer: bytes | None = None
        self.repeat_ack: Callable[[], None] | None = None


class Invite:
    """With no `registration` it is the anonymous INVITE of 5.1.6.8.2.

    `amends` is the refused INVITE that this one corrects (RFC 3261 8.1.3.5).
    """

    def __init__(
        self,
        agent: Agent,
        listener: Listener,
        wish: Wish,
        pcscf: Endpoint,
        registration: Registration | None,
        audio: bytes | None,
        amends: Invite | None = None,
    ) -> None:
        self.wish = wish
        self.pcscf = pcscf
        self.registration = registration
        self.status: int | None = None
        self._agent = agent
        self._ctx = agent.ctx
        self._listener: Listener | None = listener
        self._identity: Registration | None = registration  # `protect` does not change it.
        self._plain = agent.link(pcscf)
        self.media = MediaSession(
            agent.ctx, agent.stack, self._plain.source.ip, codecs=agent.settings.codec, audio=audio
        )
        self._forks: dict[str, _Fork] = {}
        self._audible: _Fork | None = None  # Whose answer the audio follows.
        self._session: Session | None = None  # The one that was answered.
        self._on_settled: Callable[[], object] = ignore
        self._location_faulted = False
        same = amends and (amends.pcscf, amends._identity) == (pcscf, registration)
        request = self._build(amends.transaction.request if amends and same else None)
        self.transaction: ClientTransaction = agent.endpoint.request(request, self.link())
        self.transaction.on_response = self._receive
        self.transaction.on_failure = self._unreachable

    def protect(self, registration: Registration) -> None:
        """Move the rest of a call that began in parallel onto the security association."""
        if self.registration is None and registration.associations:
            self.registration = registration
            self._announce()

    def hang_up(self, on_settled: Callable[[], object] = ignore) -> None:
        """Send BYE or CANCEL. `on_settled` runs when the network has taken note."""
        self._on_settled = on_settled
        session = self._session
        self._detach()
        if session is not None:
            self.media.stop_sending()
            bye = session.bye()
            bye.on_response = lambda response: response.status >= 200 and on_settled()
            bye.on_failure = lambda _: on_settled()
        else:
            self.media.stop()
            self.transaction.cancel()

    def close(self) -> None:
        self._detach()
        self.media.stop()

    def _detach(self) -> None:
        """Tell the listener no more. An answer that still comes gets ACK and BYE."""
        self._listener = self._session = None
        for fork in self._forks.values():
            fork.session.close()

    def take_request(self, transaction: ServerTransaction) -> bool:
        """Return False if the request is in none of our dialogs."""
        fork = self._forks.get(transaction.request.tag("From"))
        if fork is None or not fork.session.dialog.owns(transaction.request):
            return False
        if self.transaction.link.protected and not transaction.protected:
            self._ctx.drop("sip-unprotected", "a request came outside the security association")
            transaction.close()
        else:
            fork.session.receive(transaction)
        return True

    # For the sessions.

    def link(self) -> Link:
        return self.registration.link if self.registration else self._plain

    def contact(self) -> str:
        user = f"{self.registration.user}@" if self.registration else ""
        extra = self._agent.instance if self._identity is None else f"{MMTEL};audio"
        return f"<sip:{user}{self.link().contact}>;{extra}"

    def headers(self, method: str | None) -> list[Header]:
        if self.registration is None or method in (None, "ACK"):
            return self._agent.access_headers()
        return [*self.registration.security_headers(), *self._agent.access_headers()]

    def ended(self, session: Session, fault: str | SipMessage) -> None:
        if session is not self._session:
            return
        if isinstance(fault, str):
            self._finish(lambda listener: listener.ended(failures.dropped(fault), "phone"))
            return
        error, why = None, f"the network sent {explained(fault)}"
        if abnormal(fault) and not self._agent.settings.ignore_bye_cause:
            error = failures.dropped(why)
        elif reasons(fault):
            self._ctx.note(why, warning=abnormal(fault))
        self._finish(lambda listener: listener.ended(error, "network"))

    # The request.

    def _build(self, earlier: SipMessage | None) -> SipMessage:
        token, registration, wish = self._agent.endpoint.token, self.registration, self.wish
        routes = [f"sip:{self.link().remote};lr"]
        caller, preferred = ANONYMOUS, []
        if registration is not None:
            routes += registration.service_route
            first, *others = registration.identities
            numbers = [each for each in others if each[:4] == "tel:" != first[:4]]
            caller, preferred = f"<{first}>", [first, *numbers[:1]]
        headers = [
            *(("Route", f"<{each}>") for each in routes),
            ("From", earlier.get("From") if earlier else f"{caller};tag={token('sip-tag')}"),
            ("To", f"<{wish.urn}>"),
            ("Call-ID", earlier.call_id if earlier else token("sip-call-id")),
            ("CSeq", f"{earlier.cseq + 1 if earlier else 1} INVITE"),
            ("Contact", self.contact()),
            *(("P-Preferred-Identity", f"<{each}>") for each in preferred),
            ALLOW,
            SUPPORTED,
            ACCEPT,
            *self.headers("INVITE"),
        ]
        if wish.min_se:
            headers += [("Session-Expires", str(wish.min_se)), ("Min-SE", str(wish.min_se))]
        kind, body = ("Content-Type", SDP), self.media.offer()
        if wish.location is not None:
            name = f"{token('sip-content-id')}@ue.invalid"
            headers += [("Geolocation", f"<cid:{name}>"), ("Geolocation-Routing", "yes")]
            about = [
                ("Content-Type", PIDF),
                ("Content-ID", f"<{name}>"),
                ("Content-Disposition", "render;handling=optional"),
            ]
            now, rule = self._ctx.epoch + self._ctx.now, self._agent.settings.retransmission_allowed
            pidf = pidf_lo(wish.location, now, f"pres:{name}", rule)
            kind, body = multipart(token("sip-boundary"), [([kind], body), (about, pidf)])
        return SipMessage("INVITE", wish.urn, [*headers, kind], body)

    # Responses.

    def _receive(self, response: SipMessage) -> None:
        if response.status >= 200 and self.status is None:
            self.status = response.status
        fault = response.get("Geolocation-Error")  # It may come with any status (RFC 6442 4.4).
        if fault and not self._location_faulted:
            self._location_faulted = True
            text = f"the network could not use the location: {printable(fault[:100])}"
            self._ctx.note(text, warning=True)
        if response.status >= 300:
            self._on_settled()
            self._finish(lambda listener: listener.refused(response))
        elif response.status >= 200:
            self._take_success(response)
        elif self._listener is not None:
            if response.status > 100 and response.tag("To") and (fork := self._fork(response)):
                self._take_progress(fork, response)
            self._listener.heard(response.status)

    def _unreachable(self, why: str) -> None:
        self._on_settled()
        self._finish(lambda listener: listener.unreachable(why))

    def _finish(self, tell: Callable[[Listener], None]) -> None:
        listener = self._listener
        self.close()
        if listener is not None:
            tell(listener)

    def _fork(self, response: SipMessage) -> _Fork | None:
        tag = response.tag("To")
        if tag not in self._forks:
            # Early dialogs cannot crowd out the answer.
            if len(self._forks) >= MAX_DIALOGS * (1 if response.status < 200 else 2):
                self._ctx.drop("sip-limit", "the INVITE has forked into too many dialogs")
                return None
            dialog = Dialog.of_caller(self.transaction.request, response)
            tcp = self.transaction.flow.tcp
            session = Session(self._agent.endpoint, self, dialog, self.media, caller=True, tcp=tcp)
            self._forks[tag] = _Fork(session)
        return self._forks[tag]

    def _take_progress(self, fork: _Fork, response: SipMessage) -> None:
        dialog = fork.session.dialog
        if dialog.target == self.wish.urn and response.addresses("Contact"):
            dialog.take_routes(response)  # An earlier 18x had no Contact (RFC 3261 12.1.2).
        if not fork.session.take_provisional(response):
            return
        answer = find_body(response, SDP)
        if answer and fork.session.offering:
            try:
                self.media.take_answer(answer)  # For early media.
            except (MalformedError, EpdgError) as error:
                self._ctx.drop("sip-bad-body", error)
                return
            fork.answer, self._audible = answer, fork
            fork.session.offering = reliable_number(response) is None

    def _take_success(self, response: SipMessage) -> None:
        fork = self._fork(response)
        if fork is None:
            return
        if fork.repeat_ack is not None:
            fork.repeat_ack()
            return
        session, listener = fork.session, self._listener
        session.dialog.take_routes(response)
        fork.repeat_ack = session.acknowledge(response, self.transaction.link)
        if listener is None or self._session is not None:  # Too late, or a second answer.
            session.bye().on_response = lambda _: self._on_settled()
            return
        if error := self._settle_audio(fork, response):
            session.bye()
            self._finish(lambda listener: listener.ended(error, "phone"))
            return
        for other in self._forks.values():
            if other is not fork:
                other.session.close()
        self._session, session.over = session, False
        session.confirm(response)
        self.media.start()
        self._announce()
        listener.answered()

    def _settle_audio(self, fork: _Fork, response: SipMessage) -> EpdgError | None:
        if self._audible is fork and not fork.session.offering:
            return None  # Agreed reliably, and perhaps updated since (RFC 6337 3.1.1).
        try:
            self.media.take_answer(find_body(response, SDP) or fork.answer or b"")
        except MalformedError as error:
            return EpdgError(
                "call-bad-sdp",
                f"The call was answered, but with no usable SDP: {error}.",
                "Record the call with --record and look at the 200 to the INVITE.",
            )
        except EpdgError as error:
            return error
        return None

    def _announce(self) -> None:
        """Give the peer our protected Contact, once there are both that and an answer."""
        if self._session and self.link().protected and not self.transaction.link.protected:
            self._ctx.note("the call's signalling moves onto the security association")
            self._session.refresh()

"""One emergency INVITE (TS 24.229 5.1.6.8), from sending it to the end of its dialog."""

from __future__ import annotations

from typing import Literal, NamedTuple

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.base.tasks import Future, first
from epdg_client.base.text import printable
from epdg_client.ims import failures
from epdg_client.ims.agent import MMTEL, Agent, silence_limit
from epdg_client.ims.forks import Forks
from epdg_client.ims.location import Place, pidf_lo
from epdg_client.ims.media.negotiation import Negotiation
from epdg_client.ims.media.session import Content, MediaSession
from epdg_client.ims.registration import Registration
from epdg_client.ims.result import Mode
from epdg_client.ims.session import ACCEPT, ALLOW, Session, extensions
from epdg_client.ims.sip.bodies import PIDF, SDP, multipart
from epdg_client.ims.sip.dialog import Dialog
from epdg_client.ims.sip.message import Header, SipMessage
from epdg_client.ims.sip.reasons import abnormal, explained, reasons
from epdg_client.ims.sip.transactions import ClientTransaction, ServerTransaction
from epdg_client.ims.sip.transport import Link

MAX_RINGING = 180.0  # From the last provisional response, as timer C of a proxy (RFC 3261 16.6).
MAX_RELEASE = 5.0  # The wait for the answer to BYE or CANCEL.
ANONYMOUS = '"Anonymous" <sip:anonymous@anonymous.invalid>'


class Wish(NamedTuple):
    """What the INVITE asks for. A refusal may change it for the next one."""

    urn: str
    location: Place | None
    content: Content
    preconditions: bool
    required: tuple[str, ...] = ()  # Option tags.
    min_se: int = 0


class Invite:
    """Sent at once. Unless `mode` is `registered`, it is the anonymous INVITE of 5.1.6.8.2.

    `amends` is the refused INVITE that this one corrects (RFC 3261 8.1.3.5).
    """

    def __init__(
        self,
        agent: Agent,
        wish: Wish,
        mode: Mode,
        pcscf: Endpoint,
        registration: Registration | None,
        amends: Invite | None,
    ) -> None:
        self.wish = wish
        self.mode = mode
        self.pcscf = pcscf
        self.identity = registration if mode == "registered" else None
        self.registration = self.identity  # A call in parallel may get one later.
        self.status: int | None = None
        self.times = {"invite": agent.ctx.now}
        self.open = True  # Once it is not, an answer that still comes gets ACK and BYE.
        self.over: Future[None] = Future()  # The answered call has ended, and not by `hang_up`.
        self.ended_by: Literal["phone", "network"] | None = None
        self._agent = agent
        self._ctx = agent.ctx
        self._plain = agent.link(pcscf)
        manner = agent.options.manner._replace(preconditions=wish.preconditions)
        self.extensions = extensions(preconditions=wish.preconditions)
        self.media = MediaSession(
            agent.ctx, agent.stack, self._plain.source.ip, manner, wish.content
        )
        self._forks = Forks(agent.ctx, self.media, self._begin, apart=manner.early_dialogs)
        self._session: Session | None = None  # The one that was answered.
        self._heard: Future[None] = Future()
        self._ringing: Future[None] = Future()
        self._released: Future[object] = Future()
        self._location_faulted = False
        same = amends and (amends.pcscf, amends.identity) == (pcscf, self.identity)
        request = self._build(amends.transaction.request if amends and same else None)
        within = agent.options.manner.emerg_request
        self.transaction: ClientTransaction = agent.endpoint.request(
            request, self.link(), within=within
        )
        self.transaction.on_response = self._receive
        if registration and mode == "parallel":
            registration.settled.then(lambda _: self._protect(registration))

    async def outcome(self, *, impatient: bool) -> SipMessage | str | None:
        """Return the final response; why none will come; or None if emerg-request expires."""
        ctx, final, seconds = (
            self._ctx,
            self.transaction.final,
            self._agent.options.manner.emerg_request,
        )
        with ctx.sleep(seconds) as emerg_request:
            if impatient:
                with ctx.sleep(limit := silence_limit(seconds)) as silence:
                    if await first(final, self._heard, silence) is silence:
                        return f"{self.pcscf} has been silent for {limit:g} s"
            if await first(final, self._ringing, emerg_request) is emerg_request:
                return None
        while not final.done:  # A queue repeats its 182 (RFC 3261 13.3.1.1).
            again: Future[None] = Future()
            if self._agent.options.manner.persevere:
                self._heard = again
            with ctx.sleep(MAX_RINGING) as timeout:
                if await first(final, again, timeout) is timeout:
                    raise failures.unanswered(MAX_RINGING)
        return final.result()

    def confirm(self, response: SipMessage) -> None:
        """Begin the call that this 2xx answers. Raises if no audio can be agreed."""
        fork = self._forks.get(response.tag("To"))
        assert fork is not None
        try:
            self._forks.confirm(fork, response)
        except (MalformedError, EpdgError) as error:
            fork.session.bye()
            self.ended_by = "phone"
            self.close()
            raise error if isinstance(error, EpdgError) else failures.bad_sdp(error) from None
        self._session = fork.session
        fork.session.confirm(response)
        self.media.start()
        self._announce()
        self.times["answer"] = self._ctx.now

    async def release(self) -> None:
        """Hang up, and wait until the network has taken note."""
        with self._ctx.sleep(MAX_RELEASE) as timeout:
            self.hang_up()
            if await first(self._released, timeout) is timeout:
                text = f"the network did not confirm the end of the call within {MAX_RELEASE:g} s"
                self._ctx.note(text, warning=True)

    def hang_up(self) -> None:
        """Send BYE or CANCEL."""
        session, self._released = self._session, Future()
        if session is not None:
            self._close_dialogs()
            self.media.stop_sending()
            self.ended_by = "phone"
            session.bye().final.then(self._released.set)
        else:
            self.close()
            self.transaction.cancel()
            if self.status or not self.transaction.heard:  # No CANCEL can be sent.
                self._released.set(None)

    def close(self) -> None:
        self._close_dialogs()
        self.media.stop()

    def _close_dialogs(self) -> None:
        self.open, self._session = False, None
        self._forks.close()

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
        extra = self._agent.instance if self.identity is None else f"{MMTEL};audio"
        return f"<sip:{user}{self.link().contact}>;{extra}"

    def headers(self, method: str | None) -> list[Header]:
        if self.registration is None or method in (None, "ACK"):
            return self._agent.access_headers()
        return [*self.registration.security_headers(), *self._agent.access_headers()]

    def changed(self, session: Session, message: SipMessage) -> None:
        self._forks.reconsider(session, message)

    def ended(self, session: Session, fault: str | SipMessage) -> None:
        if session is not self._session:
            self._forks.reconsider(session, None)
            return
        self.close()
        self.ended_by = "phone" if isinstance(fault, str) else "network"
        if isinstance(fault, str):
            self.over.fail(failures.dropped(fault))
        elif abnormal(fault) and not self._agent.options.manner.ignore_bye_cause:
            self.over.fail(failures.dropped(f"the network sent {explained(fault)}"))
        else:
            if reasons(fault):
                self._ctx.note(f"the network sent {explained(fault)}", warning=abnormal(fault))
            self.over.set(None)

    # The request.

    def _build(self, earlier: SipMessage | None) -> SipMessage:
        token, registration, wish = self._agent.endpoint.token, self.identity, self.wish
        routes = [f"sip:{self.link().remote};lr"]
        caller, preferred, early = ANONYMOUS, [], self._agent.options.manner.early_dialogs
        if registration is not None:
            routes += registration.service_route
            best, *others = registration.identities
            numbers = [each for each in others if each[:4] == "tel:" != best[:4]]
            caller, preferred = f"<{best}>", [best, *numbers[:1]]
        headers = [
            *(("Route", f"<{each}>") for each in routes),
            ("From", earlier.get("From") if earlier else f"{caller};tag={token('sip-tag')}"),
            ("To", f"<{wish.urn}>"),
            ("Call-ID", earlier.call_id if earlier else token("sip-call-id")),
            ("CSeq", f"{earlier.cseq + 1 if earlier else 1} INVITE"),
            ("Contact", self.contact()),
            *(("P-Preferred-Identity", f"<{each}>") for each in preferred),
            ALLOW,
            ("Supported", ", ".join([*self.extensions, *["199"] * early])),
            *(("Require", each) for each in wish.required),
            *[("P-Early-Media", "supported")] * early,
            ACCEPT,
            *self.headers("INVITE"),
        ]
        if wish.min_se:
            headers += [("Session-Expires", str(wish.min_se)), ("Min-SE", str(wish.min_se))]
        kind, body = ("Content-Type", SDP), self.media.negotiation.offer()
        if wish.location is not None:
            name = f"{token('sip-content-id')}@ue.invalid"
            headers += [("Geolocation", f"<cid:{name}>"), ("Geolocation-Routing", "yes")]
            about = [
                ("Content-Type", PIDF),
                ("Content-ID", f"<{name}>"),
                ("Content-Disposition", "render;handling=optional"),
            ]
            now, rule = (
                self._ctx.epoch + self._ctx.now,
                self._agent.options.manner.retransmission_allowed,
            )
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
            self._released.set(None)
        elif response.status >= 200:
            self._acknowledge(response)
        elif self.open:
            if response.status > 100:  # As 183, if unknown (RFC 3261 8.1.3.2).
                self._take_progress(response)
                self.times.setdefault("ringing", self._ctx.now)
                self._ringing.set(None)
            self._heard.set(None)

    def _begin(self, response: SipMessage, media: Negotiation) -> Session:
        dialog, tcp = (
            Dialog.of_caller(self.transaction.request, response),
            self.transaction.flow.tcp,
        )
        return Session(self._agent.endpoint, self, dialog, media, caller=True, tcp=tcp)

    def _take_progress(self, response: SipMessage) -> None:
        if not response.tag("To") or (fork := self._forks.of(response)) is None:
            return
        dialog = fork.session.dialog
        if dialog.target == self.wish.urn and response.addresses("Contact"):
            dialog.take_routes(response)  # An earlier 18x had no Contact (RFC 3261 12.1.2).
        self._forks.take_provisional(fork, response)

    def _acknowledge(self, response: SipMessage) -> None:
        fork = self._forks.of(response)
        if fork is None:
            return
        if fork.repeat_ack is not None:
            fork.repeat_ack()
            return
        fork.session.dialog.take_routes(response)
        fork.repeat_ack = fork.session.acknowledge(response, self.transaction.link)
        if not self.open or self._session is not None:  # Too late, or a second answer.
            fork.session.bye().on_response = lambda _: self._released.set(None)

    # A call that began in parallel.

    def _protect(self, registration: Registration) -> None:
        usable = registration.valid and registration.pcscf == self.pcscf
        if self.open and usable and registration.associations:
            self.registration = registration
            self._announce()

    def _announce(self) -> None:
        """Give the peer our protected Contact, once there are both that and an answer."""
        if self._session and self.link().protected and not self.transaction.link.protected:
            self._ctx.note("the call's signalling moves onto the security association")
            self._session.refresh()

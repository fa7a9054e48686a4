"""One call at the lab's PSAP, which echoes the media and keeps a record of what it learnt."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.config.ims_manner import ImsManner
from epdg_client.config.values import Location
from epdg_client.ims.location import Place
from epdg_client.ims.media.codecs import G711, usable_codecs
from epdg_client.ims.media.preconditions import refusal
from epdg_client.ims.media.session import Content, MediaSession
from epdg_client.ims.result import Mode
from epdg_client.ims.session import ALLOW, PRECONDITION, Session, extensions, unsupported
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.bodies import PIDF, SDP, find_body
from epdg_client.ims.sip.dialog import Dialog
from epdg_client.ims.sip.endpoint import SipEndpoint
from epdg_client.ims.sip.message import Header, SipMessage
from epdg_client.ims.sip.transactions import ServerTransaction
from epdg_client.ims.sip.transport import SIP_PORT, Link
from epdg_client.inner.stack import IpStack
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.lab.ims.registrar import Phone
from epdg_client.lab.ims.whereabouts import read_pidf

MAX_CALL_TIME = 86_400.0  # A phone may vanish without a BYE.
MAX_RESERVATION = 30.0  # The wait for its PRACK and its preconditions.


@dataclass(slots=True)
class CallRecord:
    """Times are the lab's. The identity and the number are None until they are verified."""

    urn: str
    mode: Mode
    address: str
    imei: str | None  # The instance ID.
    location: Location | None
    access_network: str
    invited_at: float
    answered_at: float | None = None
    ended_at: float | None = None
    identity: str | None = None
    callback_number: str | None = None
    verified_at: float | None = None
    protected: bool = False  # The phone's latest request came on the security association.
    civic: dict[str, str] | None = None
    rtp_received: int = 0  # This and those below are set when the call ends.
    rtcp_received: int = 0
    codec: str | None = None
    dtmf: str = ""
    text: str | None = None

    def as_dict(self) -> dict[str, object]:
        return asdict(self) | {"location": self.location._asdict() if self.location else None}


class PsapCall:
    """The P-CSCF, E-CSCF and PSAP in one: only what the phone can see is put on the wire."""

    def __init__(
        self,
        endpoint: SipEndpoint,
        invite: ServerTransaction,
        phone: Phone,
        mode: Mode,
        psap_ip: str,
        behaviour: ImsBehaviour,
        on_end: Callable[[], object],
    ) -> None:
        request, ctx = invite.request, endpoint.ctx
        self.phone = phone
        self._ctx = ctx
        self._invite = invite
        self._behaviour = behaviour
        self._on_end = on_end
        self._contact = f"<sip:psap@{Endpoint(psap_ip, SIP_PORT)}>"
        self._timers: list[Timer] = []
        self._unacknowledged = ""  # The RAck that we wait for.
        self._reserving = Timer()  # Runs from a reliable 183 until it rings.
        self.extensions = extensions(preconditions=behaviour.preconditions != "ignore")
        instance = next(
            (c.parameters.get("+sip.instance") for c in request.addresses("Contact")), ""
        )
        place = self._place(request)
        self.record = CallRecord(
            request.uri,
            mode,
            invite.flow.remote.ip,
            instance.strip("<>") if instance else None,
            place.geodetic,
            request.get("P-Access-Network-Info"),
            ctx.now,
            protected=invite.protected,
            civic=dict(place.civic) if place.civic else None,
        )
        self._offer = find_body(request, SDP) or b""
        self._media = self._open_media(endpoint.transport.stack, psap_ip)
        dialog = Dialog.of_callee(request, invite.tag)
        self.session = Session(
            endpoint, self, dialog, self._media.negotiation, caller=False, tcp=invite.flow.tcp
        )

    def _open_media(self, stack: IpStack, ip: str) -> MediaSession:
        behaviour = self._behaviour
        codecs = () if behaviour.codec == "any" else (behaviour.codec,)
        manner = ImsManner(codec=codecs, rtcp=behaviour.rtcp, telephone_event=behaviour.dtmf)
        manner = manner._replace(preconditions=PRECONDITION in self.extensions)
        content = Content(text="" if behaviour.text and b"m=text" in self._offer else None)
        echo = behaviour.psap != "announce"
        media = MediaSession(self._ctx, stack, ip, manner, content, echo=echo)
        media.negotiation.preferred = G711
        return media

    def start(self) -> None:
        invite, behaviour = self._invite, self._behaviour
        invite.on_cancel = lambda: self._refuse(487)
        invite.on_ack = self._acknowledged
        self._later(MAX_CALL_TIME, self.hang_up)
        invite.respond(100)
        request, demanding = invite.request, behaviour.preconditions == "require"
        tags = [each.lower() for each in (*request.values("Supported"), *request.values("Require"))]
        if lacking := unsupported(request, self.extensions):
            self._refuse(420, lacking)
            return
        if demanding and PRECONDITION not in tags:
            self._refuse(421, [("Require", PRECONDITION)])
            return
        if behaviour.psap == "busy":
            self._refuse(486)
        if behaviour.psap in ("busy", "silent"):
            return
        try:
            self._sdp = self._media.negotiation.answer(self._offer)
            if behaviour.psap == "announce" and behaviour.codec != "any":
                usable_codecs([behaviour.codec])  # An echo needs no library, but a tone does.
        except (MalformedError, EpdgError) as error:
            self._ctx.note(f"the PSAP refuses the offer: {error}")
            self._refuse(refusal(error))
            return
        unmet = not self._media.negotiation.preconditions_met
        if behaviour.psap == "announce":
            self._respond(183, [], self._sdp)
            self._media.start()
            self._later(behaviour.ring_time, self.hang_up)
        elif "100rel" in tags and (behaviour.reliable_provisional or demanding or unmet):
            rseq = 1 + int(self._ctx.fraction("sip-rseq") * 2**30)
            self._unacknowledged = f"{rseq} {invite.request.cseq} INVITE"
            self._respond(183, [("Require", "100rel"), ("RSeq", str(rseq))], self._sdp)
            self._sdp = b""
            self._reserving = self._later(MAX_RESERVATION, lambda: self._refuse(580))
        elif unmet:  # It could never say that they are (RFC 3312 11).
            self._refuse(421, [("Require", "100rel")])
        else:
            self._ring()

    def verify(self) -> None:
        """Learn who is calling, as the P-CSCF tells once the phone is registered."""
        record = self.record
        if record.identity is None and record.mode != "anonymous":
            record.identity, record.verified_at = self.phone.identity, self._ctx.now
            record.callback_number = self._behaviour.callback_number
            self._ctx.note(f"the PSAP can call {record.address} back on {record.callback_number}")

    def receive(self, transaction: ServerTransaction) -> None:
        request = transaction.request
        self.record.protected = transaction.protected
        awaited = self._unacknowledged
        if awaited and request.method == "PRACK" and request.get("RAck").split() == awaited.split():
            self._take_prack(transaction)
        else:
            self.session.receive(transaction)

    def _take_prack(self, transaction: ServerTransaction) -> None:
        """It may hold a new offer (RFC 3262 5)."""
        request, offer = transaction.request, find_body(transaction.request, SDP)
        self._unacknowledged = ""
        self._invite.take_prack()
        try:
            sdp = self._media.negotiation.answer(offer) if offer else b""
            transaction.respond(200, self.session.describing(sdp, request), sdp)
        except (MalformedError, EpdgError) as error:
            transaction.respond(refusal(error))
        self.changed(self.session, request)

    def hang_up(self) -> None:
        if self.session.confirmed and not self.session.over:
            self.session.bye()
        self._refuse(480)

    # For the session.

    def link(self) -> Link:
        """Use the security association once the phone's Contact is on it."""
        target = self.session.dialog.target.partition(";")[0]
        last = target.rpartition(":")[2]
        port = fields.number(last) or SIP_PORT
        for associations in self.phone.associations:
            if associations.link.remote.port == port:
                return associations.link
        plain = self.phone.link
        return plain._replace(remote=plain.remote._replace(port=min(port, 0xFFFF)))

    def contact(self) -> str:
        return self._contact

    def headers(self, method: str | None) -> list[Header]:
        cause = self._behaviour.hang_up_cause
        return [("Reason", f"SIP;cause={cause}")] if cause and method == "BYE" else []

    def changed(self, session: Session, message: SipMessage) -> None:
        ready = not self._unacknowledged and session.media.preconditions_met
        if ready and self._reserving.running:
            self._reserving.cancel()
            self._ring()

    def ended(self, session: Session, fault: str | SipMessage) -> None:
        self._refuse(487)

    # The INVITE.

    def _respond(self, status: int, extra: list[Header], sdp: bytes = b"") -> None:
        route = ("Record-Route", f"<sip:{self._invite.flow.local};lr>")
        kind = self.session.describing(sdp, self._invite.request)
        self._invite.respond(status, [route, ("Contact", self._contact), ALLOW, *extra, *kind], sdp)

    def _ring(self) -> None:
        self._respond(180, [])
        self._later(self._behaviour.ring_time, self._answer)

    def _answer(self) -> None:
        request, interval = self._invite.request, self._behaviour.session_expires
        timer: list[Header] = []
        self.session.confirm(request)
        if interval and request.has("Supported", "timer"):
            timer = [("Session-Expires", f"{interval};refresher=uac"), ("Require", "timer")]
            self.session.time(interval, we_refresh=False)
        self.record.answered_at = self._ctx.now
        self._media.start()
        self._respond(200, timer, self._sdp)

    def _acknowledged(self, ack: SipMessage | None) -> None:
        if ack is None:
            self.hang_up()
        elif self.record.answered_at is not None and not self.session.over:
            behaviour, talked = self._behaviour, self._ctx.now - self.record.answered_at
            for after, action in (
                (behaviour.hang_up_after, self.hang_up),
                (behaviour.reinvite_after, lambda: self.session.refresh("INVITE")),
                (behaviour.update_after, lambda: self.session.refresh("UPDATE")),
                (behaviour.hold_after, lambda: self._hold(True)),
                (behaviour.resume_after, lambda: self._hold(False)),
            ):
                if after:
                    self._later(max(after - talked, 0), action)

    def _hold(self, holding: bool) -> None:
        self._media.negotiation.holding = holding
        self.session.refresh("INVITE")

    def _refuse(self, status: int, headers: Sequence[Header] = ()) -> None:
        """End the call, with this status if it has not been answered."""
        self._invite.respond(status, headers)
        self.session.close()
        for timer in self._timers:
            timer.cancel()
        if (record := self.record).ended_at is None:
            record.ended_at, media = self._ctx.now, self._media.stop()
            record.rtp_received, record.rtcp_received = media.rtp_received, media.rtcp_received
            record.codec, record.dtmf = media.codec, media.dtmf_received
            record.text = media.text_received
            self._on_end()

    def _later(self, delay: float, action: Callable[[], object]) -> Timer:
        self._timers.append(self._ctx.call_later(delay, action))
        return self._timers[-1]

    def _place(self, request: SipMessage) -> Place:
        body = find_body(request, PIDF)
        try:
            return Place() if body is None else read_pidf(body)
        except MalformedError as error:
            self._ctx.drop("sip-bad-body", error)
            return Place()

"""What either end does in a dialog: PRACK, re-INVITE, UPDATE, BYE and the session timer."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.ims.alternative import IMS_XML
from epdg_client.ims.media.negotiation import Negotiation
from epdg_client.ims.media.preconditions import refusal
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.bodies import SDP, find_body, needs_other_than
from epdg_client.ims.sip.dialog import Dialog
from epdg_client.ims.sip.endpoint import SipEndpoint
from epdg_client.ims.sip.message import Header, SipMessage
from epdg_client.ims.sip.reasons import explained, reasons
from epdg_client.ims.sip.transactions import ClientTransaction, ServerTransaction
from epdg_client.ims.sip.transport import Link

ALLOW = ("Allow", "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS")
ACCEPT = ("Accept", f"{SDP}, {IMS_XML}")
PRECONDITION = "precondition"
MIN_INTERVAL = 2  # RFC 4028 asks for 90 s, but a test may not want to wait so long.
MAX_RETRIES = 3  # After server errors in a row.


def extensions(*, preconditions: bool) -> tuple[str, ...]:
    """Return the option tags that an end supports."""
    return "100rel", "timer", *[PRECONDITION] * preconditions


def capabilities(tags: Sequence[str]) -> list[Header]:
    return [ALLOW, ("Supported", ", ".join(tags)), ACCEPT, ("Accept-Encoding", "identity")]


def unsupported(request: SipMessage, tags: Sequence[str]) -> list[Header]:
    """Return the header for a 420, if the request needs what we lack (RFC 3261 8.2.2.3)."""
    known = (*tags, "sec-agree")
    unknown = [each for each in request.values("Require") if each.lower() not in known]
    return [("Unsupported", ", ".join(unknown))] if unknown else []


def reliable_number(response: SipMessage) -> int | None:
    return fields.number(response.get("RSeq")) if response.has("Require", "100rel") else None


def min_se(message: SipMessage) -> int:
    return fields.number(fields.with_parameters(message.get("Min-SE"))[0]) or 0


def _retry_after(response: SipMessage) -> int:
    """A comment or parameters may follow the seconds (RFC 3261 20.33)."""
    return fields.number(re.split(r"[\s(;]", response.get("Retry-After"))[0]) or 0


class Party(Protocol):
    """The end that a session speaks for. Its link may change while the call lasts."""

    extensions: tuple[str, ...]

    def link(self) -> Link: ...

    def contact(self) -> str: ...

    def headers(self, method: str | None) -> list[Header]:
        """Return what it adds to a request, or to a response if `method` is None."""

    def changed(self, session: Session, message: SipMessage) -> None:
        """We have taken the peer's UPDATE or re-INVITE, or its 2xx in an early dialog."""

    def ended(self, session: Session, fault: str | SipMessage) -> None:
        """`fault` is the peer's BYE, or why the session has failed and we have sent ours."""


class Session:
    def __init__(
        self,
        endpoint: SipEndpoint,
        party: Party,
        dialog: Dialog,
        media: Negotiation,
        *,
        caller: bool,
        tcp: bool,
    ) -> None:
        self.dialog = dialog
        self.media = media
        self.offering = caller  # An offer of ours awaits its answer.
        self.confirmed = False
        self.over = False
        self._ctx = endpoint.ctx
        self._endpoint = endpoint
        self._perseveres = endpoint.transport.perseveres
        self._party = party
        self._caller = caller
        self._tcp = tcp
        self._peer_has_update = False
        self._theirs: ServerTransaction | None = None  # The last re-INVITE that we took.
        self._rseq = 0, 0  # The CSeq and RSeq of the last reliable provisional response.
        self._interval = self._min_interval = 0
        self._we_refresh = False
        self._retries = 0
        self._refresh = self._retry = self._expiry = Timer()

    def confirm(self, message: SipMessage) -> None:
        """The call is answered. `message` is the peer's INVITE or 2xx."""
        self.confirmed = True
        self._peer_has_update = message.has("Allow", "UPDATE")
        if message.status:
            self._take_interval(message)

    def close(self) -> None:
        self.over = True
        self._stop_timers()

    def _stop_timers(self) -> None:
        for timer in (self._refresh, self._retry, self._expiry):
            timer.cancel()

    # Our requests.

    def request(
        self, method: str, headers: Iterable[Header] = (), body: bytes = b""
    ) -> ClientTransaction:
        supported = "Supported", ", ".join(self._party.extensions)  # Always (RFC 4028 7.1).
        ours = self._party.headers(method)
        request = self.dialog.request(method, [*headers, supported, *ours], body)
        return self._endpoint.request(request, self._party.link(), tcp=self._tcp)

    def is_next(self, response: SipMessage) -> bool:
        """A reliable provisional response that is out of order is void (RFC 3262 4)."""
        rseq, (cseq, last) = reliable_number(response), self._rseq
        if rseq is not None and cseq == response.cseq and rseq != last + 1:
            self._ctx.drop("sip-out-of-order", f"RSeq {rseq} does not follow {last}")
            return False
        return True

    def prack(self, response: SipMessage, *, confirming: bool = False) -> None:
        """Acknowledge it, if it is reliable.

        `confirming`: its answer wants to hear that our preconditions are met (RFC 3312 7). The
        offer that says so goes in an UPDATE, as from a handset, unless the peer has only PRACK.
        """
        if (rseq := reliable_number(response)) is None:
            return
        self._rseq = response.cseq, rseq
        rack, by_update = (
            ("RAck", f"{rseq} {response.cseq} INVITE"),
            response.has("Allow", "UPDATE"),
        )
        prack = self._request_early("PRACK", rack, offer=confirming and not by_update)
        if confirming and by_update:
            prack.final.then(lambda _: self._update_early())

    def _update_early(self) -> None:
        if not (self.over or self.confirmed):
            self._request_early("UPDATE", ("Contact", self._party.contact()), offer=True)

    def _request_early(self, method: str, header: Header, *, offer: bool) -> ClientTransaction:
        """Its failure is not the call's: the INVITE's outcome will tell."""
        headers, body = [header], b""
        if offer:
            self.offering, body = True, self.media.offer()
            headers += [("Require", PRECONDITION), ("Content-Type", SDP)]

        def done(response: SipMessage | str) -> None:
            if offer:
                self.offering = False
            if isinstance(response, str) or self.over:
                return
            if response.status < 300:
                if method == "UPDATE":
                    self.dialog.take_target(response)
                if offer:
                    self._take_answer(find_body(response, SDP) or b"")
                self._party.changed(self, response)
            elif offer and response.status in (491, 500) and self._retries < MAX_RETRIES:
                self._retries += 1  # RFC 3311 5.3.
                self._retry_soon(self._update_early, _retry_after(response))

        transaction = self.request(method, headers, body)
        transaction.final.then(done)
        return transaction

    def acknowledge(self, response: SipMessage, link: Link) -> Callable[[], None]:
        ack = self.dialog.request("ACK", self._party.headers("ACK"), cseq=response.cseq)
        return self._endpoint.acknowledge(ack, link, tcp=self._tcp)

    def bye(self) -> ClientTransaction:
        self.close()
        return self.request("BYE")

    def refresh(self, method: str | None = None) -> None:
        """Renew our Contact and the session timer, by UPDATE if the peer allows it."""
        if self.over:
            return
        method = method or ("UPDATE" if self._peer_has_update else "INVITE")
        busy = self.offering or (self._theirs is not None and self._theirs.awaits_ack)
        if method == "INVITE" and busy:  # RFC 3261 14.1.
            self._refresh_soon(method)
            return
        headers, body = [("Contact", self._party.contact())], b""
        if self._interval:
            refresher = "uac" if self._we_refresh else "uas"
            seconds = max(self._interval, self._min_interval)
            headers.append(("Session-Expires", f"{seconds};refresher={refresher}"))
        if self._min_interval:
            headers.append(("Min-SE", str(self._min_interval)))
        if method == "INVITE":
            self.offering, body = True, self.media.offer()
            headers += [ALLOW, ("Content-Type", SDP)]
        transaction = self.request(method, headers, body)
        repeat_ack: Callable[[], None] | None = None
        answer = b""  # It may come in a provisional response.

        def on_response(response: SipMessage) -> None:
            nonlocal repeat_ack, answer
            wanted = method == "INVITE" and not self.over
            if repeat_ack is not None:
                repeat_ack()
            elif 200 <= response.status < 300:
                self.dialog.take_target(response)
                if method == "INVITE":
                    repeat_ack = self.acknowledge(response, transaction.link)
            elif wanted and response.status < 200 and self.is_next(response):
                self.prack(response)
                answer = answer or find_body(response, SDP) or b""

        transaction.on_response = on_response
        transaction.final.then(lambda response: self._refreshed(response, answer))

    def _refreshed(self, response: SipMessage | str, answer: bytes) -> None:
        if isinstance(response, str):
            self._fail(response)
            return
        if self.over:
            return
        method, status = response.method, response.status
        if method == "INVITE":
            self.offering = False
        least = min_se(response)
        if status < 300:
            self._take_interval(response)
            if method == "INVITE":
                self._take_answer(find_body(response, SDP) or answer)
        elif status in (408, 481):  # RFC 3261 12.2.1.2.
            self._fail(f"our {method} got {explained(response)}")
        elif status == 491:
            self._refresh_soon(method)
        elif status == 422 and least > self._interval:
            self._interval = self._min_interval = least
            self._refresh_soon(method)
        elif status in (405, 501) and method == "UPDATE":
            self._peer_has_update = False
            self.refresh()
        elif 500 <= status < 600 and self._retries < MAX_RETRIES:  # RFC 4028 10.
            self._retries += 1
            self._refresh_soon(method, _retry_after(response))

    def _refresh_soon(self, method: str, not_before: float = 0.0) -> None:
        self._retry_soon(lambda: self.refresh(method), not_before)

    def _retry_soon(self, action: Callable[[], None], not_before: float) -> None:
        share = self._ctx.fraction("sip-glare")  # RFC 3261 14.1.
        self._retry.cancel()
        delay = max(2.1 + 1.9 * share if self._caller else 2 * share, not_before)
        self._retry = self._ctx.call_later(delay, action)

    def _take_answer(self, answer: bytes) -> None:
        """An answer that we cannot use leaves the audio as it was, which beats ending the call."""
        try:
            self.media.take_answer(answer)
        except (MalformedError, EpdgError) as error:
            self._ctx.drop("sip-bad-body", error)

    def _fail(self, fault: str) -> None:
        if not self.over:
            self.bye()
            self._party.ended(self, fault)

    # The session timer (RFC 4028).

    def time(self, interval: int, *, we_refresh: bool) -> None:
        """Start the interval anew. 0 turns the timer off."""
        self._interval = interval = interval and max(interval, MIN_INTERVAL)
        self._we_refresh = we_refresh
        self._retries = 0
        self._stop_timers()
        if not interval or not self.confirmed:
            return
        if we_refresh:
            self._refresh = self._ctx.call_later(interval / 2, self.refresh)
        margin = 0 if we_refresh else min(32, interval / 3)  # RFC 4028 10.
        fault = f"the session was not refreshed within its {interval} s"
        self._expiry = self._ctx.call_later(interval - margin, lambda: self._fail(fault))

    def _refresher(self, parameters: dict[str, str]) -> str:
        named = parameters.get("refresher", "")
        return named.lower() if self._perseveres else named  # RFC 3261 7.3.1.

    def _take_interval(self, response: SipMessage) -> None:
        seconds, found = fields.with_parameters(response.get("Session-Expires"))
        self.time(fields.number(seconds) or 0, we_refresh=self._refresher(found) != "uas")

    def _grant_interval(self, request: SipMessage) -> list[Header]:
        seconds, found = fields.with_parameters(request.get("Session-Expires"))
        self._min_interval = max(self._min_interval, min_se(request))  # RFC 4028 7.4.
        aware = request.has("Supported", "timer")
        ours = not aware or self._refresher(found) == "uas"
        self.time(fields.number(seconds) or 0, we_refresh=ours)
        if not self._interval:
            return []
        granted = ("Session-Expires", f"{self._interval};refresher={'uas' if ours else 'uac'}")
        return [granted, ("Require", "timer")] if aware else [granted]

    # The peer's requests.

    def receive(self, transaction: ServerTransaction) -> None:
        request, ours = transaction.request, self._party.headers(None)
        if request.method == "BYE":
            self._endpoint.reasons += reasons(request)
        if self.over:
            transaction.respond(200 if request.method == "BYE" else 481, ours)
        elif not self.dialog.in_order(request):
            self._ctx.drop("sip-out-of-order", f"CSeq {request.cseq} is not new")
            transaction.respond(500, ours)
        elif lacking := unsupported(request, self._party.extensions):
            transaction.respond(420, [*lacking, *ours])
        elif request.method == "BYE":
            transaction.respond(200, ours)
            self.close()
            self._party.ended(self, request)
        elif request.method in ("INVITE", "UPDATE"):
            self._modify(transaction, ours)
        else:
            status = {"OPTIONS": 200, "PRACK": 481}.get(request.method, 405)
            transaction.respond(status, [*capabilities(self._party.extensions), *ours])

    def _modify(self, transaction: ServerTransaction, ours: list[Header]) -> None:
        """Answer a re-INVITE (RFC 3261 14.2) or an UPDATE (RFC 3311 5.2)."""
        request = transaction.request
        offer, invite = find_body(request, SDP), request.method == "INVITE"
        if needs_other_than(request, (SDP, IMS_XML)):
            transaction.respond(415, [*capabilities(self._party.extensions), *ours])
            return
        if (self.offering and (offer or invite)) or (invite and not self.confirmed):
            transaction.respond(491, ours)
            return
        try:
            body = self.media.answer(offer) if offer else b""
        except (MalformedError, EpdgError) as error:
            self._ctx.note(f"refusing the peer's {request.method}: {error}", warning=True)
            transaction.respond(refusal(error), ours)
            return
        if invite and not offer:
            self.media.widen()
            self.offering, body = True, self.media.offer()

        def on_ack(ack: SipMessage | None) -> None:
            if ack is None:
                # A later re-INVITE shows that our answer arrived.
                if self._theirs is transaction or not self._perseveres:
                    self._fail("our answer to a re-INVITE was never acknowledged")
            elif not offer and not self.over:
                self.offering = False
                self._take_answer(find_body(ack, SDP) or b"")

        if invite:
            self._theirs, transaction.on_ack = transaction, on_ack
        self.dialog.take_target(request)
        headers = [("Contact", self._party.contact()), ALLOW, *self._grant_interval(request), *ours]
        transaction.respond(200, [*headers, *self.describing(body, request)], body)
        self._party.changed(self, request)

    def describing(self, sdp: bytes, request: SipMessage) -> list[Header]:
        """Return the headers that go with our SDP, if any, in a response to this request."""
        known = request.has("Supported", PRECONDITION) or request.has("Require", PRECONDITION)
        required = [("Require", PRECONDITION)] if known and self.media.uses_preconditions else []
        return [*required, ("Content-Type", SDP)] if sdp else []

"""Client and server transactions (RFC 3261 17, with the Accepted state of RFC 6026)."""

import math
from collections.abc import Callable, Iterable

from epdg_client.base.context import Context, Timer
from epdg_client.base.tasks import Future
from epdg_client.ims.sip.message import Header, SipMessage, response_to
from epdg_client.ims.sip.transport import SIP_PORT, Flow, Link, SipTransport

# The values for radio access, which IEEE 802.11 is (TS 24.229 table 7.7.1).
T1 = 2.0
T2 = 16.0
T4 = 17.0
LIFETIME = 64 * T1  # Timers B, D, F, H, J, L and M.
TCP_PATIENCE = 3.0  # For a connection or a first response, when UDP is there to fall back to.

Clients = dict[tuple[str, str], "ClientTransaction"]  # Those that are open, by branch and method.


def ignore(*_: object) -> None:
    pass


class _Repeater:
    """Sends again after T1, and then at doubling intervals."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._timer = Timer()
        self.interval = T1

    def start(self, send: Callable[[], None], ceiling: float) -> None:
        def again() -> None:
            self.interval = min(2 * self.interval, ceiling)
            self._timer = self._ctx.call_later(self.interval, again)
            send()

        self.stop()
        self.interval = T1
        self._timer = self._ctx.call_later(T1, again)

    def stop(self) -> None:
        self._timer.cancel()


class ClientTransaction:
    """`final` gives the final response, or the reason why none will come.

    Before that, `on_response` gets it, as it does each provisional one and every 2xx to an INVITE.
    `within` is how long its user will wait, of which TCP may take a third.
    """

    def __init__(
        self,
        transport: SipTransport,
        clients: Clients,
        request: SipMessage,
        link: Link,
        branch: str,
        *,
        tcp: bool,
        within: float = math.inf,
    ) -> None:
        self.on_response: Callable[[SipMessage], object] = ignore
        self.final: Future[SipMessage | str] = Future()
        self.request = request
        self.link = link
        self.flow = Flow(link.source, link.remote, tcp)
        self.key = branch, request.method
        self.heard = False
        self._transport = transport
        self._clients = clients
        self._invite = request.method == "INVITE"
        self._final = 0
        self._cancelled = False
        self._repeater = _Repeater(transport.ctx)
        self._patience = min(TCP_PATIENCE, within / 3) if transport.perseveres else TCP_PATIENCE
        self._on_both = False  # It went over TCP, which stays open, and then over UDP.
        self._timer = self._silence = Timer()
        self._end_after(LIFETIME)
        self._start()
        clients[self.key] = self

    def cancel(self) -> None:
        """Give up an INVITE. CANCEL must wait for a provisional response (RFC 3261 9.1)."""
        if not self._final and not self._cancelled:
            self._cancelled = True
            self._silence.cancel()
            self._repeater.stop()
            if self.heard:
                self._send_cancel()

    def close(self) -> None:
        """Fall silent. No response is passed on after this."""
        self.on_response = ignore
        self._repeater.stop()
        self._timer.cancel()
        self._silence.cancel()
        self._clients.pop(self.key, None)

    def receive(self, response: SipMessage, flow: Flow) -> None:
        status, first, final = response.status, not self.heard, self._final
        self.heard = True
        self._silence.cancel()
        if first and self._on_both:
            if flow.tcp:  # It was only slow.
                self.flow = self.flow._replace(tcp=True)
                self._repeater.stop()
            else:
                self._transport.shun_tcp(flow.remote.ip, LIFETIME)
        if final:
            if self._invite and final >= 300 and status >= 300:
                self._acknowledge(response, again=True)
            elif self._invite and final < 300 and 200 <= status < 300:
                self.on_response(response)
            else:
                self._transport.ctx.drop("sip-duplicate", f"{status} follows the final response")
            return
        if status >= 200:
            self._final = status
            self._repeater.stop()
            self._end_after(LIFETIME if self._invite else T4)
            if self._invite and status >= 300:
                self._acknowledge(response, again=False)
        elif not self._invite:
            self._repeater.interval = T2
        elif first:
            self._repeater.stop()
            self._timer.cancel()  # The user of the transaction bounds the ringing.
            if self._cancelled:
                self._send_cancel()
        self.on_response(response)
        if status >= 200:
            self.final.set(response)

    def flow_failed(self, why: str) -> None:
        """Once the peer has the request, it can answer on a new connection (RFC 3261 18.2.2).

        One ICMP error must not end a call that is up, so in a dialog UDP goes on trying.
        """
        if self.heard or (not self.flow.tcp and self.request.tag("To")):
            return
        self._silence.cancel()
        if self._on_both and self._transport.is_connected(self.flow._replace(tcp=True)):
            self._repeater.stop()  # It has no UDP, but may still answer over TCP.
            self.flow, self._on_both = self.flow._replace(tcp=True), False
            return
        if self._cancelled or not (self.flow.tcp and self._transport.falls_back):
            self._fail(why)
            return
        self.flow = self._transport.leave_tcp(self.flow, self.request.method, why, LIFETIME)
        self._start()

    def _start(self) -> None:
        transport, message = self._transport, self._stamped(self.request)
        if not self.flow.tcp:
            ceiling = LIFETIME if self._invite else T2
            self._repeater.start(lambda: transport.send(message, self.flow, again=True), ceiling)
        patience = self._patience if transport.falls_back else LIFETIME
        transport.send(message, self.flow, patience=patience)
        if self.flow.tcp and transport.falls_back and transport.perseveres:
            self._silence = transport.ctx.call_later(patience, self._try_udp_too)

    def _try_udp_too(self) -> None:
        """With the same branch, so that a peer which has it already takes it for a repeat."""
        text = f"{self.flow.remote} is silent over TCP; sending the {self.request.method} over UDP"
        self._transport.ctx.note(text)
        self.flow, self._on_both = self.flow._replace(tcp=False), True
        self._start()

    def _stamped(self, request: SipMessage) -> SipMessage:
        return stamped(request, self.link, self.key[0], tcp=self.flow.tcp)

    def _sibling(self, method: str, to: str) -> SipMessage:
        """Build the CANCEL, or the ACK of a failure (RFC 3261 9.1, 17.1.1.3)."""
        request = self.request
        headers = [each for each in request.headers if each[0] in ("Route", "From", "Call-ID")]
        headers += [("To", to), ("CSeq", f"{request.cseq} {method}")]
        return SipMessage(method, request.uri, headers)

    def _acknowledge(self, response: SipMessage, *, again: bool) -> None:
        ack = self._stamped(self._sibling("ACK", response.get("To")))
        self._transport.send(ack, self.flow, again=again)

    def _send_cancel(self) -> None:
        self._end_after(LIFETIME)
        request = self._sibling("CANCEL", self.request.get("To"))
        branch, tcp = self.key[0], self.flow.tcp
        ClientTransaction(self._transport, self._clients, request, self.link, branch, tcp=tcp)

    def _end_after(self, delay: float) -> None:
        self._timer.cancel()
        why = f"{self.flow.remote} did not answer the {self.request.method} in {LIFETIME:g} s"
        self._timer = self._transport.ctx.call_later(delay, lambda: self._fail(why))

    def _fail(self, why: str) -> None:
        self.close()
        self.final.set(why)


def stamped(request: SipMessage, link: Link, branch: str, *, tcp: bool) -> SipMessage:
    """Return the request as it is sent, with Via and Max-Forwards."""
    via = f"SIP/2.0/{'TCP' if tcp else 'UDP'} {link.contact};branch={branch}"
    if not tcp and not link.protected:
        via += ";rport"
    headers = [("Via", via), ("Max-Forwards", "70"), *request.headers]
    return SipMessage(request.method, request.uri, headers, request.body)


class ServerTransaction:
    """A request that has come, and our responses to it.

    It also repeats a 2xx to an INVITE (RFC 3261 13.3.1.4) and a reliable provisional response
    (RFC 3262 3). `on_ack` gets the first ACK, or None if none came.
    """

    def __init__(
        self, transport: SipTransport, request: SipMessage, flow: Flow, forget: Callable[[], object]
    ) -> None:
        self.on_ack: Callable[[SipMessage | None], object] = ignore
        self.on_cancel: Callable[[], object] = ignore
        self.request = request
        self.flow = flow
        self.protected = transport.is_protected(flow)
        self.tag = transport.ctx.random(8, "sip-tag").hex()
        self.finished = False
        self._transport = transport
        self._forget = forget
        self._last: SipMessage | None = None
        self._repeater = _Repeater(transport.ctx)
        self._timer = transport.ctx.call_later(LIFETIME, self._expire)

    def respond(self, status: int, headers: Iterable[Header] = (), body: bytes = b"") -> None:
        """Does nothing after the final response."""
        if self.finished:
            return
        self.finished = status >= 200
        self._last = response = response_to(self.request, status, self.tag, headers, body)
        invite = self.request.method == "INVITE"
        self._repeater.stop()
        self._timer.cancel()
        if self.finished or not invite or response.get("RSeq"):
            self._timer = self._transport.ctx.call_later(LIFETIME, self._expire)
        if invite and (response.get("RSeq") or 200 <= status < (300 if self.flow.tcp else 700)):
            self._repeater.start(self.repeat, T2 if self.finished else LIFETIME)
        self._send(response, again=False)

    @property
    def awaits_ack(self) -> bool:
        return self.on_ack is not ignore

    def repeat(self) -> None:
        if self._last is not None:
            self._send(self._last, again=True)

    def take_prack(self) -> None:
        if not self.finished:
            self._repeater.stop()

    def acknowledge(self, ack: SipMessage) -> None:
        if self.finished:
            self._repeater.stop()
            on_ack, self.on_ack = self.on_ack, ignore
            on_ack(ack)

    def close(self) -> None:
        self.finished = True
        self.on_ack = ignore
        self._repeater.stop()
        self._timer.cancel()
        self._forget()

    def _expire(self) -> None:
        on_ack = self.on_ack
        self.close()
        on_ack(None)

    def _send(self, response: SipMessage, *, again: bool) -> None:
        transport, flow, via = self._transport, self.flow, self.request.via
        if self.protected:
            flow = transport.udp_replies.get(flow, flow)
        elif not (transport.is_connected(flow) if flow.tcp else "rport" in via.parameters):
            flow = flow._replace(remote=flow.remote._replace(port=via.port or SIP_PORT))
        transport.send(response, flow, again=again)

"""An IKE SA: message IDs, protection, fragments and retransmission, for either role.

The window is one request each way (RFC 7296 2.1 to 2.3).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.config.ike_manner import IkeManner
from epdg_client.crypto.cipher import new_cipher
from epdg_client.crypto.keylog import IkeKeysMade
from epdg_client.ike.sa.keys import IkeKeys
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.retransmission import Retransmission
from epdg_client.ike.sa.switch import Arrival, Switch
from epdg_client.ike.wire.constants import Exchange, NotifyType, Protocol
from epdg_client.ike.wire.fragments import Reassembly, TooLargeError
from epdg_client.ike.wire.message import ENCRYPTED, Header, Message, parse_payloads
from epdg_client.ike.wire.payloads import Delete, Notify, Payload
from epdg_client.ike.wire.protection import PaddingError, Piece, padding_fault, protect, unprotect
from epdg_client.ike.wire.trace import trace

_SMALLEST_MTU = {False: 576, True: 1280}  # By "is IPv6" (RFC 7383 2.5.1).
_TRIES_BEFORE_SMALLER = 3
_FRAGMENT_OVERHEAD = 76  # Enough for half of a message to fit, under any suite.
_USUAL = IkeManner()

# Gets the request and the path that it came on. Returns the response, or None to ignore it.
RequestHandler = Callable[[Message, Path], Sequence[Payload] | None]


class Silence(NamedTuple):
    """Why a request ended with no usable response."""

    fault: str | None  # What was wrong with the authentic response, if one came.
    hint: str | None = None


class _Outstanding:
    __slots__ = ("datagrams", "first_form", "message", "on_response", "on_silence", "sending")
    sending: Retransmission

    def __init__(
        self,
        message: Message,
        on_response: Callable[[Message], object],
        on_silence: Callable[[Silence], object],
    ) -> None:
        self.message = message
        self.datagrams: list[bytes] = []
        self.first_form: list[bytes] = []  # If it has been cut smaller since.
        self.on_response = on_response
        self.on_silence = on_silence


class IkeSa:
    """`next_id` is 1 for the initiator after IKE_SA_INIT, and `peer_id` 1 for the responder."""

    def __init__(
        self,
        switch: Switch,
        path: Path,
        keys: IkeKeys,
        *,
        initiator: bool,
        fragmentation: bool,
        next_id: int = 0,
        peer_id: int = 0,
        manner: IkeManner = _USUAL,
    ) -> None:
        self.ctx = switch.ctx
        self.switch = switch
        self.path = path
        self.keys = keys
        self.initiator = initiator
        self.fragmentation = fragmentation
        self.manner = manner
        self.last_request: Message | bytes | None = None  # As a hook let it go.
        self.closed = False
        self.last_heard = self.ctx.now
        self.on_request: RequestHandler = lambda message, path: None
        self.on_sa_init: Callable[[Arrival], object] | None = None  # Sees those that come late.
        self.on_closed: Callable[[], object] | None = None
        self._deleting = False
        self._sealer = new_cipher(keys.initiator if initiator else keys.responder)
        self._opener = new_cipher(keys.responder if initiator else keys.initiator)
        self._iv_count = 0
        self._next_id = next_id
        self._peer_id = peer_id
        self._outstanding: _Outstanding | None = None
        self._last_response: list[bytes] = []
        self._withheld: Message | None = None  # A response that a hook has dropped.
        self._requests = Reassembly()
        self._responses = Reassembly()
        switch.ike[self._own_spi] = self._receive
        self.ctx.emit(IkeKeysMade(*keys.spis, keys.initiator, keys.responder))

    @property
    def _own_spi(self) -> bytes:
        return self.keys.spis[not self.initiator]

    def request(
        self,
        exchange: Exchange,
        payloads: Sequence[Payload],
        on_response: Callable[[Message], object],
        on_silence: Callable[[Silence], object],
        tries: int | None = None,
    ) -> None:
        """Send a request. If `on_response` raises MalformedError, `on_silence` is told why."""
        if self._outstanding:
            raise RuntimeError("an IKE request is already outstanding")
        header = Header(*self.keys.spis, exchange, self.initiator, False, self._next_id)
        self._next_id += 1
        message = Message(header, payloads)
        outstanding = _Outstanding(message, on_response, on_silence)
        self._outstanding = outstanding
        patient = exchange == Exchange.IKE_AUTH
        outstanding.sending = Retransmission(
            self.ctx,
            lambda count: self._transmit(outstanding, count),
            self._give_up,
            (self.manner.retransmit_auth if patient else self.manner.retransmit)[:tries],
        )

    def delete(self) -> None:
        """Delete an SA that has no children. If that is under way, ask again at once."""

        def close(_: object) -> None:
            self.close()

        if self._deleting:
            self.resend()
        else:
            self._deleting = True
            self.forget_request()
            self.request(Exchange.INFORMATIONAL, [Delete(Protocol.IKE)], close, close)

    def send_last(self, payloads: Sequence[Payload]) -> None:
        """Send one INFORMATIONAL request, wait for nothing and close."""
        if not self.closed:
            self.forget_request()
            self.request(Exchange.INFORMATIONAL, payloads, lambda _: None, lambda _: None)
            self.close()

    def send_late(self, payloads: Sequence[Payload]) -> None:
        """Send one INFORMATIONAL request on a closed SA that the peer may still hold."""
        header = Header(
            *self.keys.spis, Exchange.INFORMATIONAL, self.initiator, False, self._next_id
        )
        message = Message(header, payloads)
        for data in self._protect(self._hooked(message)):
            self.path.send_ike(data)
        trace(self.ctx, True, self.path.remote.ip, message, "on the old IKE SA")

    def forget_request(self) -> None:
        if self._outstanding:
            self._take()

    def resend(self) -> None:
        """Send the outstanding request again at once, as the path has changed."""
        if self._outstanding:
            self._outstanding.sending.restart()

    def close(self, linger: float = 0.0) -> None:
        """Stop. For `linger` seconds a repeated request still gets its old response."""
        if self.closed:
            return
        self.closed = True
        self.on_request = lambda message, path: None
        self.forget_request()
        if linger:
            self.ctx.call_later(linger, lambda: self.switch.ike.pop(self._own_spi, None))
        else:
            self.switch.ike.pop(self._own_spi, None)
        if self.on_closed:
            self.ctx.call_later(0.0, self.on_closed)  # After our response to a Delete has left.

    def _give_up(self) -> None:
        if self.path.offline:  # The silence says nothing about the peer.
            self.resend()
        else:
            self._take().on_silence(Silence(None))

    def _take(self) -> _Outstanding:
        outstanding, self._outstanding = self._outstanding, None
        assert outstanding is not None
        outstanding.sending.cancel()
        return outstanding

    def _next_iv(self) -> bytes:
        if self._sealer.random_iv:
            return self.ctx.random(self._sealer.iv_size, "ike-iv")
        self._iv_count += 1
        return self._iv_count.to_bytes(self._sealer.iv_size)

    def _hooked(self, message: Message) -> Message | bytes | None:
        return self.ctx.hooked("ike", message.encode()) if self.ctx.hook else message

    def _protect(self, message: Message | bytes | None, shrink: int = 0) -> list[bytes]:
        if message is None:
            return []
        room = self.path.udp_room - 4 - shrink if self.fragmentation else None
        return protect(message, self._sealer, self._next_iv, room)

    def _transmit(self, outstanding: _Outstanding, count: int) -> None:
        if not outstanding.datagrams:  # Copies must be the same (2.1), so a hook sees none.
            self.last_request = self._hooked(outstanding.message)
            outstanding.datagrams = self._protect(self.last_request)
        elif count == _TRIES_BEFORE_SMALLER + 1 and self.fragmentation:
            # The path may drop large datagrams (RFC 7383 2.5.2). The total must rise.
            smaller = self._protect(self.last_request, self._shrinkage(outstanding))
            if len(smaller) > len(outstanding.datagrams):
                outstanding.first_form = outstanding.first_form or outstanding.datagrams
                outstanding.datagrams = smaller
                outstanding.sending.restart()  # A new probe starts the timers over.
                return
        # Perhaps only responses were lost, and strongSwan repeats one only for the same bytes.
        both = count % 2 == 0 and self.manner.resilient
        for data in (outstanding.first_form if both else []) + outstanding.datagrams:
            self.path.send_ike(data)
        remark = f"try {count}" if count > 1 else ""
        trace(self.ctx, True, self.path.remote.ip, outstanding.message, remark)

    def _shrinkage(self, outstanding: _Outstanding) -> int:
        shrink = max(self.path.mtu - _SMALLEST_MTU[":" in self.path.remote.ip], 0)
        header, datagrams = outstanding.message.header, outstanding.datagrams
        first_auth = (header.exchange, header.message_id) == (Exchange.IKE_AUTH, 1)
        if first_auth and len(datagrams) == 1 and self.manner.resilient:
            # A peer may fragment its certificates only if the request came in fragments (2.4).
            half = len(datagrams[0]) // 2 + _FRAGMENT_OVERHEAD
            return max(shrink, self.path.udp_room - half)
        return shrink

    def _receive(self, arrival: Arrival) -> None:
        header = arrival.header
        if self.on_sa_init and header.exchange == Exchange.IKE_SA_INIT:
            self.on_sa_init(arrival)
        if header[:2] != self.keys.spis or header.from_initiator == self.initiator:
            self.ctx.drop("ike-unknown-spi")
        elif header.response:
            self._receive_response(arrival)
        else:
            self._receive_request(arrival)

    def _reassemble(self, reassembly: Reassembly, arrival: Arrival) -> Piece | None:
        piece = unprotect(arrival.data, self._opener)
        try:
            whole = reassembly.add(arrival.header.message_id, piece)
        except MalformedError as error:
            self.ctx.drop("ike-fragment", error)
            if isinstance(error, TooLargeError) and reassembly is self._responses:
                self._take().on_silence(Silence(str(error)))
            return None
        self.last_heard = self.ctx.now
        return whole

    def _receive_response(self, arrival: Arrival) -> None:
        header = arrival.header
        if not self._outstanding or header.message_id != self._next_id - 1:
            self.ctx.drop("ike-duplicate")
            return
        # Once the peer has spoken it will only repeat itself, so a fault ends the exchange.
        try:
            whole = self._reassemble(self._responses, arrival)
        except PaddingError as error:
            if not self.manner.resilient:
                raise
            self._unreadable(arrival, error)
            return
        if whole is None:
            return
        try:
            message = Message(header, parse_payloads(whole.first_payload, whole.plaintext))
        except MalformedError as error:
            self._unreadable(arrival, error)
            return
        outstanding = self._take()
        try:
            trace(self.ctx, False, arrival.remote.ip, message)
            if critical := message.unsupported_critical():
                raise MalformedError(f"payload {critical.type} is critical and unknown")
            if header.exchange != outstanding.message.header.exchange:
                raise MalformedError("it belongs to another exchange")
            outstanding.on_response(message)
        except MalformedError as error:
            self.ctx.drop("ike-malformed", error)
            outstanding.on_silence(Silence(str(error)))

    def _unreadable(self, arrival: Arrival, error: MalformedError) -> None:
        padding = padding_fault(arrival.data, self._opener)
        # Wrong padding in a fragment shows only as a broken chain.
        suspect = padding or isinstance(error, PaddingError) or arrival.data[16] != ENCRYPTED
        suite, hint = self.keys.suite, None
        if suspect and suite.encryption.icv_size and suite.group:
            cbc = f"aes128-aes256-sha256-sha1-{suite.group.name}"
            hint = f"Some ePDGs pad wrongly under AES-GCM. Offer only AES-CBC: try --ike {cbc}."
        self.ctx.drop("ike-malformed", padding or error)
        self._take().on_silence(Silence(padding or str(error), hint))

    def _receive_request(self, arrival: Arrival) -> None:
        header, old = arrival.header, self.path
        back = Path(self.ctx, arrival.local, arrival.remote, old.mtu, arrival.floated)
        back.encapsulated, back.force_udp = old.encapsulated, old.force_udp
        if header.message_id != self._peer_id:
            self.ctx.drop("ike-duplicate")
            # Only the first fragment draws the response again (RFC 7383 2.6.1).
            repeated = header.message_id == self._peer_id - 1
            if repeated and unprotect(arrival.data, self._opener).number == 1:
                self._respond(self._withheld, back)
            return
        if (whole := self._reassemble(self._requests, arrival)) is None:
            return
        payloads = self._answer(header, whole, back)
        if payloads is None:
            return
        response = Message(header._replace(from_initiator=self.initiator, response=True), payloads)
        self._peer_id += 1
        self._respond(response, back)
        trace(self.ctx, True, back.remote.ip, response)

    def _respond(self, response: Message | None, back: Path) -> None:
        """Send a response, or with None the last one again."""
        if response:
            self._last_response = self._protect(self._hooked(response))
            self._withheld = None if self._last_response else response
        for data in self._last_response:
            back.send_ike(data)

    def _answer(self, header: Header, whole: Piece, back: Path) -> Sequence[Payload] | None:
        try:
            message = Message(header, parse_payloads(whole.first_payload, whole.plaintext))
            trace(self.ctx, False, back.remote.ip, message)
            if critical := message.unsupported_critical():
                return [Notify(NotifyType.UNSUPPORTED_CRITICAL_PAYLOAD, bytes((critical.type,)))]
            return self.on_request(message, back)
        except MalformedError as error:
            self.ctx.drop("ike-malformed", error)
            return [Notify(NotifyType.INVALID_SYNTAX)]

"""The initiator's IKE_SA_INIT exchange with one address (RFC 7296 1.2, 2.6, 2.23)."""

from collections.abc import Callable
from typing import NamedTuple

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.config.place import NetworkOptions
from epdg_client.crypto.algorithms import Group
from epdg_client.crypto.dh import KeyExchange, new_key_exchange
from epdg_client.crypto.offers import LEGACY_IKE
from epdg_client.ike.exchanges.layout import lay_out
from epdg_client.ike.exchanges.outcomes import Failure, Redirect, bad_response, unoffered_redirect
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.sa.keys import IkeKeys
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.retransmission import Retransmission
from epdg_client.ike.sa.switch import Arrival, Switch
from epdg_client.ike.wire.constants import NO_SPI, Exchange, NotifyType, Protocol, name_of
from epdg_client.ike.wire.message import Header, Message, parse_message
from epdg_client.ike.wire.negotiation import accept, groups_of, propose
from epdg_client.ike.wire.payloads import Ke, Nonce, Notify, Payload, Sa
from epdg_client.ike.wire.redirect import decode_gateway, encode_gateway
from epdg_client.ike.wire.trace import trace

MAX_ROUNDS = 5  # New requests after a COOKIE or INVALID_KE_PAYLOAD.
_TRIES_OF_LATE_COPIES = 3  # About 1.5 s.
GRACE = 1.0  # Anyone can forge a refusal, so we wait this long for a better answer (2.21.1).


class Opened(NamedTuple):
    """An IKE SA that is not yet authenticated. AUTH covers the two messages as they were sent."""

    path: Path
    keys: IkeKeys
    nonces: tuple[bytes, bytes]
    request: bytes
    response: bytes
    fragmentation: bool


class SaInit:
    """`on_doubt` tells of a refusal at once; `on_done` follows unless the exchange is cancelled."""

    def __init__(
        self,
        switch: Switch,
        path: Path,
        options: IkeOptions,
        redirected_from: str | None,
        on_doubt: Callable[[], object],
        on_done: Callable[[Opened | Redirect | Failure], object],
    ) -> None:
        self.failure: Failure | None = None  # What we will report if nothing better comes.
        self._ctx = ctx = switch.ctx
        self._switch = switch
        self._path = path
        self._options = options
        self._redirected_from = redirected_from
        self._on_doubt = on_doubt
        self._on_done = on_done
        self._spi = switch.new_ike_spi()
        self._nonce = ctx.random(options.manner.nonce_size, "ike-nonce")
        self._groups = groups_of(options.manner.ike)
        self._offers = options.manner.ike
        first = min(self._groups.values(), key=lambda group: group.name != options.manner.ke_group)
        self._exchange = self._new_exchange(first)
        self._cookie: bytes | None = None
        self._rounds = 0
        self._grace = Timer()
        self._build()
        switch.ike[self._spi] = self._receive
        self._sending = Retransmission(
            ctx, self._transmit, self._give_up, options.manner.retransmit
        )

    def stalled(self) -> Failure:
        """Say why there is no SA yet: a refusal or a bad response, or else silence."""
        return self.failure or _silence(self._path.remote.ip, self._options.network)

    def cancel(self) -> None:
        self._sending.cancel()
        self._grace.cancel()
        if self._switch.ike.get(self._spi) == self._receive:
            del self._switch.ike[self._spi]

    def _new_exchange(self, group: Group) -> KeyExchange:
        return new_key_exchange(group, lambda size: self._ctx.random(size, "ike-dh"))

    def _build(self) -> None:
        origin = self._redirected_from
        payloads: list[Payload] = [Notify(NotifyType.COOKIE, self._cookie)] if self._cookie else []
        source, destination = self._path.nat_detection((self._spi, NO_SPI))
        made: dict[str, Payload] = {
            "SA": propose(self._offers, Protocol.IKE),
            "KE": Ke(self._exchange.group.id, self._exchange.public),
            "Nonce": Nonce(self._nonce),
            "NAT_DETECTION_SOURCE_IP": source,
            "NAT_DETECTION_DESTINATION_IP": destination,
        }
        if origin:
            made["REDIRECT_SUPPORTED"] = Notify(NotifyType.REDIRECTED_FROM, encode_gateway(origin))
        payloads += lay_out(self._options.manner.sa_init_payloads, made, self._options)
        header = Header(self._spi, NO_SPI, Exchange.IKE_SA_INIT, True, False, 0)
        self._message = Message(header, payloads)
        self._request = b""  # As it was sent. A hook sees it until it lets it go.

    def _transmit(self, count: int) -> None:
        self._request = self._request or self._ctx.hooked("ike", self._message.encode()) or b""
        if self._request:
            self._path.send_ike(self._request)
        remark = f"try {count}" if count > 1 else ""
        trace(self._ctx, True, self._path.remote.ip, self._message, remark)

    def _receive(self, arrival: Arrival) -> None:
        header = arrival.header
        ours = header[2:] == (Exchange.IKE_SA_INIT, False, True, 0)
        if not ours:
            raise MalformedError("it is not the response to our IKE_SA_INIT")
        try:
            if arrival.remote.ip != self._path.remote.ip:  # Any port will do (2.23).
                raise MalformedError(f"it came from another address, {arrival.remote.ip}")
            response = parse_message(arrival.data)
            trace(self._ctx, False, arrival.remote.ip, response)
            result = self._read(response, arrival.data)
        except MalformedError as fault:
            self.failure = self.failure or bad_response("IKE_SA_INIT", fault)
            raise
        if isinstance(result, Failure):
            self._doubt(result)
        elif result is not None:
            if self._grace.running:
                self._ctx.drop("ike-forged", "the refusal was followed by a better response")
            self.cancel()
            self._on_done(result)

    def _read(self, response: Message, data: bytes) -> Opened | Redirect | Failure | None:
        if critical := response.unsupported_critical():
            raise MalformedError(f"payload {critical.type} is critical and unknown")
        if redirect := response.notify(NotifyType.REDIRECT):
            gateway, nonce = decode_gateway(redirect.data)
            if nonce != self._nonce:
                raise MalformedError("REDIRECT does not echo our nonce")  # RFC 5685 3
            if fault := unoffered_redirect(self._options.manner):
                return bad_response("IKE_SA_INIT", fault)
            return Redirect(gateway, authenticated=False)
        error = response.error()
        if error and error.type == NotifyType.INVALID_KE_PAYLOAD:
            return self._change_group(error)
        if error:
            return _refused(error)
        if (cookie := response.notify(NotifyType.COOKIE)) and not response.find(Sa):
            return self._add_cookie(cookie.data)
        return self._open(response, data)

    def _add_cookie(self, cookie: bytes) -> Failure | None:
        if not 1 <= len(cookie) <= 64:
            raise MalformedError(f"the COOKIE has {len(cookie)} octets, not 1 to 64")
        if cookie == self._cookie:  # Most likely the answer to an earlier copy of the request.
            self._repeated()
            return None
        if self._rounds == MAX_ROUNDS:
            return _endless()
        self._cookie = cookie
        self._start_over()
        return None

    def _change_group(self, error: Notify) -> Failure | None:
        if len(error.data) != 2:
            raise MalformedError("INVALID_KE_PAYLOAD names no group")
        number = int.from_bytes(error.data)
        if number not in self._groups:
            message = f"The ePDG demands Diffie-Hellman group {number}, which was not offered."
            return Failure("rejected", EpdgError("no-ike-proposal", message, _LEGACY_HINT), error)
        if number == self._exchange.group.id:
            self._repeated()
            return None
        if self._rounds == MAX_ROUNDS:
            return _endless()
        self._exchange = self._new_exchange(self._groups[number])
        if (manner := self._options.manner).narrow_proposals:
            self._offers = tuple(each for each in manner.ike if self._exchange.group in each.groups)
        self._start_over()  # The cookie stays (2.6.1).
        return None

    def _repeated(self) -> None:
        """A demand that we have met. Only if it keeps coming is it more than a late copy."""
        self._ctx.drop("ike-duplicate")
        if self._sending.count > _TRIES_OF_LATE_COPIES:
            self.failure = self.failure or _endless()

    def _start_over(self) -> None:
        self._rounds += 1
        self._grace.cancel()
        self.failure = None
        self._build()
        self._sending.restart()

    def _open(self, response: Message, data: bytes) -> Opened | Failure:
        spis, path = (self._spi, response.header.spi_r), self._path
        if spis[1] == NO_SPI:
            raise MalformedError("the responder's SPI is zero")
        sa, ke, nonces = response.need(Sa), response.need(Ke), (self._nonce, response.nonce())
        try:
            suite = accept(self._offers, sa, Protocol.IKE, 0).suite
        except MalformedError as fault:
            return bad_response("IKE_SA_INIT", fault)
        if suite.group != self._exchange.group or ke.group != suite.group.id:
            raise MalformedError("its Diffie-Hellman group is not that of our KE payload")
        keys = IkeKeys(suite, self._exchange.secret(ke.public), nonces, spis)
        if path.detect_nat(response):
            # Even with no NAT: a later move may meet one (RFC 4555 3.3).
            path.floated = True
            if self._options.manner.resilient:
                path.learn_mapping(response)  # For the first liveness check (RFC 4555 3.8).
            path.remote = path.remote._replace(port=self._options.network.nat_port)
        elif path.force_udp:
            message = "The ePDG lacks NAT traversal, so ESP cannot be put in UDP."
            hint = "Enable it on the ePDG (TS 33.402 8.2.4), or run as root without --force-udp."
            if not self._message.notify(NotifyType.NAT_DETECTION_SOURCE_IP):
                message = "The profile sends no NAT detection, so ESP cannot be put in UDP."
                hint = "Put it in sa_init_payloads, or run as root without --force-udp."
            return Failure("failed", EpdgError("no-nat-traversal", message, hint))
        fragmentation = all(
            each.notify(NotifyType.IKEV2_FRAGMENTATION_SUPPORTED)
            for each in (self._message, response)
        )
        return Opened(path, keys, nonces, self._request, data, fragmentation)

    def _doubt(self, failure: Failure) -> None:
        if self._grace.running:
            self._ctx.drop("ike-duplicate")
        else:
            self.failure = failure
            self._grace = self._ctx.call_later(GRACE, self._give_up)
            self._on_doubt()

    def _give_up(self) -> None:
        self.cancel()
        self._on_done(self.stalled())


_LEGACY_HINT = f"Offer its algorithms with --ike. Many older ePDGs need --ike {LEGACY_IKE}."


def _silence(address: str, network: NetworkOptions) -> Failure:
    error = EpdgError(
        "epdg-silent",
        f"The ePDG at {address} gave no response to IKE_SA_INIT.",
        f"Check the address, and that UDP ports {network.ike_port} and {network.nat_port} get "
        f"through. Some ePDGs stay silent when they share no algorithm: try --ike {LEGACY_IKE}.",
    )
    return Failure("no-response", error)


def _refused(notify: Notify) -> Failure:
    if notify.type == NotifyType.NO_PROPOSAL_CHOSEN:
        message = "The ePDG answered NO_PROPOSAL_CHOSEN: it accepts none of the IKE proposals."
        return Failure("rejected", EpdgError("no-ike-proposal", message, _LEGACY_HINT), notify)
    message = f"The ePDG refused IKE_SA_INIT with {name_of(NotifyType, notify.type)}."
    return Failure("rejected", EpdgError("refused", message, "Its log should say why."), notify)


def _endless() -> Failure:
    message = "The ePDG keeps asking for a COOKIE or another Diffie-Hellman group."
    hint = "If it is a cluster, check that its members share their cookie secret and proposals."
    return Failure("failed", EpdgError("sa-init-loop", message, hint))

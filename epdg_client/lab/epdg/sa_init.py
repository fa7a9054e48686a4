"""Answering IKE_SA_INIT (RFC 7296 1.2, 2.6, 2.23), and holding the half-open SAs."""

import hmac
from contextlib import suppress

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Datagram, pack_ip
from epdg_client.crypto.dh import new_key_exchange
from epdg_client.ike.exchanges.procedure import NONCE_SIZE
from epdg_client.ike.exchanges.signatures import SIGNATURE_HASHES
from epdg_client.ike.sa.keys import IkeKeys
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.switch import Arrival
from epdg_client.ike.wire import negotiation
from epdg_client.ike.wire.constants import NO_SPI, Exchange, NotifyType, Protocol, TransformType
from epdg_client.ike.wire.message import Header, Message, parse_message
from epdg_client.ike.wire.payloads import Ke, Nonce, Notify, Payload, Sa, Transform
from epdg_client.ike.wire.redirect import encode_gateway
from epdg_client.ike.wire.trace import trace
from epdg_client.lab.epdg import reasons
from epdg_client.lab.epdg.authentication import Handshake, Opening
from epdg_client.lab.epdg.faults import LabSa, choose
from epdg_client.lab.epdg.gateway import Gateway
from epdg_client.lab.epdg.manner import Answer
from epdg_client.lab.epdg.script import refusal_payloads
from epdg_client.lab.epdg.tunnel import Tunnels

MAX_HALF_OPEN = 20_000  # Beyond this the oldest is forgotten.
_DES = Transform(TransformType.ENCR, 2)  # No UE offers it.


class SaInitResponder:
    def __init__(self, gateway: Gateway, tunnels: Tunnels) -> None:
        self.half_open: dict[bytes, Handshake] = {}  # By the request that began each.
        self._delayed: set[bytes] = set()  # The initiators' SPIs whose responses are held back.
        self._gateway = gateway
        self._tunnels = tunnels
        self._ctx = gateway.ctx
        self._cookie_secret = self._ctx.random(32, "epdg-cookie")
        gateway.switch.on_unknown = self._receive

    def overhear(self, datagram: Datagram, floated: bool) -> None:
        """Show an IKE_SA_INIT among the messages, though it gets no answer."""
        if self._ctx.tracing:
            with suppress(MalformedError):
                request = parse_message(datagram.data[4:] if floated else datagram.data)
                trace(self._ctx, False, datagram.source.ip, request, "ignored")

    def forget_all(self) -> None:
        for handshake in list(self.half_open.values()):
            handshake.close()

    def _receive(self, arrival: Arrival) -> None:
        gateway, spec, header = self._gateway, self._gateway.spec, arrival.header
        if header[1:] != (NO_SPI, Exchange.IKE_SA_INIT, True, False, 0) or header.spi_i == NO_SPI:
            self._ctx.drop("ike-unknown-spi")
            return
        mtu = min(spec.mtu, gateway.link_mtu or spec.mtu)
        path = Path(self._ctx, arrival.local, arrival.remote, mtu, arrival.floated)
        path.force_udp = spec.force_udp or not gateway.raw_esp
        if header.spi_i in self._delayed:
            return
        if known := self.half_open.get(arrival.data):
            self._ctx.drop("ike-duplicate")
            if "vary-retransmission" not in spec.faults:
                if "ignore-retransmission" not in spec.faults:
                    path.send_ike(known.opening.response)
                return
        request = parse_message(arrival.data)
        trace(self._ctx, False, path.remote.ip, request)
        objection = self._objection(request, path)
        if objection is None:
            objection = self._open(request, arrival.data, path, keep=known is None)
        if objection:
            self._respond(request, NO_SPI, objection, path)

    def _objection(self, request: Message, path: Path) -> list[Payload] | None:
        """Return the answer that takes no state, an empty list for silence, or None to go on."""
        gateway, spec = self._gateway, self._gateway.spec
        if critical := request.unsupported_critical():
            why = f"it sent payload {critical.type} as critical; no setting accepts that"
            reasons.log(self._ctx, path.remote.ip, NotifyType.UNSUPPORTED_CRITICAL_PAYLOAD, why)
            return [Notify(NotifyType.UNSUPPORTED_CRITICAL_PAYLOAD, bytes((critical.type,)))]
        if "endless-cookie" in spec.faults:
            return [Notify(NotifyType.COOKIE, self._ctx.random(16, "epdg-cookie"))]
        if spec.cookie:
            facts = request.nonce() + pack_ip(path.remote.ip) + request.header.spi_i
            cookie = hmac.digest(self._cookie_secret, facts, "sha256")[:20]
            first = request.payloads[0]
            if not isinstance(first, Notify) or first[:2] != (NotifyType.COOKIE, cookie):
                return [Notify(NotifyType.COOKIE, cookie)]
        if refusal := gateway.script.refusal(request.header.spi_i, (0,)):
            reasons.log(self._ctx, path.remote.ip, refusal.notify, reasons.SCRIPTED)
            if refusal.notify == "empty":
                self._respond(request, NO_SPI, [], path)
            return refusal_payloads(refusal)
        if (group := spec.manner.group) and group != request.need(Ke).group:
            return [Notify(NotifyType.INVALID_KE_PAYLOAD, group.to_bytes(2))]
        imitation = gateway.imitation(path)
        if (answer := imitation.answer_to(request)) and answer.refuses:
            self._ctx.note(f"{path.remote.ip} was refused as in the capture")
            if answer.payloads is not None:
                self._respond(request, NO_SPI, imitation.lay_out(answer, [], request), path, answer)
            return []
        if spec.redirect and spec.redirect_in == "init" and _may_redirect(request):
            target = gateway.locate(spec.redirect, path.local.ip)
            return [Notify(NotifyType.REDIRECT, encode_gateway(target, request.nonce()))]
        return None

    def _open(self, request: Message, data: bytes, path: Path, *, keep: bool) -> list[Payload]:
        """Answer and begin a handshake, or return why not."""
        gateway, spec, ctx = self._gateway, self._gateway.spec, self._ctx
        ke = request.need(Ke)
        choice = choose(spec, spec.ike, request.need(Sa), Protocol.IKE, ke.group)
        if choice is None or (group := choice.suite.group) is None:
            silent = "silent-no-proposal" in spec.quirks
            reply = "silence" if silent else NotifyType.NO_PROPOSAL_CHOSEN
            reasons.log(ctx, path.remote.ip, reply, reasons.proposals(request))
            return [] if silent else [Notify(NotifyType.NO_PROPOSAL_CHOSEN)]
        if group.id != ke.group:
            why = reasons.group(request, group.id)
            reasons.log(ctx, path.remote.ip, NotifyType.INVALID_KE_PAYLOAD, why)
            return [Notify(NotifyType.INVALID_KE_PAYLOAD, group.id.to_bytes(2))]
        exchange = new_key_exchange(group, lambda size: ctx.random(size, "ike-dh"))
        spis = (request.header.spi_i, gateway.switch.new_ike_spi())
        nonces = (request.nonce(), ctx.random(NONCE_SIZE, "ike-nonce"))
        keys = IkeKeys(choice.suite, exchange.secret(ke.public), nonces, spis)
        if "unoffered-proposal" in spec.faults:
            choice = _with_des(choice)
        payloads: list[Payload] = [choice.reply(b""), Ke(group.id, exchange.public)]
        payloads.append(Nonce(nonces[1]))
        if path.detect_nat(request):
            protocol = Protocol.IKE if "nat-protocol-id" in spec.quirks else 0
            payloads += [each._replace(protocol=protocol) for each in path.nat_detection(spis)]
        offered = request.notify(NotifyType.IKEV2_FRAGMENTATION_SUPPORTED)
        if fragmentation := spec.fragmentation and offered is not None:
            payloads.append(Notify(NotifyType.IKEV2_FRAGMENTATION_SUPPORTED))
        if spec.signature != "classic" and _takes_sha256(request):
            payloads.append(Notify(NotifyType.SIGNATURE_HASH_ALGORITHMS, SIGNATURE_HASHES))
        imitation = gateway.imitation(path)
        answer = imitation.answer_to(request)
        payloads = imitation.lay_out(answer, payloads, request)
        response = self._respond(request, spis[1], payloads, path, answer)
        if keep:
            if len(self.half_open) >= MAX_HALF_OPEN:
                next(iter(self.half_open.values())).close()
            # A client that announces no hash has only RFC 7296 3.8 to go by, and so expects SHA-1.
            scheme = spec.signature if _takes_sha256(request) else "sha1"
            opening = Opening(data, response, nonces, scheme, _may_redirect(request))
            sa = LabSa(gateway, path, keys, fragmentation=fragmentation)
            handshake = self.half_open[data] = Handshake(gateway, self._tunnels, sa, opening)
            handshake.on_over = lambda: self.half_open.pop(data, None)
        return []

    def _respond(
        self,
        request: Message,
        spi: bytes,
        payloads: list[Payload],
        path: Path,
        like: Answer | None = None,
    ) -> bytes:
        header = Header(request.header.spi_i, spi, Exchange.IKE_SA_INIT, False, True, 0)
        response = Message(header, payloads)
        data = response.encode()

        def send() -> None:
            self._delayed.discard(header.spi_i)
            path.send_ike(data)
            trace(self._ctx, True, path.remote.ip, response)

        if like and like.delay:
            self._delayed.add(header.spi_i)
            self._ctx.call_later(like.delay, send)
        else:
            send()
        return data


def _may_redirect(request: Message) -> bool:
    """RFC 5685 3: only a UE that has said that it can follow is redirected."""
    return any(map(request.notify, (NotifyType.REDIRECT_SUPPORTED, NotifyType.REDIRECTED_FROM)))


def _takes_sha256(request: Message) -> bool:
    notify = request.notify(NotifyType.SIGNATURE_HASH_ALGORITHMS)
    data = notify.data if notify else b""
    return any(data[at : at + 2] == SIGNATURE_HASHES[:2] for at in range(0, len(data), 2))


def _with_des(choice: negotiation.Choice) -> negotiation.Choice:
    chosen = choice.proposal.transforms
    transforms = tuple(_DES if each.type == TransformType.ENCR else each for each in chosen)
    return choice._replace(proposal=choice.proposal._replace(transforms=transforms))

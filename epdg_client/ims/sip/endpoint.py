"""Where a user agent meets the network: it starts transactions and finds the one for a message."""

import math
import re
from collections import deque
from collections.abc import Callable
from typing import Literal

from epdg_client.base.context import Context
from epdg_client.base.net import Endpoint, parse_ip
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import SipMessage
from epdg_client.ims.sip.reasons import MAX_REASONS, Reason, reasons
from epdg_client.ims.sip.transactions import (
    LIFETIME,
    TCP_PATIENCE,
    Clients,
    ClientTransaction,
    ServerTransaction,
    stamped,
)
from epdg_client.ims.sip.transport import SIP_PORT, Flow, Link, SipTransport
from epdg_client.inner.stack import IpStack

_BRANCH = "z9hG4bK"  # RFC 3261 8.1.1.7.


class SipEndpoint:
    """`capacity` bounds the connections and the server transactions; the oldest makes room."""

    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        on_request: Callable[[ServerTransaction], None],
        *,
        capacity: int,
        choice: Literal["auto", "udp", "tcp"] = "auto",
    ) -> None:
        self.ctx = ctx
        self.transport = SipTransport(ctx, stack, capacity, choice, self._receive, self._lost)
        self.clients: Clients = {}
        self.reasons: deque[Reason] = deque(maxlen=MAX_REASONS)  # Of the latest refusals and BYEs.
        self._servers: dict[tuple[object, ...], ServerTransaction] = {}
        self._invites: dict[tuple[str, str, int], ServerTransaction] = {}
        self._on_request = on_request
        self._capacity = capacity

    def token(self, purpose: str) -> str:
        return self.ctx.random(8, purpose).hex()

    def request(
        self, request: SipMessage, link: Link, *, tcp: bool = False, within: float = math.inf
    ) -> ClientTransaction:
        """Send a request that has no Via yet. `tcp` asks for TCP even if it is small."""
        branch = _BRANCH + self.token("sip-branch")
        tcp = self._takes_tcp(request, link, branch, tcp)
        return ClientTransaction(
            self.transport, self.clients, request, link, branch, tcp=tcp, within=within
        )

    def acknowledge(self, ack: SipMessage, link: Link, *, tcp: bool) -> Callable[[], None]:
        """Send the ACK of a 2xx, which has no transaction. Returns what sends it again."""
        branch = _BRANCH + self.token("sip-branch")
        flow = Flow(link.source, link.remote, self._takes_tcp(ack, link, branch, tcp))

        def send(*, again: bool) -> None:
            message = stamped(ack, link, branch, tcp=flow.tcp)
            if flow.tcp and self.transport.falls_back:
                self.transport.send(message, flow, again=again, patience=TCP_PATIENCE)
                self.transport.if_unconnected(flow, fall_back)
            else:
                self.transport.send(message, flow, again=again)

        def fall_back(why: str) -> None:  # RFC 3261 18.1.1.
            nonlocal flow
            flow = self.transport.leave_tcp(flow, "ACK", why, LIFETIME)
            send(again=False)

        send(again=False)
        return lambda: send(again=True)

    def close(self) -> None:
        for client in list(self.clients.values()):
            client.close()
        for server in list(self._servers.values()):
            server.close()
        self.transport.close()

    def _takes_tcp(self, request: SipMessage, link: Link, branch: str, wanted: bool) -> bool:
        size = len(self.transport.lay_out(stamped(request, link, branch, tcp=False)).encode())
        return self.transport.takes_tcp(link.remote.ip, size, wanted=wanted)

    def _lost(self, flow: Flow, why: str) -> None:
        for client in list(self.clients.values()):
            if client.flow == flow and client.key in self.clients:
                client.flow_failed(why)

    def _receive(self, message: SipMessage, flow: Flow) -> None:
        if message.status:
            self._receive_response(message, flow)
        elif message.method != "ACK":
            self._receive_request(message, flow)
        elif invite := self._invite_of(message, flow):
            invite.acknowledge(message)
        else:
            self.ctx.drop("sip-stray", "an ACK matches no INVITE")

    def _receive_response(self, response: SipMessage, flow: Flow) -> None:
        client = self.clients.get((response.via.parameters.get("branch", ""), response.method))
        if (
            client is None
            or flow.remote.ip != client.link.remote.ip
            or (response.call_id, response.cseq) != (client.request.call_id, client.request.cseq)
            or not _returns_to(response, client.link.contact)
        ):
            self.ctx.drop("sip-stray", f"{response.status_text} matches no open request")
        elif client.link.protected and not self.transport.is_protected(flow):
            why = f"{response.status_text} came outside the security association"
            self.ctx.drop("sip-unprotected", why)  # TS 24.229 5.1.2A.1.1.
        else:
            if response.status >= 300 and not client.final.done:
                self.reasons += reasons(response)
            client.receive(response, flow)

    def _invite_of(self, request: SipMessage, flow: Flow) -> ServerTransaction | None:
        """Return the INVITE that an ACK or a CANCEL is for."""
        invite = self._invites.get(_invite_key(request))
        if invite is None or invite.flow.remote.ip != flow.remote.ip:
            return None
        return invite if self.transport.is_protected(flow) or not invite.protected else None

    def _receive_request(self, request: SipMessage, flow: Flow) -> None:
        branch, name = request.via.parameters.get("branch"), _invite_key(request)
        key = (flow.remote.ip, self.transport.is_protected(flow), branch, request.method, *name)
        if known := self._servers.get(key):
            self.ctx.drop("sip-duplicate")
            known.repeat()
            return
        if len(self._servers) >= self._capacity:
            servers = self._servers.values()
            next((each for each in servers if each.finished), next(iter(servers))).close()

        def forget() -> None:
            self._servers.pop(key, None)
            if self._invites.get(name) is server:
                del self._invites[name]

        server = self._servers[key] = ServerTransaction(
            self.transport, _received(request, flow), flow, forget
        )
        if request.method == "INVITE":
            self._invites.setdefault(name, server)
        if request.method != "CANCEL":
            self._on_request(server)
        elif invite := self._invite_of(request, flow):
            server.tag = invite.tag  # RFC 3261 9.2.
            server.respond(200)
            if not invite.finished:
                invite.on_cancel()
        else:
            server.respond(481)


def _returns_to(response: SipMessage, sent_by: Endpoint) -> bool:
    """Tell whether its only Via is ours (RFC 3261 8.1.3.3, 18.1.2)."""
    via = response.via
    ours = (parse_ip(via.host), via.port or SIP_PORT) == sent_by
    return ours and len(response.values("Via")) == 1


def _invite_key(request: SipMessage) -> tuple[str, str, int]:
    return request.call_id, request.tag("From"), request.cseq


def _received(request: SipMessage, flow: Flow) -> SipMessage:
    """Return the request with its source in the top Via (RFC 3261 18.2.1, RFC 3581 4)."""
    via = request.via
    if via.host == flow.remote.ip and "rport" not in via.parameters:
        return request
    top, *rest = request.values("Via")
    kept = [
        each for each in fields.split(top, ";") if not re.match("(?i)(rport|received)\\b", each)
    ]
    kept.append(f"received={flow.remote.ip}")
    if "rport" in via.parameters:
        kept.append(f"rport={flow.remote.port}")
    others = [each for each in request.headers if each[0].lower() != "via"]
    headers = [*(("Via", each) for each in (";".join(kept), *rest)), *others]
    return SipMessage(request.method, request.uri, headers, request.body)

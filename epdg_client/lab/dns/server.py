"""The lab's DNS server, over UDP and TCP. It knows only what it is given, and asks nobody."""

import errno
from collections import deque
from collections.abc import Callable
from typing import Literal, NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
import dns.rdata
import dns.rdatatype
from dns.rdataclass import IN
from dns.rdatatype import CNAME

from epdg_client.base.errors import InputError
from epdg_client.base.net import Datagram, Endpoint, ip_version
from epdg_client.runtime.network import Network

Fault = Literal["silent", "servfail", "refused", "truncate"]

TTL = 60
MAX_LOGGED = 1000
MAX_ALIASES = 16  # Followed in one answer.
PLAIN_UDP_SIZE = 512  # RFC 1035 4.2.1
EDNS_UDP_SIZE = 1232
MAX_TCP_SIZE = 65535
PORT_TRIES = 16
_RCODES = {"servfail": dns.rcode.SERVFAIL, "refused": dns.rcode.REFUSED}


class LoggedQuery(NamedTuple):
    name: str  # In lower case, with no final dot.
    type: str
    transport: Literal["udp", "tcp"]


class DnsServer:
    """Records and faults may be changed while it runs. A bad name or value raises InputError."""

    def __init__(self) -> None:
        self.queries: deque[LoggedQuery] = deque(maxlen=MAX_LOGGED)
        self._records: dict[dns.name.Name, list[dns.rdata.Rdata]] = {}
        self._faults: dict[dns.name.Name | None, Fault | None] = {}
        self._stops: list[Callable[[], None]] = []

    def add_address(self, name: str, ip: str) -> None:
        self._add(name, "A" if ip_version(ip) == 4 else "AAAA", ip)

    def add_cname(self, name: str, target: str) -> None:
        self._add(name, "CNAME", _name(target).to_text())

    def add_naptr(
        self, name: str, replacement: str, order: int = 100, preference: int = 999
    ) -> None:
        """The defaults and the empty fields are those of TS 23.003 19.4.2.9.5."""
        self._add(name, "NAPTR", f'{order} {preference} "" "" "" {_name(replacement)}')

    def set_fault(self, name: str | None, fault: Fault | None) -> None:
        """Misbehave for one name or, with None, for all others. A fault of None is to behave."""
        self._faults[None if name is None else _name(name)] = fault

    async def start(self, network: Network, local: Endpoint) -> Endpoint:
        """Listen, and return where; port 0 takes a free one. May be repeated. Raises OSError."""
        for _ in range(PORT_TRIES - 1):
            try:
                return await self._listen(network, local)
            except OSError as error:  # A free UDP port may be a busy TCP port.
                if local.port or error.errno != errno.EADDRINUSE:
                    raise
        return await self._listen(network, local)

    def close(self) -> None:
        while self._stops:
            self._stops.pop()()

    async def _listen(self, network: Network, local: Endpoint) -> Endpoint:
        def receive(datagram: Datagram) -> None:
            reply = self.answer(datagram.data, "udp")
            if reply is not None:
                try:
                    socket.send(reply, datagram.source)
                except OSError:  # The client's route is gone, which is its affair.
                    return

        socket = network.open_udp(local, receive)
        try:
            stop = await network.serve_over_tcp(socket.local, lambda q: self.answer(q, "tcp"))
        except BaseException:
            socket.close()
            raise
        self._stops += socket.close, stop
        return socket.local

    def _add(self, name: str, kind: str, value: str) -> None:
        try:
            record = dns.rdata.from_text(IN, kind, value)
        except dns.exception.DNSException:
            message = f"{value!r} cannot be the {kind} record of {name}."
            raise InputError("bad-dns-record", message, "Correct the value.") from None
        self._records.setdefault(_name(name), []).append(record)

    def answer(self, wire: bytes, transport: Literal["udp", "tcp"]) -> bytes | None:
        try:
            query = dns.message.from_wire(wire)
        except Exception:  # Some record parsers of dnspython let errors of other kinds out.
            return None
        if query.flags & dns.flags.QR or query.opcode() != dns.opcode.QUERY:
            return None
        if len(query.question) != 1:
            return None
        name, kind = query.question[0].name, query.question[0].rdtype
        text = name.to_text(omit_final_dot=True).lower()
        self.queries.append(LoggedQuery(text, dns.rdatatype.to_text(kind), transport))
        fault = self._faults.get(name, self._faults.get(None))
        if fault == "silent":
            return None
        reply = dns.message.make_response(query, True, EDNS_UDP_SIZE, pad=0)
        if fault in _RCODES:
            reply.set_rcode(_RCODES[fault])
        elif query.question[0].rdclass != IN:
            reply.set_rcode(dns.rcode.REFUSED)
        elif fault == "truncate" and transport == "udp":
            reply.flags |= dns.flags.TC
        else:
            self._look_up(reply, name, kind)
        udp_size = min(max(query.payload, PLAIN_UDP_SIZE), EDNS_UDP_SIZE)
        size = udp_size if transport == "udp" else MAX_TCP_SIZE
        return reply.to_wire(max_size=size, prefer_truncation=True, want_shuffle=False)

    def _look_up(
        self, reply: dns.message.Message, name: dns.name.Name, kind: dns.rdatatype.RdataType
    ) -> None:
        reply.flags |= dns.flags.AA
        for _ in range(MAX_ALIASES):
            if name not in self._records:
                # A name with others below it exists (RFC 8020 2).
                if not any(known.is_subdomain(name) for known in self._records):
                    reply.set_rcode(dns.rcode.NXDOMAIN)
                return
            records = self._records[name]
            alias = next((record for record in records if record.rdtype == CNAME), None)
            for record in [alias] if alias else [r for r in records if r.rdtype == kind]:
                rrset = reply.find_rrset(reply.answer, name, IN, record.rdtype, create=True)
                rrset.add(record, TTL)
            if alias is None or kind == CNAME:
                return
            name = alias.target  # type: ignore[attr-defined]


def _name(text: str) -> dns.name.Name:
    try:
        return dns.name.from_text(text)
    except dns.exception.DNSException:
        hint = "Use labels of 1 to 63 characters, joined by dots."
        raise InputError("bad-dns-record", f"{text!r} is not a DNS name.", hint) from None

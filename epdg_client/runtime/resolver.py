"""A stub resolver on a Network. dnspython builds and parses; it is imported on the first query."""

from __future__ import annotations

import asyncio
import os
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from epdg_client.base.net import Datagram, Endpoint, ip_version, parse_ip
from epdg_client.runtime.network import Network, Socket
from epdg_client.selection.dns import DnsAnswer, DnsQuestion

if TYPE_CHECKING:
    from epdg_client.runtime.dns_query import Query, Reply

HOSTS = Path("/etc/hosts")
RESOLV_CONF = Path("/etc/resolv.conf")
DNS_PORT = 53

# Seconds after each send. With 20 % loss each way, all 11 fail once in 76,000 queries.
WAITS = (0.25, 0.25, *(0.5,) * 9)
TCP_TIMEOUT = 3.0
QUESTION_TIMEOUT = 10.0  # With every alias and every TCP exchange.
MAX_ALIASES = 8
MAX_SERVFAILS = 3  # From one server. A resolver with a cold cache often gives one.
# Some paths drop a query with EDNS, or its long answer. After this many, every other one is plain.
EDNS_TRIES = 4
_NO_EDNS = ("FORMERR", "NOTIMP", "BADVERS")  # RFC 6891 7


class _Failure(NamedTuple):
    """Why a server, or every server, gave no usable reply."""

    why: str


class Resolver:
    """With no `servers`, uses the system's hosts file and then its name servers.

    `tap` sees each UDP datagram, either way. `trace` gets (sent, server, summary) for each message.
    `on_drop` is called for each datagram that is not the reply that was awaited.
    """

    def __init__(
        self,
        network: Network,
        servers: Sequence[Endpoint],
        *,
        tap: Callable[[Datagram], object] | None = None,
        trace: Callable[[bool, Endpoint, str], object] | None = None,
        on_drop: Callable[[], object] = lambda: None,
    ) -> None:
        self._network = network
        self._given = tuple(servers)
        self._tap = tap
        self._trace = trace
        self._on_drop = on_drop
        self._favourite: Endpoint | None = None  # The last to answer is asked first.

    async def resolve(self, question: DnsQuestion) -> DnsAnswer:
        """Never raises for what the network does: the answer says what went wrong."""
        answer = await self._look_up(question)
        if answer.records and question.type != "NAPTR":
            return answer._replace(routable=any(map(self._network.source_for, answer.records)))
        return answer

    async def _look_up(self, question: DnsQuestion) -> DnsAnswer:
        name = question.name.lower().removesuffix(".")
        if not self._given and question.type != "NAPTR" and name in self._hosts:
            version = 4 if question.type == "A" else 6
            found = tuple(ip for ip in self._hosts[name] if ip_version(ip) == version)
            return DnsAnswer("records", found) if found else DnsAnswer("none", (), f"in {HOSTS}")
        try:
            async with asyncio.timeout(QUESTION_TIMEOUT):
                return await self._follow(name, question.type)
        except TimeoutError:
            return DnsAnswer("no-answer", (), f"no result in {QUESTION_TIMEOUT:g} s")

    async def _follow(self, name: str, kind: str) -> DnsAnswer:
        from epdg_client.runtime.dns_query import Query

        aliases = 0
        while True:
            try:
                query = Query(name, kind, int.from_bytes(os.urandom(2)))
            except ValueError:
                return DnsAnswer("none", (), "not a valid DNS name")
            servers = sorted(self.servers, key=lambda server: server != self._favourite)
            exchange = _Exchange(
                self._network, query, servers, self._tap, self._trace, self._on_drop
            )
            try:
                reply = await exchange.run()
            finally:
                exchange.close()
            if isinstance(reply, _Failure):
                return DnsAnswer("no-answer", (), reply.why)
            self._favourite = exchange.answered_by
            aliases += len(reply.aliases)
            if aliases > MAX_ALIASES:
                return DnsAnswer("no-answer", (), f"a loop of CNAMEs, or more than {MAX_ALIASES}")
            if reply.records:
                return DnsAnswer("records", reply.records)
            if reply.absent:
                return DnsAnswer("none", (), reply.absent)
            name = reply.aliases[-1]

    @cached_property
    def servers(self) -> tuple[Endpoint, ...]:
        if self._given:
            return tuple(dict.fromkeys(self._given))
        lines = (words for words in _words(RESOLV_CONF) if words[0] == "nameserver")
        found = [ip for words in lines if (ip := parse_ip(words[1]))]
        # With none listed, resolv.conf(5) says to ask this machine.
        return tuple(Endpoint(ip, DNS_PORT) for ip in dict.fromkeys(found or ["127.0.0.1"]))

    @cached_property
    def _hosts(self) -> dict[str, list[str]]:
        hosts: dict[str, list[str]] = {}
        for address, *names in _words(HOSTS):
            if ip := parse_ip(address):
                for name in names:
                    hosts.setdefault(name.lower().removesuffix("."), []).append(ip)
        return hosts


def _words(path: Path) -> list[list[str]]:
    """Return the lines of two words or more, without comments. A missing file has none."""
    try:
        lines = path.read_text("utf-8-sig", "replace").splitlines()
    except OSError:
        return []
    return [words for line in lines if len(words := line.partition("#")[0].split()) > 1]


class _Exchange:
    """One query, sent to each server in turn from ports of its own (RFC 5452 9.2)."""

    def __init__(
        self,
        network: Network,
        query: Query,
        servers: list[Endpoint],
        tap: Callable[[Datagram], object] | None,
        trace: Callable[[bool, Endpoint, str], object] | None,
        on_drop: Callable[[], object],
    ) -> None:
        self._on_drop = on_drop
        self.answered_by: Endpoint | None = None
        self._network = network
        self._query = query
        self._tap = tap
        self._trace = trace
        self._outcomes = {server: f"no reply from {server}" for server in servers}
        self._hopeful = servers  # Those that have not failed, the next to ask first.
        self._sockets: dict[Endpoint, Socket] = {}
        self._replies: dict[Endpoint, Reply] = {}  # The first of each server.
        self._arrived = asyncio.Event()
        self._sends = Counter[Endpoint]()
        self._servfails = Counter[Endpoint]()
        self._plain: set[Endpoint] = set()  # Those that have refused EDNS.

    async def run(self) -> Reply | _Failure:
        for wait in WAITS:
            if self._hopeful and self._servfails[self._hopeful[0]]:
                await asyncio.sleep(WAITS[0])  # Give it time to finish its own look-up.
            self._send_to_next()
            if not self._hopeful:
                break
            try:
                async with asyncio.timeout(wait):
                    await self._arrived.wait()
            except TimeoutError:
                pass
            while self._replies:
                server = next(iter(self._replies))
                reply: Reply | _Failure = self._replies[server]
                if self._replies[server].truncated:
                    reply = await self._over_tcp(server)
                del self._replies[server]
                if isinstance(reply, _Failure):
                    self._give_up(server, reply.why)
                elif reply.error:
                    self._on_error(server, reply.error)
                else:
                    self.answered_by = server
                    return reply
            self._arrived.clear()
        return _Failure("; ".join(self._outcomes.values()))

    def close(self) -> None:
        for socket in self._sockets.values():
            socket.close()

    def _on_error(self, server: Endpoint, error: str) -> None:
        why = self._outcomes[server] = f"{error} from {server}"
        if error == "SERVFAIL":
            self._servfails[server] += 1
            if self._servfails[server] == MAX_SERVFAILS:
                self._give_up(server, why)
        elif error in _NO_EDNS and server not in self._plain:
            self._plain.add(server)
        else:
            self._give_up(server, why)

    def _next_wire(self, server: Endpoint) -> bytes:
        self._sends[server] += 1
        plain = self._sends[server] > EDNS_TRIES and self._sends[server] % 2
        last = self._servfails[server] == MAX_SERVFAILS - 1  # Some say SERVFAIL to EDNS.
        return (
            self._query.plain_wire if plain or last or server in self._plain else self._query.wire
        )

    def _send_to_next(self) -> None:
        while self._hopeful:
            server = self._hopeful.pop(0)
            self._hopeful.append(server)
            source = self._network.source_for(server.ip)
            if source is None:
                self._give_up(server, f"no route to {server}")
                continue
            try:
                socket = self._socket(server, source)
                socket.send(wire := self._next_wire(server), server)
            except OSError as error:
                self._give_up(server, f"cannot send to {server}: {error.strerror or error}")
                continue
            if self._tap:
                self._tap(Datagram(socket.local, server, wire))
            if self._trace:
                self._trace(True, server, self._query.summary)
            return

    def _socket(self, server: Endpoint, source: str) -> Socket:
        if server in self._sockets and self._sockets[server].local.ip != source:  # We moved.
            self._sockets.pop(server).close()
        if server not in self._sockets:
            self._sockets[server] = self._network.open_udp(
                Endpoint(source, 0), lambda datagram: self._receive(server, datagram)
            )
        return self._sockets[server]

    def _receive(self, server: Endpoint, datagram: Datagram) -> None:
        if self._tap:
            self._tap(datagram)
        awaited = datagram.source == server and server in self._hopeful
        reply = self._query.read(datagram.data) if awaited and server not in self._replies else None
        if reply is None:
            self._on_drop()
        else:
            if self._trace:
                self._trace(False, server, reply.summary)
            self._replies[server] = reply
            self._arrived.set()

    async def _over_tcp(self, server: Endpoint) -> Reply | _Failure:
        if self._trace:
            self._trace(True, server, f"{self._query.summary} over TCP")
        failed = f"{server} truncated its answer, and over TCP"
        try:
            async with asyncio.timeout(TCP_TIMEOUT):
                wire = await self._network.ask_over_tcp(server, self._query.plain_wire)
            reply = self._query.read(wire)
        except TimeoutError:
            return _Failure(f"{failed} did not reply")
        except OSError:
            return _Failure(f"{failed} could not be reached")
        if reply is None or reply.truncated:
            return _Failure(f"{failed} gave no valid one")
        if self._trace:
            self._trace(False, server, reply.summary)
        return reply

    def _give_up(self, server: Endpoint, why: str) -> None:
        if server in self._hopeful:
            self._hopeful.remove(server)
        self._outcomes[server] = why

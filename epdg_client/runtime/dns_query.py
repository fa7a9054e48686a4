"""One DNS query on the wire, and what a reply to it means. Importing this imports dnspython."""

from typing import NamedTuple, cast

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rrset
from dns.rdatatype import NAPTR, NS, SOA

from epdg_client.base.net import parse_ip

HEADER_SIZE = 12
TRUNCATED = 0x02  # In the third octet.
MAX_SHOWN = 3
EDNS_SIZE = 1232  # The most that needs no IP fragments on any IPv6 path.


class Reply(NamedTuple):
    """With none of `truncated`, `error`, `records` and `absent`, ask again for the last alias."""

    summary: str
    truncated: bool = False
    error: str = ""  # The response code, or what else makes it useless.
    aliases: tuple[str, ...] = ()
    records: tuple[str, ...] = ()
    absent: str = ""  # The server knows that there is no record.


class Query:
    """Raises ValueError if `name` cannot be a DNS name."""

    def __init__(self, name: str, kind: str, query_id: int) -> None:
        try:
            self._message = dns.message.make_query(name, kind, id=query_id)
        except dns.exception.DNSException as error:
            raise ValueError(name) from error
        self._kind = kind
        self._question = self._message.question[0]
        self.plain_wire = self._message.to_wire()
        self._message.use_edns(payload=EDNS_SIZE)
        self.wire = self._message.to_wire()
        self.summary = f"{kind}? {_text(self._question.name)}"

    def read(self, wire: bytes) -> Reply | None:
        """Return None for what is malformed, or is no reply to this query (RFC 5452 9.1)."""
        if len(wire) < HEADER_SIZE or wire[:2] != self.wire[:2]:
            return None
        truncated = bool(wire[2] & TRUNCATED)  # It may then end in the middle of a record.
        try:
            message = dns.message.from_wire(wire, question_only=truncated, ignore_trailing=True)
        except Exception:  # Some record parsers of dnspython let errors of other kinds out.
            return None
        if not self._message.is_response(message):
            return None
        if truncated:
            return Reply(f"{self._kind} truncated", truncated=True)
        if message.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
            error = dns.rcode.to_text(message.rcode())
            return Reply(f"{self._kind} {error}", error=error)
        return self._meaning(message)

    def _meaning(self, message: dns.message.Message) -> Reply:
        # Only the chain that starts at the name asked for counts; other records are ignored.
        try:
            chain = cast("dns.message.QueryMessage", message).resolve_chaining()
        except dns.message.ChainTooLong:
            return Reply(f"{self._kind} endless CNAMEs", error="a loop of CNAMEs")
        except dns.exception.DNSException:  # Such as records under NXDOMAIN.
            return Reply(f"{self._kind} contradictory", error="a contradictory answer")
        aliases = tuple(_text(alias.target) for rrset in chain.cnames for alias in rrset[:1])
        found = chain.answer
        records = _records(found) if found else ()
        if records:
            more = f" and {len(records) - MAX_SHOWN} more" if len(records) > MAX_SHOWN else ""
            summary = f"{self._kind} {', '.join(records[:MAX_SHOWN])}{more}"
            return Reply(summary, aliases=aliases, records=records)
        if message.rcode() == dns.rcode.NXDOMAIN:
            return Reply(f"{self._kind} NXDOMAIN", aliases=aliases, absent="NXDOMAIN")
        authority = {rrset.rdtype for rrset in message.authority}
        if not found and SOA not in authority:  # RFC 2308 2.2
            if aliases:
                return Reply(f"{self._kind} CNAME {aliases[-1]}", aliases=aliases)
            if NS in authority and not message.flags & dns.flags.AA:
                return Reply(f"{self._kind} referral", error="only a referral")
        return Reply(f"{self._kind} no record", aliases=aliases, absent="empty answer")


def _records(rrset: dns.rrset.RRset) -> tuple[str, ...]:
    if rrset.rdtype != NAPTR:
        return tuple(ip for record in rrset if (ip := parse_ip(record.address)))
    ordered = sorted(rrset, key=lambda record: (record.order, record.preference))
    return tuple(_text(r.replacement) for r in ordered if r.replacement != dns.name.root)


def _text(name: dns.name.Name) -> str:
    """dnspython escapes every octet that is not printable ASCII."""
    return name.to_text(omit_final_dot=True).lower()

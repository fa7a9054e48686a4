"""DNS in a capture: one line for a message, and which names led to which address."""

from __future__ import annotations

import re
import struct
from typing import TYPE_CHECKING

from epdg_client.base.net import Datagram, parse_ip
from epdg_client.base.text import printable
from epdg_client.capture.frame import Content, Inner, Recent

if TYPE_CHECKING:
    from dns.message import Message
    from dns.rdata import Rdata

DNS_PORT = 53
MAX_ANSWERS_SHOWN = 8
MAX_NAMES = 16  # Of one address.
_RELATED = re.compile(rb"3gppnetwork|epdg|vowifi", re.I)
_PLMN = re.compile(r"\bmnc\d{3}\.mcc\d{3}\b")
_VISITED = re.compile(r"\bmcc(\d{3})\.visited-country\.")
_ADDRESS_TYPES = (1, 28)
_ONE_QUESTION = b"\0\1"


def parse_dns(data: bytes) -> Message | None:
    """Return a message with one question, or None if `data` is anything else."""
    if data[4:6] != _ONE_QUESTION:
        return None
    import dns.exception
    import dns.message

    try:
        message = dns.message.from_wire(data, keyring=False, raise_on_truncation=False)
    except (dns.exception.DNSException, ValueError, struct.error):
        return None
    return message if message.question else None


def _describe_record(record: Rdata) -> str:
    """Give the address, or the name that an NAPTR, CNAME or SRV record leads to."""
    for field in ("address", "replacement", "target"):
        if hasattr(record, field):
            return str(getattr(record, field))[:255].rstrip(".")
    return f"a {record.rdtype.to_text(record.rdtype)} record"


def describe_dns(message: Message) -> str:
    question = message.question[0]
    asked = f"{question.rdtype.to_text(question.rdtype)} {question.name.to_text(True)}"
    if not message.flags & 0x8000:
        return printable(f"DNS query {asked}")
    answers = [_describe_record(record) for records in message.answer for record in records]
    if len(answers) > MAX_ANSWERS_SHOWN:
        answers[MAX_ANSWERS_SHOWN:] = [f"{len(answers) - MAX_ANSWERS_SHOWN} more"]
    if code := message.rcode():
        answers.append(code.to_text(code))
    if message.flags & 0x0200:
        answers.append("truncated")
    return printable(f"DNS answer {asked}: {', '.join(answers) or 'no records'}")


def dns_fields(message: Message) -> dict[str, object]:
    question, code = message.question[0], message.rcode()
    return {
        "response": bool(message.flags & 0x8000),
        "name": question.name.to_text(True),
        "type": question.rdtype.to_text(question.rdtype),
        "rcode": code.to_text(code),
        "answers": [_describe_record(record) for records in message.answer for record in records],
    }


class Names:
    def __init__(self) -> None:
        self._asked: Recent[str, list[tuple[str, str]]] = Recent()  # Address: client and name.
        self._given: Recent[tuple[str, str], list[str]] = Recent()  # The reverse.
        self._visited: Recent[str, str] = Recent()

    def read(self, datagram: Datagram) -> Content | None:
        """Learn from any answer. Return content only for a name that looks like an ePDG's."""
        if datagram.data[4:6] != _ONE_QUESTION:  # Far quicker than the search.
            return None
        related = _RELATED.search(datagram.data)
        if not related and datagram.source.port != DNS_PORT:
            return None
        message = parse_dns(datagram.data)
        if message is None:
            return None
        asked = (datagram.destination.ip, message.question[0].name.to_text(True).lower())
        if visited := _VISITED.search(asked[1]):
            client = datagram.destination if message.flags & 0x8000 else datagram.source
            self._visited[client.ip] = visited[1]
        for records in message.answer:
            if records.rdtype in _ADDRESS_TYPES:  # The other family's addresses stay.
                six = records.rdtype != _ADDRESS_TYPES[0]
                kept = [each for each in self._given.get(asked, []) if (":" in each) != six]
                given = filter(None, (parse_ip(record.to_text()) for record in records))
                self._given[asked] = [*kept, *sorted(given)[:MAX_NAMES]]
            for record in records if records.rdtype in _ADDRESS_TYPES else ():
                if address := parse_ip(record.to_text()):
                    others = [each for each in self._asked.get(address, []) if each != asked]
                    self._asked[address] = [*others, asked][-MAX_NAMES:]
        if not related:
            return None
        inner = Inner("dns", describe_dns(message), datagram.source, datagram.destination, message)
        return Content("dns", inner.summary, carried=inner)

    def of(self, address: str, client: str | None = None) -> list[str]:
        """Return the names that gave `address` to `client`, or to anyone."""
        return [name for who, name in self._asked.get(address, []) if client in (None, who)]

    def beside(self, address: str, client: str) -> list[str]:
        """Return all the addresses that those names last gave to `client`."""
        names = self.of(address, client)
        return [each for name in names for each in self._given.get((client, name), [])]

    def visited(self, client: str) -> str | None:
        """Return the MCC of the last country that `client` asked about as a visitor."""
        return self._visited.get(client)

    def plmns(self, address: str) -> list[str]:
        """Return the PLMNs in those names, such as mnc001.mcc001."""
        return sorted({plmn for name in self.of(address) for plmn in _PLMN.findall(name)})

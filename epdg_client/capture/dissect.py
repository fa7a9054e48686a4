"""Splits a datagram into named fields, to say where two differ.

Nothing is verified, since a frame that was altered must still be decrypted. Causes come before
what follows from them: the contents first, and then lengths, checksums and the ICV.
"""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import ESP, UDP, Datagram
from epdg_client.capture.frame import Recent
from epdg_client.capture.names import describe_dns, parse_dns
from epdg_client.crypto.algorithms import CipherKeys, Integrity
from epdg_client.crypto.cipher import new_cipher
from epdg_client.crypto.keylog import EspKeysMade, IkeKeysMade
from epdg_client.eap.attributes import attribute_name, split_attributes
from epdg_client.eap.packet import METHODS
from epdg_client.esp.sa import strip_trailer
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import NON_ESP_MARKER, Attribute, NotifyType, name_of
from epdg_client.ike.wire.message import ENCRYPTED, ENCRYPTED_FRAGMENT, HEADER_SIZE
from epdg_client.inner.ip import ICMP, ICMPV6, IPV4, IPV6, TCP, parse_packet

MAX_FRAGMENTS = 256  # The latest IKE fragments, which tell what a later one continues.

Field = tuple[str, bytes]
Fields = Iterator[Field]
MALFORMED: Field = "a malformed payload", b""  # The next field is all of that payload.

_NO_ICV = Integrity("none", 0, "sha1", 0, 0)
_IKE_HEADER = (
    *(("initiator's SPI", 8), ("responder's SPI", 8), ("first payload", 1), ("version", 1)),
    *(("exchange type", 1), ("flags", 1), ("message ID", 4)),
)
_PAYLOADS = {
    33: "SA",
    34: "KE",
    35: "IDi",
    36: "IDr",
    37: "CERT",
    38: "CERTREQ",
    39: "AUTH",
    40: "Nonce",
    41: "Notify",
    42: "Delete",
    43: "Vendor ID",
    44: "TSi",
    45: "TSr",
    47: "CP",
    48: "EAP",
}
_LEADS = {  # What stands before a payload's data.
    "KE": ("group", 4),
    "IDi": ("type", 4),
    "IDr": ("type", 4),
    "AUTH": ("method", 4),
    "CERT": ("encoding", 1),
    "CERTREQ": ("encoding", 1),
}
_SIP_LINE = re.compile(rb"([A-Za-z][\w-]*):|([a-z]=)")
_SIP_TEXT = re.compile(rb"[ -~]{8}\r\n")
_SIP_KEYS = re.compile(rb'\b([ci]k)="?\w+"?')  # A P-CSCF can forget to take these out.


class Dissector:
    """Knows the keys that the engine has made."""

    def __init__(self) -> None:
        self._ike: Recent[tuple[bytes, bool], CipherKeys] = Recent()
        self._esp: Recent[int, CipherKeys] = Recent()
        self._fragments: deque[bytes] = deque(maxlen=MAX_FRAGMENTS)

    def learn(self, made: IkeKeysMade | EspKeysMade) -> None:
        if isinstance(made, EspKeysMade):
            self._esp[made.spi] = made.keys
        else:
            self._ike[made.spi_i + made.spi_r, True] = made.initiator
            self._ike[made.spi_i + made.spi_r, False] = made.responder

    def see(self, datagram: Datagram) -> None:
        """Take note of a datagram that is as it should be."""
        data = datagram.data.removeprefix(NON_ESP_MARKER)
        if len(data) > HEADER_SIZE and data[16:18] == bytes((ENCRYPTED_FRAGMENT, 0x20)):
            self._fragments.append(data)

    def protocol(self, data: bytes) -> str:
        if int.from_bytes(data[:4]) in self._esp:
            return "esp"
        if data[:4] == NON_ESP_MARKER:
            return "marked-ike"
        return "ike" if len(data) > HEADER_SIZE and data[17] == 0x20 else "other"

    def fields(self, data: bytes, protocol: str) -> list[Field]:
        """`protocol` is "dns" or what `protocol` gave. Two datagrams never have the same list."""
        found: list[Field] = []
        with suppress(MalformedError):  # All before the fault is kept.
            found.extend(self._split(data, protocol))
        return [*found, ("UDP payload", data)]

    def _split(self, data: bytes, protocol: str) -> Fields:
        if protocol == "dns":
            yield from _cut("DNS", data, ("ID", 2), ("flags", 2))
            if message := parse_dns(data):
                name = "DNS answer" if data[2] & 0x80 else "DNS question"
                yield name, describe_dns(message).encode()
            yield "DNS message", data
        elif protocol == "esp":
            yield from self._esp_fields(data, "ESP")
        elif protocol == "marked-ike":
            yield "non-ESP marker", data[:4]
            yield from self._ike_fields(data[4:])
        elif protocol == "ike":
            yield from self._ike_fields(data)

    def _ike_fields(self, data: bytes) -> Fields:
        yield from _cut("IKE", data, *_IKE_HEADER)
        if len(data) <= HEADER_SIZE:
            return
        if data[16] not in (ENCRYPTED, ENCRYPTED_FRAGMENT):
            yield from _chain(data[16], data[HEADER_SIZE:])
        elif keys := self._ike.get((data[:16], bool(data[19] & 0x08))):
            start = HEADER_SIZE + (4 if data[16] == ENCRYPTED else 8)
            if data[16] == ENCRYPTED_FRAGMENT:
                yield "IKE fragment number", data[32:34]
            iv, padded, icv = _decrypt(keys, data, start)
            yield "IKE IV", iv
            first, before = self._earlier(data, keys)
            yield from _chain(first, before + _unpadded(padded))
            yield "IKE padding", padded[len(_unpadded(padded)) :]
            yield "IKE Encrypted payload header", data[HEADER_SIZE:start]
            yield "IKE ICV", icv
        yield "IKE length", data[24:28]

    def _earlier(self, data: bytes, keys: CipherKeys) -> tuple[int, bytes]:
        """Return the first payload's type, and the plaintext of the fragments before this."""
        number = int.from_bytes(data[32:34]) if data[16] == ENCRYPTED_FRAGMENT else 1
        if number <= 1:
            return data[HEADER_SIZE], b""
        same = (each for each in self._fragments if each[:24] == data[:24])
        known = {int.from_bytes(each[32:34]): each for each in same}
        if not all(each in known for each in range(1, number)):
            raise MalformedError("an earlier fragment is missing")
        parts = (_decrypt(keys, known[each], HEADER_SIZE + 8)[1] for each in range(1, number))
        return known[1][HEADER_SIZE], b"".join(map(_unpadded, parts))

    def _esp_fields(self, data: bytes, name: str) -> Fields:
        yield from _cut(name, data, ("SPI", 4), ("sequence number", 4))
        if keys := self._esp.get(int.from_bytes(data[:4])):
            iv, padded, icv = _decrypt(keys, data, 8)
            yield f"{name} IV", iv
            with suppress(MalformedError):
                payload, protocol = strip_trailer(padded)
                yield from self._inner(payload, protocol, nested=name != "ESP")
            yield f"{name} trailer", padded[-16:]
            yield f"{name} ICV", icv

    def _inner(self, data: bytes, protocol: int, *, nested: bool) -> Fields:
        if protocol in (IPV4, IPV6) and not nested:
            packet = parse_packet(data, quoted=True)
            if packet.fragment and packet.fragment.offset:
                yield from _application(packet.payload)
            elif packet.protocol == ESP:
                yield from self._esp_fields(packet.payload, "inner ESP")
            else:
                yield from self._inner(packet.payload, packet.protocol, nested=True)
            yield "inner IP header", data[: len(data) - len(packet.payload)]
        elif protocol in (UDP, TCP):
            size = 8 if protocol == UDP else max(20, 4 * (int.from_bytes(data[12:13]) >> 4))
            yield from _application(data[size:])
            yield f"inner {'UDP' if protocol == UDP else 'TCP'} header", data[:size]
        elif protocol in (ICMP, ICMPV6):
            yield "ICMP data", data[8:]
            yield "ICMP header", data[:8]
        else:
            yield "inner data", data


def _cut(layer: str, data: bytes, *layout: tuple[str, int]) -> Fields:
    for name, size in layout:
        yield f"{layer} {name}", data[:size]
        data = data[size:]


def _decrypt(keys: CipherKeys, data: bytes, start: int) -> tuple[bytes, bytes, bytes]:
    """Return the IV, the padded plaintext and the ICV, whether or not that is right."""
    cipher = new_cipher(keys)
    body, end = start + cipher.iv_size, len(data) - cipher.icv_size
    if end <= body:
        raise MalformedError("there is no ciphertext")
    iv = data[start:body]
    if cipher.block_size == 1:  # A stream cipher undoes itself.
        return iv, cipher.seal(b"", iv, data[body:end])[len(iv) : -cipher.icv_size], data[end:]
    return iv, new_cipher(keys._replace(integrity=_NO_ICV)).open(data[:end], start), data[end:]


def _unpadded(padded: bytes) -> bytes:
    return padded[: -1 - padded[-1]] if padded[-1] < len(padded) else padded


def _chain(kind: int, data: bytes) -> Fields:
    """The last payload may be cut short, as in a fragment."""
    while kind and data:
        name, length = _PAYLOADS.get(kind, f"payload {kind}"), max(4, int.from_bytes(data[2:4]))
        body = data[4:length]
        try:
            yield from _payload(name, body)
        except MalformedError:
            yield MALFORMED
        yield f"{name} payload", body
        yield f"{name} payload header", data[1:4]
        kind, data = data[0], data[length:]
    if data:
        yield "IKE data after the last payload", data


def _payload(name: str, body: bytes) -> Fields:
    if name in _LEADS:
        lead, size = _LEADS[name]
        yield f"{name} {lead}", body[:size]
        yield name, body[size:]
    elif name == "Notify":
        notify = p.Notify.decode(body)
        yield f"Notify {name_of(NotifyType, notify.type)}", notify.data
    elif name == "CP":
        for kind, value in p.Config.decode(body).attributes:
            yield f"CP {name_of(Attribute, kind)}", value
    elif name == "SA":
        for proposal in p.Sa.decode(body).proposals:
            yield f"SA proposal {proposal.number} SPI", proposal.spi
            listing = (f"{t.type}:{t.id}/{t.key_bits or 0}" for t in proposal.transforms)
            yield f"SA proposal {proposal.number} transforms", " ".join(listing).encode()
    elif name == "EAP":
        yield from _cut("EAP", body, ("code", 1), ("identifier", 1))
        yield "EAP type", body[4:5]
        if int.from_bytes(body[4:5]) not in METHODS.values():
            yield "EAP data", body[5:]
            return
        yield "EAP-AKA subtype", body[5:6]
        for _, kind, value in split_attributes(body[8:]):
            yield f"EAP-AKA {attribute_name(kind)}", value


def _application(data: bytes) -> Fields:
    """SIP is taken a line at a time, so that a part of a message will do."""
    if len(data) >= 12 and data[0] >> 6 == 2:
        yield "RTP header", data[:12]
        yield "RTP payload", data[12:]
    elif _SIP_TEXT.search(data):
        lengths = []
        for number, line in enumerate(_SIP_KEYS.sub(rb"\1=...", data).split(b"\r\n")):
            if (named := _SIP_LINE.match(line)) is None:
                yield "SIP start line" if number == 0 else "SIP text", line
            elif named[2]:
                yield f"SDP {named[2].decode()}", line[2:]
            elif named[1] == b"Content-Length":
                lengths.append(("SIP Content-Length", line[named.end() :].lstrip()))
            else:
                yield f"SIP {named[1][:60].decode()}", line[named.end() :].lstrip()
        yield from lengths
    else:
        yield "inner data", data

"""What a UICC answers to commands (TS 102 221, TS 31.102 7), directly or through a modem."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.wire import Reader
from epdg_client.sim.usim import AkaSuccess, AkaSyncFailure

# Status words (TS 102 221 10.2.1, TS 31.102 7.3.1).
OK = 0x9000
END_OF_FILE = 0x6282
FILE_DEACTIVATED = 0x6283
PIN_NEEDED = 0x6982
PIN_BLOCKED = 0x6983
NOT_FOUND = 0x6A82
NO_RECORD = 0x6A83
WRONG_MAC = 0x9862

_MEANINGS = {
    FILE_DEACTIVATED: "deactivated",
    0x6581: "memory problem",
    0x6700: "wrong length",
    PIN_NEEDED: "security status not satisfied",
    PIN_BLOCKED: "PIN blocked",
    0x6985: "conditions of use not satisfied",
    NOT_FOUND: "not found",
    0x6A86: "wrong parameters",
    0x6D00: "instruction not supported",
    0x6E00: "class not supported",
    0x6F00: "technical problem",
    0x9300: "toolkit busy",
    0x9864: "security context not supported",
}

_FIRST_PIN = 0x01
_USER_PINS = (*range(_FIRST_PIN, 0x09), 0x11)  # Application PINs and the universal one (9.5.1).
_CSIM = re.compile(rb'\+CSIM: *([0-9]{1,4}) *, *("?)((?:[0-9A-Fa-f]{2})*)\2')


class Reply(NamedTuple):
    data: bytes
    status: int

    @property
    def ok(self) -> bool:
        """91xx adds that the card has a toolkit command waiting, which we leave there."""
        return self.status == OK or self.status >> 8 == 0x91

    @property
    def tries_left(self) -> int | None:
        """The counter in an answer to VERIFY PIN."""
        if self.status == PIN_BLOCKED:
            return 0
        return self.status & 0xF if self.status >> 4 == 0x63C else None

    def __repr__(self) -> str:
        """Leave out the data, which may be keys."""
        meaning = _MEANINGS.get(self.status)
        return f"status {self.status:04X}" + (f" ({meaning})" if meaning else "")


class FileControl(NamedTuple):
    """What we use of the answer to SELECT (TS 102 221 11.1.1.3). Zero is unknown."""

    size: int = 0
    record_size: int = 0
    records: int = 0
    pin_reference: int = _FIRST_PIN


def parse_reply(data: bytes) -> Reply:
    if len(data) < 2:
        raise MalformedError("the reply has no status word")
    return Reply(data[:-2], int.from_bytes(data[-2:]))


def parse_csim(line: bytes) -> bytes:
    """Return the card's reply in a modem's +CSIM line (TS 27.007 8.17)."""
    match = _CSIM.fullmatch(line)
    # The length counts hex digits, but a count of octets is as good a guard against loss.
    if match is None or int(match[1]) not in (len(match[3]), len(match[3]) // 2):
        raise MalformedError("the modem's +CSIM line is garbled")
    return bytes.fromhex(match[3].decode())


def parse_tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the tags and values of BER-TLV objects, up to the padding of unused space."""
    reader = Reader(data, "a TLV object")
    while reader.remaining and (tag := reader.number(1)) not in (0x00, 0xFF):
        if tag & 0x1F == 0x1F:  # Two or three octets (ISO/IEC 7816-4).
            tag = tag << 8 | reader.number(1)
            if tag & 0x80:
                tag = tag << 8 | reader.number(1)
        length = reader.number(1)
        if length >= 0x80:
            if not 0x81 <= length <= 0x84:
                raise MalformedError("a TLV object has no definite length")
            length = reader.number(length - 0x80)
        yield tag, reader.take(length)


def parse_file_control(data: bytes) -> FileControl:
    template = dict(parse_tlvs(data)).get(0x62)
    if template is None:
        raise MalformedError("the answer to SELECT has no FCP template")
    fields = dict(parse_tlvs(template))
    descriptor = fields.get(0x82, b"")
    return FileControl(
        size=int.from_bytes(fields.get(0x80, b"")[-4:]),
        record_size=int.from_bytes(descriptor[2:4]),
        records=int.from_bytes(descriptor[4:5]),
        pin_reference=_pin_reference(fields.get(0xC6, b"")),
    )


def _pin_reference(template: bytes) -> int:
    """Pick the user's PIN from a PIN status template: one bit a key says if it is on (9.5.2)."""
    objects = list(parse_tlvs(template))
    enabled = int.from_bytes(dict(objects).get(0x90, b"")[:1])
    references = [int.from_bytes(value) for tag, value in objects if tag == 0x83]
    for position, reference in enumerate(references):
        if reference in _USER_PINS and enabled & 0x80 >> position:
            return reference
    return _FIRST_PIN


def parse_authentication(data: bytes) -> AkaSuccess | AkaSyncFailure:
    """Parse the data that AUTHENTICATE gives in the 3G context (TS 31.102 7.1.2.1)."""
    reader = Reader(data, "the answer to AUTHENTICATE")
    tag = reader.number(1)
    # What follows, such as Kc for GSM, is not needed.
    values = [reader.take(reader.number(1)) for _ in range({0xDB: 3, 0xDC: 1}.get(tag, 0))]
    sizes = [len(value) for value in values]
    if tag == 0xDC and sizes == [14]:
        return AkaSyncFailure(values[0])
    if tag == 0xDB and sizes[1:] == [16, 16] and 4 <= sizes[0] <= 16:
        return AkaSuccess(*values)
    raise MalformedError("the answer to AUTHENTICATE holds neither RES, CK and IK nor AUTS")

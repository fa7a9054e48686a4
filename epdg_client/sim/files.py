"""The contents of the files of a USIM (TS 31.102 4.2) and an ISIM. Unused space is FF."""

import re
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.identities import EmergencyNumber, Plmn, SelectionEntry, decode_tbcd
from epdg_client.base.net import unpack_ip
from epdg_client.base.text import shown
from epdg_client.base.wire import Reader
from epdg_client.sim.replies import parse_tlvs

USIM_AID = bytes.fromhex("a0000000871002")  # How every USIM's AID starts (TS 101 220 annex E).
ISIM_AID = bytes.fromhex("a0000000871004")
_MAX_AID = 16
_MAX_NAME = 253
_NAME = re.compile(rb"([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}")


class File(NamedTuple):
    name: str
    identifier: int
    wanted: int = 0  # Octets, where we use only so many.


EF_DIR = File("EF DIR", 0x2F00)
EF_IMSI = File("EF IMSI", 0x6F07, 9)
EF_UST = File("EF UST", 0x6F38)
EF_AD = File("EF AD", 0x6FAD, 4)
EF_ECC = File("EF ECC", 0x6FB7)
EF_EPDG_ID = File("EF ePDGId", 0x6FF3)
EF_EPDG_SELECTION = File("EF ePDGSelection", 0x6FF4)
EF_EPDG_ID_EM = File("EF ePDGIdEm", 0x6FF5)
EF_EPDG_SELECTION_EM = File("EF ePDGSelectionEm", 0x6FF6)
EF_IMPI = File("EF IMPI", 0x6F02)
EF_DOMAIN = File("EF DOMAIN", 0x6F03)
EF_IMPU = File("EF IMPU", 0x6F04)

# The services of EF UST that say "supported" and "configured" of each pair of ePDG files.
EPDG_SERVICES = (106, 107)
EMERGENCY_EPDG_SERVICES = (110, 111)


class Selection(NamedTuple):
    entries: tuple[SelectionEntry, ...] = ()
    patterns: tuple[str, ...] = ()  # PLMNs with some wild digits, which no entry can express.


def parse_aid(record: bytes) -> bytes:
    """Return the AID in a record of EF DIR (TS 102 221 13.1), which is empty if that is unused."""
    template = dict(parse_tlvs(record)).get(0x61, b"")
    aid = dict(parse_tlvs(template)).get(0x4F, b"")
    if len(aid) > _MAX_AID:
        raise MalformedError(f"an AID has {len(aid)} octets")
    return aid


def parse_isim_text(data: bytes) -> str:
    """TS 31.103 4.2.2 to 4.2.4: one object, of tag 80. A blank file gives no text."""
    tag, value = next(parse_tlvs(data), (0x80, b""))
    if tag != 0x80:
        raise MalformedError(f"it has the tag {tag:02X}, and not 80")
    return value.rstrip(b"\xff\0").decode(errors="replace")


def parse_imsi(data: bytes) -> str:
    """4.2.2: a length, then digits after one nibble of type and parity."""
    if not data.strip(b"\xff"):
        raise MalformedError("EF IMSI is blank")
    reader = Reader(data, "EF IMSI")
    imsi = reader.take(reader.number(1))[::-1].hex()[::-1][1:].rstrip("f")
    if not (imsi.isdigit() and 6 <= len(imsi) <= 15):
        raise MalformedError("EF IMSI does not hold 6 to 15 digits")
    return imsi


def parse_mnc_length(data: bytes) -> int | None:
    """4.2.18: the fourth octet of EF AD, which old cards lack or leave unset."""
    length = int.from_bytes(data[3:4]) & 0xF
    if length not in (0, 2, 3, 0xF):
        raise MalformedError(f"an MNC cannot have {length} digits")
    return length if length in (2, 3) else None


def has_service(table: bytes, number: int) -> bool:
    """4.2.8: EF UST has a bit for each service, from the low end of the first octet."""
    return bool(int.from_bytes(table, "little") >> (number - 1) & 1)


def parse_emergency_number(record: bytes) -> EmergencyNumber | None:
    """4.2.21: a record of EF ECC is up to six digits, a label of any length, and the category."""
    if len(record) < 4:
        raise MalformedError("a record is shorter than 4 octets")
    number = decode_tbcd(record[:3])
    categories = 0 if record[-1] == 0xFF else record[-1]
    return EmergencyNumber(number, categories) if number else None


def parse_epdg_ids(data: bytes) -> tuple[str, ...]:
    """4.2.103: names and addresses, in the card's order."""
    # Blank cards come with objects that are empty or all FF.
    values = [value for tag, value in parse_tlvs(data) if tag == 0x80 and value[1:].strip(b"\xff")]
    return tuple(_epdg_id(value[0], value[1:]) for value in values)


def _epdg_id(kind: int, address: bytes) -> str:
    if (kind, len(address)) in ((1, 4), (2, 16)):
        return unpack_ip(address)
    if kind != 0:
        raise MalformedError(f"an address has type {kind} and {len(address)} octets")
    name = address.rstrip(b"\xff").lower().removesuffix(b".")
    if len(name) > _MAX_NAME or not _NAME.fullmatch(name):
        raise MalformedError(f'"{shown(address)}" is not a domain name')
    return name.decode()


def parse_epdg_selection(data: bytes) -> Selection:
    """4.2.104: PLMN, priority and name format. The lowest priority value comes first.

    The clause gives the length as 5n, but its fields add up to 6 octets an entry.
    """
    reader = Reader(dict(parse_tlvs(data)).get(0x80, b""), "the list of PLMNs")
    ranked, patterns = [], []
    while reader.remaining:
        digits, priority, form = reader.take(3).hex(), reader.number(2), reader.number(1)
        if digits == "ffffff":
            continue
        # TS 24.008 10.5.1.3. D is a wild digit.
        plmn = Plmn(digits[1] + digits[0] + digits[3], digits[5] + digits[4] + digits[2].strip("f"))
        if not "".join(plmn).replace("d", "0").isdigit():
            raise MalformedError(f"{digits} is not a PLMN")
        if form > 1:
            raise MalformedError(f"the FQDN format {form} is unknown")
        if digits == "dddddd":
            ranked.append((priority, SelectionEntry(None, bool(form))))
        elif "d" in digits:
            patterns.append(str(plmn).upper())
        else:
            ranked.append((priority, SelectionEntry(plmn, bool(form))))
    ranked.sort(key=lambda pair: pair[0])
    return Selection(tuple(entry for _, entry in ranked), tuple(patterns))

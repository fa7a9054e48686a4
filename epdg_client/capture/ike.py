"""Decrypts and reassembles IKEv2 messages."""

from epdg_client.base.errors import MalformedError
from epdg_client.capture import explain
from epdg_client.capture.frame import Content, Recent
from epdg_client.capture.keying.problems import KeyProblems
from epdg_client.capture.keying.row_cipher import RowCipher
from epdg_client.capture.keying.tables import KeyTables
from epdg_client.capture.salvage import salvage
from epdg_client.ike.wire.constants import Exchange, name_of
from epdg_client.ike.wire.fragments import Reassembly
from epdg_client.ike.wire.message import (
    ENCRYPTED_FRAGMENT,
    HEADER_SIZE,
    Header,
    Message,
    is_protected,
    parse_header,
    parse_message,
    parse_payloads,
)
from epdg_client.ike.wire.protection import Piece, unprotect
from epdg_client.recording.wireshark_keys import IKE_TABLE

_EXCHANGES = range(34, 45)  # All that IANA has assigned to IKEv2.


def looks_like_ike(data: bytes, *, exact: bool) -> bool:
    """With `exact`, the length must be right too, which is proof enough on any port."""
    return (
        len(data) >= HEADER_SIZE
        and data[17] >> 4 == 2
        and data[18] in _EXCHANGES
        and (not exact or int.from_bytes(data[24:28]) == len(data))
    )


def header_of(data: bytes) -> Header:
    """Read the header, whatever length it gives."""
    return parse_header(data[:24] + HEADER_SIZE.to_bytes(4))


def _malformed(header: Header, first: int, chain: bytes, why: str, protected: bool) -> Content:
    payloads, broken = salvage(first, chain, why)
    message = Message(header, payloads)
    summary = explain.explain(message) if payloads else explain.title(header)
    problem = f"malformed: {why} (at octet {broken.offset} of the payloads)"
    return Content("ike", summary, protected, protected, None, problem, message, broken=broken)


def _lacking_pad_length(header: Header, data: bytes, row: RowCipher) -> Content | None:
    """A sender that has no padding to add may leave out the octet that says so."""
    if data[16] == ENCRYPTED_FRAGMENT:
        return None
    try:
        chain = row.cipher.open(data, HEADER_SIZE + 4)
        parse_payloads(data[HEADER_SIZE], chain)
    except MalformedError:
        return None
    why = "the Pad Length octet of RFC 7296 3.14 is missing"
    return _malformed(header, data[HEADER_SIZE], chain, why, True)


class IkeReader:
    def __init__(self, keys: KeyTables, problems: KeyProblems) -> None:
        self._keys = keys
        self._problems = problems
        self._fragments: Recent[tuple[bytes, bool, bool], Reassembly] = Recent()

    def read(self, data: bytes) -> Content:
        """`data` passed `looks_like_ike`."""
        protected = is_protected(data)
        header = header_of(data)
        try:
            if protected:
                return self._decrypt(parse_header(data), data)
            message = parse_message(data)
        except MalformedError as error:
            if not protected:
                return _malformed(header, data[16], data[HEADER_SIZE:], str(error), False)
            summary = name_of(Exchange, data[18])
            return Content("ike", summary, True, problem=f"malformed: {error}", header=header)
        return Content("ike", explain.explain(message), message=message)

    def _decrypt(self, header: Header, data: bytes) -> Content:
        title = explain.title(header)
        if data[16] == ENCRYPTED_FRAGMENT:
            title += f", fragment {int.from_bytes(data[32:34])} of {int.from_bytes(data[34:36])}"
        rows = [
            row.initiator if header.from_initiator else row.responder
            for row in self._keys.ike_rows(data, header.from_initiator)
        ]
        why: object = None
        for row in rows:
            if not row.problem:
                try:
                    content = self._plaintext(header, title, unprotect(data, row.cipher), row)
                except MalformedError as error:
                    content, why = None, error
                if content is None or content.broken:
                    content = _lacking_pad_length(header, data, row) or content
                if content:
                    return content
        sa = f"IKE SA {header.spi_i.hex()}/{header.spi_r.hex()}"
        if rows:
            problem = self._problems.failed(sa, rows, why)
        else:
            problem = self._problems.missing(sa, IKE_TABLE)
        return Content("ike", f"{title}: encrypted", True, problem=problem, header=header)

    def _plaintext(self, header: Header, title: str, piece: Piece, row: RowCipher) -> Content:
        """Raises MalformedError if the fault may be the key's."""
        whole = piece
        if piece.total > 1:
            key = header.spi_i + header.spi_r, header.from_initiator, header.response
            reassembly = self._fragments.pop(key, None) or Reassembly()
            try:
                joined = reassembly.add(header.message_id, piece)
            except MalformedError as error:
                joined, title = None, f"{title} ({error})"
            if joined is None:
                self._fragments[key] = reassembly
                return Content("ike", title, True, True, header=header)
            whole = joined
        try:
            message = Message(header, parse_payloads(whole.first_payload, whole.plaintext))
        except MalformedError as error:
            # Only under AEAD does a right ICV prove the encryption key.
            if not row.proved and row.keys and row.keys.integrity:
                raise MalformedError(f"it decrypts to nonsense ({error})") from None
            return _malformed(header, whole.first_payload, whole.plaintext, str(error), True)
        row.proved = True
        joining = f" (from {piece.total} fragments)" if piece.total > 1 else ""
        summary = explain.explain(message) + joining
        return Content("ike", summary, True, True, message=message, fragments=piece.total)

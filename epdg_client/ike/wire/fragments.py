"""Reassembly of one fragmented message (RFC 7383 2.6)."""

from epdg_client.base.errors import MalformedError
from epdg_client.ike.wire.message import MAX_MESSAGE_SIZE
from epdg_client.ike.wire.protection import Piece

MAX_FRAGMENTS = 128


class TooLargeError(MalformedError):
    """The message is beyond a limit, so no retransmission can help."""


class Reassembly:
    """Takes authenticated pieces of one direction. A new message ID starts afresh."""

    __slots__ = ("_message_id", "_pieces", "_total")

    def __init__(self) -> None:
        self._message_id = -1
        self._total = 0
        self._pieces: dict[int, Piece] = {}

    def add(self, message_id: int, piece: Piece) -> Piece | None:
        """Return the whole message once it is there. Raises MalformedError for a useless piece."""
        if piece.total > MAX_FRAGMENTS:
            raise TooLargeError(f"the message has more than {MAX_FRAGMENTS} fragments")
        if piece.total == 1:
            self._pieces = {}
            return piece
        # A higher total means that the sender has cut the message again, smaller.
        if not self._pieces or message_id != self._message_id or piece.total > self._total:
            self._message_id, self._total, self._pieces = message_id, piece.total, {}
        if piece.total < self._total or piece.number in self._pieces:
            raise MalformedError(f"fragment {piece.number} of {piece.total} is stale or repeated")
        pieces = self._pieces
        pieces[piece.number] = piece
        if sum(len(each.plaintext) for each in pieces.values()) > MAX_MESSAGE_SIZE:
            self._pieces = {}
            raise TooLargeError(f"the message has more than {MAX_MESSAGE_SIZE} octets")
        if len(pieces) < self._total:
            return None
        self._pieces = {}
        plaintext = b"".join(pieces[n].plaintext for n in range(1, self._total + 1))
        return Piece(pieces[1].first_payload, 1, 1, plaintext)

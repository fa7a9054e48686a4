"""The commands of a UICC (TS 102 221 11), on any link to it."""

import contextlib
import time
from collections.abc import Iterator
from typing import Protocol

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.sim import replies
from epdg_client.sim.files import File
from epdg_client.sim.replies import FileControl, Reply, parse_file_control, parse_reply

COMMAND_TIMEOUT = 5.0  # Seconds for one answer from a card, a modem or the PC/SC service.
TASK_TIMEOUT = 20.0  # For all the commands that read the files, or that answer one challenge.
MAX_EXCHANGES = 16  # For one command, with its GET RESPONSEs and corrected lengths.
MAX_FILE_SIZE = 4096
MAX_RECORDS = 32
ABSENT = (replies.NOT_FOUND, replies.FILE_DEACTIVATED)

_SELECT = 0xA4
_READ_BINARY = 0xB0
_READ_RECORD = 0xB2
_VERIFY_PIN = 0x20
_AUTHENTICATE = 0x88
_GET_RESPONSE = 0xC0
_MANAGE_CHANNEL = 0x70
_MAX_CHANNEL = 19
_CHUNK = 128  # Of a long file. In hex it still fits a modem's small line buffer.


class Link(Protocol):
    """Carries commands to a card. Its methods raise only EpdgError and MalformedError."""

    t0: bool  # Commands take the five-octet header of T=0, and no Le after their data.

    def transmit(self, command: bytes, timeout: float) -> bytes: ...

    def close(self) -> None: ...


class RefusedError(Exception):
    """The card answered a command with an error status."""

    def __init__(self, what: str, reply: Reply) -> None:
        super().__init__(f"{what} gave {reply}")
        self.status = reply.status


class NoAnswerError(EpdgError):
    """The card or modem let a command time out."""


FAILURES = (RefusedError, MalformedError, EpdgError)  # All that a command can raise.


def reason(failure: Exception) -> str:
    """Return one of `FAILURES` as the end of a sentence."""
    if isinstance(failure, EpdgError):
        return failure.message[0].lower() + failure.message[1:].removesuffix(".")
    return str(failure)


@contextlib.contextmanager
def dispensable() -> Iterator[None]:
    """Go on if the card or modem says no or talks nonsense, but do not wait out silence twice."""
    try:
        yield
    except NoAnswerError:
        raise
    except FAILURES:
        pass


def card_failed(message: str, kind: type[EpdgError] = EpdgError) -> EpdgError:
    return kind("card-failed", message, "Put the card in again, or try it in a phone.")


class Uicc:
    """Call `begin` before each run of commands."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._deadline = 0.0
        self._channel = 0

    def begin(self) -> None:
        self._deadline = time.monotonic() + TASK_TIMEOUT

    def select_root(self) -> None:
        self._require("selecting the MF", _SELECT, 0x00, 0x0C, b"\x3f\x00")

    def select_application(self, name: str, aid: bytes) -> FileControl:
        return self._select(name, 0x04, aid)

    @contextlib.contextmanager
    def logical_channel(self) -> Iterator[None]:
        """Send the commands within on a new channel (11.1.17)."""
        number = self._require("opening a channel", _MANAGE_CHANNEL, 0x00, 0x00, b"", 1)
        if len(number) != 1 or not 1 <= number[0] <= _MAX_CHANNEL:
            raise MalformedError("the new channel has no number")
        self._channel = number[0]
        try:
            yield
        finally:
            self._channel = 0
            self.begin()  # A card has few channels, so close it however late it is.
            with contextlib.suppress(*FAILURES):
                self._send(_MANAGE_CHANNEL, 0x80, number[0])

    def read_binary(self, file: File) -> bytes:
        """Where the size is unknown, ask for all there is until an answer is short."""
        size = self._select_file(file).size
        size = min(size or file.wanted, file.wanted or size)
        data = b""
        while max(size, len(data)) <= MAX_FILE_SIZE:
            wanted = min(size - len(data), _CHUNK) if size else 256
            reply = self._send(_READ_BINARY, *divmod(len(data), 256), b"", wanted % 256)
            if not reply.ok and reply.status != replies.END_OF_FILE:
                if data and reply.status >> 8 in (0x67, 0x6A, 0x6B):  # Past its end.
                    return data
                raise RefusedError(f"reading {file.name}", reply)
            data += reply.data
            if not reply.data or (len(data) >= size if size else len(reply.data) < wanted):
                return data
        raise MalformedError(f"{file.name} has more than {MAX_FILE_SIZE} octets")

    def read_records(self, file: File) -> Iterator[bytes]:
        """Where their number is unknown, read until there is no more."""
        control = self._select_file(file)
        size = control.record_size if control.record_size < 256 else 0
        for number in range(1, (control.records or 255) + 1):
            reply = self._send(_READ_RECORD, number, 0x04, b"", size)
            if reply.status == replies.NO_RECORD:
                return
            if not reply.ok and reply.status != replies.END_OF_FILE:
                raise RefusedError(f"reading {file.name}", reply)
            if number > MAX_RECORDS:
                raise MalformedError(f"{file.name} exceeds {MAX_RECORDS} records")
            yield reply.data

    def pin_status(self, reference: int) -> Reply:
        """Ask for the retry counter, which costs no try (11.1.9.1.2)."""
        return self._send(_VERIFY_PIN, 0x00, reference)

    def verify_pin(self, reference: int, pin: str) -> Reply:
        return self._send(_VERIFY_PIN, 0x00, reference, pin.encode().ljust(8, b"\xff"))

    def authenticate(self, rand: bytes, autn: bytes) -> bytes:
        """Run AUTHENTICATE in the 3G security context (TS 31.102 7.1.2)."""
        data = bytes((len(rand), *rand, len(autn), *autn))
        return self._require("AUTHENTICATE", _AUTHENTICATE, 0x00, 0x81, data, 0)

    def _select_file(self, file: File) -> FileControl:
        return self._select(file.name, 0x00, file.identifier.to_bytes(2))

    def _select(self, name: str, p1: int, identifier: bytes) -> FileControl:
        """The description that comes back saves guessing, but we can do without it."""
        what, reply = f"selecting {name}", None
        with dispensable():
            reply = self._exchange(self._encode(_SELECT, p1, 0x04, identifier, 0))
        if reply is not None and reply.status in ABSENT:
            raise RefusedError(what, reply)
        if reply is None or not (reply.ok or reply.status >> 8 == 0x61):
            # A modem that sends GET RESPONSE itself reports its failure as that of SELECT.
            self._require(what, _SELECT, p1, 0x0C, identifier)
            return FileControl()
        with contextlib.suppress(*FAILURES):
            rest = (
                b"" if reply.ok else self._send(_GET_RESPONSE, 0, 0, b"", reply.status % 256).data
            )
            return parse_file_control(reply.data + rest)
        return FileControl()

    def _require(
        self, what: str, ins: int, p1: int, p2: int, data: bytes, le: int | None = None
    ) -> bytes:
        reply = self._send(ins, p1, p2, data, le)
        if not reply.ok:
            raise RefusedError(what, reply)
        return reply.data

    def _send(self, ins: int, p1: int, p2: int, data: bytes = b"", le: int | None = None) -> Reply:
        """Send a command and gather its answer (7.3.1.1). An `le` of 0 asks for all there is."""
        gathered = b""
        for _ in range(MAX_EXCHANGES):
            reply = self._exchange(self._encode(ins, p1, p2, data, le))
            sw1, sw2 = divmod(reply.status, 256)
            if sw1 == 0x61:
                gathered += reply.data
                ins, p1, p2, data, le = _GET_RESPONSE, 0, 0, b"", sw2
            elif sw1 == 0x6C and le is not None:  # So a PIN, which has no Le, never goes twice.
                le = sw2
            else:
                return Reply(gathered + reply.data, reply.status)
        raise MalformedError(f"one answer took more than {MAX_EXCHANGES} exchanges")

    def _encode(self, ins: int, p1: int, p2: int, data: bytes, le: int | None) -> bytes:
        cla = self._channel if self._channel < 4 else 0x40 + self._channel - 4  # 10.1.1.
        header = bytes((cla, ins, p1, p2))
        body = bytes((len(data), *data)) if data else b""
        if self._link.t0:
            return header + (body or bytes((le or 0,)))
        return header + body + (b"" if le is None else bytes((le,)))

    def _exchange(self, command: bytes) -> Reply:
        if time.monotonic() > self._deadline:
            raise card_failed(f"The card is too slow: it was not done after {TASK_TIMEOUT:g} s.")
        return parse_reply(self._link.transmit(command, COMMAND_TIMEOUT))

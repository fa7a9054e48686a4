"""The commands of a UICC (TS 102 221 11), on the basic channel of any link to it."""

import time
from typing import Protocol

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.sim.files import File
from epdg_client.sim.replies import FileControl, Reply, parse_file_control, parse_reply

COMMAND_TIMEOUT = 5.0  # Seconds for one answer from a card, a modem or the PC/SC service.
TASK_TIMEOUT = 20.0  # For all the commands that read the files, or that answer one challenge.
MAX_EXCHANGES = 16  # For one command, with its GET RESPONSEs and corrected lengths.
MAX_FILE_SIZE = 4096
MAX_RECORDS = 32

_SELECT = 0xA4
_READ_BINARY = 0xB0
_READ_RECORD = 0xB2
_VERIFY_PIN = 0x20
_AUTHENTICATE = 0x88
_GET_RESPONSE = 0xC0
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


def card_failed(message: str) -> EpdgError:
    return EpdgError("card-failed", message, "Put the card in again, or try it in a phone.")


class Uicc:
    """Call `begin` before each run of commands."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._deadline = 0.0

    def begin(self) -> None:
        self._deadline = time.monotonic() + TASK_TIMEOUT

    def select_root(self) -> None:
        self._require("selecting the MF", _SELECT, 0x00, 0x0C, b"\x3f\x00")

    def select_application(self, aid: bytes) -> FileControl:
        return parse_file_control(self._require("selecting the USIM", _SELECT, 0x04, 0x04, aid, 0))

    def read_binary(self, file: File) -> bytes:
        size = self._select(file).size
        if size > MAX_FILE_SIZE:
            raise MalformedError(f"{file.name} has more than {MAX_FILE_SIZE} octets")
        data = b""
        while len(data) < size:
            high, low = divmod(len(data), 256)
            wanted = min(size - len(data), _CHUNK)
            part = self._require(f"reading {file.name}", _READ_BINARY, high, low, b"", wanted)
            if not part:
                raise MalformedError(f"{file.name} is shorter than the card says")
            data += part
        return data[:size]

    def read_records(self, file: File) -> list[bytes]:
        control = self._select(file)
        if control.record_size > 255 or control.records > MAX_RECORDS:
            raise MalformedError(f"{file.name} exceeds {MAX_RECORDS} records of 255 octets")
        what = f"reading {file.name}"
        return [
            self._require(what, _READ_RECORD, number, 0x04, b"", control.record_size)
            for number in range(1, control.records + 1)
        ]

    def pin_status(self, reference: int) -> Reply:
        """Ask for the retry counter, which costs no try (11.1.9.1.2)."""
        return self._send(_VERIFY_PIN, 0x00, reference)

    def verify_pin(self, reference: int, pin: str) -> Reply:
        return self._send(_VERIFY_PIN, 0x00, reference, pin.encode().ljust(8, b"\xff"))

    def authenticate(self, rand: bytes, autn: bytes) -> bytes:
        """Run AUTHENTICATE in the 3G security context (TS 31.102 7.1.2)."""
        data = bytes((len(rand), *rand, len(autn), *autn))
        return self._require("AUTHENTICATE", _AUTHENTICATE, 0x00, 0x81, data, 0)

    def _select(self, file: File) -> FileControl:
        what, identifier = f"selecting {file.name}", file.identifier.to_bytes(2)
        return parse_file_control(self._require(what, _SELECT, 0x00, 0x04, identifier, 0))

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
        header = bytes((0x00, ins, p1, p2))
        body = bytes((len(data), *data)) if data else b""
        if self._link.t0:
            return header + (body or bytes((le or 0,)))
        return header + body + (b"" if le is None else bytes((le,)))

    def _exchange(self, command: bytes) -> Reply:
        if time.monotonic() > self._deadline:
            raise card_failed(f"The card is too slow: it was not done after {TASK_TIMEOUT:g} s.")
        return parse_reply(self._link.transmit(command, COMMAND_TIMEOUT))

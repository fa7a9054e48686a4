"""A card inside a modem, reached with AT+CSIM (TS 27.007 8.17)."""

import contextlib
import errno
import os
import re
import termios
import threading
import time
from collections.abc import Iterator

import serial

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.text import shown
from epdg_client.devices.cards import uicc
from epdg_client.devices.cards.pin import pin_blocked
from epdg_client.sim.replies import parse_csim

BAUD_RATE = 115200
MAX_LINE = 2048  # The longest +CSIM line has about 530 characters.
MAX_GREETINGS = 3
_POLL = 0.05  # Seconds between looks at the deadline, and at whether we were closed.
_LINE_END = re.compile(rb"[\r\n]")
_ERRORS = (b"ERROR", b"+CME ERROR", b"+CMS ERROR", b"COMMAND NOT SUPPORT")


class Modem:
    """A `Link`. Echo and unsolicited lines are skipped, so echo is left as it was."""

    t0 = True

    def __init__(self, device: str) -> None:
        self._device = device
        self._lock = threading.Lock()
        self._closed = False
        self._in_step = False  # No answer to an earlier command can still come.
        self._received = b""
        try:
            self._port = serial.Serial(
                device, BAUD_RATE, timeout=_POLL, write_timeout=uicc.COMMAND_TIMEOUT, exclusive=True
            )
        except (OSError, ValueError, termios.error) as why:
            raise _cannot_open(device, getattr(why, "errno", None)) from None
        try:
            with self._talking(uicc.COMMAND_TIMEOUT):
                self._greet(time.monotonic() + uicc.COMMAND_TIMEOUT)
        except BaseException:
            self.close()
            raise

    def transmit(self, command: bytes, timeout: float) -> bytes:
        digits = command.hex().upper().encode()
        with self._talking(timeout):
            if not self._in_step:
                self._greet(time.monotonic() + timeout)
            self._in_step = False
            deadline = time.monotonic() + timeout
            self._port.write(b'AT+CSIM=%d,"%s"\r' % (len(digits), digits))
            answer, result = self._read_result(deadline)
            while answer is None and result == b"OK":  # Left over from a greeting.
                answer, result = self._read_result(deadline)
        if answer is None or result != b"OK":
            raise _refusal(result)
        return parse_csim(answer)

    def close(self) -> None:
        self._closed = True
        with self._lock:
            with contextlib.suppress(OSError, termios.error):
                self._port.reset_output_buffer()  # Or the kernel waits for a stuck modem.
            self._port.close()

    @contextlib.contextmanager
    def _talking(self, timeout: float) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except (TimeoutError, serial.SerialTimeoutException):
                raise uicc.NoAnswerError(
                    "modem-silent",
                    f"The modem at {self._device} did not answer within {timeout:g} s.",
                    "Check that this is its AT port, and that ModemManager is not using it.",
                ) from None
            except (OSError, termios.error):
                raise uicc.card_failed(f"The modem at {self._device} is gone.") from None
            self._in_step = True

    def _greet(self, deadline: float) -> None:
        """Get past half a line in the modem's buffer, and past a late answer in ours."""
        for _ in range(MAX_GREETINGS):
            self._port.write(b"AT\r")
            answer, result = self._read_result(deadline)
            while answer is not None:
                answer, result = self._read_result(deadline)
            if result == b"OK":
                break
        self._port.write(b"AT+CMEE=1\r")  # Errors by number (9.1). We can do without.
        with contextlib.suppress(TimeoutError):
            self._read_result(deadline)

    def _read_result(self, deadline: float) -> tuple[bytes | None, bytes]:
        """Return the +CSIM line, if one came, and the final result code."""
        answer = None
        while (line := self._read_line(deadline)) != b"OK" and not line.startswith(_ERRORS):
            if line.startswith(b"+CSIM:"):
                answer = line
        return answer, line

    def _read_line(self, deadline: float) -> bytes:
        while len(parts := _LINE_END.split(self._received, maxsplit=1)) == 1:
            if self._closed:
                raise OSError
            if time.monotonic() > deadline:
                raise TimeoutError
            self._received = self._received[-MAX_LINE:]
            self._received += self._port.read(min(self._port.in_waiting, MAX_LINE) or 1)
        line, self._received = parts
        return line.strip()


def _cannot_open(device: str, number: int | None) -> InputError:
    if number in (errno.EBUSY, errno.EAGAIN):
        return InputError(
            "card-busy",
            f"The modem at {device} is in use by another program.",
            "Stop that program, or use another of the modem's AT ports.",
        )
    why = os.strerror(number).lower() if number else "it is not a serial port"
    hint = "Name the modem's AT port, such as --sim at:/dev/ttyUSB2."
    if number == errno.EACCES:
        hint = "Join the group that owns the device, which is usually dialout."
    return InputError("modem-unavailable", f"The modem at {device} cannot be opened: {why}.", hint)


def _refusal(result: bytes) -> EpdgError:
    """Explain a final result code, in its numeric or verbose form (9.2.1)."""
    cause = result.partition(b":")[2].strip().lower()
    if cause in (b"10", b"sim not inserted"):
        return InputError("card-absent", "The modem has no card.", "Put a USIM in it.")
    if cause in (b"11", b"sim pin required"):
        return InputError(
            "pin-needed",
            "The modem passes no command to its card until it has the PIN. No PIN was sent, "
            "as the card cannot be asked how many tries are left.",
            "Unlock the modem first, with AT+CPIN or its own tools.",
        )
    if cause in (b"12", b"sim puk required"):
        return pin_blocked()
    if cause in (b"13", b"sim failure", b"15", b"sim wrong"):
        return uicc.card_failed(f"The modem cannot use its card ({shown(result)}).")
    if cause in (b"14", b"sim busy"):
        return InputError(
            "card-busy", "The modem's card is busy.", "Wait until the modem has started."
        )
    return EpdgError(
        "modem-refused",
        f"The modem refused AT+CSIM ({shown(result)}).",
        "Check that it holds a card. If its firmware forbids AT+CSIM, use a PC/SC reader.",
    )

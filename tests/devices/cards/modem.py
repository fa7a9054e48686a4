"""A modem on a pseudo-terminal, with an emulated card in it."""

import os
import re
import select
import threading
import tty


class PtyModem:
    """`answer` turns a command line into the bytes to send back. Tests replace or wrap it."""

    def __init__(self, card, *, echo=True):
        self.card, self.echo = card, echo
        self.lines = []
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.device = os.ttyname(self._slave)
        self.spec = f"at:{self.device}"
        self._stop, self._stopper = os.pipe()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()

    def unplug(self):
        if self._thread.is_alive():
            os.write(self._stopper, b".")
            self._thread.join()
            for descriptor in (self._master, self._slave, self._stop, self._stopper):
                os.close(descriptor)

    def answer(self, line):
        if line in (b"AT", b"AT+CMEE=1"):
            return b"\r\nOK\r\n"
        match = re.fullmatch(rb'AT\+CSIM=(\d+),"([0-9A-F]+)"', line)
        if match is None or int(match[1]) != len(match[2]):
            return b"\r\nERROR\r\n"
        reply = self.card(bytes.fromhex(match[2].decode())).hex().upper().encode()
        return b'\r\n+CSIM: %d,"%s"\r\n\r\nOK\r\n' % (len(reply), reply)

    def _serve(self):
        received = output = b""
        while True:
            writers = [self._master] if output else []
            readable, writable, _ = select.select([self._master, self._stop], writers, [])
            if self._stop in readable:
                return
            if writable:
                output = output[os.write(self._master, output) :]
            if readable:
                *lines, received = (received + os.read(self._master, 4096)).split(b"\r")
                for line in lines:
                    self.lines.append(line)
                    output += (line + b"\r") * self.echo + self.answer(line)

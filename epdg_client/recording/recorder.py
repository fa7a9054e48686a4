"""Writes the folder of `--record`: the capture, Wireshark's key tables and the journal."""

import os
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path
from typing import BinaryIO

from epdg_client.base.context import Ask
from epdg_client.base.errors import InputError
from epdg_client.base.net import Datagram
from epdg_client.base.output_files import foreign_file
from epdg_client.base.text import printable
from epdg_client.crypto.keylog import EspKeysMade, IkeKeysMade
from epdg_client.recording.journal import JOURNAL, VERSION, dump_line
from epdg_client.recording.pcapng import HEADER, PcapngWriter
from epdg_client.recording.wireshark_keys import (
    ESP_TABLE,
    IKE_TABLE,
    PORT_TABLE,
    esp_line,
    ike_line,
    port_lines,
)
from epdg_client.ue.inputs import Answer, Input, Packets, Run
from epdg_client.ue.outputs import CellularPacket, Finished, InnerPacket
from epdg_client.ue.ue import Ue

CAPTURE = "capture.pcapng"
_BEGINNINGS = {
    CAPTURE: HEADER,
    JOURNAL: b'{"type":"start","version":',
    **dict.fromkeys((IKE_TABLE, ESP_TABLE, PORT_TABLE)),
}


def release() -> str:
    try:
        return metadata.version("epdg-client")
    except metadata.PackageNotFoundError:
        return "unknown"


class Recorder:
    """Replaces an earlier recording, or raises InputError. `ue` has had no input yet.

    If a later write fails, as when the disk fills, the recording stops there and `error` says why.
    """

    def __init__(self, directory: str, ue: Ue, seed: bytes, clock: Callable[[], float]) -> None:
        self.error: InputError | None = None
        self._folder = folder = Path(directory).expanduser()
        self._ue = ue
        self._clock = clock
        self._files = ExitStack()
        try:
            if foreign := foreign_file(folder, _BEGINNINGS):
                raise InputError(
                    "file-exists",
                    f"{printable(str(foreign))} is not part of a recording.",
                    "Give --record a directory of its own, so that this file is not lost.",
                )
            folder.mkdir(parents=True, exist_ok=True)
            self._capture = PcapngWriter(self._create(CAPTURE))
            self._journal = self._create(JOURNAL)
            self._ike_keys = self._create(IKE_TABLE)
            self._esp_keys = self._create(ESP_TABLE)
            (folder / PORT_TABLE).unlink(missing_ok=True)
            if ports := port_lines(ue.handset.settings):
                self._write(self._create(PORT_TABLE), ports.encode())
        except (OSError, ValueError) as error:
            self._files.close()
            raise self._failed(error) from None
        self._line(
            "start",
            version=VERSION,
            release=release(),
            seed=seed,
            epoch=ue.ctx.epoch,
            hooked=ue.ctx.hook is not None,
            settings=ue.handset.settings,
            card=ue.handset.card,
            memory=ue.handset.memory,
        )
        if self.error:
            self._files.close()
            raise self.error

    def input(self, at: float, item: Input, due: float) -> None:
        """Call this before the handset gets the item. `due` is when a timer should have run."""
        if isinstance(item, Datagram):
            self._frame("received", item, at=at)
        elif isinstance(item, Run):
            self._line("run", at=at, id=item.id, command=item.command)
        elif isinstance(item, Answer):
            self._line("answer", at=at, id=item.id, answer=item.value)
        elif isinstance(item, CellularPacket):
            self._line("received-3gpp", at=at, packet=item.data)
        elif isinstance(item, Packets):
            self._line("packets", at=at, packets=item.packets)
        else:
            self._line("timer", at=at, due=due)

    def datagram(self, datagram: Datagram, *, sent: bool) -> None:
        """One that the system refused is not in the capture, but the handset did make it."""
        if sent:
            self._frame("sent", datagram)
        else:
            self._line("unsent", size=len(datagram.data), crc=zlib.crc32(datagram.data))

    def edit(self, number: int, shown: bytes, message: bytes | None) -> None:
        """`number` counts all the messages that the hook was shown."""
        self._line("edited", number=number, size=len(shown), crc=zlib.crc32(shown), message=message)

    def dns(self, datagram: Datagram) -> None:
        self._frame("dns", datagram)

    def output(self, output: object) -> None:
        """Takes every output of the handset but a Datagram."""
        if isinstance(output, InnerPacket | CellularPacket):
            kind = "delivered" if isinstance(output, InnerPacket) else "sent-3gpp"
            self._line(kind, size=len(output.data), crc=zlib.crc32(output.data))
        elif isinstance(output, Ask):
            self._line("asked", id=output.id, question=output.question)
        elif isinstance(output, Finished):
            self._line("finished", id=output.id, outcome=output.value)
        elif isinstance(output, IkeKeysMade):
            self._write(self._ike_keys, (ike_line(output) or "").encode())
        elif isinstance(output, EspKeysMade):
            self._write(self._esp_keys, (esp_line(output) or "").encode())

    def close(self) -> None:
        with self._files:
            self._line("end", result=self._ue.result())

    def _frame(self, kind: str, datagram: Datagram, **values: object) -> None:
        """The frame goes first, so that no line names one that a killed run did not write."""
        if self.error:
            return
        try:
            number = self._capture.write(datagram, self._ue.ctx.epoch + self._clock())
        except OSError as error:
            self.error = self._failed(error)
            return
        packet, size = self._capture.last_packet, len(datagram.data)
        crc, header_crc = zlib.crc32(datagram.data), zlib.crc32(packet[: len(packet) - size])
        self._line(kind, frame=number, size=size, crc=crc, header_crc=header_crc, **values)

    def _line(self, kind: str, **values: object) -> None:
        self._write(self._journal, dump_line(kind, **values))

    def _write(self, file: BinaryIO, data: bytes) -> None:
        try:
            while data and not self.error:  # A disk that fills takes a part without complaint.
                data = data[file.write(data) :]
        except OSError as error:
            self.error = self._failed(error)

    def _create(self, name: str) -> BinaryIO:
        """Unbuffered, so that a run that is killed loses nothing; new, so that the mode holds."""
        path = self._folder / name
        path.unlink(missing_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        return self._files.enter_context(os.fdopen(descriptor, "wb", buffering=0))

    def _failed(self, error: Exception) -> InputError:
        cause = getattr(error, "strerror", None) or error
        return InputError(
            "file-unwritable",
            f"The recording in {printable(str(self._folder))} cannot be written: {cause}.",
            "Check that it is a directory that may be written to and has room.",
        )

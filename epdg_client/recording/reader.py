"""Reads a recording as a stream: the journal's lines, and the frames that they name."""

import itertools
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable
from epdg_client.recording import links
from epdg_client.recording.capture_file import DamagedCaptureError, Record, read_records
from epdg_client.recording.journal import JOURNAL, VERSION, load_line
from epdg_client.recording.recorder import CAPTURE

MAX_LINE = 1 << 28  # One line holds all the audio that a call plays.


class Recording:
    """Every method raises InputError if the recording is missing, damaged or too new."""

    def __init__(self, folder: Path) -> None:
        self.frames = 0  # How many have been read.
        self.line = 0
        with suppress(RuntimeError):  # No such user: it is then not found.
            folder = folder.expanduser()
        self._folder = folder
        self._records = read_records(folder / CAPTURE)

    def lines(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the type and fields of each line. The first is `start`, and `end` is the last."""
        kind = None
        for data in self._objects():
            if kind is None:
                self._check_version(data)
            elif kind == "end":
                raise self.damaged("comes after the end")
            first = kind is None
            try:
                kind, fields = load_line(data)
            except ValueError as reason:
                raise self.damaged(str(reason)) from None
            if first != (kind == "start"):
                raise self.damaged("is out of place")
            yield kind, fields
        if kind is None:
            raise self._damaged(f"{JOURNAL} has no whole line")
        if kind == "end" and self._next_record():
            raise self._damaged(f"{CAPTURE} has more than the {self.frames} frames of the journal")
        if kind != "end" and self._frames_left() > 1:  # A kill can part one frame from its line.
            raise self._damaged(
                f"{JOURNAL} stops after frame {self.frames}, but {CAPTURE} goes on, "
                "so the journal was cut short after the run"
            )

    def edits(self) -> dict[int, bytes | None]:
        """Read ahead what a hook did. Damage is left for `lines` to report in its place."""
        found = {}
        with suppress(InputError, ValueError):
            for data in self._objects():
                if isinstance(data, dict) and data.get("type") == "edited":
                    line = load_line(data)[1]
                    found[line["number"]] = line["message"]
        return found

    def conclusions(self) -> dict[int, dict[str, Any]]:
        """Read ahead the outcome of each command and the result of the run, by line."""
        found = {}
        with suppress(InputError, ValueError):
            for data in self._objects():
                if isinstance(data, dict) and data.get("type") in ("finished", "end"):
                    kind, line = load_line(data)
                    found[self.line] = line["result" if kind == "end" else "outcome"]
        return found

    def packet(self, number: int) -> bytes:
        """Return the IP packet of the next frame, which must have this number."""
        if number != self.frames + 1:
            raise self.damaged(f"names frame {number} where {self.frames + 1} is next")
        record = self._next_record()
        if record is None:
            raise self._damaged(f"{CAPTURE} ends before frame {number}")
        self.frames = number
        known = links.is_known(record.link_type)
        packet = links.ip_packet(record.link_type, record.data) if known else None
        if packet is None:
            raise self._damaged(f"frame {number} of {CAPTURE} is not an IP packet")
        return packet

    def damaged(self, fault: str) -> InputError:
        """Return the error for the line that was read last."""
        return self._damaged(f"line {self.line} of {JOURNAL} {fault}")

    def _objects(self) -> Iterator[Any]:
        try:
            if not (self._folder / CAPTURE).is_file() or not (self._folder / JOURNAL).is_file():
                raise self._missing()
            with (self._folder / JOURNAL).open(encoding="utf-8-sig", errors="replace") as file:
                for self.line in itertools.count(1):
                    if not (text := file.readline(MAX_LINE)):
                        return
                    if text.isspace():
                        continue
                    try:
                        data = json.loads(text)
                    except (ValueError, RecursionError):
                        if not text.endswith("\n") and len(text) < MAX_LINE:
                            return  # The run was killed within this write.
                        raise self.damaged("is not JSON in UTF-8") from None
                    yield data
        except OSError as error:
            raise InputError(
                "recording-unreadable",
                f"{printable(str(self._folder / JOURNAL))} cannot be read: {error.strerror}.",
                "A recording holds keys, so only its owner may read it. Check its permissions.",
            ) from None

    def _check_version(self, start: Any) -> None:
        version = start.get("version") if isinstance(start, dict) else None
        if type(version) is not int or version < 1:
            raise self.damaged("has no version")
        if version > VERSION:
            maker = printable(str(start.get("release"))[:40])
            raise InputError(
                "newer-format",
                f"The recording in {printable(str(self._folder))} has version {version}, "
                f"and this epdg-client reads up to version {VERSION}.",
                f"Upgrade epdg-client: release {maker} made it.",
            )

    def _frames_left(self) -> int:
        count = 0
        with suppress(DamagedCaptureError):  # A kill or a full disk can tear the last.
            for _ in self._records:
                count += 1
        return count

    def _next_record(self) -> Record | None:
        try:
            return next(self._records, None)
        except DamagedCaptureError as error:
            raise self._damaged(f"{CAPTURE} {error} after frame {self.frames}") from None

    def _missing(self) -> InputError:
        folder, hint = self._folder, "Give the folder that --record wrote."
        if not folder.is_dir():
            why = "is not a folder" if folder.exists() else "does not exist"
        else:
            why = f"has no {CAPTURE if (folder / JOURNAL).is_file() else JOURNAL}"
        if not (folder / JOURNAL).is_file():
            hint += " To play a capture that has no journal, give the path of its file."
        return InputError("recording-not-found", f"{printable(str(folder))} {why}.", hint)

    def _damaged(self, fault: str) -> InputError:
        return InputError(
            "recording-damaged",
            f"The recording in {printable(str(self._folder))} is damaged: {printable(fault)}.",
            "Copy the whole folder again, or record it again.",
        )

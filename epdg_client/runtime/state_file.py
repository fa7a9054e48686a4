"""The state file, which keeps a phone switched on between runs. docs/attach.md has its format."""

import contextlib
import json
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.files import decode_text, read_bytes, write_private
from epdg_client.base.text import printable
from epdg_client.ue.memory import Memory
from epdg_client.ue.stored_memory import dump_memory, restore_memory

VERSION = 2  # Adds aka.method. A file without it stays at 1, for earlier releases to read.
FORMAT = "epdg-client state"
LOCK_WAIT = 5.0


class StateFile:
    """Several runs may share one: each `save` applies only this run's changes to what is there."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._name = f"The state file {printable(os.fspath(path))}"
        self._base: dict[str, Any] = {}  # Our memory, as of the last load or save.

    def load(self) -> tuple[Memory, dict[str, int]]:
        """Return the memory and each software USIM's SQN. With no file, the phone is just on."""
        memory, sqns = self._read()
        self._base = dump_memory(memory)
        return memory, sqns

    def save(self, memory: Memory, sqns: dict[str, int]) -> None:
        ours, base = dump_memory(memory), self._base
        with self._lock():
            stored, stored_sqns = self._read()
            theirs = dump_memory(stored)
            merged = {key: theirs[key] if ours[key] == base[key] else ours[key] for key in ours}
            if merged["imsi"] != ours["imsi"]:  # Another run has changed the card.
                merged["aka"] = theirs["aka"]
            kept = [bar for bar in theirs["bars"] if bar in ours["bars"] or bar not in base["bars"]]
            added = [bar for bar in ours["bars"] if bar not in base["bars"] and bar not in kept]
            # The connections that some bars wait for end with this process.
            merged["bars"] = [bar for bar in kept + added if bar["lifted_by"] != "release"]
            highest = {imsi: max(sqn, stored_sqns.get(imsi, 0)) for imsi, sqn in sqns.items()}
            version = VERSION if "method" in merged["aka"] else 1
            content = {"format": FORMAT, "version": version, **merged, "sqn": stored_sqns | highest}
            write_private(self._path, json.dumps(content, indent=2).encode() + b"\n")
        self._base = ours

    def _read(self) -> tuple[Memory, dict[str, int]]:
        try:
            data = read_bytes(self._path, "state file")
        except InputError as error:
            if error.code == "file-not-found":
                return Memory(), {}
            raise
        if not data:  # As mktemp leaves it.
            return Memory(), {}
        try:
            content = json.loads(decode_text(data))
            if not isinstance(content, dict) or content.get("format") != FORMAT:
                raise ValueError("it is not a state file of epdg-client")
            self._check_version(content.get("version"))
            return restore_memory(content), _sqns(content.get("sqn"))
        except (ValueError, RecursionError) as error:
            why = (
                f"it is not valid JSON ({error})"
                if isinstance(error, json.JSONDecodeError)
                else error
            )
            raise InputError(
                "state-damaged",
                f"{self._name} cannot be used: {printable(str(why))}. It was left as it is.",
                "Repair it, or delete it to start with a phone that was just switched on.",
            ) from None

    def _check_version(self, version: object) -> None:
        if type(version) is not int or version < 1:
            raise ValueError("it has no version")
        if version > VERSION:
            message = f"{self._name} has version {version}, but this release reads up to {VERSION}."
            raise InputError("newer-format", message, "Upgrade epdg-client.")

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        """Lock the directory: the file itself is replaced by each save."""
        import fcntl

        try:
            folder = os.open(self._path.resolve().parent, os.O_RDONLY)
        except OSError as error:
            message = f"{self._name} cannot be written: {error.strerror}."
            raise InputError(
                "file-unwritable", message, "Check that its directory exists."
            ) from None
        try:
            for _ in range(math.ceil(LOCK_WAIT / 0.002)):
                try:
                    fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(0.002)
                except OSError:  # The file system has no locks. The replacement is still atomic.
                    break
            else:
                message = f"{self._name} stayed locked for {LOCK_WAIT:g} s."
                raise InputError(
                    "state-locked", message, "End the process that locks its directory."
                )
            yield
        finally:
            os.close(folder)


def _sqns(table: object) -> dict[str, int]:
    if not isinstance(table, dict) or not all(
        type(sqn) is int and 0 <= sqn < 2**48 for sqn in table.values()
    ):
        raise ValueError("its sqn is not a table of sequence numbers")
    return table

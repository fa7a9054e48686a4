"""Writing for the user: never over an input or a file that we did not write."""

import contextlib
import errno
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable

_HINTS = {
    errno.ENOENT: "Make its directory first, or correct the path.",
    errno.EISDIR: "Name a file in it.",
    errno.ENOSPC: "Make room, or name a file on another disk.",
}


File = str | os.PathLike[str] | None

# How the reports of every release begin. No file that we read begins so.
_REPORT = (
    rb'<\?xml version="1.0" encoding="UTF-8"\?>\n<testsuites name="epdg-client '
    rb'|<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
    rb'<meta http-equiv="Content-Security-Policy" content="default-src .none.; '
    rb"style-src .unsafe-inline.; base-uri .none.; form-action .none.\">"
    rb'|<svg xmlns="http://www.w3.org/2000/svg" class="epdg-client" '
    rb"|variant,run,step,do,clock,ok,start_ms,"
)
# Saved audio names its software (ISFT) in a chunk between the format and the samples.
AUDIO_MARK = b"LIST\x18\0\0\0INFOISFT\x0c\0\0\0epdg-client\0"
_AUDIO = rb"(?s)RIFF....WAVEfmt .{20}" + AUDIO_MARK


def check_writable(*paths: File, inputs: tuple[File, ...] = ()) -> None:
    """Raise InputError unless each file can be written. Changes nothing, and skips None.

    `inputs` names the files that are read and could pass for an earlier output.
    """
    seen = set()
    for path in paths:
        if path is None:
            continue
        with _explained(path) as target:
            if target.exists() and not target.is_file() and not target.is_dir():
                continue  # Opening a pipe would wait for its reader, and then end its input.
            if any(each and _same(target, each) for each in inputs):
                raise _refusal(path, "is also an input")
            keep_foreign(path)
            target = target.resolve()
            existed = target.exists()
            target.open("ab").close()
            if not existed:
                target.unlink()
        if target in seen:
            raise InputError(
                "file-unwritable",
                f"Two outputs would be written to {printable(os.fspath(path))}.",
                "Give each its own file.",
            )
        seen.add(target)


def report_folder(path: str, names: str) -> Path:
    """Make the folder if need be. Raises InputError unless files of this pattern can go there."""
    with _explained(path) as folder:
        if not path.strip():
            raise ValueError("no folder is named")
        if folder.exists() and not folder.is_dir():
            raise _refusal(path, "is not a folder")
        folder.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        check_writable(*(each for each in folder.iterdir() if re.fullmatch(names, each.name)))
    return folder


def keep_foreign(path: str | os.PathLike[str]) -> None:
    """Raise InputError if `path` holds anything but an earlier report or saved audio."""
    with _explained(path) as target:
        if not target.is_file() or _same(target, "/dev/stdout") or _same(target, "/dev/stderr"):
            return
        head = _head(target)
    if head and not (re.match(_REPORT, head) or re.match(_AUDIO, head)):
        raise _refusal(path, "exists, and is not marked as a report or audio of epdg-client")


def foreign_file(folder: Path, beginnings: Mapping[str, bytes | None]) -> Path | None:
    """Return a file of these names that we did not write. Raises OSError.

    One that has no beginning to know it by is ours only beside one that has.
    """
    heads = {name: _head(folder / name) for name in beginnings if (folder / name).is_file()}
    ours = [n for n, head in heads.items() if (mark := beginnings[n]) and head.startswith(mark)]
    for name, head in heads.items():
        if head and name not in ours and (beginnings[name] or not ours):
            return folder / name
    return None


def write_report(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` as UTF-8 with its own line ends, over an old report. Raises InputError."""
    keep_foreign(path)  # Again: the run itself may have put its state file there.
    with _explained(path) as target:
        target.write_bytes(text.encode(errors="backslashreplace"))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _same(target: Path, other: str | os.PathLike[str]) -> bool:
    try:
        return target.samefile(Path(other).expanduser())
    except (OSError, ValueError, RuntimeError):
        return False


def _refusal(path: str | os.PathLike[str], why: str) -> InputError:
    message = f"The file {printable(os.fspath(path))} {why}. It was left as it is."
    return InputError("file-unwritable", message, "Give the output another name, or move the file.")


@contextlib.contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[Path]:
    try:
        yield Path(path).expanduser()
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            "file-unwritable",
            printable(f"The file {os.fspath(path)} cannot be written: {cause}."),
            _HINTS.get(getattr(error, "errno", 0), "Check the path and its permissions."),
        ) from None

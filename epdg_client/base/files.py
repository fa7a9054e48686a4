"""Reading the files that people write, and writing files that hold keys."""

import codecs
import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.text import printable

MAX_TEXT_SIZE = 32 * 2**20
# tomllib's cost grows with the square of a key's parts, and is up to 1 kB for each table.
MAX_KEY_PARTS = 16
MAX_TOML_WORD = 1000
MAX_TOML_TABLES = 300_000
MAX_TOML_VALUES = 1_000_000

# Strings and comments. An end is optional, so that no part of the text is read twice.
_TOML_PROSE = (
    r'(?s)"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\[^\n])*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+"
)

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)

# What a line that TOML refuses looks like, and the cure. None of it repeats the line, which may
# hold a key.
_TOML_SLIPS = (
    (r"^[^#]*[\u2018\u2019\u201c\u201d\u201e]", 'Replace the curly quotes with straight ones (").'),
    (
        r"^[^#]*[\u00a0\u200b\u202f\u3000]",
        "The line holds a no-break or invisible space: type it again.",
    ),
    (
        r'=.*"[^"]*\\',
        "A backslash is an escape in double quotes: put a Windows path in single quotes.",
    ),
    (
        r"=\s*0\d+\s*(#|$)",
        'A number cannot begin with 0: put it in quotes, as in imsi = "001010000000001".',
    ),
    (r"=\s*[0-9A-Fa-f][0-9A-Fa-f :]{15,}(#|$)", "Put hexadecimal digits in quotes."),
    (r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\s*(#|$)", "Write true or false, in lower case."),
    (r"=\s*\d+,\d+\s*(#|$)", "Write a number with a decimal point and no comma, as in 2.5."),
    (r"=\s*(#|$)", "Give the key a value, or remove the line."),
    (r"""=\s*[^\s"'\[{]""", 'Put text in quotes, as in plmn = "001-01".'),
    (r"^\s*```", "Remove the Markdown fences that were copied with the text."),
    (r"^\s*(;|//)", "A comment begins with #."),
    (r"^\s*[\w-]+(\s*:|\s+[^=\s])", "Write each line as key = value."),
)


def read_bytes(path: str | os.PathLike[str], what: str, limit: int = MAX_TEXT_SIZE) -> bytes:
    """Return a whole file. `what` names its kind in errors, such as "configuration file"."""
    name = _name(path, what)
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError("file-not-found", f"{name} does not exist.", "Check the path.") from None
    except IsADirectoryError:
        raise InputError("file-unreadable", f"{name} is a directory.", "Name a file.") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            "file-unreadable",
            f"{name} cannot be read: {_cause(error)}.",
            "Check the path and its permissions.",
        ) from None
    if len(data) > limit:
        raise InputError(
            "file-too-large",
            f"{name} is larger than {limit / 2**20:g} MiB.",
            "Check that it is the right file.",
        )
    return data


def read_text(path: str | os.PathLike[str], what: str) -> str:
    """Return a UTF-8, UTF-16 or marked UTF-32 file as text whose lines end in LF."""
    try:
        return decode_text(read_bytes(path, what))
    except ValueError as error:
        raise InputError(
            "file-not-text", f"{_name(path, what)} {error}.", "Save it as UTF-8 text."
        ) from None


def decode_text(data: bytes) -> str:
    """Decode as `read_text` does. Raises ValueError with the line at fault."""
    encoding = _encoding(data)
    try:
        text = _tidy(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _tidy(data[: error.start].decode(encoding)).count("\n") + 1
        raise ValueError(f"is not in {encoding[:6].upper()} at line {line}") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"holds binary data at line {line}")
    return text


def decode_lines(data: bytes) -> Iterator[str]:
    """Decode no more lines than are taken. One that is not UTF-8 is read as Latin-1.

    Raises ValueError, as `decode_text` does, for binary data.
    """
    encoding = _encoding(data)
    narrow = encoding == "utf-8"
    stream = io.TextIOWrapper(io.BytesIO(data), "latin-1" if narrow else encoding, "replace", "")
    number, last = 0, ""
    for line in stream:
        doubled, last = last.endswith("\r") and line == "\r\n", line
        if doubled:  # CR CR LF is one line end.
            continue
        number += 1
        if "\0" in line:
            raise ValueError(f"holds binary data at line {number}")
        try:
            yield _tidy(line.encode("latin-1").decode() if narrow else line)
        except UnicodeDecodeError:
            yield _tidy(line)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _tidy(text: str) -> str:
    """Drop byte-order marks (joined files have several) and the end-of-file mark of DOS."""
    if "\r" in text:
        text = re.sub(r"\r(?<!\r\r)\r*+\n", "\n", text).replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")


def read_toml(path: str | os.PathLike[str], what: str) -> dict[str, Any]:
    """Return a TOML file. Errors give the line and the cause, but never a value."""
    import tomllib

    text = read_text(path, what)
    if excess := _toml_excess(text):
        message = f"{_name(path, what)} has {excess}."
        raise InputError("bad-toml", message, "Check that it is the right file.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        cause = "it is nested too deeply"
    except ValueError as error:
        cause = str(error)
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", cause)
    at, hint = "", "Correct it; https://toml.io describes the syntax."
    if place:
        number = min(int(place[1] or len(lines)), len(lines))
        at, cause = f" at line {number}", cause[: place.start()]
        if cause.startswith(("Cannot overwrite", "Cannot declare")):
            hint = "Give each key and table once; several values go in a list, as in [1, 2]."
        else:
            hint = next(
                (h for slip, h in _TOML_SLIPS if re.search(slip, lines[number - 1][:500])), hint
            )
    raise InputError(
        "bad-toml",
        f"{_name(path, what)} is not valid TOML{at}: {cause[0].lower()}{cause[1:]}.",
        hint,
    )


def _toml_excess(text: str) -> str | None:
    """Name what would cost the parser far more than the file's size suggests."""
    bare, prose = re.subn(_TOML_PROSE, "", text, count=2 * MAX_TOML_VALUES)
    if max(bare.count("=") + bare.count(","), prose / 2) >= MAX_TOML_VALUES:
        return f"{MAX_TOML_VALUES:,} values and comments, or more"
    if re.search(rf"\.(?:[^.=,\n]*+\.){{{MAX_KEY_PARTS - 1}}}", bare):
        return f"a key of more than {MAX_KEY_PARTS} dotted parts"
    if sum(map(bare.count, ".[{")) - bare.count("]]\n") > MAX_TOML_TABLES:
        return f"more than {MAX_TOML_TABLES:,} tables, lists and dots"
    if re.search(rf"(?<!\w)\w{{{MAX_TOML_WORD + 1}}}", bare):
        return f"a key or number of more than {MAX_TOML_WORD:,} characters"
    return None


def write_private(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a file in one step with one that only its owner can read."""
    import tempfile

    temporary = None
    try:
        target = Path(path).expanduser().resolve()  # A symbolic link stays one.
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not a regular file")
        handle, temporary = tempfile.mkstemp(dir=target.parent, prefix=".epdg-")  # Mode 0600.
        with os.fdopen(handle, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(handle)
        Path(temporary).replace(target)
        temporary = None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            "file-unwritable",
            f"{_name(path, 'file')} cannot be written: {_cause(error)}.",
            "Check that its directory exists, may be written to and has room.",
        ) from None
    finally:
        if temporary is not None:
            with contextlib.suppress(OSError):
                Path(temporary).unlink()


def _name(path: str | os.PathLike[str], what: str) -> str:
    return f"The {what.removeprefix('the ')} {printable(os.fspath(path))}"


def _cause(error: Exception) -> object:
    return getattr(error, "strerror", None) or error

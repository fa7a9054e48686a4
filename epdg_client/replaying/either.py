"""`replay` takes a recording or a capture. This tells which, and is the library's way in."""

import asyncio
import os
import warnings
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from epdg_client.base.errors import EpdgError, InputError, handling_secrets
from epdg_client.config import values
from epdg_client.config.load import given_keys
from epdg_client.config.options import flag_of
from epdg_client.config.settings import BY_NAME, MANNER
from epdg_client.config.tables import own_value, plain_key
from epdg_client.recording.journal import JOURNAL
from epdg_client.recording.recorder import CAPTURE
from epdg_client.replaying.exact import Replay

File = str | os.PathLike[str]
_OFFLINE = (*MANNER, "profile", "record", "timeout")


def capture_at(path: Path, *, wanted: bool) -> Path | None:
    """Return None for a recording. `wanted`: an option was given that only a capture takes."""
    with suppress(OSError, RuntimeError):  # The reader says what is wrong with the path.
        path = path.expanduser()
        if path.is_dir():
            if not wanted and (path / JOURNAL).exists():
                return None
            names = (CAPTURE, "capture.pcap") if wanted else ("capture.pcap",)
            return next((path / name for name in names if (path / name).exists()), None)
        if path.exists() and path.name != JOURNAL:
            return path
    return path if wanted or "cap" in path.suffix else None


def is_at_an_epdg(given: Collection[str], anywhere: Collection[str]) -> bool:
    """`given` are the options of the call, and `anywhere` also those of files and variables.

    Nothing is sent unless one says where to. Raises InputError for one that is of no use offline.
    """
    if "epdg" in anywhere or "dns" in anywhere:
        return True
    if stray := next((key for key in given if key not in _OFFLINE), None):
        message = f"{flag_of(stray)} has no effect on a capture that is played offline."
        hint = "To play it at an ePDG, name that with --epdg, or its resolver with --dns."
        raise InputError("option-conflict", message, hint)
    return False


def session_number(value: object) -> int | None:
    def parse(text: object) -> int:
        return values.parse_integer(text, 1, 10**9)

    return own_value({"session": value}, "session", parse, None)


def replay(
    directory: File,
    *,
    keys: File | None = None,
    session: int | None = None,
    ignore: str | Iterable[str] = (),
    config: File | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Replay a folder that `record` wrote, or a capture, and return the JSON result.

    A capture is played offline, unless the options, which are those of Phone, name an ePDG.
    Raises EpdgError with the code `replay-differs`, naming the frame and the field, at the first
    difference, or `nothing-compared`. Raises InputError for what cannot be read or played.
    """
    __tracebackhide__ = True  # pytest then points at the caller's line.
    try:
        with handling_secrets():
            error, result = _replay(Path(directory), keys, session, ignore, config, options)
    finally:
        del options  # This frame is in the traceback too.
    if error:
        raise error
    if "frames" in result:  # A capture's warnings are routine: it is never played in every detail.
        for warning in result["warnings"]:
            warnings.warn(warning, stacklevel=2)
    return {"schema": 1, "ok": True, "error": None} | result


def _replay(
    path: Path,
    keys: File | None,
    session: int | None,
    ignore: str | Iterable[str],
    config: File | None,
    options: dict[str, Any],
) -> tuple[EpdgError | None, dict[str, Any]]:
    options = {plain_key(key): value for key, value in options.items() if value is not None}
    wanted = bool(keys or ignore or config or options) or session is not None
    if (capture := capture_at(path, wanted=wanted)) is None:
        run = Replay(path)
        return run.run(), run.as_dict()
    from epdg_client.replaying.playing import Play
    from epdg_client.runtime.system_network import SystemNetwork

    anywhere = given_keys(options, {}, os.fspath(config) if config else None) & BY_NAME.keys()
    live = is_at_an_epdg(sorted({*options, *(["config"] if config else [])}), anywhere)
    ignored = [ignore] if isinstance(ignore, str) else ignore
    play = Play(capture, Path(keys) if keys else None, session_number(session), ignored)

    def run_play() -> EpdgError | None:
        if live:
            return asyncio.run(play.at(play.load(options, config=config), SystemNetwork()))
        return play.offline(options)

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:  # The caller's loop cannot run ours.
            return thread.submit(run_play).result(), play.as_dict()
    return run_play(), play.as_dict()

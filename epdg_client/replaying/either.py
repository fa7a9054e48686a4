"""`replay` takes a recording or a capture. This tells which, and plays it."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.config import values
from epdg_client.config.load import given_keys
from epdg_client.config.options import flag_of
from epdg_client.config.settings import MANNER
from epdg_client.config.tables import own_value
from epdg_client.recording.journal import JOURNAL
from epdg_client.recording.recorder import CAPTURE
from epdg_client.replaying.exact import Replay

_OFFLINE = (*MANNER, "profile", "record", "timeout")
_LEADS_TO_AN_EPDG = ("EPDG_EPDG", "EPDG_DNS", "EPDG_CONFIG")  # `lab --` sets the last.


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


def replay_either(
    path: Path,
    given: Mapping[str, Any],
    *,
    environ: Mapping[str, str] = {},
    on_event: Callable[[Any], object] | None = None,
    while_live: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> tuple[EpdgError | None, dict[str, Any]]:
    """Return the error, if any, and the JSON result but for `schema`, `ok` and `error`."""
    options = {key: value for key, value in given.items() if value not in (None, ())}
    if (capture := capture_at(path, wanted=bool(options))) is None:
        run = Replay(path, on_event)
        error, result = run.run(), run.as_dict()
        if named_by := next(filter(environ.get, _LEADS_TO_AN_EPDG), None):
            result["warnings"] = [
                *result["warnings"],
                f"A recording is run offline, so {named_by} has no effect. To play it at an "
                f"ePDG, name its {CAPTURE}.",
            ]
        return error, result
    from epdg_client.replaying.playing import Play
    from epdg_client.runtime.system_network import SystemNetwork

    own = options.pop("keys", None), session_number(options.pop("session", None))
    ignore, named = options.pop("ignore", ()), list(options)
    config = options.pop("config", None)
    live = is_at_an_epdg(named, given_keys(options, environ, config))
    play = Play(capture, *own, ignore, on_event)

    async def at_the_epdg() -> EpdgError | None:
        with while_live():
            try:
                loaded = play.load(options, environ=environ, config=config)
                return await play.at(loaded, SystemNetwork())
            except asyncio.CancelledError:
                return EpdgError("interrupted", "The run was interrupted.")

    return asyncio.run(at_the_epdg()) if live else play.offline(options), play.as_dict()

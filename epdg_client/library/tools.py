"""The commands as functions. Each does its work in the module that its command calls too.

They return what --json prints, so a failure is `ok` false. Only what stops one from starting is
raised. `replay` raises every failure.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack, cast

from epdg_client.base.errors import EpdgError
from epdg_client.config import values
from epdg_client.config.load import Loaded, load_settings
from epdg_client.config.tables import parsed, plain_key, unknown_key
from epdg_client.library import results as r
from epdg_client.library import transcript
from epdg_client.library.boundary import taking, with_worded_errors
from epdg_client.library.events import listener, log_warning
from epdg_client.library.keywords import CheckKeywords, LoadKeywords, Options, RunKeywords
from epdg_client.library.threads import outside_any_loop
from epdg_client.runtime.hints import with_keywords

__tracebackhide__ = True  # pytest then points at the caller's line.

File = str | os.PathLike[str]
Outcome = tuple[EpdgError | None, dict[str, Any]]


def decode(path: File, *, keys: File | None = None, junit: File | None = None) -> r.DecodeResult:
    """Decrypt, explain and judge a capture, as `epdg-client decode` does."""
    from epdg_client.capture.fields import frame_as_dict
    from epdg_client.library.decoding import conclude, open_capture

    def work(given: dict[str, Any]) -> Outcome:
        report = _path("junit", junit)
        decoder = open_capture(Path(_path("path", path or "")), _maybe("keys", keys), report)
        frames = [frame_as_dict(frame) for frame in decoder.frames()]
        fields = conclude(decoder, report)
        return decoder.error, {"frames": frames, **fields}

    return cast(r.DecodeResult, _call(work, {}, Options))


def check(**options: Unpack[CheckKeywords]) -> r.CheckResult:
    """Check one ePDG's emergency behaviour, as `epdg-client check` does. Places no call."""
    import asyncio

    from epdg_client.library.checking import KEYS, Checking

    def work(given: dict[str, Any]) -> Outcome:
        junit, html = (_path(key, given.pop(key, None)) for key in ("junit", "html"))
        loaded = _read(given, KEYS)
        checking = Checking(loaded, junit, html)
        for warning in loaded.warnings:
            log_warning(warning)
        return asyncio.run(checking.carry_out(on_event=listener()))

    return cast(r.CheckResult, _call(work, options, CheckKeywords))


def run(scenario: File, **options: Unpack[RunKeywords]) -> r.RunResult:
    """Run a scenario file, or a shipped one by its name, as `epdg-client run` does."""
    from epdg_client.library.experimenting import FILES, Trial
    from epdg_client.scenario.results import as_json

    def work(given: dict[str, Any]) -> Outcome:
        given |= {key: _path(key, given.get(key)) for key in FILES}
        trial = Trial(_path("scenario", scenario or ""), given, on_warning=log_warning)
        return trial.carry_out(), as_json(trial.experiment)

    return cast(r.RunResult, _call(work, options, RunKeywords))


def load(**options: Unpack[LoadKeywords]) -> r.LoadResult:
    """Attach many phones to a test ePDG, as `epdg-client load` does."""
    from epdg_client.library.loading import NO_DURATION, carry_out, prepare_load
    from epdg_client.loadtest.plan import KEYS, PACE_KEYS

    def work(given: dict[str, Any]) -> Outcome:
        html = _path("html", given.pop("html", None))
        plan = prepare_load(lambda more: _read({**given, **more}, KEYS + PACE_KEYS), html)
        if given.get("duration") is not None:
            log_warning(NO_DURATION)
        for warning in plan.warnings:
            log_warning(warning)
        return carry_out(plan, html, lambda tally: None)

    return cast(r.LoadResult, _call(work, options, LoadKeywords))


def replay(
    directory: File,
    *,
    keys: File | None = None,
    session: int | None = None,
    ignore: str | Iterable[str] = (),
    **options: Unpack[Options],
) -> r.ReplayResult:
    """Replay a folder that `record` wrote, or a capture, and return the JSON result.

    A capture is played offline, unless the options name an ePDG. Raises EpdgError with the code
    `replay-differs`, naming the frame and the field, at the first difference, or
    `nothing-compared`. Raises InputError for what cannot be read or played.
    """
    from epdg_client.replaying.either import replay_either

    def work(given: dict[str, Any]) -> Outcome:
        ignored = (ignore,) if isinstance(ignore, str) else tuple(ignore)
        given |= {"keys": _maybe("keys", keys or None), "session": session, "ignore": ignored}
        return replay_either(Path(directory), given)

    result = _call(work, options, Options, raising=True)
    # A whole capture's warnings are routine: it is never played in every detail.
    if "frames" in result or not result["complete"]:
        for warning in result["warnings"]:
            warnings.warn(warning, stacklevel=2)
    return cast(r.ReplayResult, result)


def _call(
    work: Callable[[dict[str, Any]], Outcome],
    options: Mapping[str, Any],
    known: type,
    *,
    raising: bool = False,
) -> dict[str, Any]:
    with taking(options):
        for key in options:
            if plain_key(key) not in known.__annotations__:
                raise unknown_key(key, "the keywords", known.__annotations__)
        error, fields = outside_any_loop(
            lambda: work({plain_key(key): value for key, value in options.items()})
        )
    if error and error.code == "interrupted":  # The phones have detached, and the files are whole.
        raise KeyboardInterrupt
    error = error and with_keywords(error)
    if error and raising:
        raise error
    if error:
        transcript.keep_error(f"{error.code}: {error}")
    head = {"schema": 1, "ok": error is None, "error": error and error.as_dict()}
    return head | cast(dict[str, Any], with_worded_errors(fields))


def _read(given: Mapping[str, Any], extra: tuple[str, ...]) -> Loaded:
    flags = {key: value for key, value in given.items() if key != "config"}
    return load_settings(flags, config=given.get("config"), extra=extra)


def _path(name: str, value: object) -> Any:
    return None if value is None else parsed(name, value, values.parse_path, f"`{name}`")


def _maybe(name: str, value: object) -> Path | None:
    return None if value is None else Path(_path(name, value))

"""Running a phone for a command: the live ladder, signals, and the result."""

import asyncio
import contextlib
import signal
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, NoReturn

import click

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note, Trace
from epdg_client.base.net import parse_ip
from epdg_client.cli.output import finish, warn
from epdg_client.cli.startup import load_dns, load_path_validator, resume_collector
from epdg_client.cli.summary import summary
from epdg_client.config.load import Loaded
from epdg_client.runtime.driver import Driver, Event
from epdg_client.runtime.ladder import ladder_line
from epdg_client.runtime.system_network import SystemNetwork

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

Work = Callable[[Driver], Awaitable[object]]


def show_rung(event: Event, *, err: bool = False, width: int = 0) -> None:
    if line := ladder_line(event):
        if 0 < width < len(line):
            line = line[: width - 3] + "..."
        colour = None
        if isinstance(event, Note):
            colour = "yellow"
        elif isinstance(event, Trace) and not event.sent:
            colour = "cyan"
        click.secho(line, fg=colour, err=err)


@contextlib.contextmanager
def cancel_on_signal() -> Iterator[None]:
    """Make each Ctrl-C, SIGTERM or SIGHUP cancel what the current task awaits."""
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    # One that is ignored, as under nohup, stays so.
    heeded = [n for n in _SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    for number in heeded:
        loop.add_signal_handler(number, lambda: task and task.cancel())
    try:
        yield
    finally:
        for number in heeded:
            loop.remove_signal_handler(number)


def interrupted() -> EpdgError:
    return EpdgError("interrupted", "The run was interrupted.")


async def drive(driver: Driver, work: Work) -> tuple[EpdgError | None, dict[str, Any]]:
    """Do the work and detach. The first signal ends the work, the second the detach."""
    error, entered = None, False
    with cancel_on_signal():
        try:
            async with driver:
                entered = True
                await work(driver)
        except EpdgError as failure:
            error = failure
        except asyncio.CancelledError:
            error = interrupted()
    if error and not entered:
        raise error
    return error, driver.result(error)


def run_phone(loaded: Loaded, work: Work, *, as_json: bool, ladder: bool | None) -> NoReturn:
    error, result = run_quietly(loaded, work, as_json=as_json, ladder=ladder)
    if not as_json and (text := summary(result)):
        click.echo(text if ladder is False else f"\n{text}")
    finish(as_json, error, **result)


def run_quietly(
    loaded: Loaded, work: Work, *, as_json: bool, ladder: bool | None
) -> tuple[EpdgError | None, dict[str, Any]]:
    shown = not as_json if ladder is None else ladder

    def on_event(event: Event) -> None:
        if isinstance(event, Note) and event.warning:
            warn(event.text)
        elif shown:
            show_rung(event, err=as_json)

    for warning in loaded.warnings:
        warn(warning)
    driver = Driver(loaded.settings, SystemNetwork(), on_event=on_event, tracing=shown)
    driver.warnings += loaded.warnings
    if not any(map(parse_ip, loaded.settings.selection.epdg)):  # So that no timing includes these.
        load_dns()
    if loaded.settings.trust.ca and not loaded.settings.trust.insecure:
        load_path_validator()
    resume_collector()
    return asyncio.run(drive(driver, work))

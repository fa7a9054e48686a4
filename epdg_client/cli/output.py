"""How every command ends: one JSON object or words for people, and the exit status."""

from __future__ import annotations

import functools
import json
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import click

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.text import printable

if TYPE_CHECKING:
    from rich.console import Console

    from epdg_client.base.expectations import Expectation

SCHEMA = 1
F = TypeVar("F", bound=Callable[..., Any])

# Those of --expect. They outlive click's context, since `main` reports the errors that escape it.
expectations: list[Expectation] = []
options_given: dict[str, object] = {}  # Likewise. No hint offers one of these.


def json_option(function: F) -> F:
    """Add --json, and --expect, which `finish` judges."""
    text = "Fail unless the JSON result has this; also !=, >= and <=. Repeatable."
    expect = click.option(
        "--expect",
        metavar="PATH=VALUE",
        multiple=True,
        expose_value=False,
        callback=_expect,
        help=text,
    )
    text = "Print one JSON object on standard output."
    return click.option("--json", "as_json", is_flag=True, help=text)(expect(function))


def _expect(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> None:
    if texts:
        from epdg_client.base.expectations import parse_expectation

        # All or none, so that no expectation can excuse a malformed one.
        expectations[:] = [parse_expectation(text) for text in texts]


@functools.cache
def console() -> Console:
    """Standard output, for tables. It reads no markup, so text from the network stays text."""
    from rich.console import Console

    return Console(markup=False, highlight=False, emoji=False)


def warn(text: str) -> None:
    click.secho(f"Warning: {printable(text)}", fg="yellow", err=True)


def show_error(error: EpdgError) -> None:
    click.secho(f"Error ({error.code}): {printable(error.message)}", fg="red", err=True)
    if error.hint:
        click.echo(printable(error.hint), err=True)


def exit_status(error: EpdgError | None) -> int:
    return 0 if error is None else 2 if isinstance(error, InputError) else 1


def _head(error: EpdgError | None) -> dict[str, object]:
    return {"schema": SCHEMA, "ok": error is None, "error": error and error.as_dict()}


def _failure(error: EpdgError | None, fields: Mapping[str, object]) -> EpdgError | None:
    if not expectations:
        return error
    from epdg_client.base.expectations import judge

    return judge(expectations, error, {**_head(error), **fields})


def outcome(error: EpdgError | None, fields: Mapping[str, object]) -> dict[str, object]:
    """Return `ok` and `error` of a result, after --expect. An expected error stays in it."""
    failure = _failure(error, fields)
    shown = failure or error
    return {"ok": failure is None, "error": shown and shown.as_dict()}


def finish(as_json: bool, error: EpdgError | None, /, **fields: object) -> NoReturn:
    """Print the JSON result if it was asked for, and any error, then exit.

    `fields` are needed without --json too, for --expect.
    """
    if error and options_given:
        from epdg_client.runtime.hints import fitted

        error = fitted(error, options_given)
    failure = _failure(error, fields)
    if as_json:
        click.echo(json.dumps(_head(error) | fields | outcome(error, fields), allow_nan=False))
    if failure:
        show_error(failure)
    elif error:
        click.echo(f"As expected ({error.code}): {printable(error.message)}", err=True)
    sys.exit(exit_status(failure))

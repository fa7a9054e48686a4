"""What becomes of an error on its way out of the library."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from epdg_client.base.errors import EpdgError, handling_secrets
from epdg_client.runtime.hints import in_keywords, with_keywords


class naming_keywords:
    """Errors that leave this name keywords, and not flags."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        __tracebackhide__ = True
        if isinstance(error, EpdgError) and (better := with_keywords(error)) is not error:
            raise better.with_traceback(error.__traceback__) from None


@contextmanager
def taking(options: Any) -> Iterator[None]:
    """Also empty the caller's keywords, which hold keys: pytest prints them in a traceback."""
    try:
        with naming_keywords(), handling_secrets():
            yield
    finally:
        options.clear()


def with_worded_errors(result: Any) -> Any:
    """Return a JSON result in which each error names keywords."""
    if isinstance(result, list):
        return [with_worded_errors(each) for each in result]
    if not isinstance(result, dict):
        return result
    if result.keys() >= {"code", "message", "hint"}:
        return result | {key: in_keywords(result[key]) for key in ("message", "hint")}
    return {
        key: each if key == "frames" else with_worded_errors(each) for key, each in result.items()
    }

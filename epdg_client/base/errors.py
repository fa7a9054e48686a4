"""Our errors. Each has a stable code, a message that names the cause, and the next step."""

import contextlib
import sys
from collections.abc import Iterator

from epdg_client.base.text import without_keys


class EpdgError(Exception):
    """Something failed. docs/troubleshooting.md lists every `code`."""

    def __init__(self, code: str, message: str, hint: str = "") -> None:
        super().__init__(code, message, hint)
        self.code = code
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message} {self.hint}".rstrip()

    def as_dict(self) -> dict[str, str]:
        """Return the `error` object of the JSON result."""
        return {"code": self.code, "message": self.message, "hint": self.hint}


class InputError(EpdgError):
    """The caller gave a bad option or file. Commands end with status 2."""

    def __init__(self, code: str, message: str, hint: str = "") -> None:
        super().__init__(code, without_keys(message), without_keys(hint))


class MissingLibraryError(Exception):
    """A replay cannot go on here. It is no EpdgError, which would pass for the phone's failure."""


class MalformedError(Exception):
    """Bytes from a peer are not acceptable. The only error that a parser may raise."""


class IntegrityError(MalformedError):
    """Bytes from a peer fail their integrity check."""


@contextlib.contextmanager
def handling_secrets() -> Iterator[None]:
    """Empty the frames that an error leaves: pytest and debuggers print their variables."""
    outer = sys.exception()
    try:
        yield
    except BaseException as raised:
        import traceback

        error: BaseException | None = raised
        while error is not None and error is not outer:
            traceback.clear_frames(error.__traceback__)
            error = error.__context__
        raise

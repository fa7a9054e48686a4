"""Standard output and error that may be closed, full or ASCII without costing a run its files."""

import contextlib
import io
import sys
from collections.abc import Iterator
from typing import Any, TextIO

# These go on when their reader leaves, since they write files at the end. The others stop.
_PATIENT = ("call", "check", "load", "run")


class _Outlet(io.FileIO):
    """Notes the first write that fails, and discards all from there on."""

    failure: OSError | None = None
    patient = True

    def write(self, data: Any, /) -> int:
        if self.failure is None:
            try:
                return super().write(data)
            except OSError as error:
                self.failure = error
                if isinstance(error, BrokenPipeError) and not self.patient:
                    raise
        return len(data)


def _forgiving(stream: TextIO | None) -> tuple[TextIO, _Outlet]:
    """`stream` is None if its descriptor was closed at the start."""
    raw = _Outlet(stream.fileno(), "w", closefd=False) if stream else _Outlet("/dev/null", "w")
    encoding = stream.encoding if stream else "utf-8"
    text = io.TextIOWrapper(io.BufferedWriter(raw), encoding, "backslashreplace", None, True)
    return text, raw


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    """Replace both for good. Output that was lost is no success."""
    sys.stdout, outlet = _forgiving(sys.stdout)
    sys.stderr, _ = _forgiving(sys.stderr)
    outlet.patient = len(sys.argv) > 1 and sys.argv[1] in _PATIENT
    try:
        yield
    except SystemExit as end:
        outlet.patient = True
        sys.stdout.flush()
        if outlet.failure is None:
            raise
        if isinstance(outlet.failure, BrokenPipeError):
            sys.exit(end.code or 1)
        from epdg_client.base.errors import InputError
        from epdg_client.cli.output import exit_status, show_error

        message = f"Standard output cannot be written: {outlet.failure.strerror}."
        error = InputError("file-unwritable", message, "Make room, or send it elsewhere.")
        show_error(error)
        sys.exit(exit_status(error))

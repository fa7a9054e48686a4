"""The ladders of the running test, for the pytest plugin. This must stay quick to import."""

from collections import deque

MAX_LINES = 500  # The latest are kept.

wanted = 0  # By so many pytest sessions: one can run within another.
_lines: deque[tuple[object, str]] = deque(maxlen=MAX_LINES)
_errors: deque[str] = deque(maxlen=10)


def keep(phone: object, line: str) -> None:
    if wanted:
        _lines.append((phone, line))


def keep_error(text: str) -> None:
    """Of `assert check()["ok"]`, pytest itself shows only `assert False`."""
    if wanted:
        _errors.append(text)


def clear() -> None:
    _errors.clear()
    _lines.clear()


def sections() -> list[tuple[str, str]]:
    """Return a title and a ladder for each phone, and then the errors that were returned."""
    ladders: dict[object, list[str]] = {}
    for phone, line in list(_lines):
        ladders.setdefault(phone, []).append(line)
    title = "Message ladder" + (" of phone {}" if len(ladders) > 1 else "")
    title += f", from the last {MAX_LINES} lines" if len(_lines) == MAX_LINES else ""
    found = [(title.format(n), "\n".join(lines)) for n, lines in enumerate(ladders.values(), 1)]
    return found + [("Error in the result", text) for text in list(_errors)]

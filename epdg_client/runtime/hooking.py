"""Runs a user's message hook inside the handset, which must never see it fail."""

from collections.abc import Callable


class Hooking:
    """`on_edit` gets the number of a message, the message and what was made of it."""

    def __init__(
        self,
        hook: Callable[[str, bytes], bytes | None],
        on_edit: Callable[[int, bytes, bytes | None], object],
        on_fault: Callable[[Exception], object],
    ) -> None:
        self._hook, self._on_edit, self._on_fault = hook, on_edit, on_fault
        self._count = 0

    def __call__(self, protocol: str, message: bytes) -> bytes | None:
        self._count += 1
        try:
            result = self._hook(protocol, message)
        except Exception as fault:
            self._hook, result = lambda _, message: message, None  # So that a Delete can leave.
            self._on_fault(fault)
        if result != message:
            self._on_edit(self._count, message, result)
        return result

"""A reader for binary formats that insists that each length is used up exactly."""

import struct
from typing import Any

from epdg_client.base.errors import MalformedError


class Reader:
    """Reads `data` from the front. `what` names it in errors."""

    __slots__ = ("_data", "_position", "_what")

    def __init__(self, data: bytes, what: str) -> None:
        self._data = data
        self._position = 0
        self._what = what

    @property
    def remaining(self) -> int:
        return len(self._data) - self._position

    def take(self, size: int) -> bytes:
        start = self._position
        end = start + size
        if size < 0 or end > len(self._data):
            raise MalformedError(f"{self._what} is cut short or has a wrong length")
        self._position = end
        return self._data[start:end]

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def rest(self) -> bytes:
        start, self._position = self._position, len(self._data)
        return self._data[start:]

    def finish(self) -> None:
        if self._position != len(self._data):
            raise MalformedError(f"{self._what} has {self.remaining} octets too many")

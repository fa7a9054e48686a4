"""An access carries the packets of a PDN connection, and can be swapped under it."""

from collections.abc import Callable, Sequence
from typing import Protocol


class Access(Protocol):
    """What the network gave on this access, and the way to send on it."""

    is_3gpp: bool
    addresses: Sequence[str]
    pcscf: Sequence[str]
    mtu: int
    send: Callable[[bytes], None]

    def check_guard(self) -> None:
        """Raise InputError if a call over it may be a live one."""

    def delete(self) -> None:
        """Give it up. The connection hears of its end, perhaps later."""

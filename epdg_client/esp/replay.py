"""The anti-replay window of RFC 4303 3.4.3."""

from epdg_client.base.errors import MalformedError

WINDOW = 1024
_MASK = (1 << WINDOW) - 1


class ReplayError(MalformedError):
    """A sequence number was seen before, or is too old to tell."""


class ReplayWindow:
    """Call `check` before the integrity check and `accept` only after it."""

    __slots__ = ("highest", "missing")

    def __init__(self) -> None:
        self.highest = 0
        # Bit n is set while `highest - n` has not come, so a stream in order keeps this at 0.
        self.missing = 0

    def check(self, sequence: int) -> None:
        age = self.highest - sequence
        if age >= WINDOW:
            raise ReplayError(f"sequence number {sequence} is behind the replay window")
        if age >= 0 and not self.missing >> age & 1:
            raise ReplayError(f"sequence number {sequence} was already used")

    def accept(self, sequence: int) -> None:
        step = sequence - self.highest
        if step <= 0:
            self.missing &= ~(1 << -step)
            return
        self.highest = sequence
        if step > 1 or self.missing:
            step = min(step, WINDOW)
            self.missing = (self.missing << step | (1 << step) - 2) & _MASK

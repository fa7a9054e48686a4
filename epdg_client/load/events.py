"""What the engine tells of its phones. Times are seconds on the loop's clock."""

from typing import Literal, NamedTuple

from epdg_client.base.errors import EpdgError

Stage = Literal["attach", "ping", "hold"]
Release = Literal["confirmed", "unconfirmed", "lost"]


class Attempted(NamedTuple):
    """An attach has ended. If it gave a tunnel, a Released will follow."""

    scheduled: float
    started: float
    ended: float
    attached: bool


class Failed(NamedTuple):
    stage: Stage
    error: EpdgError
    notify: str | None
    identity: str


class Pinged(NamedTuple):
    sent: int
    rtts_ms: tuple[float, ...]


class Released(NamedTuple):
    at: float
    how: Release


class Warned(NamedTuple):
    text: str


class Busy(NamedTuple):
    """The share of the time in which a worker had work to do, while it attached."""

    share: float


class Broke(NamedTuple):
    """The generator itself has failed, and is stopping."""

    error: EpdgError


Event = Attempted | Failed | Pinged | Released | Warned | Busy | Broke

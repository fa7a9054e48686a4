"""What the engine tells of its phones. Times are seconds on the loop's clock."""

from typing import Literal, NamedTuple

from epdg_client.base.errors import EpdgError

Stage = Literal["attach", "ping", "call", "hold"]
Release = Literal["confirmed", "unconfirmed", "lost"]


class Attempted(NamedTuple):
    """An attach has ended. If it gave a tunnel, a Released will follow."""

    scheduled: float
    started: float
    ended: float
    attached: bool
    profile: str | None  # Under a mix.
    address_kept: bool | None  # In a handover.


class Failed(NamedTuple):
    stage: Stage
    error: EpdgError
    notify: str | None
    identity: str
    scheduled: float
    status: int | None  # Of the response that refused a call.


class Pinged(NamedTuple):
    sent: int
    rtts_ms: tuple[float, ...]


class Audio(NamedTuple):
    sent: int
    received: int
    lost: int
    mos: float | None

    @property
    def loss_percent(self) -> float:
        return 100 * self.lost / (self.lost + self.received)


class Called(NamedTuple):
    """A call that was answered has ended. `audio` is None unless it tells of the network."""

    scheduled: float
    answered: float
    ended: float
    mode: str
    paced: bool
    audio: Audio | None
    profile: str | None


class Released(NamedTuple):
    at: float
    how: Release


class Unfinished(NamedTuple):
    """A stop has left a call unmade, or a soak short of its time."""


class Starved(NamedTuple):
    """An attach of a soak was due while every identity was in use."""


class Warned(NamedTuple):
    text: str


class Busy(NamedTuple):
    """The share of the time in which a worker had work to do, while it attached."""

    share: float


class Broke(NamedTuple):
    """The generator itself has failed, and is stopping."""

    error: EpdgError


Event = (
    Attempted | Failed | Pinged | Called | Released | Unfinished | Starved | Warned | Busy | Broke
)

"""What the handset gives its driver, beside datagrams, the ladder and others' questions."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from epdg_client.base.context import Question
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint
from epdg_client.ue.tunnel import Tunnel

Change = Literal["up", "moved", "lost", "down"]


class Finished(NamedTuple):
    """The end of a command. `value` is an EpdgError if it failed."""

    id: int
    value: object


class TunnelEvent(NamedTuple):
    """`lost` is followed by `up` if the new attach succeeds, and by `down` if not."""

    at: float
    kind: Change
    tunnel: Tunnel
    error: EpdgError | None = None


class InnerPacket(NamedTuple):
    data: bytes


class CellularPacket(NamedTuple):
    """An IP packet on 3GPP access: an output if the phone sends it, else an input."""

    data: bytes


class Remember(NamedTuple):
    """The handset's Memory has changed and should be stored."""


class Route(NamedTuple):
    local: Endpoint | None  # An open UDP socket, or None and the reason.
    raw_esp: bool = False
    reason: str = ""


@dataclass
class RouteQuestion(Question[Route]):
    """Asks for a socket that can reach `remote`: on `local`, or wherever the route leads."""

    remote: str
    local: str | None
    raw_esp: bool

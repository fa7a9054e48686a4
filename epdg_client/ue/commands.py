"""What a driver can tell the handset to do. Each is plain data, so that it can be recorded."""

from typing import NamedTuple

from epdg_client.base.errors import EpdgError
from epdg_client.config.settings import Settings
from epdg_client.selection.search import Candidate
from epdg_client.sim.usim import CardInfo


class Select(NamedTuple):
    """List the candidates, and send nothing but DNS queries. Gives a Selection."""

    emergency: bool = True


class Selection(NamedTuple):
    candidates: list[Candidate]
    error: EpdgError | None  # Why none of them has an address.


class Attach(NamedTuple):
    """Gives a Tunnel. `ip4` and `ip6` are the addresses held on 3GPP access, for a handover."""

    apn: str | None = None  # None for an emergency.
    ip4: str | None = None
    ip6: str | None = None  # ADDRESS/LENGTH
    allow_live: bool = True  # False: send nothing to a globally routable address.


class Join3gpp(NamedTuple):
    """Take up 3GPP access, for a new connection or for that of a tunnel with these addresses.

    In a handover it ends when the tunnel has gone.
    """

    ip4: str | None
    ip6: str | None  # ADDRESS/LENGTH
    pcscf: tuple[str, ...] = ()
    mtu: int = 1400
    after: float = 0.0  # Seconds until the phone hears of it, and sends there.
    handover: bool = False  # Hand the tunnel's connection over, even if it loses its addresses.
    release: float = 15.0  # Seconds for the ePDG to delete that tunnel, before the phone does.
    interface: str | None = None  # The name of a real one, which may lead anywhere.


class Expect3gpp(NamedTuple):
    """A modem is about to take the tunnel's connection over, so let that outlive the tunnel.

    Until Join3gpp, 3GPP access only receives.
    """

    on: bool = True  # False: it came to nothing.


class Detach(NamedTuple):
    """Stop all that runs and delete every tunnel. Gives whether the ePDG confirmed it."""


class Hold(NamedTuple):
    """Wait, but no longer than the tunnel lasts, or else 3GPP access. Fails if it is lost."""

    seconds: float


class Ping(NamedTuple):
    """Gives a PingResult, also when replies are missing."""

    address: str
    number: int = 3
    interval: float = 0.2
    size: int = 56
    wait: float = 2.0


class Move(NamedTuple):
    """Carry the tunnels on from another local address. Gives a Tunnel."""

    local_address: str


class NetworkChanged(NamedTuple):
    """Local addresses or routes have changed, so a tunnel may have to move."""


class Rekey(NamedTuple):
    ike: bool = False  # The IKE SA, in place of the child SA.


class CheckLiveness(NamedTuple):
    """Send an INFORMATIONAL request and wait for its response."""


class Share(NamedTuple):
    """Emit as InnerPacket all that comes through the tunnel for no socket of ours."""

    on: bool = True


class Call(NamedTuple):
    """Attach for emergency if need be, then call. Gives a CallResult when the call has ended."""

    dialled: str = "112"
    duration: float | None = None  # None: that of the settings.
    audio: bytes | None = None  # None: a tone.
    over: str = "wlan"  # Or "3gpp", where the phone must be already.
    dtmf: str | None = None  # These two, if None, are those of the settings.
    text: str | None = None


class HangUp(NamedTuple):
    """End the call before its time."""


class PowerCycle(NamedTuple):
    """Detach, and forget all that lasts until the phone is switched off."""


class Configure(NamedTuple):
    """Use other settings from now on. Tunnels that are up keep theirs."""

    settings: Settings


class ChangeCard(NamedTuple):
    """Detach, then take the card out or put another in. The driver fills in `card`."""

    settings: Settings
    card: CardInfo | None = None


Command = (
    Select
    | Attach
    | Join3gpp
    | Expect3gpp
    | Detach
    | Hold
    | Ping
    | Move
    | NetworkChanged
    | Rekey
    | CheckLiveness
    | Share
    | Call
    | HangUp
    | PowerCycle
    | Configure
    | ChangeCard
)

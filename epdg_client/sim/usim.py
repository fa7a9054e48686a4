"""What every USIM offers, be it software or a card."""

from dataclasses import dataclass
from typing import NamedTuple

from epdg_client.base.context import Question
from epdg_client.base.identities import EmergencyNumber, SelectionEntry


class Isim(NamedTuple):
    """The identities on a card's ISIM (TS 31.103 4.2.2 to 4.2.4)."""

    impi: str
    domain: str | None = None
    impu: str | None = None


class CardInfo(NamedTuple):
    """The files of TS 31.102 that a UE reads at power-on. None of it is a key."""

    imsi: str
    mnc_length: int | None = None
    emergency_numbers: tuple[EmergencyNumber, ...] = ()
    epdg_ids: tuple[str, ...] = ()
    epdg_selection: tuple[SelectionEntry, ...] = ()
    emergency_epdg_ids: tuple[str, ...] = ()
    emergency_epdg_selection: tuple[SelectionEntry, ...] = ()
    warnings: tuple[str, ...] = ()  # For the user: what is on the card but is not used, and why.
    isim: Isim | None = None


class AkaSuccess(NamedTuple):
    res: bytes
    ck: bytes
    ik: bytes

    def __repr__(self) -> str:
        return "AkaSuccess(...)"


class AkaSyncFailure(NamedTuple):
    """The challenge is genuine, but its SQN is not fresh (TS 33.102 6.3.3)."""

    auts: bytes


@dataclass(frozen=True, slots=True)
class AkaMacFailure:
    """AUTN was not made with this card's keys."""


class CardFailure(NamedTuple):
    """The card or its reader did not work."""

    reason: str


AkaAnswer = AkaSuccess | AkaSyncFailure | AkaMacFailure | CardFailure


@dataclass
class AkaChallenge(Question[AkaAnswer]):
    """Asks the driver to run AUTHENTICATE on the USIM."""

    rand: bytes
    autn: bytes


class IsimChallenge(AkaChallenge):
    """The same on the ISIM, whose keys and sequence numbers may be others (TS 33.203 8)."""

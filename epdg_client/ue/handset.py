"""What the procedures of one phone share."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from epdg_client.base.context import Context
from epdg_client.base.countries import mnc_length, same_country
from epdg_client.base.errors import InputError, MalformedError
from epdg_client.base.identities import EmergencyNumber, Plmn
from epdg_client.config.settings import Settings
from epdg_client.eap.memory import AkaMemory
from epdg_client.ike.exchanges.identity import Subscriber
from epdg_client.ike.sa.switch import Switch
from epdg_client.ike.wire.notify3gpp import decode_emergency_call_numbers
from epdg_client.ike.wire.payloads import Notify
from epdg_client.selection.rules import Rules
from epdg_client.selection.search import Search
from epdg_client.sim.usim import CardInfo
from epdg_client.ue.memory import Memory
from epdg_client.ue.outputs import Remember
from epdg_client.ue.report import Report


class Sibling(Protocol):
    """What an attach must know of the tunnels that exist."""

    apn: str | None

    @property
    def up(self) -> bool: ...
    @property
    def epdg(self) -> str: ...


def home_plmn(settings: Settings, card: CardInfo | None) -> Plmn | None:
    """The IMSI does not show where its MNC ends (TS 23.003 19.2)."""
    if card is None:
        return settings.identity.plmn
    imsi, mcc = card.imsi, card.imsi[:3]
    if settings.identity.plmn and imsi.startswith("".join(settings.identity.plmn)):
        return settings.identity.plmn
    if settings.identity.plmn:
        raise InputError(
            "option-conflict",
            f"The card's IMSI begins {imsi[:6]}, so its home PLMN is not {settings.identity.plmn}.",
            "Leave out --plmn. For a visited network, use --vplmn or --country.",
        )
    if (length := card.mnc_length or mnc_length(mcc)) is None:
        raise InputError(
            "plmn-needed",
            f"Neither the card nor the MCC {mcc} tells whether the MNC has 2 digits or 3.",
            f"Give --plmn {mcc}-{imsi[3:5]} or --plmn {mcc}-{imsi[3:6]}.",
        )
    return Plmn(mcc, imsi[3 : 3 + length])


class Handset:
    def __init__(
        self,
        ctx: Context,
        settings: Settings,
        card: CardInfo | None,
        memory: Memory,
        tunnels: Sequence[Sibling],
    ) -> None:
        self.ctx = ctx
        self.switch = Switch(ctx)
        self.memory = memory
        self.report = Report()
        self.tunnels = tunnels
        self.normal_refused = False  # The last normal attach was.
        # Hears the stack of a connection that the phone is about to give up after a call.
        self.on_inactivity: Callable[[object], None] = lambda stack: None
        self.settings = settings
        self.local_address = settings.network.local_address
        self.nat_ports = {settings.network.nat_port}
        self.card = card
        self.home = home_plmn(settings, card)
        if memory.imsi != (card and card.imsi):
            memory.change_card(card.imsi if card else None)
        self._aka = AkaMemory.from_dict(memory.aka)
        self._warn_of(card)

    def _warn_of(self, card: CardInfo | None) -> None:
        for warning in card.warnings if card else ():
            self.ctx.note(warning, warning=True)

    @property
    def unix_time(self) -> float:
        return self.ctx.epoch + self.ctx.now

    @property
    def subscriber(self) -> Subscriber | None:
        return Subscriber(self.card.imsi, self.home, self._aka) if self.card and self.home else None

    def configure(self, settings: Settings, card: CardInfo | None) -> None:
        self.home = home_plmn(settings, card)
        if settings.network.local_address != self.settings.network.local_address:
            self.local_address = settings.network.local_address
        if card != self.card:
            self._warn_of(card)
        self.settings, self.card = settings, card
        self.nat_ports.add(settings.network.nat_port)

    def search(self, *, emergency: bool) -> Search:
        return Search(self.ctx, self.settings.selection, self.card, self.home, emergency=emergency)

    def is_here(self, mcc: str) -> bool:
        """Tell whether the phone knows itself to be in the country of an MCC."""
        country = Rules(self.settings.selection, self.card, self.home, emergency=True).country
        return country is not None and same_country(country, mcc)

    def remember(self) -> None:
        self.memory.aka = self._aka.to_dict()
        self.ctx.emit(Remember())

    def recall(self) -> None:
        """Take up a change that was made to the Memory itself."""
        self._aka = AkaMemory.from_dict(self.memory.aka)
        self.remember()

    def learn_numbers(self, notify: Notify | None) -> None:
        """A list for this country replaces the stored one; anything else leaves it (K.2)."""
        if notify is not None:
            with suppress(MalformedError):
                mcc, numbers = decode_emergency_call_numbers(notify.data)
                if numbers and self.is_here(mcc):
                    self.memory.numbers_mcc, self.memory.numbers = mcc, numbers

    @property
    def local_numbers(self) -> tuple[EmergencyNumber, ...]:
        mcc = self.memory.numbers_mcc
        return self.memory.numbers if mcc and self.is_here(mcc) else ()

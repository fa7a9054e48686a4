"""The phone that the checks use, and the one ePDG that it is pinned to."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.events import Note, Trace
from epdg_client.base.identities import Plmn
from epdg_client.conformance.late_network import LateNetwork
from epdg_client.conformance.moving_network import MovingNetwork
from epdg_client.conformance.verdicts import Blocked
from epdg_client.eap.packet import SUCCESS
from epdg_client.ike.exchanges.outcomes import Failure
from epdg_client.ike.wire.constants import Exchange, NotifyType, name_of
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Eap, Sa
from epdg_client.runtime.driver import Driver, Event
from epdg_client.ue import commands as c
from epdg_client.ue.tunnel import Tunnel

PATIENCE = 4.0  # Seconds for the first answer to IKE_SA_INIT: six tries.
MAX_ADDRESSES = 8  # Tried in turn, until one answers.
MAX_EVENTS = 5000  # Of one check.
EMERGENCY = c.Attach()
_A_DAY = 86400.0


class Expected(NamedTuple):
    """What only the user knows about the network."""

    regulation: str | None = None
    unknown_imsi: str | None = None
    ping: c.Ping | None = None
    handsets: bool = False
    move_to: str | None = None


class Target(NamedTuple):
    name: str | None
    address: str
    plmn: Plmn | None

    def __str__(self) -> str:
        return f"{self.name} at {self.address}" if self.name else self.address


@dataclass(slots=True)
class Trial:
    """One attach, up to its tunnel or its failure."""

    events: list[Trace | Note]
    tunnel: Tunnel | None = None
    failure: Failure | None = None

    def responses(self, exchange: Exchange) -> list[Message]:
        return [each for each in responses_in(self.events) if each.header.exchange == exchange]

    @property
    def eap_packets(self) -> list[bytes]:
        """Those of the network."""
        return [eap.data for each in self.responses(Exchange.IKE_AUTH) for eap in each.all(Eap)]

    @property
    def eap_succeeded(self) -> bool:
        return any(data[:1] == bytes((SUCCESS,)) for data in self.eap_packets)

    @property
    def answered(self) -> bool:
        return bool(responses_in(self.events))

    @property
    def opened(self) -> bool:
        """The ePDG took one of the IKE proposals."""
        return any(each.find(Sa) for each in self.responses(Exchange.IKE_SA_INIT))

    @property
    def outcome(self) -> str:
        return self.failure.outcome if self.failure else "connected"

    @property
    def notify(self) -> str | None:
        notify = self.failure.notify if self.failure else None
        return name_of(NotifyType, notify.type) if notify else None

    @property
    def why(self) -> str:
        return self.failure.error.message if self.failure else ""


def responses_in(events: list[Trace | Note]) -> list[Message]:
    received = (each.message for each in events if isinstance(each, Trace) and not each.sent)
    return [each for each in received if isinstance(each, Message) and each.header.response]


class Bench:
    """One Driver serves the run, so a card is opened once and a recording is one capture."""

    def __init__(
        self, driver: Driver, network: LateNetwork, moving: MovingNetwork, expected: Expected
    ) -> None:
        self.driver = driver
        self.network = network
        self.moving = moving
        self.expected = expected
        self.settings = driver.settings
        self.has_usim = driver.ue.handset.card is not None
        self.home = driver.ue.handset.home
        self.events: list[Trace | Note] = []  # Of the check that is running.
        self.selection = c.Selection([], None)
        self.lookups: list[Trace | Note] = []
        self.target: Target | None = None
        self.baseline = Trial([])  # An emergency attach with the user's options.
        self.handover: Trial | None = None
        driver.listeners.append(self._keep)

    async def pin(self, *, handover: bool) -> None:
        """Select, and stay with the first address that answers."""
        self.selection = await self.driver.run(c.Select())
        self.lookups, self.events = self.events, []
        targets = [
            Target(each.name, address, each.plmn)
            for each in self.selection.candidates
            for address in each.addresses
        ][:MAX_ADDRESSES]
        # Any other emergency attach would end the PDN connection that is to be handed over.
        held = self.settings.request.handover_ip4, self.settings.request.handover_ip6
        first = c.Attach(None, *held) if handover else EMERGENCY
        silent: list[tuple[Target, Trial]] = []
        for target in targets:
            self.target = target
            self.baseline = await self.attach(first)
            if self.baseline.answered:
                break
            if self.baseline.outcome == "no-response":
                silent.append((target, self.baseline))
        else:
            if silent:
                self.target, self.baseline = silent[0]
            return
        for passed_over, _ in silent:
            self.warn(f"{passed_over} did not answer, so {target} is checked.")
        self._follow_redirect(target)
        if first != EMERGENCY:
            self.handover, self.baseline = self.baseline, await self.attach()

    def _follow_redirect(self, origin: Target) -> None:
        last = self.driver.ue.handset.report.attempts[-1]
        if last.origin is None or last.address is None:
            return
        self.warn(f"{origin} redirects to {last.address}, which is checked in its place.")
        self.target = origin._replace(address=last.address)

    # What a check may depend on.

    def need_answer(self) -> None:
        if not self.baseline.answered:
            raise Blocked("No ePDG answered." if self.target else "No ePDG was found.")

    def need_tunnel(self) -> Tunnel:
        self.need_answer()
        if self.baseline.tunnel is None:
            code = self.baseline.failure.error.code if self.baseline.failure else ""
            raise Blocked(f"It needs a tunnel, and the emergency attach failed ({code}).")
        return self.baseline.tunnel

    # Attaching.

    def announcing(self, notify: NotifyType) -> tuple[str, ...]:
        """Return the payloads of IKE_SA_INIT, with this one even if the user's profile lacks it."""
        words = self.settings.ike_manner.sa_init_payloads
        return words if any(w.startswith(notify.name) for w in words) else (*words, notify.name)

    async def attach(self, command: c.Attach = EMERGENCY, /, **changes: Any) -> Trial:
        """Attach with these settings changed, and detach."""
        async with self._attached(command, changes) as trial:
            return trial

    @contextlib.asynccontextmanager
    async def tunnel(self, **changes: Any) -> AsyncIterator[Tunnel]:
        """Give a tunnel to a check whose subject is not the attach."""
        self.need_tunnel()
        async with self._attached(EMERGENCY, changes) as trial:
            if trial.tunnel is None:
                raise Blocked(f"It needs a tunnel, and this attach failed. {trial.why}")
            yield trial.tunnel

    @contextlib.asynccontextmanager
    async def _attached(self, command: c.Attach, changes: dict[str, Any]) -> AsyncIterator[Trial]:
        await self._switch_on(changes)
        trial = await self._try(command)
        try:
            yield trial
        except Exception:  # When the run is cancelled, the Driver detaches.
            await self._clear_up()
            raise
        await self._clear_up()

    async def _switch_on(self, changes: dict[str, Any]) -> None:
        assert self.target is not None
        trust = self.settings.trust.selected_as(self.target.name)
        settings = self.settings._replace(trust=trust).changed(
            epdg=(self.target.address,),
            # At home, a configured ePDG outranks every other rule of selection.
            country=None,
            vplmn=None,
            epdg_selection=(),
            # The phone does nothing of its own accord.
            reattach=False,
            liveness=0.0,
            child_rekey=_A_DAY,
            ike_rekey=_A_DAY,
        )
        settings, before = settings.changed(**changes), self.driver.settings
        same_card = all(settings.get(key) == before.get(key) for key in ("sim", "imsi"))
        await self.driver.run(c.Configure(settings) if same_card else c.ChangeCard(settings))
        await self.driver.run(c.PowerCycle())

    async def _try(self, command: c.Attach) -> Trial:
        attempts = self.driver.ue.handset.report.attempts
        start, earlier = len(self.events), len(attempts)
        attach = self.driver.submit(command)
        try:
            await asyncio.wait([attach], timeout=PATIENCE)
            heard = self.network.holding or responses_in(self.events[start:])
            if not (attach.done() or heard):
                await self.driver.run(c.Detach())
            tunnel = await attach
        except InputError:
            raise
        except EpdgError as error:
            failure = attempts[-1].failure if len(attempts) > earlier else None
            return Trial(self.events[start:], None, failure or Failure("failed", error))
        finally:
            attach.cancel()
        return Trial(self.events[start:], tunnel)

    async def _clear_up(self) -> None:
        lost = self.driver.ue.lost
        if lost and lost.code == "epdg-dead":
            # An unanswered request blocks the Delete. INITIAL_CONTACT clears the SA (RFC 7296 2.4).
            self.note("attaching again, to clear the SA that the ePDG may still hold")
            await self._try(EMERGENCY)
        await self.detach()

    async def detach(self) -> bool:
        """Tell whether the ePDG confirmed it."""
        confirmed = bool(await self.driver.run(c.Detach()))
        if not confirmed:
            self.warn("The ePDG did not answer a Delete, so it may still hold an SA.")
        return confirmed

    # The ladder.

    def note(self, text: str) -> None:
        self._keep(Note(self.driver.now, text))

    def warn(self, text: str) -> None:
        if text not in self.driver.warnings:
            self.driver.warnings.append(text)

    def _keep(self, event: Event) -> None:
        if isinstance(event, Trace | Note) and len(self.events) < MAX_EVENTS:
            self.events.append(event)

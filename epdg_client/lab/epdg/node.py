"""An ePDG of a running lab: its sockets, what it has seen, and what it can be told to do."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Trace
from epdg_client.base.net import UDP, Datagram, Endpoint, is_loopback
from epdg_client.config.tables import Table
from epdg_client.config.values import parse_address, parse_host, parse_list
from epdg_client.ike.sa.association import Done
from epdg_client.ike.wire.message import Message
from epdg_client.lab.core.core import SPARE_PCSCFS, Core
from epdg_client.lab.dns.zone import same_family
from epdg_client.lab.epdg.gateway import Gateway
from epdg_client.lab.epdg.sa_init import SaInitResponder
from epdg_client.lab.epdg.tunnel import LabTunnel, Tunnels
from epdg_client.lab.network.impairment import packet_size
from epdg_client.lab.network.live_context import LiveContext
from epdg_client.lab.spec import EpdgSpec
from epdg_client.lab.spec_file import change_epdg
from epdg_client.runtime.network import Network, Socket

MAX_MESSAGES = 2000  # Beyond this the older half is forgotten.

Outcome = asyncio.Future[None]


class LabEpdg:
    """An action starts at once, on every tunnel. Its outcome may be awaited or left alone.

    Awaiting raises EpdgError if there was no tunnel, or a phone did not play its part.
    """

    def __init__(
        self,
        spec: EpdgSpec,
        core: Core,
        plan: dict[str, tuple[str, ...]],
        new_context: Callable[[Callable[[object], object]], LiveContext],
        on_event: Callable[[str, object], object] | None,
    ) -> None:
        self.name = spec.name
        self.addresses = plan[spec.name]
        self.messages: list[Trace] = []  # Decrypted. `sent` is from the ePDG's point of view.
        self.datagrams = 0  # Of any kind, answered or not.
        self._plan = plan
        self._on_event = on_event
        self._sockets: dict[Endpoint, Socket] = {}
        self._ctx = new_context(self._deliver)
        self.gateway = Gateway(self._ctx, spec, core, self.addresses, self._locate)
        self._tunnels = Tunnels()
        self._sa_init = SaInitResponder(self.gateway, self._tunnels)
        self._dead = False

    @property
    def spec(self) -> EpdgSpec:
        return self.gateway.spec

    @property
    def address(self) -> str:
        return self.addresses[0]

    @property
    def tunnels(self) -> list[LabTunnel]:
        """Those that are up, oldest first."""
        return list(self._tunnels.standing)

    @property
    def attaches(self) -> int:
        return self._tunnels.attaches

    @property
    def half_open(self) -> int:
        """The IKE SAs without a tunnel: under way, or refused and not yet deleted."""
        return len(self._sa_init.half_open)

    @property
    def dropped(self) -> dict[str, int]:
        return self._ctx.dropped

    def received(self, exchange: int | None = None) -> list[Message]:
        """Return the messages from phones, of one exchange type or of all."""
        return self._select(False, exchange)

    def sent(self, exchange: int | None = None) -> list[Message]:
        return self._select(True, exchange)

    # Actions.

    def delete(self, *, reactivate: bool = False, child: bool = False) -> Outcome:
        return self._act("Delete", partial(LabTunnel.delete, reactivate=reactivate, child=child))

    def rekey_child(self) -> Outcome:
        return self._act("child SA rekey", LabTunnel.rekey_child)

    def rekey_ike(self) -> Outcome:
        return self._act("IKE SA rekey", LabTunnel.rekey_ike)

    def check_liveness(self) -> Outcome:
        return self._act("liveness check", LabTunnel.check_liveness)

    def restore_pcscf(self, addresses: Sequence[str] = SPARE_PCSCFS) -> Outcome:
        table = Table({"addresses": addresses}, "restore_pcscf")
        parsed = table.get("addresses", partial(parse_list, parse=parse_address))
        return self._act("P-CSCF restoration", partial(LabTunnel.restore_pcscf, addresses=parsed))

    def ask_device_identity(self) -> Outcome:
        return self._act("DEVICE_IDENTITY request", LabTunnel.ask_device_identity)

    def redirect(self, target: str) -> Outcome:
        """`target` is another ePDG's name in the lab, a domain name or an address."""
        target = Table({"target": target}, "redirect").get("target", parse_host)
        return self._act("REDIRECT", partial(LabTunnel.redirect, target=target))

    def kill(self) -> None:
        """Lose every SA, and answer nothing until `revive`."""
        self._dead = True
        self._sa_init.forget_all()
        for tunnel in self.tunnels:
            tunnel.forget()

    def revive(self) -> None:
        self._dead = False

    def change(self, **settings: Any) -> None:
        """Replace settings, spelt as in the lab file. None restores a default."""
        spec = change_epdg(self.spec, settings, list(self._plan))
        self.gateway.change(spec, rewind="refuse" in settings)

    # For the lab.

    def listen(self, network: Network, ports: tuple[int, int]) -> tuple[int, int]:
        """Bind both ports on each address, and return them; 0 takes a free one."""
        bound = list(ports)
        for address in self.addresses:
            for floated in (False, True):
                local = Endpoint(address, bound[floated])
                socket = network.open_udp(local, partial(self._receive, floated=floated))
                self._sockets[socket.local] = socket
                bound[floated] = socket.local.port
        # On loopback a raw socket would also hear every other lab on the machine.
        for address in (each for each in self.addresses if not is_loopback(each)):
            if raw := network.open_esp(address, partial(self._receive, floated=False)):
                self._sockets[raw.local] = raw
        self.gateway.raw_esp = all(Endpoint(each, 0) in self._sockets for each in self.addresses)
        return bound[0], bound[1]

    def unbind(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()

    def _receive(self, datagram: Datagram, floated: bool) -> None:
        self.datagrams += 1
        size = packet_size(datagram.source.ip, datagram.data, udp=datagram.protocol == UDP)
        if size > self.spec.uplink_mtu:
            self._ctx.drop("over-uplink-mtu")
        elif self._dead or self.spec.silent:
            self._sa_init.overhear(datagram, floated)
        else:
            self.gateway.switch.receive(datagram, floated=floated)

    def _deliver(self, output: object) -> None:
        if isinstance(output, Datagram):
            socket = self._sockets.get(output.source)
            if socket and not self.spec.silent:
                with suppress(OSError):  # The phone's address is gone, which is its affair.
                    socket.send(output.data, output.destination)
            return
        if isinstance(output, Trace):
            if len(self.messages) >= MAX_MESSAGES:
                del self.messages[: MAX_MESSAGES // 2]
            self.messages.append(output)
        if self._on_event:
            self._on_event(self.name, output)

    def _locate(self, target: str, near: str) -> str:
        return same_family(self._plan[target], near) if target in self._plan else target

    def _select(self, sent: bool, exchange: int | None) -> list[Message]:
        found = (each.message for each in self.messages if each.sent == sent)
        return [
            m for m in found if isinstance(m, Message) and exchange in (None, m.header.exchange)
        ]

    def _act(self, what: str, action: Callable[[LabTunnel, Done], None]) -> Outcome:
        outcome: Outcome = asyncio.get_running_loop().create_future()
        tunnels = self.tunnels
        left = len(tunnels)

        def fail(reason: str) -> None:
            message = f"The {what} by the lab's ePDG {self.name} failed: {reason}."
            outcome.set_exception(EpdgError("lab-action-failed", message, "See its messages."))
            outcome.exception()  # So that asyncio does not complain if nobody awaits it.

        def done(error: EpdgError | None) -> None:
            nonlocal left
            left -= 1
            if outcome.done():
                return
            if error:
                silent = error.code in ("epdg-dead", "no-response")
                reason = error.message[0].lower() + error.message[1:].rstrip(".")
                fail("the phone did not answer" if silent else reason)
            elif not left:
                outcome.set_result(None)

        if not tunnels:
            fail("it has no tunnel")
        for tunnel in tunnels:
            action(tunnel, done)
        return outcome

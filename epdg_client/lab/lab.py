"""The embedded lab: a DNS server, ePDGs and the core behind them, on any Network."""

from __future__ import annotations

import asyncio
import errno
import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from epdg_client.base.errors import InputError
from epdg_client.base.net import Endpoint
from epdg_client.lab.core.core import HOSTS, Core
from epdg_client.lab.dns.server import DnsServer
from epdg_client.lab.dns.zone import fill_zone, plan_addresses
from epdg_client.lab.epdg import pki
from epdg_client.lab.epdg.node import LabEpdg
from epdg_client.lab.network.impairment import ImpairedNetwork, Impairment
from epdg_client.lab.network.live_context import LiveContext
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.lab.spec import LabSpec, Status
from epdg_client.runtime.network import Network

if TYPE_CHECKING:
    from epdg_client.lab.ims.core import LabIms

PORT_TRIES = 16
_MEMORY_DNS = Endpoint("192.0.2.1", 53)
_LOOPBACK_DNS = Endpoint("127.0.0.1", 0)

# Gets the name of an ePDG, or "core", and a Note, a Trace or the keys of an SA.
OnEvent = Callable[[str, object], object]


class Lab:
    """Made by `start`, and ended by `close` or by leaving `async with`."""

    host4, host6 = HOSTS  # They answer pings, and echo UDP on port 7.
    link: ImpairedNetwork  # Between the phones and the lab.

    def __init__(
        self,
        spec: LabSpec,
        plan: dict[str, tuple[str, ...]],
        seed: bytes,
        epoch: float,
        tracing: bool,
        on_event: OnEvent | None,
    ) -> None:
        origin = asyncio.get_running_loop().time()

        def new_context(name: str, deliver: Callable[[object], object]) -> LiveContext:
            ctx = LiveContext(seed + name.encode(), epoch, origin, deliver, tracing=tracing)
            self._contexts.append(ctx)
            return ctx

        self.spec = spec
        self.ca_pem = pki.root_pem(pki.start_of_validity(epoch))
        self.resolver = _MEMORY_DNS
        self.ike_port = self.nat_port = 0
        self._contexts: list[LiveContext] = []
        self.ctx = new_context("/", lambda event: on_event and on_event("core", event))
        self.core = Core(self.ctx, spec)
        self.pgw = self.core.pgw
        self.dns = DnsServer()
        fill_zone(self.dns, spec, plan)
        for address in self.core.resolvers:
            self.core.serve(Endpoint(address, 53), lambda query: self.dns.answer(query, "udp"))
        self.epdgs = {
            each.name: LabEpdg(each, self.core, plan, partial(new_context, each.name), on_event)
            for each in spec.epdgs
        }
        for epdg in self.epdgs.values():
            epdg.gateway.link_mtu = spec.network.mtu

    @classmethod
    async def start(
        cls,
        spec: LabSpec,
        network: Network,
        *,
        epoch: float | None = None,
        seed: int | bytes | None = None,
        ports: tuple[int, int] | None = None,
        dns: Endpoint | None = None,
        tracing: bool = True,
        on_event: OnEvent | None = None,
    ) -> Self:
        """Start a lab. Raises InputError if it cannot listen.

        In memory it has documentation addresses and the standard ports. On any other network
        it is on loopback, and takes free ports unless `ports` (IKE, NAT-T) or `dns` name some.
        `epoch` is the Unix time now. Without `tracing` the ePDGs keep no messages.
        """
        base = network.inner if isinstance(network, ImpairedNetwork) else network
        loopback = not isinstance(base, MemoryNetwork)
        plan = plan_addresses(spec.epdgs, loopback=loopback, has_ip6=network.has_address("::1"))
        secret = os.urandom(32) if seed is None else f"lab {seed!r} ".encode()
        link_seed = secret if spec.network_seed is None else spec.network_seed
        link = ImpairedNetwork(network, spec.network, link_seed)
        if spec.network != Impairment() or not loopback:  # In memory a scenario may make it fade.
            network = link
        lab = cls(spec, plan, secret, time.time() if epoch is None else epoch, tracing, on_event)
        lab.link = link
        resolver = dns or (_LOOPBACK_DNS if loopback else _MEMORY_DNS)
        try:
            lab._listen(network, ports or ((0, 0) if loopback else (500, 4500)))
            try:
                lab.resolver = await lab.dns.start(network, resolver)
            except OSError as error:
                raise _cannot_listen(f"DNS server cannot listen on {resolver}", error) from None
        except BaseException:
            lab.close()
            raise
        return lab

    @property
    def ims(self) -> LabIms:
        return self.core.ims

    def options(self) -> dict[str, Any]:
        """Return the options that point a phone at this lab, with its first ePDG's PLMN."""
        return {
            "plmn": str(self.spec.epdgs[0].plmn),
            "dns": str(self.resolver),
            "ike_port": self.ike_port,
            "nat_port": self.nat_port,
            "ca": self.ca_pem,
        }

    def card(self, status: Status | None = None, index: int = 0) -> dict[str, Any]:
        """Return the options of a software USIM: IMSI number `index` of the first such entry.

        With no `status` it is a valid subscriber's, if there is one.
        """
        entries = sorted(self.spec.subscribers, key=lambda each: each.status != "valid")
        for entry in entries:
            if status in (None, entry.status) and 0 <= index < entry.count:
                card = {"imsi": entry.imsi_at(index), "k": entry.k.hex(), "opc": entry.opc.hex()}
                return card | ({} if entry.res_length == 8 else {"res_length": entry.res_length})
        message = f"The lab has no {status or 'such'} subscriber number {index}."
        raise InputError("lab-subscriber", message, "Add a [[subscriber]] table.")

    def phone_options(self, status: Status | None = None, index: int = 0) -> dict[str, Any]:
        """Return `options` and `card` together, with the card's own home PLMN."""
        card = self.card(status, index)
        imsi = card["imsi"]
        homes = (each.plmn for each in self.spec.epdgs if imsi.startswith("".join(each.plmn)))
        return self.options() | card | {"plmn": str(next(homes, f"{imsi[:3]}-{imsi[3:5]}"))}

    def close(self) -> None:
        """Stop at once, sending nothing."""
        self.dns.close()
        for epdg in self.epdgs.values():
            epdg.unbind()
        for ctx in self._contexts:
            ctx.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def _listen(self, network: Network, wanted: tuple[int, int]) -> None:
        """A phone has one pair of ports for all ePDGs, so each address must have that pair free."""
        for left in reversed(range(PORT_TRIES)):
            ports = wanted
            try:
                for epdg in self.epdgs.values():
                    ports = epdg.listen(network, ports)
            except OSError as error:
                if all(wanted) or error.errno != errno.EADDRINUSE or not left:
                    where = f"{' and '.join(epdg.addresses)}, ports {ports[0]} and {ports[1]}"
                    raise _cannot_listen(f"{epdg.name} cannot listen on {where}", error) from None
                for each in self.epdgs.values():
                    each.unbind()
            else:
                self.ike_port, self.nat_port = ports
                return


def _cannot_listen(what: str, error: OSError) -> InputError:
    hint = "Use addresses of this machine and free ports; those below 1024 need root."
    return InputError("lab-address", f"The lab's {what}: {error.strerror or error}.", hint)

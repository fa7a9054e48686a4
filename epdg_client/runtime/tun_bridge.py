"""Joins a phone's tunnel to a TUN interface, and keeps the two in step."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Trace
from epdg_client.devices.tun import TunDevice
from epdg_client.devices.tun_config import dns_needs_netns
from epdg_client.runtime.driver import Driver, Event
from epdg_client.ue.commands import Share
from epdg_client.ue.tunnel import Tunnel

# The ePDG's selectors are routed only if they are this narrow, or it could take all traffic.
SHORTEST_PREFIX = {False: 8, True: 32}  # By "is IPv6".
MAX_OUTSIDE = 32  # The latest ePDGs and resolvers, which no route of ours may capture.


class TunRequest(NamedTuple):
    name: str
    netns: str | None = None
    routes: Sequence[str] = ()  # In addition to those that the tunnel itself calls for.
    dns: bool = False
    hosts: Sequence[str] = ()  # Routed like the tunnel's own servers.

    def check(self) -> None:
        if self.dns and self.netns is None:
            raise dns_needs_netns()
        TunDevice.check(self.name, routes=self.routes, netns=self.netns)


class TunBridge:
    def __init__(self, driver: Driver, tunnel: Tunnel, request: TunRequest) -> None:
        self._driver = driver
        self._request = request
        self._outside = [tunnel.epdg]
        self._applied = self._wanted(tunnel)
        self._device = TunDevice.open(
            request.name,
            addresses=self._applied.addresses,
            mtu=tunnel.mtu,
            routes=request.routes,
            netns=request.netns,
            dns=tunnel.dns if request.dns else (),
            keep_outside=self._outside,
            on_packets=driver.send_packets,
        )
        try:
            self._device.set_hints(self._applied.hints)
        except BaseException:
            self._device.close()
            raise
        driver.on_destination = self._keep_outside
        driver.listeners.append(self._on_event)
        driver.expect_bulk(self._device.write_all)
        driver.submit(Share())

    def close(self) -> None:
        self._device.close()

    def _wanted(self, tunnel: Tunnel) -> _Setup:
        addresses = [each for each in (tunnel.ip4 and f"{tunnel.ip4}/32", tunnel.ip6) if each]
        inner = [each.partition("/")[0] for each in addresses]
        if self._request.netns is None and tunnel.local_address in inner:
            raise EpdgError(
                "tun-address-clash",
                f"The tunnel's address {tunnel.local_address} is also this machine's own.",
                "Put the interface in a namespace with --tun-netns.",
            )
        narrow = [n for n in tunnel.networks if int(n.split("/")[1]) >= SHORTEST_PREFIX[":" in n]]
        hints = [*narrow, *tunnel.dns, *tunnel.pcscf, *self._request.hosts]
        return _Setup(addresses, tunnel.mtu, hints)

    def _keep_outside(self, address: str) -> None:
        self._outside = [each for each in self._outside if each != address][1 - MAX_OUTSIDE :]
        self._outside.append(address)
        with suppress(EpdgError):  # The network is changing, and its next change brings us back.
            self._device.keep_outside(self._outside)

    def _on_event(self, event: Event) -> None:
        """Each `ip` command holds up the packets, so only what has changed is set."""
        if isinstance(event, Trace) or (tunnel := self._driver.tunnel) is None:
            return
        before, self._applied = self._applied, self._wanted(tunnel)
        if before.addresses != self._applied.addresses:
            self._device.set_addresses(self._applied.addresses)
        if before.mtu != self._applied.mtu:
            self._device.set_mtu(self._applied.mtu)
        if before.hints != self._applied.hints:
            self._device.set_hints(self._applied.hints)


class _Setup(NamedTuple):
    addresses: list[str]
    mtu: int
    hints: list[str]

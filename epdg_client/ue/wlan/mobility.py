"""Choosing the addresses that a tunnel moves to (RFC 4555 2.1)."""

from collections.abc import Sequence

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint, ip_version
from epdg_client.ue.handset import Handset
from epdg_client.ue.outputs import Route, RouteQuestion
from epdg_client.ue.tunnel import Tunnel
from epdg_client.ue.wlan.access import WlanAccess, not_attached
from epdg_client.ue.wlan.attach import no_route


async def move_to(handset: Handset, wlan: WlanAccess, local: str) -> Tunnel:
    """Move on request. The new address is preferred from now on."""
    remotes = [ip for ip in wlan.epdg_addresses if ip_version(ip) == ip_version(local)]
    ways = [(remote, local) for remote in remotes or [wlan.epdg]]
    return await wlan.move(*await _first_open(handset, wlan, ways))


async def follow_network(handset: Handset, wlan: WlanAccess) -> None:
    """Move if the way to the ePDG now starts from another address. With no way, wait for one."""
    locals_ = dict.fromkeys((handset.local_address, None))
    ways = [(remote, local) for local in locals_ for remote in wlan.epdg_addresses]
    try:
        way = await _first_open(handset, wlan, ways)
    except EpdgError:
        wlan.go_offline()
    else:
        await wlan.move(*way)


async def _first_open(
    handset: Handset, wlan: WlanAccess, ways: Sequence[tuple[str, str | None]]
) -> tuple[Endpoint, str]:
    """Each way is an address of the ePDG, and a local one or None for any."""
    for remote, local in ways:
        route = await handset.ctx.ask(RouteQuestion(remote, local, not wlan.session.path.force_udp))
        if wlan.closed.done:
            raise not_attached()
        same = route.local is not None and route.local.ip == wlan.local_address
        if route.local and not same and route.local.ip in wlan.addresses:
            route = Route(None, reason="its route leads into the tunnel")
        if route.local:
            if local or not same:
                handset.local_address = local
            return route.local, remote
    raise no_route(remote, route)

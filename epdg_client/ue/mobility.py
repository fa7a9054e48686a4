"""Choosing the addresses that a tunnel moves to (RFC 4555 2.1)."""

from __future__ import annotations

from collections.abc import Sequence

from epdg_client.base.net import ip_version
from epdg_client.ue.attach import no_route
from epdg_client.ue.connection import Connection, not_attached
from epdg_client.ue.handset import Handset
from epdg_client.ue.outputs import Reply, Route, RouteQuestion


def move_to(handset: Handset, connection: Connection, local: str, reply: Reply) -> None:
    """Move on request. The new address is preferred from now on."""
    remotes = [ip for ip in connection.epdg_addresses if ip_version(ip) == ip_version(local)]
    ways = [(remote, local) for remote in remotes or [connection.epdg]]
    _take_first(handset, connection, ways, reply, reply)


def follow_network(handset: Handset, connection: Connection) -> None:
    """Move if the way to the ePDG now starts from another address. With no way, wait for one."""
    locals_ = dict.fromkeys((handset.local_address, None))
    ways = [(remote, local) for local in locals_ for remote in connection.epdg_addresses]
    _take_first(
        handset, connection, ways, lambda result: None, lambda error: connection.go_offline()
    )


def _take_first(
    handset: Handset,
    connection: Connection,
    ways: Sequence[tuple[str, str | None]],
    reply: Reply,
    on_no_way: Reply,
) -> None:
    remote, local = ways[0]

    def on_route(route: Route) -> None:
        same = route.local is not None and route.local.ip == connection.local_address
        if route.local and not same and route.local.ip in connection.stack.addresses:
            route = Route(None, reason="its route leads into the tunnel")
        if connection.closed:
            reply(not_attached())
        elif route.local is None and len(ways) > 1:
            _take_first(handset, connection, ways[1:], reply, on_no_way)
        elif route.local is None:
            on_no_way(no_route(remote, route))
        else:
            if local or not same:
                handset.local_address = local
            if same and not connection.session.path.offline_until:
                reply(connection.describe())
            else:
                connection.move(route.local, remote, reply)

    raw_esp = not connection.session.path.force_udp
    handset.ctx.ask(RouteQuestion(remote, local, raw_esp)).then(on_route)

"""A stand-in for the PDN gateway: it owns the inner addresses and routes to whoever holds them.

There is no GTP and no radio. The 3GPP leg is a pair of function calls with a fixed delay.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import pack_ip, unpack_ip
from epdg_client.inner.stack import IpStack
from epdg_client.lab.spec import POOL4, POOL6, Families
from epdg_client.lab.spec_values import CORE_NETWORKS, Pool

FIRST_INTERFACE_ID = (1).to_bytes(8)
LEG_MTU = 1400


def route_of(address: bytes) -> bytes:
    """A PDN connection holds an IPv4 address or a whole /64 (TS 23.401 5.3.1.2.2)."""
    return address[:8]


class Connection:
    """A PDN connection over one access. `owner` is an IMSI or IMEI; None lets anyone take it."""

    __slots__ = ("addresses", "downlink", "on_taken", "owner")

    def __init__(self, owner: str | None, addresses: Sequence[bytes]) -> None:
        self.owner = owner
        self.addresses = addresses
        self.downlink: Callable[[bytes], object] = lambda packet: None
        self.on_taken: Callable[[], object] = lambda: None  # It has moved to another access.

    @property
    def ip4(self) -> str | None:
        return next((unpack_ip(each) for each in self.addresses if len(each) == 4), None)

    @property
    def ip6(self) -> str | None:
        return next((f"{unpack_ip(each)}/64" for each in self.addresses if len(each) == 16), None)


class Pgw:
    """`to_core` gets each uplink packet; `downlink` takes those of the core."""

    def __init__(self, ctx: Context) -> None:
        self.to_core: Callable[[bytes], object] = lambda packet: None
        self._ctx = ctx
        self._routes: dict[bytes, Connection] = {}
        self._turns: dict[Pool, int] = {}

    def attach_3gpp(
        self,
        *,
        ip: Families = "both",
        ip4: str | None = None,
        ip6: str | None = None,
        owner: str | None = None,
        delay: float = 0.0,
    ) -> Leg:
        """Open a connection over simulated 3GPP access, `delay` seconds from the gateway.

        With `ip4` or `ip6` it has just those addresses, and an ePDG that holds one deletes its
        tunnel. Otherwise it gets new ones, of the families in `ip`.
        """
        addresses = [pack_ip(each.partition("/")[0]) for each in (ip4, ip6) if each]
        if not addresses:
            pools = {"4": [POOL4], "6": [POOL6], "both": [POOL4, POOL6]}[ip]
            addresses = [address for pool in pools if (address := self.free_address(pool))]
        if not addresses:
            raise EpdgError("lab-full", "The lab has no inner address left.", "Release some legs.")
        return Leg(self._ctx, self, self.connect(owner, addresses), delay)

    # For the accesses.

    def free_address(self, pool: Pool) -> bytes | None:
        """Go round the pool, so that an address is not soon used again."""
        for _ in range(min(pool.size, len(self._routes) + 1)):
            turn = self._turns.get(pool, 0)
            self._turns[pool] = (turn + 1) % pool.size
            route = (pool.first + turn).to_bytes(pool.octets)
            if route not in self._routes:
                return route if pool.octets == 4 else route + FIRST_INTERFACE_ID
        return None

    def may_take(self, owner: str, address: bytes) -> bool:
        core = CORE_NETWORKS[len(address) == 16]
        if 0 <= int.from_bytes(address) - int(core.network_address) < core.num_addresses:
            return False
        holder = self._routes.get(route_of(address))
        return holder is None or holder.owner in (None, owner)

    def connect(self, owner: str | None, addresses: Sequence[bytes]) -> Connection:
        """Switch the downlink of these addresses, and release the access that had them."""
        connection = Connection(owner, addresses)
        for address in addresses:
            if old := self._routes.get(route_of(address)):
                self.release(old)
                old.on_taken()
            self._routes[route_of(address)] = connection
        return connection

    def release(self, connection: Connection) -> None:
        for route in map(route_of, connection.addresses):
            if self._routes.get(route) is connection:
                del self._routes[route]

    def uplink(self, connection: Connection, packet: bytes) -> None:
        source = packet[8:16] if packet[:1] >= b"\x60" else packet[12:16]
        if self._routes.get(source) is connection:
            self.to_core(packet)
        else:
            self._ctx.drop("pgw-wrong-source", "the connection does not hold the packet's source")

    def downlink(self, packet: bytes) -> None:
        destination = packet[24:32] if packet[0] >> 4 == 6 else packet[16:20]
        if connection := self._routes.get(destination):
            connection.downlink(packet)
        else:
            self._ctx.drop("pgw-no-route", "no connection holds the packet's destination")


class Leg:
    """The phone's end of a simulated 3GPP access.

    Use `stack` for UDP and pings; or `send` whole IP packets and replace `on_packet`.
    """

    def __init__(self, ctx: Context, pgw: Pgw, connection: Connection, delay: float) -> None:
        self.ip4 = connection.ip4
        self.ip6 = connection.ip6  # ADDRESS/64
        self.released = False
        self.stack = IpStack(ctx, [unpack_ip(a) for a in connection.addresses], self.send, LEG_MTU)
        self.on_packet: Callable[[bytes], object] = self.stack.receive
        self.on_released: Callable[[], object] = lambda: None
        self._ctx = ctx
        self._pgw = pgw
        self._connection = connection
        self._delay = delay
        connection.downlink = lambda packet: ctx.call_later(delay, lambda: self.on_packet(packet))
        connection.on_taken = self.release

    def send(self, packet: bytes) -> None:
        """Send an IP packet. It is lost if the leg is released before it reaches the gateway."""
        self._ctx.call_later(self._delay, lambda: self._pgw.uplink(self._connection, packet))

    def release(self) -> None:
        if not self.released:
            self.released = True
            self._pgw.release(self._connection)
            self.on_released()

"""3GPP access. The driver carries its packets; the phone does none of its signalling."""

from collections.abc import Callable, Sequence

from epdg_client.base.context import Context
from epdg_client.ue.commands import Join3gpp
from epdg_client.ue.connection import Connection
from epdg_client.ue.outputs import CellularPacket


class CellularAccess:
    def __init__(self, ctx: Context, connection: Connection, given: Join3gpp) -> None:
        self.connection = connection
        self.held = given.ip4, given.ip6
        self.addresses: Sequence[str] = [each.partition("/")[0] for each in self.held if each]
        self.pcscf: Sequence[str] = given.pcscf
        self.mtu = given.mtu
        self.send: Callable[[bytes], None] = lambda packet: ctx.emit(CellularPacket(packet))
        connection.accesses.append(self)

    @property
    def up(self) -> bool:
        return self in self.connection.accesses

    def check_guard(self) -> None:
        """It leads only to the embedded lab."""

    def delete(self) -> None:
        if self.up:
            self.connection.release(self, None)

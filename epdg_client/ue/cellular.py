"""3GPP access. The driver carries its packets; the phone does none of its signalling."""

from collections.abc import Callable, Sequence

from epdg_client.base.errors import EpdgError
from epdg_client.base.tasks import Future
from epdg_client.ue.commands import Join3gpp
from epdg_client.ue.connection import Connection
from epdg_client.ue.guard import check_cellular_guard
from epdg_client.ue.handset import Handset
from epdg_client.ue.outputs import CellularPacket


class CellularAccess:
    is_3gpp = True

    def __init__(self, handset: Handset, connection: Connection, given: Join3gpp) -> None:
        self.connection = connection
        self.held = given.ip4, given.ip6
        self.addresses: Sequence[str] = [each.partition("/")[0] for each in self.held if each]
        self.pcscf: Sequence[str] = given.pcscf
        self.mtu = given.mtu
        self.send: Callable[[bytes], None] = lambda packet: handset.ctx.emit(CellularPacket(packet))
        self.closed: Future[None] = Future()
        self.expected = False  # It holds the place of one that is still to come.
        self._handset = handset
        self._interface = given.interface
        connection.accesses.append(self)

    @property
    def up(self) -> bool:
        return not self.closed.done

    def keeps(self, held: tuple[str | None, str | None]) -> bool:
        """Tell whether it has all the addresses that a tunnel had."""
        return all(each.partition("/")[0] in self.addresses for each in held if each)

    def check_guard(self) -> None:
        if self._interface:
            waived = self._handset.settings.call.allow_live_call
            warning = check_cellular_guard(self._interface, waived=waived)
            self._handset.ctx.note(warning, warning=True)

    def delete(self, error: EpdgError | None = None) -> None:
        if self.up:
            self.connection.release(self, error)
            self.closed.set(None)


def not_on_3gpp() -> EpdgError:
    return EpdgError("not-attached", "The phone is not on 3GPP access.", "Attach there first.")


def already_on_3gpp() -> EpdgError:
    return EpdgError("already-attached", "The phone is already on 3GPP access.", "Detach first.")

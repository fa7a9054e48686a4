"""A PDN connection: its addresses, inner stack, registration and call. It outlives any access."""

from typing import TYPE_CHECKING

from epdg_client.base.errors import EpdgError
from epdg_client.inner.stack import IpStack
from epdg_client.ue.access import Access
from epdg_client.ue.handset import Handset

if TYPE_CHECKING:
    from epdg_client.ue.calling import Calling


class Connection:
    """It sends on `access`, and each of `accesses` delivers to `stack`. It ends with the last."""

    access: Access

    def __init__(self, handset: Handset) -> None:
        self.accesses: list[Access] = []
        self.stack = IpStack(handset.ctx, (), lambda packet: self.access.send(packet), 0)
        self.calling: Calling | None = None
        self._handset = handset

    def use(self, access: Access) -> None:
        """Send on one of `accesses` from now on; or take up a change in the one that is used."""
        self.access = access
        self.stack.addresses, self.stack.mtu = access.addresses, access.mtu
        if self.calling:
            self.calling.follow(access)

    def release(self, access: Access, error: EpdgError | None) -> None:
        self.accesses.remove(access)
        if not self.accesses:
            if self.calling:
                self.calling.close(error or detached())
            self.stack.close()

    def delete(self) -> None:
        """In a handover there are two accesses to give up."""
        for access in list(self.accesses):
            access.delete()

    def for_calls(self) -> "Calling":
        from epdg_client.ue.calling import Calling  # An attach alone needs none of IMS.

        self.calling = self.calling or Calling(self._handset, self.stack, self.access, self.delete)
        return self.calling


def detached() -> EpdgError:
    return EpdgError("interrupted", "The phone was detached before this had ended.")

"""What the last IKE_AUTH response gives: the first child SA and the inner addresses."""

from typing import Literal, NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.ike.exchanges.configuration import Assignment, Wanted, read_assignment
from epdg_client.ike.exchanges.proof import Trust
from epdg_client.ike.sa.children import Children, ChildSa
from epdg_client.ike.sa.ike_sa import IkeSa
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.negotiation import accept, propose, with_groups

Means = Literal["eap-aka", "eap-aka-prime", "imei"]


class Established(NamedTuple):
    sa: IkeSa
    children: Children
    assignment: Assignment
    auth: Means
    trust: Trust
    signature: str | None
    notifies: dict[int, p.Notify]  # Of all the responses; the last of each type.


class FirstChild:
    """It is proposed in the first request, with no group of its own (RFC 7296 1.2)."""

    def __init__(self, sa: IkeSa) -> None:
        self._sa = sa
        self._offers = with_groups(sa.manner.esp, ())
        self._spi = sa.switch.new_esp_spi()
        self.proposal = propose(self._offers, Protocol.ESP, self._spi)

    def take(
        self, response: Message, wanted: Wanted, nonces: tuple[bytes, bytes]
    ) -> tuple[Children, Assignment] | None:
        """Return None if no address came of a family that is wanted. Raises MalformedError."""
        sa = self._sa
        choice = accept(self._offers, response.need(p.Sa), Protocol.ESP, 4)
        local_ts, remote_ts = response.need(p.TsI).selectors, response.need(p.TsR).selectors
        if not local_ts or not remote_ts:
            raise MalformedError("it leaves no traffic selector")
        reply = response.find(p.Config) or p.Config(0, ())
        assignment = read_assignment(sa.ctx, reply, wanted, sa.manner.pcscf_attributes, local_ts)
        if not assignment.addresses:
            return None
        keys = sa.keys.child_keys(choice.suite, nonces)
        child = ChildSa(sa.path, choice.suite, self._spi, choice.peer_spi, keys)
        return Children(sa.switch, sa.path, child, local_ts, remote_ts), assignment

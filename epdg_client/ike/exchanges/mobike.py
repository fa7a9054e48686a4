"""Moving a tunnel to other addresses (RFC 4555). The UE decides, and the ePDG follows."""

from epdg_client.base.net import unpack_ip
from epdg_client.ike.exchanges.procedure import Procedure
from epdg_client.ike.sa.association import Association
from epdg_client.ike.sa.path import Path
from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Notify, Payload

_SIZES: dict[int, int] = {
    NotifyType.ADDITIONAL_IP4_ADDRESS: 4,
    NotifyType.ADDITIONAL_IP6_ADDRESS: 16,
}


class UpdateAddresses(Procedure):
    """Tells the ePDG to use the path that this request takes (3.5)."""

    what = "address update"

    def start(self) -> None:
        path = self.session.path
        self._ends = (path.local, path.remote)
        payloads = [Notify(NotifyType.UPDATE_SA_ADDRESSES)]
        payloads += path.nat_detection(self.session.sa.keys.spis)
        self.request(Exchange.INFORMATIONAL, payloads, self._answered)

    def _answered(self, response: Message) -> None:
        path = self.session.path
        if self._ends != (path.local, path.remote):
            self.start()  # We moved again meanwhile, so the answer means nothing.
        elif error := response.error():
            self.refused(error)
        else:
            path.detect_nat(response)
            path.learn_mapping(response)
            self.finish()


def answer_mobike(session: Association, request: Message, arrived_on: Path) -> list[Payload]:
    """Return what MOBIKE adds to the response to any INFORMATIONAL request."""
    payloads: list[Payload] = []
    if request.notify(NotifyType.UPDATE_SA_ADDRESSES) and not session.policy.is_ue:
        path = session.path
        path.local, path.remote = arrived_on.local, arrived_on.remote
        path.detect_nat(request)
        session.resend()
    if request.notify(NotifyType.NAT_DETECTION_SOURCE_IP):
        payloads += arrived_on.nat_detection((request.header.spi_i, request.header.spi_r))
    if cookie := request.notify(NotifyType.COOKIE2):
        payloads.append(cookie)
    return payloads


def announced_addresses(request: Message, arrived_on: Path) -> list[str]:
    """Return all of the peer's addresses if the request lists them, its source first (3.6)."""
    listed = [unpack_ip(n.data) for n in request.all(Notify) if _SIZES.get(n.type) == len(n.data)]
    if listed or request.notify(NotifyType.NO_ADDITIONAL_ADDRESSES):
        return [arrived_on.remote.ip, *listed]
    return []

"""The pair of addresses that a tunnel uses, and NAT detection (RFC 7296 2.23, RFC 3948)."""

import hashlib
from dataclasses import dataclass

from epdg_client.base.context import Context
from epdg_client.base.net import ESP, Datagram, Endpoint, ip_version, pack_ip
from epdg_client.ike.wire.constants import NON_ESP_MARKER, NotifyType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Notify

_NOWHERE = Endpoint("0.0.0.0", 0)


@dataclass(slots=True)
class Path:
    """Shared by an IKE SA, its successors and their children; MOBIKE changes it in place."""

    ctx: Context
    local: Endpoint
    remote: Endpoint
    mtu: int
    floated: bool = False  # On the NAT-T port, where IKE has the non-ESP marker.
    encapsulated: bool = False  # ESP goes in UDP.
    force_udp: bool = False  # We feign a NAT, so that ESP needs no raw socket.
    behind_nat: bool = False  # The peer sees another address or port than `local`.
    offline_until: float = 0.0  # We have no address, and wait for one until then.
    mapping: bytes | None = None  # The peer's hash of our address as it sees it.

    @property
    def offline(self) -> bool:
        return self.ctx.now < self.offline_until

    @property
    def udp_room(self) -> int:
        """The largest UDP payload that is not fragmented."""
        return self.mtu - (28 if ip_version(self.remote.ip) == 4 else 48)

    def send_ike(self, data: bytes) -> None:
        data = NON_ESP_MARKER + data if self.floated else data
        self.ctx.emit(Datagram(self.local, self.remote, data))

    def send_esp(self, packet: bytes) -> None:
        if self.encapsulated:
            self.ctx.emit(Datagram(self.local, self.remote, packet))
        else:
            ends = Endpoint(self.local.ip, 0), Endpoint(self.remote.ip, 0)
            self.ctx.emit(Datagram(*ends, packet, ESP))

    def nat_detection(self, spis: tuple[bytes, bytes]) -> list[Notify]:
        source = _NOWHERE if self.force_udp else self.local
        return [
            Notify(NotifyType.NAT_DETECTION_SOURCE_IP, nat_hash(spis, source)),
            Notify(NotifyType.NAT_DETECTION_DESTINATION_IP, nat_hash(spis, self.remote)),
        ]

    def detect_nat(self, message: Message) -> bool:
        """Set `encapsulated` from a message on this path. False if it has no NAT detection."""
        spis = message.header.spi_i, message.header.spi_r
        notifies = message.all(Notify)
        sources = [n.data for n in notifies if n.type == NotifyType.NAT_DETECTION_SOURCE_IP]
        destination = message.notify(NotifyType.NAT_DETECTION_DESTINATION_IP)
        if not sources or not destination:
            return False
        self.behind_nat = nat_hash(spis, self.local) != destination.data
        peer_behind_nat = nat_hash(spis, self.remote) not in sources
        self.encapsulated = self.force_udp or self.behind_nat or peer_behind_nat
        return True

    def learn_mapping(self, response: Message) -> bool:
        """Tell whether the mapping may have changed. A rekey changes the hash too."""
        notify = response.notify(NotifyType.NAT_DETECTION_DESTINATION_IP)
        if notify is None or notify.data == self.mapping:
            return False
        self.mapping = notify.data
        return True


def nat_hash(spis: tuple[bytes, bytes], endpoint: Endpoint) -> bytes:
    return hashlib.sha1(b"".join(spis) + pack_ip(endpoint.ip) + endpoint.port.to_bytes(2)).digest()

"""Most of a long capture is ESP whose outer headers repeat. Those are read only once."""

import struct

from epdg_client.base.net import UDP, Datagram, Endpoint
from epdg_client.capture.frame import Recent
from epdg_client.inner.ip import header_size
from epdg_client.inner.udp import HEADER_SIZE as UDP_SIZE
from epdg_client.recording import links
from epdg_client.recording.capture_file import Record

MAX_LAYOUTS = 8
# All of a header but IPv4's identification and the checksums, which nothing here reads.
_IP_FIELDS = {20: "4s2x4s2x8s", 40: "40s"}
_UDP_FIELDS = "6s2x"


class Flows:
    """A flow's packets have the same size, SPI and header fields, from the link's header on."""

    def __init__(self) -> None:
        self._layouts: dict[str, struct.Struct] = {}
        self._flows: Recent[object, tuple[Endpoint, Endpoint, int, slice]] = Recent()

    def learn(self, record: Record, datagram: Datagram) -> None:
        """Take note of a datagram of ESP, if the record has no more headers than it needs."""
        source, destination, esp, protocol = datagram
        _, link_type, data, wire_size = record
        if not links.is_known(link_type) or len(self._layouts) == MAX_LAYOUTS:
            return
        packet = links.unwrap(link_type, data)[1]
        link, ip = len(data) - len(packet), header_size(source.ip)
        start = link + ip + UDP_SIZE * (protocol == UDP)
        if data[start : start + len(esp)] == esp:
            fields = f"{link}s{_IP_FIELDS[ip]}{_UDP_FIELDS * (protocol == UDP)}4s"
            layout = self._layouts.setdefault(fields, struct.Struct(fields))
            key = link_type, len(data), wire_size, layout, layout.unpack_from(data)
            self._flows[key] = source, destination, protocol, slice(start, start + len(esp))

    def find(self, record: Record) -> Datagram | None:
        _, link_type, data, wire_size = record
        size = len(data)
        for layout in self._layouts.values():
            if size >= layout.size:
                key = link_type, size, wire_size, layout, layout.unpack_from(data)
                if flow := self._flows.get(key):
                    source, destination, protocol, esp = flow
                    return Datagram(source, destination, data[esp], protocol)
        return None

"""Writes datagrams to a pcapng file, as raw IP. Scapy is too slow to import during an attach."""

import struct
from typing import BinaryIO

from epdg_client.base.net import UDP, Datagram
from epdg_client.inner.ip import build_packet
from epdg_client.inner.udp import build_udp

_SECTION, _INTERFACE, _ENHANCED_PACKET = 0x0A0D0D0A, 1, 6
_LINKTYPE_RAW = 101


def _block(kind: int, body: bytes) -> bytes:
    body += bytes(-len(body) % 4)
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length


HEADER = _block(_SECTION, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
HEADER += _block(_INTERFACE, struct.pack("<HxxI", _LINKTYPE_RAW, 0))


class PcapngWriter:
    """Each frame is one write of a whole block. The caller flushes and closes `file`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._frames = 0
        self.last_packet = b""
        file.write(HEADER)

    def write(self, datagram: Datagram, unix_time: float) -> int:
        """Return the frame's number, which starts at 1 as in Wireshark."""
        source, destination, data, protocol = datagram
        if protocol == UDP:
            data = build_udp(source, destination, data)
        packet = build_packet(source.ip, destination.ip, protocol, data, ident=self._frames + 1)
        high, low = divmod(round(unix_time * 1e6), 1 << 32)
        header = struct.pack("<5I", 0, high, low, len(packet), len(packet))
        block = _block(_ENHANCED_PACKET, header + packet)
        while block:  # An unbuffered file on a disk that fills takes a part without complaint.
            block = block[self._file.write(block) :]
        self._frames += 1
        self.last_packet = packet
        return self._frames

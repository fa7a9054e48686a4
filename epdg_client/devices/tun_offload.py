"""Joins TCP segments that follow one another, as a network card's receive offload does.

The kernel then takes them in one write and sends one acknowledgement. Each packet is written
behind a virtio_net_hdr, which says how to cut it apart again if it is forwarded.
"""

import struct
from collections.abc import Iterator

from epdg_client.inner.ip import MAX_PACKET, TCP, checksum

_VIRTIO = struct.Struct("=BBHHHH")
PLAIN = bytes(_VIRTIO.size)
_NEEDS_CSUM, _GSO_TCPV4, _GSO_TCPV6 = 1, 1, 4

_ACK, _PSH = 0x10, 0x08
_WORTH_JOINING = 128  # Octets. Acknowledgements are shorter.
_DONT_FRAGMENT = b"\x40\0"
# What must be equal, and between that the IP length, TCP's sequence number, offset and flags.
_V4 = struct.Struct("!2sH2x4s2x12sI4sBB2s2x2s")
_V6 = struct.Struct("!4sH2s36sI4sBB2s2x2s")

_Place = tuple[int, object]  # A sequence number, and all that the segments of a run share.


def joined(packets: list[bytes]) -> list[bytes]:
    """Return what to write, in order. Each is a virtio_net_hdr and one packet."""
    if len(packets) < 2 or max(map(len, packets)) < _WORTH_JOINING:
        return [PLAIN + packet for packet in packets]
    writes = []
    for run in _runs(packets):
        whole = _join(run) if len(run) > 1 else None
        writes += [whole] if whole else [PLAIN + packet for packet in run]
    return writes


def _runs(packets: list[bytes]) -> Iterator[list[bytes]]:
    """A run is segments in sequence, of which only the last may be shorter or have PSH."""
    run: list[bytes] = []
    expected, full = None, 0
    for packet in packets:
        place, following = _place(packet)
        size = len(packet)
        if not (place and place == expected and size <= full <= MAX_PACKET // (len(run) + 1)):
            yield run
            run, full = [], size
        run.append(packet)
        expected = following if size == full else None
    yield run


def _place(packet: bytes) -> tuple[_Place | None, _Place | None]:
    """Return where a segment of plain data stands, and where one that can follow it does."""
    size = len(packet)
    if size <= _V6.size:
        return None, None
    if packet[0] == 0x45 and packet[9] == TCP and packet[6:8] == _DONT_FRAGMENT:
        layout, tcp, uncounted = _V4, 20, 0
    elif packet[0] >> 4 == 6 and packet[6] == TCP:
        layout, tcp, uncounted = _V6, 40, 40
    else:
        return None, None
    kind, length, path, ends, at, ack, offset, flags, window, urgent = layout.unpack_from(packet)
    start = tcp + (offset >> 4) * 4
    if flags & ~_PSH != _ACK or length + uncounted != size or not tcp + 20 <= start < size:
        return None, None
    stream = kind, path, ends, ack, offset, window, urgent, packet[tcp + 20 : start]
    return (at, stream), None if flags & _PSH else ((at + size - start) & 0xFFFFFFFF, stream)


def _join(run: list[bytes]) -> bytes | None:
    """Return None if a checksum is wrong, since the kernel will trust the joined packet."""
    six = run[0][0] >> 4 == 6
    kind, addresses, tcp = (_GSO_TCPV6, 8, 40) if six else (_GSO_TCPV4, 12, 20)
    # As `checksum`, with one division for all. Octets in this order need no padding (RFC 1071 2).
    total = sum([int.from_bytes(packet[addresses:], "little") for packet in run]) << 8
    if (total + sum(map(len, run)) + (TCP - tcp) * len(run)) % 0xFFFF:
        return None
    if not six and checksum(b"".join([packet[:tcp] for packet in run])):
        return None
    start = tcp + (run[0][tcp + 12] >> 4) * 4
    header, parts = bytearray(run[0][:start]), [packet[start:] for packet in run]
    size = start + sum(map(len, parts))
    if six:
        header[4:6] = (size - tcp).to_bytes(2)
    else:
        header[2:4], header[10:12] = size.to_bytes(2), bytes(2)
        header[10:12] = checksum(bytes(header[:tcp])).to_bytes(2)
    header[tcp + 13] = run[-1][tcp + 13]
    pseudo_header = checksum(run[0][addresses:tcp], TCP + size - tcp) ^ 0xFFFF
    header[tcp + 16 : tcp + 18] = pseudo_header.to_bytes(2)  # For the kernel to complete.
    virtio = _VIRTIO.pack(_NEEDS_CSUM, kind, start, len(parts[0]), tcp, 16)
    return b"".join([virtio, header, *parts])

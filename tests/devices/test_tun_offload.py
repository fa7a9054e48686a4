"""Which segments are joined. tests/interop has Linux cut them apart again."""

import math
import struct

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6

from epdg_client.devices.tun_offload import PLAIN, joined

SIZE = 100
HEADERS = {
    4: IP(src="203.0.113.20", dst="192.0.2.200", flags="DF"),
    6: IPv6(src="2001:db8:5::20", dst="2001:db8:7::200"),
}


def segment(number, ip=HEADERS[4], size=SIZE, step=SIZE, **fields):
    """The sequence number wraps in the second."""
    usual = {"seq": (number * step - step - 1) % 2**32, "flags": "A", "dport": 5201}
    usual["options"] = [("NOP", None), ("NOP", None), ("Timestamp", (1, 2))]
    return bytes(ip / TCP(**usual | fields) / (bytes([number]) * size))


def counts(packets):
    """Return how many packets each write holds."""
    writes = [(struct.unpack_from("=2xHH", each), len(each) - 10) for each in joined(packets)]
    return [math.ceil((size - start) / step) if step else 1 for (start, step), size in writes]


def changed(**fields):
    header = HEADERS[4].copy()
    for name, value in fields.items():
        setattr(header, name, value)
    return header


@pytest.mark.parametrize("ip", HEADERS.values())
def test_a_push_or_a_short_segment_ends_a_run(ip):
    packets = [segment(n, ip, flags="PA" if n == 2 else "A") for n in range(5)]
    packets += segment(5, ip, size=10), segment(6, ip, seq=4 * SIZE + 9)
    assert counts(packets) == [3, 3, 1]


@pytest.mark.parametrize(
    "odd",
    [
        *(segment(2, flags=flags) for flags in ("FA", "RA", "SA", "UA", "EA", "CA", "")),
        *(segment(2, **{name: 7}) for name in ("seq", "ack", "window", "sport")),
        *(segment(2, changed(**{name: 3})) for name in ("tos", "ttl", "frag")),
        segment(2, changed(flags=0)),
        segment(2, changed(src="203.0.113.21")),
        segment(2, options=[("NOP", None), ("NOP", None), ("Timestamp", (9, 2))]),
        segment(2, size=SIZE + 1),
        segment(2, size=0),
        segment(2) + bytes(2),
        segment(2)[:-2],
        bytes(HEADERS[4] / UDP() / bytes(SIZE)),
        b"",
    ],
    ids=range(23),
)
def test_a_packet_that_differs_is_written_as_it_came(odd):
    packets = [segment(0), segment(1), odd, segment(3), segment(4)]
    assert counts(packets) == [2, 1, 2]
    assert joined(packets)[1] == PLAIN + odd


def test_a_joined_packet_fits_the_length_field():
    assert counts([segment(n, size=1348, step=1348) for n in range(50)]) == [46, 4]


@pytest.mark.parametrize(
    "damaged", [segment(1, chksum=7), segment(1, changed(chksum=7)), segment(1)[:-1] + b"?"]
)
def test_a_wrong_checksum_is_left_for_the_kernel_to_find(damaged):
    packets = [segment(0), damaged, segment(2)]
    assert joined(packets) == [PLAIN + packet for packet in packets]


@pytest.mark.parametrize("ip", HEADERS.values())
def test_segments_of_an_odd_size_are_joined(ip):
    assert counts([segment(n, ip, size=99, step=99) for n in range(3)]) == [3]

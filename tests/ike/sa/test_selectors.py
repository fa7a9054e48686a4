"""Inbound packets against the traffic selectors (RFC 4301 5.2)."""

import asyncio
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.net import pack_ip
from epdg_client.ike.sa.selectors import MAX_KNOWN_PAIRS, Admission, networks
from epdg_client.ike.wire.payloads import ANY_IP4, ANY_IP6, Selector
from epdg_client.ue.commands import Share
from tests.harness import in_virtual_time, world
from tests.ike.scene import attached

UE, UE6, HOST, SIP, SIP6, OTHER = (
    *("10.45.0.1", "2001:db8:4::1", "203.0.113.10"),
    *("198.51.100.20", "2001:db8:3::20", "192.0.2.99"),
)


def span(first, last=None, *rest):
    return Selector(pack_ip(first), pack_ip(last or first), *rest)


def packet(source, destination, protocol=17, payload=bytes(8), offset=0):
    ends = pack_ip(source) + pack_ip(destination)
    if ":" in source:
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + ends + payload
    head = struct.pack("!BxHxxHBBxx", 0x45, 20 + len(payload), offset, 64, protocol)
    return head + ends + payload


def from_port(port):
    return struct.pack("!HH4x", port, 40000)


def too_big(quoted):
    return packet(OTHER, UE, 1, bytes((3, 4, 0, 0, 0, 0, 4, 0)) + quoted)


def admission():
    sip = [span(each, each, 17, 5060, 5061) for each in (SIP, SIP6)]
    return Admission([span(UE), span(UE6)], [span("203.0.113.0", "203.0.113.127"), *sip])


@pytest.mark.parametrize(
    ("data", "admitted"),
    [
        (packet(HOST, UE), True),
        (packet("203.0.113.128", UE), False),
        (packet(HOST, "10.45.0.2"), False),
        (packet(SIP, UE, 17, from_port(5061)), True),
        (packet(SIP, UE, 17, from_port(5062)), False),
        (packet(SIP, UE, 6, from_port(5060)), False),
        (packet(SIP, UE, 17, from_port(9), offset=100), True),
        (packet(SIP6, UE6, 44, bytes((17, 0, 0, 1, 0, 0, 0, 0)) + from_port(5060)), True),
        (packet(SIP6, UE6, 60, bytes((17, 0, 0, 0, 0, 0, 0, 0)) + from_port(9)), False),
        (packet("fe80::1", "ff02::1", 58), False),
        (too_big(packet(UE, HOST)), True),
        (too_big(packet(UE, OTHER)), False),
        (packet(HOST, UE)[:19], False),
    ],
)
def test_what_is_let_in(data, admitted):
    assert admission().admits(data) == admitted


def test_only_pairs_that_are_wholly_covered_are_remembered_and_not_without_limit():
    narrow, wide = admission(), Admission([ANY_IP4], [ANY_IP4])
    assert narrow.admits(packet(SIP, UE, 17, from_port(5060))) and not narrow.known
    for number in range(MAX_KNOWN_PAIRS + 1):
        assert wide.admits(packet(f"10.0.{number >> 8}.{number & 255}", UE))
    assert len(wide.known) == 1


@given(st.sampled_from([b"\x45", b"\x4f", b"\x60"]), st.binary(max_size=90))
def test_any_bytes_are_judged(first, rest):
    assert not Admission([ANY_IP4, ANY_IP6], []).admits(first + rest)


def test_selectors_as_prefixes():
    found = networks([span("10.0.0.1", "10.0.0.4"), ANY_IP6])
    assert found == ["10.0.0.1/32", "10.0.0.2/31", "10.0.0.4/32", "::/0"]


@in_virtual_time
async def test_the_kernel_gets_nothing_for_another_address():
    async with world() as w:
        phone, passed = await attached(w), []
        phone.on_packet = passed.append
        await phone.run(Share())
        good = [packet(HOST, phone.tunnel.ip4), packet(SIP6, phone.tunnel.ip6.split("/")[0])]
        for each in [*good, packet(HOST, "192.0.2.10"), packet(SIP6, "2001:db8:1::10")] * 2:
            w.epdg.tunnels[0].session.send(each)
        await asyncio.sleep(0.1)
        assert (passed, phone.result()["dropped"]) == (good * 2, {"esp-outside-selectors": 4})

"""The TUN interface, in a namespace that stands for a machine on a WLAN."""

import asyncio
import contextlib
import functools
import json
import os
import socket
from pathlib import Path

import pytest
from scapy.layers.inet6 import ICMPv6ND_RA, IPv6

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import Endpoint
from epdg_client.devices.tun import TunDevice
from epdg_client.inner.ping import Ping
from tests.devices.test_tun_offload import HEADERS, counts, segment
from tests.interop.kernel_link import ADDRESSES, LINUX, OURS, KernelLink, until
from tests.interop.namespace import ip, isolated, new_name
from tests.interop.peerlab.system import call

EPDGS = ["198.51.100.10", "2001:db8:2::10"]
ELSEWHERE = ["198.51.100.99", "2001:db8:9::1"]


def join_wlan(name, number):
    ip(f"tuntap add {name} mode tun")
    ip(f"link set {name} addrgenmode none")
    ip(f"link set {name} up")
    ip(f"address add 192.0.2.{number}/24 dev {name}")
    ip(f"address add 2001:db8:1::{number}/64 dev {name} nodad")
    ip(f"route add default via 192.0.2.{number + 1} dev {name}")
    ip(f"route add default via 2001:db8:1::{number + 1} dev {name}")


def machine():
    commands = "-brief address", "-4 route", "-6 route", "rule"
    return [ip(each) for each in commands], Path("/etc/resolv.conf").read_bytes()


def on_a_machine(test):
    """Run a coroutine there, and check that it leaves the machine as it was."""

    @functools.wraps(test)
    def run(**arguments):
        with isolated():
            join_wlan("wlan0", 10)
            before = machine()
            asyncio.run(test(**arguments))
            assert machine() == before

    return run


def devices(addresses):
    return {json.loads(ip(f"-j route get {each}"))[0]["dev"] for each in addresses}


def interface():
    (shown,) = json.loads(ip("-j address show sos0"))
    return shown["mtu"], [f"{each['local']}/{each['prefixlen']}" for each in shown["addr_info"]]


async def ping(address, *prefix):
    options = "-n", "-c2", "-i0.01", "-w5", "-s4000"
    assert " 2 received" in await asyncio.to_thread(call, *prefix, "ping", *options, address)


@on_a_machine
async def test_only_the_routes_asked_for_lead_into_it():
    with KernelLink():
        assert interface() == (1400, ADDRESSES)
        assert devices(OURS.values()) == {"sos0"}
        assert devices(EPDGS + ELSEWHERE) == {"wlan0"}


@pytest.mark.parametrize("version", [4, 6])
@on_a_machine
async def test_linux_and_our_stack_exchange_fragmented_pings_and_udp(version):
    with KernelLink() as link:
        await ping(OURS[version])
        results = []
        Ping(link.ctx, link.stack, LINUX[version], 2, 0.01, results.append, size=4000)
        await until(lambda: results)
        assert results[0].received == 2
        loop, local = asyncio.get_running_loop(), Endpoint(OURS[version], 7)
        echo = link.stack.open_udp(local, lambda data, remote: echo.send(data, remote))
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM) as theirs:
            theirs.setblocking(False)
            theirs.connect(local)
            theirs.send(b"x" * 5001)
            assert await asyncio.wait_for(loop.sock_recv(theirs, 9999), 5) == b"x" * 5001
            echo.close()
            theirs.send(b"x")
            with pytest.raises(ConnectionRefusedError):
                await asyncio.wait_for(loop.sock_recv(theirs, 9999), 5)


@pytest.mark.parametrize("version", [4, 6])
@on_a_machine
async def test_linux_cuts_joined_segments_into_those_that_came(version):
    """It forwards them to a second interface, and makes each checksum itself."""
    sent, onward, forwarded = HEADERS[version].copy(), HEADERS[version].copy(), []
    setattr(onward, "ttl" if version == 4 else "hlim", 63)

    def segments(header):
        for n in range(5):
            if version == 4:
                header.id = n
            yield segment(n, header, **({"size": 33, "flags": "PA"} if n == 4 else {}))

    for name in "ipv4/ip_forward", "ipv6/conf/all/forwarding":
        Path("/proc/sys/net", name).write_text("1")
    way_out = {"addresses": ["192.0.2.199/32", "2001:db8:7::1/64"], "routes": [sent.dst]}
    other = TunDevice.open("sos1", **way_out, mtu=1400, netns=None, on_packets=forwarded.extend)
    with contextlib.closing(other), KernelLink() as link:
        packets = list(segments(sent))
        assert counts(packets) == [5]
        link.tun.write_all(packets)
        await until(lambda: sum(b"\x14\x51" in each for each in forwarded) >= 5)  # Port 5201.
    assert [each for each in forwarded if b"\x14\x51" in each] == list(segments(onward))
    Path("/proc/sys/net/ipv6/conf/all/forwarding").write_text("0")


@on_a_machine
async def test_the_default_route_spares_the_epdg():
    with KernelLink(routes=["default"], keep_outside=[*EPDGS, "127.0.0.1"]):
        assert (devices(ELSEWHERE), devices(EPDGS)) == ({"sos0"}, {"wlan0"})
        assert "wlan0" in ip("route show default")


@on_a_machine
async def test_the_epdg_stays_outside_after_a_move_and_a_redirect():
    with KernelLink(routes=["default"], keep_outside=EPDGS) as link:
        ip("link delete wlan0")
        link.tun.keep_outside(EPDGS)
        join_wlan("wlan1", 20)
        link.tun.keep_outside(EPDGS)
        assert (devices(ELSEWHERE), devices(EPDGS)) == ({"sos0"}, {"wlan1"})
        link.tun.keep_outside(ELSEWHERE)
        assert (devices(ELSEWHERE), devices(EPDGS)) == ({"wlan1"}, {"sos0"})
    assert devices(EPDGS + ELSEWHERE) == {"wlan1"}
    ip("link delete wlan1")
    join_wlan("wlan0", 10)


@on_a_machine
async def test_a_short_prefix_from_the_network_takes_no_traffic():
    with KernelLink(addresses=[f"{LINUX[4]}/1", f"{LINUX[6]}/3"]):
        assert devices(ELSEWHERE) == {"wlan0"}
        assert devices(OURS.values()) == {"sos0"}


@pytest.mark.parametrize("own_namespace", [False, True])
@on_a_machine
async def test_a_router_advertisement_sets_no_default_route(own_namespace):
    name = new_name() if own_namespace else None
    with KernelLink(netns=name) as link:
        link.tun.write(bytes(IPv6(src="fe80::1", dst=LINUX[6]) / ICMPv6ND_RA()))
        assert "fe80::1" not in ip(f"-n {name} -6 route" if name else "-6 route")


@on_a_machine
async def test_routes_and_the_mtu_follow_the_addresses():
    with KernelLink() as link:
        link.tun.set_mtu(1200)
        assert interface() == (1280, ADDRESSES)
        link.tun.set_addresses(["203.0.113.130/32"])
        assert interface()[1] == ["203.0.113.130/32"]
        assert (devices([OURS[4]]), devices([OURS[6]])) == ({"sos0"}, {"wlan0"})
        link.tun.set_mtu(1200)
        assert interface()[0] == 1200
        link.tun.set_addresses(ADDRESSES[1:])
        assert interface() == (1280, ADDRESSES[1:])
        assert (devices([OURS[4]]), devices([OURS[6]])) == ({"wlan0"}, {"sos0"})


@on_a_machine
async def test_a_new_namespace_gets_everything_and_is_removed():
    name, before = new_name(), machine()
    inside = "ip", "netns", "exec", name
    with KernelLink(netns=name, routes=["default"], dns=["203.0.113.53"], keep_outside=EPDGS):
        assert machine() == before
        assert call(*inside, "cat", "/etc/resolv.conf") == "nameserver 203.0.113.53\n"
        for address in OURS.values():
            await ping(address, *inside)
    assert not Path("/run/netns", name).exists()
    assert not Path("/etc/netns", name).exists()


@on_a_machine
async def test_a_namespace_of_the_users_stays():
    name = new_name()
    ip(f"netns add {name}")
    try:
        with KernelLink(netns=name):
            assert not Path("/etc/netns", name).exists()
            with pytest.raises(InputError, match="sos0 already exists"):
                KernelLink(netns=name)
            await ping(OURS[4], "ip", "netns", "exec", name)
        assert "sos0" not in ip(f"-n {name} link")
    finally:
        ip(f"netns delete {name}")


@on_a_machine
async def test_a_failure_halfway_leaves_nothing():
    with pytest.raises(EpdgError, match=r"route add 192\.0\.2\.0/24.*File exists"):
        KernelLink(routes=["default", "192.0.2.0/24"], keep_outside=EPDGS)


@on_a_machine
async def test_a_name_in_use_is_not_taken_over():
    TunDevice.check("sos0")
    for name in "wlan0", "lo":
        with pytest.raises(InputError, match=f"{name} already exists"):
            TunDevice.check(name)


@on_a_machine
async def test_without_root_the_cause_is_named():
    os.seteuid(65534)
    try:
        with pytest.raises(InputError, match="needs root"):
            TunDevice.check("sos0")
    finally:
        os.seteuid(0)


@on_a_machine
async def test_bad_packets_and_a_deleted_interface_do_no_harm():
    with KernelLink() as link:
        link.tun.write(b"\0 is no IP version")
        ip("link delete sos0")
        await asyncio.sleep(0.02)
        link.tun.write(bytes([0x45]) + bytes(19))
        assert link.tun.dropped == 2
        link.tun.close()

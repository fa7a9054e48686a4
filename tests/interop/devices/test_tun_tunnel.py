"""`attach --tun` against strongSwan, used by the kernel's own programs."""

import asyncio
import json
import signal
from pathlib import Path

import pytest

from epdg_client.runtime.tun_bridge import TunBridge, TunRequest
from epdg_client.ue.commands import Attach
from tests.harness import world
from tests.interop.holding import Held, has_no_sa, replace_address, run
from tests.interop.namespace import ip, isolated, new_name
from tests.interop.peerlab.system import wait_for

EPDG = "198.51.100.10"
HOSTS = ("203.0.113.10", "2001:db8:3::10")


def machine(lab):
    shown = "-brief link", "-4 route show table all", "-6 route show default", "-4 rule", "-6 rule"
    return [run(lab, f"ip {each}") for each in shown], run(lab, "cat /etc/resolv.conf")


def device_to(lab, address):
    return json.loads(run(lab, f"ip -j route get {address}"))[0]["dev"]


def ping(lab, words, prefix=""):
    assert "bytes from" in run(lab, f"{prefix} ping -n -c1 -i0.2 -w10 {words}")


def test_ping_and_iperf3_work_at_once_and_ctrl_c_leaves_nothing(peerlab, tmp_path):
    lab = peerlab("--child-rekey", "2")
    before = machine(lab)
    client = Held(lab, tmp_path, "--tun", "epdg0", "--ping", "203.0.113.30", "--count", 1)
    for inner, host in zip(client.addresses(), HOSTS, strict=True):
        assert device_to(lab, host) == "wlan0"
        ping(lab, f"-I epdg0 {host}")
        ping(lab, f"-I {inner} -s 3000 {host}")
        for direction in ("", "-R"):
            report = json.loads(run(lab, f"iperf3 -J -c {host} -B {inner} -n 3M {direction}"))
            assert report["end"]["sum_received"]["bytes"] > 0 and "error" not in report
    for routed in ("203.0.113.30", "203.0.113.20", "2001:db8:3::53"):
        ping(lab, routed)
    assert machine(lab)[1] == before[1]
    assert client.end(signal.SIGINT)["tunnel"]["reattaches"] == 0
    assert machine(lab) == before and has_no_sa(lab)


@pytest.mark.parametrize("mobike", ["--mobike", "--no-mobike"])
def test_the_default_route_never_swallows_the_tunnel(peerlab, tmp_path, mobike):
    lab = peerlab()
    client = Held(lab, tmp_path, "--tun", "epdg0", "--tun-route", "default", mobike, "--epdg", EPDG)
    client.addresses()
    replace_address(lab)
    assert wait_for(lambda: "192.0.2.77[" in lab.swanctl("--list-sas"), 10), client.ladder
    ping(lab, HOSTS[0])
    if mobike == "--mobike":
        run(lab, "ip route add ::/0 via 2001:db8:1::1")
        gateway = "--gateway", "2001:db8:2::10"
        lab.swanctl("--redirect", "--ike", "emergency", *gateway)
        assert wait_for(lambda: "2001:db8:1::10[" in lab.swanctl("--list-sas"), 10), client.ladder
        ping(lab, HOSTS[1])
    assert client.end(signal.SIGTERM)["tunnel"]["reattaches"] == 1
    left = "".join(machine(lab)[0]) + run(lab, "ip -6 route")
    assert not any(
        word in left for word in ("epdg0", "198.51.100.10", "2001:db8:2::10", "lookup 4")
    )
    assert has_no_sa(lab)


def test_a_namespace_has_the_tunnel_as_its_only_way_out(peerlab, tmp_path):
    lab, name = peerlab(), new_name()
    before = machine(lab)
    client = Held(lab, tmp_path, "--tun", "epdg0", "--tun-netns", name, "--tun-dns")
    client.addresses()
    # `ip netns exec` gave the client its own mounts, so the namespace is entered from there.
    inside = f"nsenter -t {client.process.pid} -m ip netns exec {name}"
    for host in HOSTS:
        ping(lab, host, inside)
    assert "nameserver 203.0.113.53" in run(lab, f"{inside} cat /etc/resolv.conf")
    assert machine(lab) == before
    client.end(signal.SIGTERM)
    assert not Path("/run/netns", name).exists() and not Path("/etc/netns", name).exists()
    assert has_no_sa(lab)


def test_the_interface_follows_new_pcscfs_and_new_addresses():
    async def scene():
        async with world() as w:  # Our own lab, as strongSwan does neither.
            phone = await w.phone()
            bridge = TunBridge(phone, await phone.run(Attach()), TunRequest("epdg0"))
            await w.epdg.restore_pcscf()
            assert "203.0.113.22 " in ip("route") and "203.0.113.20 " not in ip("route")
            old = phone.tunnel.ip4
            await w.epdg.delete(reactivate=True)
            async with asyncio.timeout(20):
                while not phone.tunnel.reattaches:
                    await asyncio.sleep(0.01)
            assert f"from {phone.tunnel.ip4} " in ip("rule") and old not in ip("rule")
            assert "epdg0" in ip(f"route get {HOSTS[0]} from {phone.tunnel.ip4}")
            assert "203.0.113.20 " in ip("route") and "203.0.113.53 dev lo" in ip("route")
            bridge.close()

    with isolated():
        ip("route add 203.0.113.53 dev lo")  # The machine's own route wins over the network's.
        before = ip("rule") + ip("-6 rule") + ip("route")
        asyncio.run(scene())
        assert ip("rule") + ip("-6 rule") + ip("route") == before


def test_dns_outside_a_namespace_is_refused_before_any_packet(shared_lab):
    status, result, _ = shared_lab.client("attach", "--tun", "epdg0", "--tun-dns")
    assert (status, result["error"]["code"]) == (2, "tun-dns-needs-netns")
    assert not result.get("attempts")

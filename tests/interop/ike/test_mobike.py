"""Moves against strongSwan; and ESP without UDP, which strongSwan cannot do here."""

import signal

import pytest

from tests.interop.holding import Held, batch, has_no_sa, replace_address, run, start_capture
from tests.interop.peerlab.handle import CLIENT
from tests.interop.peerlab.system import wait_for

PINGS = ("--ping", "203.0.113.10", "--interval", 0.02)


def stream(lab, folder, count, *options):
    client = Held(lab, folder, *PINGS, "--count", count, *options)
    client.wait_for("echo reply 35,")
    return client


def check(client, count, **expected):
    """The last ping came back, which it can only do on the new path."""
    result = client.end()
    print("longest gap", result["ping"]["longest_gap_ms"], "received", result["ping"]["received"])
    assert f"echo reply {count}," in client.ladder, client.ladder[-3000:]
    assert {key: result["tunnel"][key] for key in expected} == expected
    return result


@pytest.mark.parametrize("options", [(), ("--nat",)])
def test_replacing_the_address_in_mid_stream_keeps_the_tunnel(peerlab, tmp_path, options):
    lab = peerlab(*options)
    client = stream(lab, tmp_path, 125)
    replace_address(lab)
    result = check(client, 125, local_address="192.0.2.77", moves=1, reattaches=0)
    assert lab.log("charon").count(f"assigning virtual IP {result['tunnel']['ip4']} ") == 1
    assert has_no_sa(lab)


def test_a_move_to_the_other_family_and_back_with_rekeys(peerlab, tmp_path):
    lab = peerlab("--child-rekey", "1")
    client = stream(lab, tmp_path, 175, "--ike-rekey", 1)
    run(lab, "ip address delete 192.0.2.10/24 dev wlan0")
    assert wait_for(lambda: "2001:db8:1::10[" in lab.swanctl("--list-sas"), 10)
    batch(
        lab,
        "address delete 2001:db8:1::10/64 dev wlan0",
        "address add 192.0.2.77/24 dev wlan0",
        "route add default via 192.0.2.1",
    )
    check(client, 175, local_address="192.0.2.77", moves=2, reattaches=0)


def test_a_new_nat_mapping_is_reported(peerlab, tmp_path):
    lab = peerlab("--nat")
    client = stream(lab, tmp_path, 175)
    # Masquerading forgets its mappings with the address that they use.
    address = "198.51.100.1/24 dev wan0"
    batch(lab, f"address delete {address}", "address add 198.51.100.2/24 dev wan0", role="access")
    check(client, 175, moves=0, reattaches=0)
    assert "N(UPD_SA_ADDR)" in lab.log("charon")


def test_without_mobike_a_new_attach_replaces_the_old_sa(peerlab, tmp_path):
    lab = peerlab()
    client = stream(lab, tmp_path, 125, "--no-mobike", "--epdg", "198.51.100.10", "--hold", "inf")
    replace_address(lab)
    client.addresses()
    sas = lab.swanctl("--list-sas")
    assert sas.count("ESTABLISHED") == 1 and "192.0.2.77[" in sas
    client.process.send_signal(signal.SIGINT)
    check(client, 125, local_address="192.0.2.77", reattaches=1, address_kept=True)


@pytest.mark.parametrize("epdg", ["198.51.100.1", "2001:db8:2::1"])
def test_esp_goes_without_udp_between_raw_sockets(peerlab, tmp_path, tshark, epdg):
    peers = peerlab()  # Only its namespaces are used: our own lab runs on the access router.
    (tmp_path / "lab.toml").write_text(f'[[epdg]]\naddresses = "{epdg}"\n')
    ports = "--ike-port", 500, "--nat-port", 4500
    peers.popen([CLIENT, "lab", tmp_path / "lab.toml", *ports, "--write", tmp_path], role="access")
    assert wait_for((tmp_path / "lab.json").exists, 20)
    capture = tmp_path / "wire.pcapng"
    dumpcap = start_capture(peers, capture, "ip proto 50 or ip6 proto 50", "-c", 8)
    attach = f"{CLIENT} attach --config {tmp_path}/phone.toml --epdg {epdg} --json"
    attach += " --ping 203.0.113.10 --count 4 --interval 0.02"
    assert '"esp_in_udp": true' in run(peers, f"{attach} --force-udp")
    assert '"esp_in_udp": false' in run(peers, f"{attach} --record {tmp_path}/r")
    dumpcap.wait(20)
    fields = "-Tfields", "-eframe.protocols", "-eesp.icv_good", "-eicmp.type"
    rows = [row.split("\t") for row in tshark(capture, tmp_path / "r", *fields).splitlines()]
    layers = f"eth:ethertype:{'ipv6' if ':' in epdg else 'ip'}:esp:ip:icmp:data"
    assert sorted(rows) == [[layers, "1", kind] for kind in "00008888"]

"""Selection against dnsmasq, the lab's DNS server against glibc, sockets against the kernel."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.interop.peerlab.system import wait_for

HOME = "epdg.epc.mnc001.mcc001.pub.3gppnetwork.org"
VISITED = "epdg.epc.mnc002.mcc002.pub.3gppnetwork.org"
EPDG = ["198.51.100.10", "2001:db8:2::10"]


def probe(function, **arguments):
    return [
        sys.executable,
        Path(__file__).parents[1] / "dns_probe.py",
        function,
        json.dumps(arguments),
    ]


def result(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def alone(argv, resolv_conf):
    """Run in new namespaces that have only loopback, and a resolv.conf of their own."""
    resolv_conf.write_text("nameserver 127.0.0.1\n")
    script = 'ip link set lo up && mount --bind "$0" /etc/resolv.conf && exec "$@"'
    command = ["unshare", "--net", "--mount", "sh", "-c", script, resolv_conf, *argv]
    return result(subprocess.run(command, capture_output=True, text=True, timeout=60, check=False))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, f"sos.{HOME}"),
        ({"apn": "ims", "dns": "2001:db8:1::1"}, HOME),
        ({"country": "002"}, f"sos.{VISITED}"),
        ({"country": "002", "apn": "ims"}, VISITED),
        ({"country": "003"}, f"sos.{HOME}"),
    ],
)
def test_selection(shared_lab, options, name):
    found = result(shared_lab.run(probe("select", plmn="001-01", **options)))
    assert found["candidates"] == {name: EPDG}
    shared_lab.wait_for_log("dns", f"query[AAAA] {name} from")


def test_a_wrong_mnc(shared_lab):
    found = result(shared_lab.run(probe("select", plmn="001-010")))
    assert found["stop"] == "epdg-name-not-found"
    assert "A NXDOMAIN" in found["rungs"]


def test_aliases_truncation_and_refusal(shared_lab, tmp_path):
    names = [f"sos.epdg.epc.mnc{mnc}.mcc002.pub.3gppnetwork.org" for mnc in range(100, 120)]
    country = "sos.epdg.epc.mcc002.visited-country.pub.3gppnetwork.org"
    lines = [
        *("no-resolv", "no-hosts", "bind-interfaces", "listen-address=127.0.0.1", "port=5353"),
        *("local=/3gppnetwork.org/", "local=/test/", f"log-facility={tmp_path / 'log'}"),
        *(f"naptr-record={country},{100 - n},1,,,,{name}" for n, name in enumerate(names)),
        *(f"naptr-record={country.replace('002', '003')},1,1,,,,{name}" for name in names[:8]),
        *(f"cname={names[0]},middle.test", "cname=middle.test,end.test"),
        "host-record=end.test,198.51.100.7",
    ]
    (conf := tmp_path / "dnsmasq.conf").write_text("\n".join(lines) + "\n")
    (log := tmp_path / "log").touch()
    dnsmasq = shared_lab.popen(["dnsmasq", "--no-daemon", f"--conf-file={conf}"])
    try:
        assert wait_for(lambda: "started" in log.read_text(), 10)
        found = result(shared_lab.run(probe("select", country="002", dns="127.0.0.1:5353")))
        eight = result(shared_lab.run(probe("select", country="003", dns="127.0.0.1:5353")))
        refused = result(shared_lab.run(probe("select", epdg="a.example", dns="127.0.0.1:5353")))
    finally:
        dnsmasq.terminate()
        dnsmasq.communicate()
    assert "TCP" not in str(eight["rungs"]) and len(eight["candidates"]) == 8
    assert found["rungs"][1:3] == ["NAPTR truncated", f"NAPTR? {country} over TCP"]
    assert list(found["candidates"]) == names[::-1]
    assert found["candidates"][names[0]] == ["198.51.100.7"]
    assert (refused["stop"], refused["rungs"][1]) == ("dns-unreachable", "A REFUSED")


@pytest.mark.parametrize(("count", "transports"), [(1, ["udp"]), (60, ["tcp", "udp"])])
def test_glibc_understands_the_labs_server(tmp_path, count, transports):
    addresses = sorted([*(f"198.51.100.{n + 1}" for n in range(count)), "2001:db8::1"])
    assert alone(probe("ask_glibc", count=count), tmp_path / "conf") == [addresses, transports]


def test_the_kernel_tells_of_a_move_and_carries_bare_esp(tmp_path):
    assert alone(probe("move"), tmp_path / "conf") == {
        "added": [True, "192.0.2.7"],
        "192.0.2.7": "spi.seq.",
        "::1": "spi.seq.",
        "removed": [False, None],
        "send": "fails",
    }

"""The tunnel in use: throughput, round trips, and the gap that a move leaves."""

import contextlib
import json
import re
import signal
from statistics import median

from tests.bench.figure import Figure
from tests.bench.strongswan import ALGORITHMS, strongswan_attached
from tests.interop.holding import Held, replace_address, run
from tests.interop.peerlab.handle import PeerLab

SECONDS = 3
MTU = 1400  # strongSwan's TUN has this too.


@contextlib.contextmanager
def _ours(lab, folder):
    route = "--tun-route", lab.env["host4"], "--epdg", lab.env["epdg4"]
    client = Held(lab, folder, *ALGORITHMS, "--tun", "epdg0", *route)
    client.addresses()
    run(lab, f"ip link set epdg0 mtu {MTU}")
    yield
    client.end(signal.SIGTERM)


def _in_turns(folder, rounds, measure):
    """Return our samples and strongSwan's. Each has a new tunnel."""
    ours, theirs = [], []
    with PeerLab(folder) as lab:
        for _ in range(rounds):
            with _ours(lab, folder):
                ours.append(measure(lab))
            with strongswan_attached(lab):
                theirs.append(measure(lab))
    return ours, theirs


def _rates(lab):
    host = lab.env["host4"]
    reports = (run(lab, f"iperf3 -J -c {host} -t {SECONDS} {way}") for way in ("", "-R"))
    return [json.loads(each)["end"]["sum_received"]["bits_per_second"] / 1e6 for each in reports]


def _round_trip(lab):
    replies = run(lab, f"ping -c 101 -i 0.01 {lab.env['host4']}")
    return median(map(float, re.findall(r"time=(\S+)", replies)))


def iperf3(folder, rounds):
    ours, theirs = _in_turns(folder, rounds, _rates)
    for n, way in enumerate(("up", "down")):
        samples = [each[n] for each in ours], [each[n] for each in theirs]
        yield Figure(f"iperf3 through `--tun`, {way}", "Mbit/s", *samples, 1.3, at_least=True)


def ping(folder, rounds):
    yield Figure("Ping through `--tun`", "ms", *_in_turns(folder, rounds, _round_trip), 1.1)


def move(folder, rounds):
    gaps, addresses = [], ["192.0.2.10", "192.0.2.77"]
    with PeerLab(folder) as lab:
        for _ in range(rounds):
            pings = "--ping", lab.env["host4"], "--interval", 0.005, "--count", 400
            client = Held(lab, folder, *pings, "--epdg", lab.env["epdg4"])
            client.wait_for("echo reply 100,")
            replace_address(lab, *addresses)
            addresses.reverse()
            result = client.end()
            assert (result["tunnel"]["moves"], result["tunnel"]["reattaches"]) == (1, 0)
            assert "echo reply 400," in client.ladder
            gaps.append(result["ping"]["longest_gap_ms"])
    yield Figure("Gap when the address is replaced", "ms", gaps, limit=200)

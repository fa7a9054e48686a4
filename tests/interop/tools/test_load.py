"""`load` against strongSwan, and the Locust user under a real master and two workers."""

import contextlib
import csv
import json
import re
import signal
import socket
import subprocess
import sys

import pytest

from tests.interop.peerlab.system import wait_for

LOCUSTFILE = """
from epdg_client.locust_user import EpdgUser

class Caller(EpdgUser):
    options = {{"config": "phone.toml", **{options!r}}}
"""
INTERRUPT_AS_A_TUNNEL_COMES_UP = """
import signal
from epdg_client.ue import ue

def connection(*args, make=ue.Connection, **options):
    signal.raise_signal(signal.SIGINT)
    return make(*args, **options)

ue.Connection = connection
"""
SHOW_THE_VARIABLES_OF_A_FAULT = """
import sys, traceback, types
from epdg_client import locust_user

locust_user.aim = None
options = {"imsi": "001010000000001", "k": sys.argv[1], "opc": sys.argv[1]}
options |= {"epdg": "127.0.0.10", "attaches": 1}
environment = types.SimpleNamespace(runner=None)
try:
    locust_user._Share(type("User", (), dict(options=options, host="", environment=environment)))
except TypeError as fault:
    print(*(frame.f_locals for frame, _ in traceback.walk_tb(fault.__traceback__.tb_next)))
"""


def test_a_thousand_attaches_succeed_and_leave_no_sa(peerlab):
    lab = peerlab("--pool4", "10.64.0.0/20", "--cert", "ecdsa")
    options = ("--epdg", lab.env["epdg4"], "--attaches", 1000, "--concurrency", 8)
    status, result, errors = lab.client("load", *options, timeout=240)
    assert (status, result["attached"], result["failed"]) == (0, 1000, 0), errors
    assert result["tunnels"]["detached"] == 1000
    assert len(set(re.findall(r"vector imsi=(\d+)", lab.log("auc")))) == 1000
    assert len(re.findall(r"IKE_SA \S+ established between", lab.log("charon"))) == 1000
    assert "IKE_SAs: 0 total, 0 half-open" in lab.swanctl("--stats")


def test_held_tunnels_carry_pings_and_sigterm_deletes_them(peerlab):
    lab = peerlab()
    name = "sos.epdg.epc.mnc001.mcc001.pub.3gppnetwork.org"
    options = ("--epdg", name, "--attaches", 50, "--rate", 50, "--hold", "inf")
    load = lab.popen(lab.client_argv("load", *options, "--ping", "203.0.113.10", "--count", 1))
    assert "Holding" in load.stderr.readline()
    assert "IKE_SAs: 50 total" in lab.swanctl("--stats")
    replied = re.compile(r"^ +out .* 1 packets", re.MULTILINE)
    assert wait_for(lambda: len(replied.findall(lab.swanctl("--list-sas"))) == 50, 10)
    load.terminate()
    result = json.loads(load.communicate(timeout=30)[0])
    assert (result["ok"], result["ping"]["received"]) == (True, 50)
    assert "IKE_SAs: 0 total, 0 half-open" in lab.swanctl("--stats")


def test_twenty_phones_call_ten_at_a_time_and_all_are_answered(peerlab):
    lab = peerlab()
    options = ("--epdg", lab.env["epdg4"], "--attaches", 20, "--concurrency", 10, "--call", 1)
    mix = ("--mix", "default=2,android,samsung", "--idr", "EMERGENCY")
    status, result, errors = lab.client("load", *options, *mix)
    calls = result["calls"]
    assert (status, calls["answered"], calls["failed"]) == (0, 20, {}), errors
    assert (calls["modes"], result["tunnels"]["detached"]) == ({"registered": 20}, 20)
    assert [each["answered"] for each in result["profiles"]] == [10, 5, 5]
    assert 1 < calls["peak"] <= 10
    if paced := 20 - calls["unpaced"]:  # A busy machine may stall the generator.
        assert calls["mos"]["samples"] == paced
        assert calls["rtp"]["received"] > 0.9 * 50 * paced
    byes = re.findall(
        r"^BYE .*?^Call-ID: (\S+)", lab.log("psap4_sip") + lab.log("psap6_sip"), re.M | re.S
    )
    assert len(set(byes)) == 20
    assert "IKE_SAs: 0 total, 0 half-open" in lab.swanctl("--stats")


def test_a_soak_of_handovers_reuses_identities_and_counts_the_addresses_kept(peerlab):
    """strongSwan ignores the address asked for, and gives an identity its earlier lease."""
    lab = peerlab("--pool4", "203.0.113.200/32")
    options = ("--epdg", lab.env["epdg4"], "--attaches", 1, "--soak", 1, "--ip", 4)
    for first, outcome in ("203.0.113.200", "kept"), ("203.0.113.201", "changed"):
        status, result, errors = lab.client("load", *options, "--handover-ip4", first)
        assert status == 0, errors
        assert result["handovers"][outcome] == result["attached"] > 1
    assert len(set(re.findall(r"vector imsi=(\d+)", lab.log("auc")))) == 1


class Swarm:
    """`epdg-client lab`, and Locust processes on loopback."""

    def __init__(self, folder, exits):
        self._folder = folder
        self._exits = exits
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self._lab = self._start("epdg_client", "lab", "--json", "--write", ".", **pipes)
        assert any("epdg-client attach" in line for line in self._lab.stderr)

    def _start(self, *words, **options):
        argv = [sys.executable, "-m", *map(str, words)]
        process = self._exits.enter_context(subprocess.Popen(argv, cwd=self._folder, **options))
        self._exits.callback(process.kill)
        return process

    def write(self, prelude="", **options):
        (self._folder / "locustfile.py").write_text(prelude + LOCUSTFILE.format(options=options))

    def locust(self, *words):
        return self._start("locust", "--only-summary", *words)

    def leader(self, *words):
        return self.locust("--headless", "--host", "127.0.0.10", "--csv", "run", "-r", 100, *words)

    def wait_for_attaches(self, number):
        """Return the IMSIs that the lab has logged."""
        imsis = []
        for line in self._lab.stderr:
            if "attached" in line:
                imsis += re.findall(r"00101\d{10}", line)[:1]
            if len(imsis) == number:
                break
        return imsis

    def stats(self):
        path = self._folder / "run_stats.csv"  # Locust rewrites it each second.
        rows = csv.DictReader(path.read_text().split("\n")[:-1] if path.exists() else [])
        return {row["Name"]: (int(row["Request Count"]), int(row["Failure Count"])) for row in rows}

    def stop_lab(self):
        """Return its attaches, and the tunnels that are left."""
        self._lab.terminate()
        (epdg,) = json.loads(self._lab.communicate(timeout=30)[0])["epdgs"]
        return epdg["attaches"], epdg["tunnels"]


@pytest.fixture
def swarm(tmp_path):
    with contextlib.ExitStack() as exits:
        yield Swarm(tmp_path, exits)


def test_two_locust_workers_use_distinct_identities_within_their_bounds(swarm):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    swarm.write(attaches=20, ping="203.0.113.10", count=1)
    bind = ("--master-bind-host", "127.0.0.1", "--master-bind-port", port)
    master = swarm.leader("--master", *bind, "--expect-workers", 2, "-u", 6, "-t", 90)
    connect = ("--master-host", "127.0.0.1", "--master-port", port)
    workers = [swarm.locust("--worker", *connect) for _ in range(2)]
    assert wait_for(lambda: swarm.stats().get("detach") == (40, 0), 80)
    master.terminate()
    assert [each.wait(60) for each in (master, *workers)] == [0, 0, 0]
    assert [swarm.stats()[name] for name in ("attach", "ping", "detach")] == [(40, 0)] * 3
    assert sorted(swarm.wait_for_attaches(40)) == [f"00101{n:010}" for n in range(1, 41)]
    assert swarm.stop_lab() == (40, 0)


def test_locust_users_call_in_a_soak_of_handovers_at_a_rising_rate(swarm, capfd):
    pace = {"soak": 3, "rate": 2, "ramp_to": 8, "attaches": 6}
    swarm.write(
        call=0.2, handover_ip4="10.45.7.1", ip=4, mix="android,default", idr="EMERGENCY", **pace
    )
    locust = swarm.leader("-u", 6, "-t", 60, "--exit-code-on-error", 0)  # Or a stall would fail it.
    assert wait_for(lambda: swarm.stats().get("detach", (0, 0))[0] > 6, 20)
    locust.terminate()
    assert locust.wait(30) == 0
    stats = swarm.stats()
    assert all(stats[name][0] > 6 and not stats[name][1] for name in ("answer", "handover"))
    assert '"failed": {}' in capfd.readouterr().err
    assert swarm.stop_lab()[1] == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_locust_detaches_what_it_holds(swarm, number):
    swarm.write(attaches=100, hold="inf")
    locust = swarm.leader("-u", 10, "-t", 50)
    swarm.wait_for_attaches(10)
    locust.send_signal(number)
    assert locust.wait(30) == 0
    assert swarm.stop_lab() == (10, 0)


def test_ctrl_c_in_the_middle_of_a_phones_work_loses_no_tunnel(swarm):
    swarm.write(INTERRUPT_AS_A_TUNNEL_COMES_UP, attaches=1, hold="inf")
    assert swarm.leader("-u", 1, "-t", 50).wait(30) == 0
    assert swarm.stop_lab() == (1, 0)


def test_a_fault_in_the_locust_user_leaves_no_key_in_its_frames():
    argv = [sys.executable, "-c", SHOW_THE_VARIABLES_OF_A_FAULT, key := "5a" * 16]
    variables = subprocess.check_output(argv, text=True, timeout=60)
    assert "'user'" in variables
    assert key not in variables


def test_the_locust_user_obeys_the_guard(swarm, capfd):
    prelude = "from epdg_client.ue import guard\nguard.is_live = lambda ip: ip == '127.0.0.10'\n"
    swarm.write(prelude, attaches=5)
    assert swarm.leader("-u", 2, "-t", 1).wait(30) == 1
    assert "--allow-live-load" in capfd.readouterr().err
    assert swarm.stop_lab() == (0, 0)

"""How long one attach takes in a fresh process, read from a capture of the UE's link."""

import contextlib
import itertools
import sys
import time
from typing import NamedTuple

from tests.bench.figure import Figure
from tests.bench.strongswan import ALGORITHMS, strongswan_attached
from tests.interop.conftest import tshark
from tests.interop.holding import start_capture
from tests.interop.peerlab.handle import PeerLab

IMPORTS = "import click, asyncio, cryptography.x509, dns.resolver, time; print(time.time())"
STAMPED = ("bash", "-c", 'echo $EPOCHREALTIME; exec "$@"', "-")
SETUP = ("34", "35")  # IKE_SA_INIT and IKE_AUTH.


class Frame(NamedTuple):
    time: float
    spi: str  # The initiator's. ESP has none.
    exchange: str
    response: bool


@contextlib.contextmanager
def captured(lab, folder):
    """Yield a list, which holds the IKE and ESP frames once the block has ended."""
    frames, capture = [], folder / "link.pcapng"
    dumpcap = start_capture(lab, capture, "udp port 500 or udp port 4500")
    yield frames
    time.sleep(1)  # The kernel hands frames over in blocks.
    dumpcap.terminate()
    dumpcap.wait(20)
    fields = "frame.time_epoch", "isakmp.ispi", "isakmp.exchangetype", "isakmp.flag_r"
    for row in tshark(capture, folder, "-Tfields", *(f"-e{f}" for f in fields)).splitlines():
        at, spi, exchange, response = row.split("\t")
        frames.append(Frame(float(at), spi, exchange, response in ("1", "True")))


def gaps_by_attach(frames):
    """For each IKE SA, the milliseconds from each response to the next request."""
    setups = {}
    for frame in frames:
        if frame.exchange in SETUP:
            setups.setdefault(frame.spi, []).append(frame)
    return [
        [(b.time - a.time) * 1e3 for a, b in itertools.pairwise(each) if a.response > b.response]
        for each in setups.values()
    ]


def own_time(folder, rounds):
    with PeerLab(folder) as lab, captured(lab, folder) as frames:
        for _ in range(1 + 4 * rounds):  # The first pair warms the ePDG.
            status, _, errors = lab.client("attach", *ALGORITHMS, "--epdg", lab.env["epdg4"])
            assert status == 0, errors
            with strongswan_attached(lab):
                pass
    gaps = gaps_by_attach(frames)[2:]
    assert len(gaps) == 8 * rounds and {len(each) for each in gaps} == {4}, gaps
    ours, theirs = gaps[::2], gaps[1::2]
    yield Figure("Own time in an attach", "ms", [*map(sum, ours)], [*map(sum, theirs)], 0.7)
    steps = "keys", "certificate", "second EAP round", "AUTH"
    for n, step in enumerate(steps):
        yield Figure(f"of it: {step}", "ms", [g[n] for g in ours], [g[n] for g in theirs])


def start(folder, rounds):
    """The tunnel is up when its first ESP packet leaves."""
    started, imported = [], []
    with PeerLab(folder) as lab, captured(lab, folder) as frames:
        argv = lab.client_argv("attach", *ALGORITHMS, "--ping", lab.env["host4"], "--count", 1)
        for _ in range(1 + 4 * rounds):  # The first pair warms the file cache.
            done = lab.run([*STAMPED, *argv])
            assert done.returncode == 0, done.stderr
            started.append(float(done.stdout.split()[0]))
            begin, end = lab.run([*STAMPED, sys.executable, "-c", IMPORTS]).stdout.split()
            imported.append((float(end) - float(begin)) * 1e3)
    esp = [frame.time for frame in frames if not frame.spi]
    ours = [(next(at for at in esp if at > begin) - begin) * 1e3 for begin in started]
    yield Figure("Process start to tunnel up, with DNS", "ms", ours[1:], imported[1:], 1.25)


def silent(folder, rounds):
    with PeerLab(folder, "--silent-epdg") as lab:

        def attach(*ahead):
            epdgs = [word for key in (*ahead, "epdg4") for word in ("--epdg", lab.env[key])]
            status, result, errors = lab.client("attach", *epdgs)
            assert status == 0 and len(result["attempts"]) == len(ahead) + 1, errors
            return result["timings_ms"]["total"]

        delays = [(attach("silent_epdg4", "silent_epdg6") - attach()) / 2 for _ in range(rounds)]
    yield Figure("Delay for each silent address", "ms", delays, limit=350)

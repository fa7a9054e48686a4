"""The CPU time of calls under `load`, beside a bare loop that sends as much on the same link."""

import json
import re
import sys
import time
from pathlib import Path

from tests.bench import bare_call
from tests.bench.figure import Figure
from tests.bench.storm import _seconds
from tests.bench.strongswan import ALGORITHMS
from tests.interop.peerlab.handle import PeerLab
from tests.interop.peerlab.system import wait_for

CALLS = 20
RATE = 1 / (0.04 + 0.02 / CALLS)  # So their packets are spread evenly over 20 ms.


def _answered(lab):
    return len(set(re.findall(r"^ACK .*?^Call-ID: (\S+)", lab.log("psap4_sip"), re.M | re.S)))


def _ours(lab):
    """Return the CPU seconds for a second of one call, once all are up."""
    options = ("--attaches", CALLS, "--rate", RATE, "--workers", 1, "--call", "inf", "--ip", 4)
    earlier = _answered(lab)
    load = lab.popen(lab.client_argv("load", *ALGORITHMS, "--epdg", lab.env["epdg4"], *options))
    assert wait_for(lambda: _answered(lab) >= earlier + CALLS, 60)
    worker = Path(f"/proc/{load.pid}/task/{load.pid}/children").read_text().strip()
    folders = [Path("/proc", str(pid)) for pid in (load.pid, worker)]
    began, before = time.monotonic(), sum(map(_seconds, folders))
    time.sleep(3)
    share = (sum(map(_seconds, folders)) - before) / (time.monotonic() - began)
    load.terminate()
    result = json.loads(load.communicate(timeout=60)[0])
    assert result["ok"] and result["calls"]["answered"] == CALLS, result
    return share / CALLS


def _bare(lab):
    printed = lab.run([sys.executable, bare_call.__file__, lab.env["epdg4"], CALLS]).stdout
    seconds, opened = map(float, printed.split())
    assert opened > 0.95 * 150 * CALLS
    return seconds / 3 / CALLS


def calls(folder, rounds):
    with PeerLab(folder) as lab:
        echo = lab.popen([sys.executable, bare_call.__file__, lab.env["epdg4"]], role="epdg")
        assert echo.stdout.readline()
        samples = [(_ours(lab) * 1e3, _bare(lab) * 1e3) for _ in range(rounds)]
    yield Figure(
        "CPU for a second of G.711 call under `load`", "ms", *zip(*samples, strict=True), 2.5
    )

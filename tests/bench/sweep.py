"""A sweep of simulated runs on two cores, against the same on one."""

import json
import os
import subprocess
import time

from tests.bench.figure import Figure
from tests.interop.peerlab.handle import CLIENT

RUNS = 1000
SCENARIO = """
version = 1
repeat = 100
lab.network = { delay = 0.015, jitter = 0.003 }
sweep = [
    { key = "lab.network.loss", values = [0, 0.01, 0.02, 0.05, 0.1] },
    { key = "phone.mobike", values = [true, false] },
]
step = [{ do = "attach" }, { do = "move" }]
"""


def _run(scenario, cores):
    """Return the seconds and the result. The command itself counts the cores that it has."""
    argv = ["taskset", "-c", ",".join(map(str, cores)), CLIENT, "run", scenario, "--json"]
    began = time.perf_counter()
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - began
    assert done.returncode == 0 and f"{RUNS} of {RUNS} runs" in done.stderr, done.stderr
    return seconds, json.loads(done.stdout)["variants"]


def sweep(folder, rounds):
    scenario, cores = folder / "sweep.toml", sorted(os.sched_getaffinity(0))[:2]
    assert len(cores) == 2, "the sweep needs two cores"
    scenario.write_text(SCENARIO)
    two, one = [], []
    for _ in range(rounds // 2 or 1):
        (shared, result), (alone, same) = _run(scenario, cores), _run(scenario, cores[:1])
        assert result == same
        two.append(shared)
        one.append(alone)
    yield Figure("A sweep of 1,000 runs, two cores against one", "s", two, one, 0.6)

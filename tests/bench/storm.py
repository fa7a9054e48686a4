"""What `load` costs, in CPU time and memory."""

import json
import re
from pathlib import Path

from tests.bench.figure import Figure
from tests.bench.strongswan import ALGORITHMS
from tests.interop.peerlab.handle import CLIENT, PeerLab
from tests.interop.peerlab.system import wait_for


def _seconds(task):
    return int((task / "schedstat").read_text().split()[0]) / 1e9


def _epdg_seconds(lab):
    threads = Path("/proc", Path(lab.env["dir"], "charon.pid").read_text().strip(), "task")
    return sum(map(_seconds, threads.iterdir()))


def _held(lab, argv, attaches):
    """Run until all tunnels are held.

    Return our CPU seconds and bytes, then the ePDG's seconds until then and until the detach.
    """
    before = _epdg_seconds(lab)
    load = lab.popen([*argv, "--attaches", attaches, "--workers", 1, "--hold", "inf"])
    assert "Holding" in (line := load.stderr.readline()), line
    worker = Path(f"/proc/{load.pid}/task/{load.pid}/children").read_text().strip()
    folders = [Path("/proc", str(pid)) for pid in (load.pid, worker)]
    seconds, theirs = sum(map(_seconds, folders)), _epdg_seconds(lab) - before
    memory = int(re.search(r"VmRSS:\s*(\d+)", (folders[1] / "status").read_text())[1]) * 1024
    load.terminate()
    result = json.loads(load.communicate(timeout=300)[0])
    assert result["attached"] == result["tunnels"]["detached"] == attaches, result
    return seconds, memory, theirs, _epdg_seconds(lab) - before


def _each(lab, argv, attaches):
    """The cost of one more tunnel: that of a run with one is taken off."""
    one, many = _held(lab, argv, 1), _held(lab, argv, attaches)
    return [(b - a) / (attaches - 1) for a, b in zip(one, many, strict=True)]


def attaches(folder, rounds):
    with PeerLab(folder, "--pool4", "10.64.0.0/20") as lab:
        argv = lab.client_argv("load", *ALGORITHMS, "--epdg", lab.env["epdg4"])
        runs = [_each(lab, argv, 1000) for _ in range((rounds + 1) // 2)]
    ours, theirs, with_detach = ([run[n] * 1e3 for run in runs] for n in (0, 2, 3))
    yield Figure("CPU for an attach under `load`", "ms", ours, with_detach, 0.4)
    yield Figure("The same, without the ePDG's detach", "ms", ours, theirs)


def scale(folder, rounds):
    """Against the embedded lab, on the UE namespace's loopback."""
    with PeerLab(folder) as lab:
        lab.popen([CLIENT, "lab", "--write", folder / "own", "--quiet"])
        assert wait_for((folder / "own/lab.json").exists, 20)
        argv = [CLIENT, "load", *ALGORITHMS, "--config", folder / "own/phone.toml"]
        argv += ["--epdg", "127.0.0.10", "--json"]
        runs = [[_each(lab, argv, n) for n in (1000, 10_000)] for _ in range(rounds // 2 or 1)]
    few, many = zip(*runs, strict=True)
    yield Figure("Memory per held tunnel", "kB", [size / 1e3 for _, size, *_ in many], limit=50)
    costs = ([seconds * 1e3 for seconds, *_ in each] for each in (many, few))
    yield Figure("CPU per attach, 10,000 tunnels against 1,000", "ms", *costs, 1.2)

"""The command and its workers as real processes, against a lab on loopback."""

import asyncio
import contextlib
import json
import os
import resource
import signal
import sys
from pathlib import Path

import pytest

from epdg_client.lab.lab import Lab
from epdg_client.lab.spec_file import parse_lab_spec
from epdg_client.lab.standalone import write_files
from epdg_client.runtime.system_network import SystemNetwork

HELD = ("--attaches", 6, "--hold", "inf", "--json")


def scene(folder, arguments, act=None, tables=None, **process):
    """Return the status and output of `load`, and the lab's ePDG's attaches and tunnels."""

    async def run():
        async with await Lab.start(parse_lab_spec(tables or {}), SystemNetwork()) as lab:
            write_files(lab, folder)
            (epdg,) = lab.epdgs.values()
            words = ["load", "--config", folder / "phone.toml", "--epdg", epdg.address]
            words += ["--workers", 2, *arguments]
            pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
            load = await asyncio.create_subprocess_exec(
                sys.executable, "-m", "epdg_client", *map(str, words), **pipes, **process
            )
            try:
                if act:
                    assert b"Holding" in await load.stderr.readline()
                    act(load.pid)
                out, _ = await load.communicate()  # The workers hold the pipes too.
            finally:
                with contextlib.suppress(ProcessLookupError):
                    load.kill()
            return load.returncode, out.decode(), epdg.attaches, len(epdg.tunnels)

    return asyncio.run(asyncio.wait_for(run(), 60))


def test_a_rate_that_no_generator_reaches_is_reported_as_its_limit(tmp_path):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (24, 1024))

    arguments = ["--attaches", 60, "--rate", 10**6, "--hold", 0.2, "--html", tmp_path / "r.html"]
    arguments += ["--workers", 1, "--ike", "aes128-sha256-modp3072"]
    tables = {"epdg": {"refuse": {"notify": "NETWORK_FAILURE", "attempts": 1}}}
    status, out, attaches, left = scene(
        tmp_path, arguments, None, tables, preexec_fn=few_descriptors
    )
    assert (status, attaches, left) == (1, 59, 0)
    for text in out, (tmp_path / "r.html").read_text():
        assert "The generator, not the ePDG, was the limit" in text
        assert "NETWORK_FAILURE" in text
    assert "UTC by epdg-client" in text and "<dt>rate</dt><dd>1000000</dd>" in text


def test_a_slow_epdg_is_the_limit_itself(tmp_path):
    sample = Path(__file__).with_name("subscribers-v1.csv")
    arguments = ["--attaches", 3, "--subscribers", sample, "--json"]
    status, out, attaches, left = scene(tmp_path, arguments, tables={"network": {"delay": 0.1}})
    result = json.loads(out)
    assert (status, result["ok"], result["attached"], attaches, left) == (0, True, 3, 3, 0)
    assert not [each for each in result["generator"]["reasons"] if "busy" in each]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_hold_and_all_detach(tmp_path, number):
    status, out, attaches, left = scene(tmp_path, HELD, lambda pid: os.kill(pid, number))
    assert (status, json.loads(out)["tunnels"]["detached"], attaches, left) == (0, 6, 6, 0)


def test_the_workers_detach_when_the_parents_group_is_killed(tmp_path):
    def kill(pid):
        os.killpg(pid, signal.SIGKILL)

    assert scene(tmp_path, HELD, kill, start_new_session=True) == (-signal.SIGKILL, "", 6, 0)


@pytest.mark.parametrize(
    ("number", "code", "abandoned"),
    [(signal.SIGKILL, "worker-died", 3), (signal.SIGTERM, "interrupted", 0)],
)
def test_when_a_worker_dies_the_others_detach(tmp_path, number, code, abandoned):
    def kill(pid):
        os.kill(int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0]), number)

    status, out, _, left = scene(tmp_path, HELD, kill)
    result = json.loads(out)
    assert (status, result["error"]["code"]) == (1, code)
    assert result["tunnels"]["abandoned"] == left == abandoned

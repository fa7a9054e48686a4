import csv
import json
import os
import signal
import subprocess
import sys

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.scenario.pool import in_order
from tests.scenario.harness import ATTACH, PROBE, command, text_of, wait

KEY = "00112233445566778899aabbccddeeff"


def sweep(key, values):
    return f'[[sweep]]\nkey = "{key}"\nvalues = {values}\n'


def test_sweeps_multiply_and_reach_the_lab_the_phone_and_the_steps(play, tmp_path):
    rest = "[lab]\n" + sweep("lab.network.delay", '[0.005, "20ms"]')
    rest += sweep("phone.ip", '["4", "6"]') + sweep("step.wait.seconds", [1, 2])
    status, result = play(text_of(ATTACH, wait(9), rest=rest), "--csv", tmp_path / "r.csv")
    assert status == 0
    assert result["sweeps"][0] == {"key": "lab.network.delay", "values": [0.005, "20ms"]}
    wanted = [(d, ip, s) for d in (0.005, "20ms") for ip in "46" for s in (1, 2)]
    assert [tuple(each["sweep"].values()) for each in result["variants"]] == wanted
    for (delay, ip, seconds), variant in zip(wanted, result["variants"], strict=True):
        attach, waited = (step["figures"] for step in variant["runs"][0]["steps"])
        assert attach["ike_sa_init_ms"] == (10 if delay == 0.005 else 40)
        assert (attach["ip4"] is None, waited["duration_ms"]) == (ip == "6", seconds * 1000)
    last = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))[-1]
    assert [last[each["key"]] for each in result["sweeps"]] == ["20ms", "6", "2"]


def test_a_failure_names_the_variant_and_the_value(play):
    rest = 'variant = [{ name = "a" }, { name = "b" }]\n[lab]\n'
    status, result = play(text_of(ATTACH, rest=rest + sweep("lab.epdg.silent", "[false, true]")))
    assert [(each["name"], each["failed"]) for each in result["variants"]] == [
        (name, failed) for name in "ab" for failed in (0, 1)
    ]
    assert status == 1 and "'a, silent=true'" in result["error"]["message"]


@pytest.mark.parametrize(
    ("sweeps", "said"),
    [
        (sweep("delay", [1]), "phone, lab or a step"),
        (sweep("lab.network.dealy", [1]), "nearest known key is 'delay'"),
        (sweep("lab.network.loss", [0, 7]), "sweep was at lab.network.loss = 7"),
        (sweep("phone.mtu", [1400, 7]), "mtu"),
        (sweep("step.4.seconds", [1]), "count from 1 to 3"),
        (sweep("step.0.seconds", [1]), "count from 1 to 3"),
        (sweep("step.wait.seconds", [1]), "2 steps are of that kind"),
        (sweep("step.2.seconds.x", [1]), "not a table"),
        (sweep("phone.ip", []), "at least one"),
        (sweep("phone.ip", [4, 4]), "twice"),
        (sweep("step.2.seconds", [1]) + sweep("step[2].seconds", [2]), "another sweep"),
        (sweep("phone.timeout", [3, 4]), "--timeout is set"),
        (sweep("phone.ip", [4]) + '[[variant]]\nname = "v"\nphone.ip = 6', "a variant sets"),
        (sweep("step.2.seconds", [*range(40)]) + sweep("step.3.seconds", [*range(40)]), "1,600"),
    ],
)
def test_a_mistake_is_found_before_any_run(play, sweeps, said):
    status, result = play(
        text_of(ATTACH, wait(1), wait(1), rest=f"[lab]\n{sweeps}"), "--timeout", 5
    )
    assert status == 2 and said in f"{result['error']['message']} {result['error']['hint']}"


def test_a_swept_secret_is_known_by_its_place(play, tmp_path):
    files = tmp_path / "r.csv", tmp_path / "r.html"
    rest = "[lab]\n" + sweep("phone.k", [KEY, KEY[::-1]]) + sweep("lab.subscriber.k", [KEY])
    _, result = play(text_of(ATTACH, rest=rest), "--csv", files[0], "--html", files[1])
    assert [(each["sweep"]["phone.k"], each["passed"]) for each in result["variants"]] == [
        ("value 1", 1),
        ("value 2", 0),
    ]
    assert KEY not in json.dumps(result) + "".join(each.read_text() for each in files)


def test_any_number_of_workers_gives_the_same_results(play, tmp_path):
    rest = "repeat = 4\nlab.network = { delay = 0.01, jitter = 0.005, burst = 0.05 }\n"
    rest += "expect.lost.max = 3\n" + sweep("lab.network.loss", [0.1, 1])
    text = text_of(ATTACH, PROBE, wait(0.5), rest=rest)

    def results(workers):
        _, result = play(text, "--workers", workers, "--html", tmp_path / "r.html")
        page = (tmp_path / "r.html").read_text()
        return result, page[page.index("Times are simulated") :]

    alone = results(1)
    assert len({run["figures"]["lost"] for run in alone[0]["variants"][0]["runs"]}) > 1
    assert results(3) == alone


def test_many_runs_show_progress(tmp_path):
    (tmp_path / "s.toml").write_text(text_of(ATTACH))
    lines = command(tmp_path / "s.toml", "--repeat", 30)[2].splitlines()
    assert lines == [f"{n} of 30 runs, 0 failed." for n in range(3, 31, 3)]


def test_jobs_are_done_in_other_processes_and_come_in_order():
    mark = object()
    found = list(in_order(lambda job: (job, os.getpid(), mark), 9, 2, [mark]))
    assert [(job, same) for job, _, same in found] == [(job, mark) for job in range(9)]
    assert len({pid for _, pid, _ in found} - {os.getpid()}) == 2


def test_a_worker_that_dies_or_crashes_is_reported():
    with pytest.raises(EpdgError, match="worker"):
        list(in_order(lambda job: os._exit(1), 4, 2))
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda job: 1 / job, 4, 2))


def test_ctrl_c_stops_the_workers_and_keeps_what_was_measured(tmp_path):
    rest = "[lab]\n" + sweep("step.3.seconds", [*range(3), *range(9000, 9027)])
    (tmp_path / "s.toml").write_text(text_of(ATTACH, PROBE, wait(0), rest=rest))
    argv = [sys.executable, "-m", "epdg_client", "run", "s.toml", "--workers", "2", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(argv, cwd=tmp_path, text=True, **pipes) as child:
        assert child.stderr.readline().startswith("3 of 30")
        child.send_signal(signal.SIGINT)
        out, err = child.communicate()
    result = json.loads(out)
    assert (result["error"]["code"], "Traceback" in err) == ("interrupted", False)
    assert sum(each["passed"] for each in result["variants"]) == 3

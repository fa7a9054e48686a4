"""The recordings that ship with the project."""

import json
import os
import re
import socket
import subprocess
import sys
import time

import pytest

from epdg_client import replay
from tests.replaying.shown import PCAPS, SHOWN, verify
from tests.replaying.tools import SAMPLE


@pytest.mark.parametrize("name", SHOWN)
def test_it_replays_and_decodes(name):
    verify(name, PCAPS / name)


def test_the_index_and_the_tests_know_every_recording():
    present = {each.parent.relative_to(PCAPS).as_posix() for each in PCAPS.rglob("journal.jsonl")}
    listed = re.findall(r"^\| `(\S+)` \|", (PCAPS / "README.md").read_text(), re.MULTILINE)
    assert present == set(listed) == set(SHOWN)


def test_version_1_replays_offline_and_long_after(monkeypatch):
    """The sample is never recorded again: see "Later releases" in docs/recordings.md."""
    monkeypatch.setattr(time, "time", lambda: 4e9)
    monkeypatch.delattr(socket, "socket")
    monkeypatch.delattr(os, "urandom")
    replayed = replay(SAMPLE)
    assert (replayed["sent"], replayed["received"], replayed["dns"]) == (7, 7, 4)
    assert replayed["result"]["tunnel"]["trust"] == "certificate"


def test_version_2_replays():
    """Nor are these: a call across both handovers, and one under a profile and `on_send`."""
    moved = replay(SAMPLE.with_name("handover-v2"))
    call = moved["result"]["call"]
    assert moved["complete"] and moved["result"]["tunnel"]["auth"] == "eap-aka-prime"
    assert (call["rtp_received"], call["dtmf_received"], call["text_received"]) == (55, "1", "help")
    edited = replay(SAMPLE.with_name("edited-v2"))
    assert edited["complete"] and edited["result"]["call"]["answered"]


@pytest.mark.parametrize("seed", ["1", "2"])
def test_the_hash_seed_does_not_matter(seed):
    code = "import epdg_client as e, sys; print([e.replay(d)['frames'] for d in sys.argv[1:]])"
    done = subprocess.run(
        [sys.executable, "-c", code, *(PCAPS / name for name in SHOWN)],
        env=os.environ | {"PYTHONHASHSEED": seed},
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert len(json.loads(done.stdout)) == len(SHOWN)

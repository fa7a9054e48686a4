"""Running commands and daemons."""

import contextlib
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

START_TIMEOUT = 20.0
STOP_TIMEOUT = 2.0


class LabError(Exception):
    """The lab could not be built, used or removed."""


def require_root() -> None:
    if os.geteuid() != 0:
        raise LabError("must be run as root, because it makes network namespaces")
    path = os.environ.get("PATH", os.defpath)
    if "/usr/sbin" not in path.split(":"):
        os.environ["PATH"] = f"{path}:/usr/sbin:/sbin"


def own_command(module: str, package: str = __package__) -> list[str]:
    """Return the command that runs one of a lab's modules, from any directory."""
    root = Path(__file__).resolve().parents[3]
    python = [os.path.realpath(sys.executable), "-S", "-u"]
    return ["env", f"PYTHONPATH={root}", *python, "-m", f"{package}.{module}"]


def wait_for(condition: Callable[[], bool], timeout: float) -> bool:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def call(*argv: str | Path, stdin: str = "") -> str:
    """Run a command to completion and return its output."""
    words = [str(word) for word in argv]
    try:
        done = subprocess.run(
            words, input=stdin, capture_output=True, text=True, timeout=START_TIMEOUT, check=False
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise LabError(f"{error} (has `install` been run?)") from error
    if done.returncode:
        raise LabError(f"{shlex.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


class Process(NamedTuple):
    """A daemon. The start time tells it from a later process with the same pid."""

    name: str
    pid: int
    started: str | None

    @staticmethod
    def start_time(pid: int) -> str | None:
        try:
            stat = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        except OSError:
            return None
        return None if stat[0] == "Z" else stat[19]

    def alive(self) -> bool:
        return self.started is not None and self.start_time(self.pid) == self.started

    def send(self, number: int) -> None:
        """Signal the daemon and the workers it forked."""
        if self.alive():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, number)

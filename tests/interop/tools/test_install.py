"""The package works outside the checkout: from a wheel, and from a git URL."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]
# With no capabilities, yet able to read a Python that is installed under /root.
AS_NOBODY = ("unshare", "--user", "--map-user=65534", "--map-group=65534")
# mypy must object to just the lines that say so.
TYPED = """
from pathlib import Path
from epdg_client import AsyncPhone, Event, Lab, Phone, check, decode, load, replay, run

def hear(event: Event) -> None:
    print(event.knid)  # Wrong.

Phone(timeout=3, ip=4, ca=Path("ca.pem"), epdg=["192.0.2.1"], on_event=hear)
Phone(timout=3)  # Wrong.
Phone(timeout="soon")  # Wrong.
AsyncPhone(timout=3)  # Wrong.
Lab(epgd=[])  # Wrong.
with Lab(epdg=[{"refuse": "NETWORK_FAILURE"}]) as lab, lab.phone(sip_transport="tcp") as phone:
    lab.phone(timout=3)  # Wrong.
    lab.phone(sip_transport="sctp")  # Wrong.
    phone.attach(apm="ims")  # Wrong.
    phone.rekey(ike=True).ip5  # Wrong.
    answered: bool = phone.call("112", duration=0.2)["answered"]
    phone.call()["answerd"]  # Wrong.
    passed: int = check(only=["ipv4"], **lab.options)["passed"]
check(timout=3)  # Wrong.
run("wlan-to-wlan", repeat=1)["variants"][0]["pased"]  # Wrong.
run("wlan-to-wlan", timout=3)  # Wrong.
load(attaches=9, rate=0.5, timout=3)  # Wrong.
replay("capture.pcap", timout=3)  # Wrong.
packets: str = decode("capture.pcap", keys=Path())["packets"]  # Wrong.
"""


def run(*argv, cwd, status=0, **how):
    done = subprocess.run(argv, cwd=cwd, capture_output=True, text=True, timeout=300, **how)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the wheel and pytest in a new environment."""
    folder = tmp_path_factory.mktemp("home")
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run("venv/bin/pip", "wheel", "--no-deps", ROOT, cwd=folder)
    run("venv/bin/pip", "install", "--no-compile", *folder.glob("*.whl"), "pytest", cwd=folder)
    return folder


def test_a_users_tests_pass_without_root(home):
    (home / "project").mkdir()
    shutil.copy(ROOT / "tests/data/users_test.txt", home / "project/test_epdg.py")
    command = *AS_NOBODY, home / "venv/bin/pytest", "-W", "error"
    assert " 3 passed in " in run(*command, cwd=home / "project", env={"PATH": os.defpath})


def test_mypy_catches_a_users_slips(home):
    (home / "typed.py").write_text(TYPED)
    mypy = sys.executable, "-m", "mypy", "--strict", "--python-executable", "venv/bin/python"
    out = run(*mypy, "typed.py", cwd=home, status=1)
    numbered = enumerate(TYPED.splitlines(), 1)
    due = [f"typed.py:{number}" for number, line in numbered if "# Wrong." in line]
    assert re.findall(r"^(\S+): error: ", out, re.MULTILINE) == due, out


def test_a_wheel_and_a_git_url(home):
    def demo():
        return json.loads(run("venv/bin/epdg-client", "demo", "--json", cwd=home))

    assert demo()["call"]["answered"]
    run("git", "-c", "safe.directory=*", "clone", "--bare", ROOT, "copy.git", cwd=home)
    run("venv/bin/pip", "uninstall", "--yes", "epdg-client", cwd=home)
    run("venv/bin/pip", "install", "--no-compile", f"git+file://{home}/copy.git", cwd=home)
    assert demo()["call"]["answered"]

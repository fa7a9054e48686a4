"""Every example of the docs and of `--help` runs as printed. tests/docs/examples.py says how."""

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.docs import pictures
from tests.docs.examples import GUIDES, REFERENCE, ROOT, blocks_of, help_blocks, shows
from tests.interop.peerlab.network import enter
from tests.interop.tools.browser import Browser

_POWERS = "-net_admin,-net_raw,-net_bind_service,-sys_admin"
ALONE = [
    *("unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"),
    *("setpriv", f"--bounding-set={_POWERS}", f"--inh-caps={_POWERS}"),
]


class Reader:
    """Follows a page in a folder, with the programs in `tools`."""

    def __init__(self, folder, tools, start_lab):
        self._folder, self._start_lab = folder, start_lab
        self._variables = {k: v for k, v in os.environ.items() if not k.startswith("EPDG_")}
        self._variables |= {"PATH": f"{tools}:{os.environ['PATH']}", "COLUMNS": "120"}
        self._variables["PIP_COMPILE"] = "0"  # Most of what is installed is never imported.

    def follow(self, blocks):
        output = ""
        for block in blocks:
            if block.file:
                (self._folder / block.file).write_text(block.text)
            elif block.language == "swanctl":
                (file := self._folder / "swanctl.conf").write_text(block.text)
                for what in ("--load-conns", "--load-pools"):
                    self._lab.swanctl(what, "--file", str(file))
            elif block.language == "text" and "figure" not in block.marks:
                assert shows(output, block.text), f"{block.where} is not in:\n{output}"
            for script in block.scripts:
                output = self._run(script, block)

    @functools.cached_property
    def _lab(self):
        lab = self._start_lab()
        lab.run(["ip", "address", "add", "192.0.2.11/24", "dev", "wlan0"]).check_returncode()
        shutil.copy(lab.env["ca_file"], self._folder)
        return lab

    def _run(self, script, block):
        place = [] if "pip install" in script else ALONE  # pip needs its index.
        if place and block.marks.get("needs") == "peerlab":
            place = enter(self._lab.env["ue_netns"])
            if not (phone := self._folder / "phone.toml").exists():
                card = "".join(f'{key} = "{self._lab.env[key]}"\n' for key in ("imsi", "k", "opc"))
                phone.write_text(f'{card}epdg = "{self._lab.env["epdg4"]}"\nca = "ca.pem"\n')
        log = self._folder / ".output"
        with log.open("w") as out:
            child = subprocess.Popen(
                [*place, "sh", "-ec", script],
                cwd=self._folder,
                env=self._variables,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=out,
                start_new_session=True,
            )
        with child, contextlib.suppress(ProcessLookupError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(240)
            os.killpg(child.pid, signal.SIGKILL)
        assert child.returncode == 0, f"{block.where}:\n{script}\n{log.read_text()[-6000:]}"
        return log.read_text()


def test_the_readme_and_the_guides_need_only_a_wheel(tmp_path, peerlab):
    build = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--quiet", ROOT]
    subprocess.run(build, cwd=tmp_path, timeout=240, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    tools = tmp_path / "README/venv/bin"  # Which the README makes.
    for page in (ROOT / "README.md", *GUIDES):
        (folder := tmp_path / page.stem).mkdir()
        shutil.copy(wheel, folder)
        Reader(folder, tools, peerlab).follow(blocks_of(page))
        assert (tools / "epdg-client").exists()


@pytest.mark.parametrize("page", [*filter(blocks_of, REFERENCE)], ids=lambda page: page.name)
def test_a_page_of_the_reference(page, tmp_path, peerlab):
    shutil.copytree(ROOT / "pcaps", tmp_path / "pcaps")
    Reader(tmp_path, Path(sys.executable).parent, peerlab).follow(blocks_of(page))


def test_the_examples_of_the_help(tmp_path, peerlab):
    Reader(tmp_path, Path(sys.executable).parent, peerlab).follow(help_blocks())


def test_the_pictures_can_be_drawn_and_read(tmp_path):
    pictures.draw(tmp_path)
    with Browser(tmp_path / "profile") as browser:
        for picture in (*tmp_path.glob("*.svg"), *pictures.PICTURES.iterdir()):
            (page := tmp_path / "page.html").write_text(
                f"<meta charset=utf-8><body>{picture.read_text()}"
            )
            browser.open(page, 1000)
            assert browser.faults() == [], picture

"""A running lab as a test or a script uses it."""

import json
import os
import subprocess
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

from .lab import Lab, variables
from .network import enter
from .options import option_parser
from .system import LabError, call, require_root, wait_for

CLIENT = Path(sys.executable).with_name("epdg-client")


class PeerLab:
    """Starts a lab in `directory` with the options of `up`. Close it, or use `with`."""

    site = Lab
    option_parser = staticmethod(option_parser)

    def __init__(self, directory: Path, *options: str) -> None:
        require_root()
        self._lab = self.site(directory)
        self._children: list[subprocess.Popen] = []
        self.env = self._lab.up(self.option_parser().parse_args(options))

    def __enter__(self) -> "PeerLab":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop what `popen` started, then the lab."""
        for child in self._children:
            child.kill()
            child.wait()
        self._lab.down()

    def _launch(self, argv: Sequence[object], role: str, options: dict) -> dict:
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("EPDG_")}
        return {
            "args": [*enter(self._lab.netns[role]), *map(str, argv)],
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "text": True,
            **options,
            "env": {**inherited, **variables(self.env), **options.get("env", {})},
        }

    def run(
        self, argv: Sequence[object], role: str = "ue", timeout: float = 60, **options: object
    ) -> subprocess.CompletedProcess:
        """Run a command to its end. `env` adds to the environment; output is captured text."""
        return subprocess.run(**self._launch(argv, role, options), timeout=timeout, check=False)

    def popen(
        self, argv: Sequence[object], role: str = "ue", **options: object
    ) -> subprocess.Popen:
        child = subprocess.Popen(**self._launch(argv, role, options))
        self._children.append(child)
        return child

    def client_argv(self, *arguments: object, without: Collection[str] = ()) -> list[str]:
        """Return an epdg-client command for the lab's subscriber. `arguments` override ours."""
        words = [str(word) for word in arguments]
        defaults = {
            "--imsi": [self.env["imsi"]],
            "--k": [self.env["k"]],
            "--opc": [self.env["opc"]],
            "--plmn": [f"{self.env['mcc']}-{self.env['mnc']}"],
            "--ca": [self.env["ca_file"]],
            "--json": [],
        }
        for flag, value in defaults.items():
            if flag not in words and flag not in without:
                words += [flag, *value]
        return [str(CLIENT), *words]

    def client(
        self, *arguments: object, without: Collection[str] = (), timeout: float = 60
    ) -> tuple[int, dict, str]:
        """Run epdg-client as the UE. Return its status, JSON result and standard error."""
        done = self.run(self.client_argv(*arguments, without=without), timeout=timeout)
        try:
            return done.returncode, json.loads(done.stdout), done.stderr
        except ValueError:
            raise LabError(
                f"epdg-client ended with {done.returncode} and no JSON:\n{done.stdout}{done.stderr}"
            ) from None

    def swanctl(self, *arguments: str) -> str:
        return call(*self._lab.inside("epdg"), "swanctl", *arguments)

    def log(self, name: str) -> str:
        return Path(self.env[f"log_{name}"]).read_text(errors="replace")

    def wait_for_log(self, name: str, text: str, timeout: float = 10) -> None:
        if not wait_for(lambda: text in self.log(name), timeout):
            raise LabError(f"{text!r} is not in the log of {name}:\n{self.log(name)[-2000:]}")

"""The package works outside the checkout: from a wheel, and from a git URL."""

import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[3]


def run(*argv, cwd):
    done = subprocess.run(argv, cwd=cwd, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_and_a_git_url(tmp_path):
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    pip, client = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/epdg-client"
    run(pip, "wheel", "--no-deps", ROOT, cwd=tmp_path)
    run("git", "-c", "safe.directory=*", "clone", "--bare", ROOT, "copy.git", cwd=tmp_path)
    for source in (*tmp_path.glob("*.whl"), f"git+file://{tmp_path}/copy.git"):
        run(pip, "install", "--no-compile", source, cwd=tmp_path)
        assert json.loads(run(client, "demo", "--json", cwd=tmp_path))["call"]["answered"]
        run(pip, "uninstall", "--yes", "epdg-client", cwd=tmp_path)

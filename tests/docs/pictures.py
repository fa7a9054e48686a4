"""Draws the pictures of the README from real runs: `make pictures`."""

import html
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.docs.examples import ROOT, blocks_of

PICTURES = ROOT / "docs/pictures"
COLUMNS, CELL, LINE, MARGIN = 108, 7.8, 18, 16


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": {"PATH": path, "COLUMNS": str(COLUMNS)}, "text": True}
    return subprocess.check_output(["sh", "-ec", script], **options)


def terminal(lines):
    """Colour the lines as the command does. Each is fitted to its cells, whatever the font."""
    width = round(max(map(len, lines)) * CELL) + 2 * MARGIN
    height = len(lines) * LINE + 2 * MARGIN
    rows = []
    for n, line in enumerate(lines):
        colour = "#6fd3e0" if " ms <- " in line else "#e8c76a" if " ms    " in line else "#e3e6ea"
        text = html.escape(line).replace(" ", "\N{NO-BREAK SPACE}")
        place = f'x="{MARGIN}" y="{MARGIN + 13 + n * LINE}" textLength="{len(line) * CELL:.0f}"'
        rows += [f'<text {place} fill="{colour}">{text}</text>\n'] if line else []
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-size="13" '
        'font-family="Menlo, Consolas, DejaVu Sans Mono, monospace">\n'
        f'<rect width="{width}" height="{height}" rx="8" fill="#171b21"/>\n{"".join(rows)}</svg>\n'
    )


def draw(into):
    with tempfile.TemporaryDirectory() as folder:
        story, ladder, _summary = shell("epdg-client demo", folder).split("\n\n")
        lines = f"$ epdg-client demo\n{story}\n\n{ladder}".splitlines()
        (into / "demo.svg").write_text(terminal(lines), encoding="utf-8")
        blocks = blocks_of(ROOT / "docs/guides/handover.md")
        scenario, command = (each for each in blocks if "move.toml" in each.text)
        Path(folder, scenario.file).write_text(scenario.text)
        shell(command.text, folder)
        plot = Path(folder, "plots/interruption_ms-by-lab.network.delay.svg")
        shutil.copyfile(plot, into / "move.svg")


if __name__ == "__main__":
    draw(PICTURES)

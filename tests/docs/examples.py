"""The code blocks of the docs and the examples of `--help`, and what CI does with each.

A page's blocks run in order, in one folder. A comment on the line before a block may mark it.

| Block | What happens |
|---|---|
| `sh` | Runs under `sh -e`, with no network and no privileges |
| `python` | Runs likewise; under pytest if it defines a test |
| `yaml` | A GitLab job: its `before_script` and its `script` run |
| `swanctl` | Replaces the connections and pools of peerlab's strongSwan |
| `text` | Must be in the output of the block before. Numbers may differ; `...` skips lines |
| First line `# NAME.ext`, or `<!-- file: NAME -->` | Is saved, and a later block must name it |
| `<!-- needs: peerlab -->` | Runs as root and as peerlab's UE, with its ca.pem and a phone.toml |
| `<!-- fragment: KIND -->` | TOML that is read as a lab, scenario, config or profile file |
| `<!-- in: .ci/run -->` | Each command is a line of that script |
| `<!-- figure -->` | A `text` block that is a drawing, not an example |
"""

import re
import shlex
import textwrap
from pathlib import Path
from typing import NamedTuple

from epdg_client.cli.help import PAGES as HELP

ROOT = Path(__file__).parents[2]
GUIDES = sorted((ROOT / "docs/guides").glob("*.md"))
REFERENCE = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *GUIDES, *REFERENCE]
FENCED = re.compile(r"^((?: *<!--.*-->\n)*)( *)```(\w*)\n((?s:.*?))^\2```$", re.MULTILINE)


class Block(NamedTuple):
    where: str
    language: str
    text: str
    marks: dict[str, str]

    @property
    def file(self):
        named = re.match(r"# ([\w.-]+\.\w+)\n", self.text)
        return self.marks.get("file") or (named and named[1])

    @property
    def scripts(self):
        """What the shell is given."""
        if self.language == "yaml":
            lists = re.findall(r"^  (?:before_)?script:\n((?:    .*\n)+)", self.text, re.MULTILINE)
            return [" ".join(line.split()) for each in lists for line in each.split("    - ")[1:]]
        if self.language == "python" and not self.file:
            runner = "pytest -q" if re.search(r"^def test_", self.text, re.MULTILINE) else "python"
            return [f"printf %s {shlex.quote(self.text)} > example.py; {runner} example.py"]
        return [self.text] if self.language == "sh" and "in" not in self.marks else []


def blocks_in(text, name):
    return [
        Block(
            f"{name}:{text.count(chr(10), 0, found.start(3)) + 1}",
            found[3],
            textwrap.dedent(found[4]),
            dict(re.findall(r"<!-- (\w+):? ?(.*?) -->", found[1])),
        )
        for found in FENCED.finditer(text)
    ]


def blocks_of(page):
    return blocks_in(page.read_text(), page.relative_to(ROOT))


def help_blocks():
    lines = {line: name for name, page in HELP.items() for line in page.examples.values()}
    return [
        Block(f"{name} --help", "sh", line, {"needs": "peerlab"} if "phone.toml" in line else {})
        for line, name in lines.items()
    ]


def unchecked(text, name):
    """Return where a page has code that nothing runs or compares."""
    blocks, found = blocks_in(text, name), []
    for n, block in enumerate(blocks):
        later = [script for each in blocks[n + 1 :] for script in each.scripts]
        if block.file:  # Locust finds its file by itself.
            used = any(block.file.removesuffix("file.py") in each for each in later)
            used |= any(block.file in each.text for each in blocks if each.file and each != block)
        elif block.language == "text":
            used = "figure" in block.marks or (n and blocks[n - 1].scripts)
        elif "in" in block.marks:
            lines = (ROOT / block.marks["in"]).read_text().splitlines()
            used = all(each.split("#")[0].strip() in lines for each in block.text.splitlines())
        else:
            used = block.scripts or block.language == "swanctl" or "fragment" in block.marks
        if not used:
            found.append(block.where)
    stray = re.findall(r"```.*|~~~.*|(?<=\n\n)(?: {4}|\t).*", FENCED.sub("block", text))
    return found + [f"{name}: {each.strip()}" for each in stray]


def shows(output, printed):
    """Tell whether `output` has the lines that a page prints for it."""

    def plain(text):
        lines = (" ".join(re.sub(r"\d+(\.\d+)?", "0", line).split()) for line in text.splitlines())
        return "\n".join(filter(None, lines))

    parts = (re.escape(each.strip()) for each in plain(printed).split("..."))
    return bool(re.search(".*".join(parts), plain(output), re.DOTALL))

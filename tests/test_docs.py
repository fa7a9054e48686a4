"""The docs name only files, headings and tests that exist, list every error code, and hold no
example that CI leaves out. tests/interop/tools/test_examples.py runs the examples.
"""

import ast
import re
import shlex

import click
import pytest

from epdg_client.cli.main import group
from epdg_client.config.load import load_settings
from epdg_client.ike.exchanges.outcomes import REFUSALS
from epdg_client.lab.spec_file import read_lab_spec
from epdg_client.scenario.file import read_scenario
from tests.cli.run import run
from tests.docs import examples
from tests.docs.examples import ROOT

PAGES = [*examples.PAGES, ROOT / "pcaps/README.md"]
BLOCKS = [block for page in examples.PAGES for block in examples.blocks_of(page)]
READERS = {
    "lab": read_lab_spec,
    "scenario": read_scenario,
    "config": lambda path: load_settings({}, config=path, need_identity=False),
    "profile": lambda path: load_settings({"profile": str(path)}, need_identity=False),
}
SOURCES = [each.read_text() for each in (ROOT / "epdg_client").rglob("*.py")]
TESTS = {each: each.read_text() for each in (ROOT / "tests").rglob("test_*.py")}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def _anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in _anchors(target), f"{path}#{anchor}"


@each_page
def test_the_tests_that_are_named_exist(page):
    for file, name in re.findall(r"`(?:([\w/]+\.py)::)?(test_\w+)`", page.read_text()):
        texts = [text for path, text in TESTS.items() if str(path).endswith(file)]
        assert any(f"def {name}(" in text for text in texts), name


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [
        each for each in examples.PAGES[1:] if f"({each.relative_to(ROOT)})" not in readme
    ] == []


def test_ci_runs_every_block():
    """tests/docs/examples.py says how to write one that it runs."""
    found = [examples.unchecked(page.read_text(), page.name) for page in examples.PAGES]
    assert list(filter(None, found)) == []


@pytest.mark.parametrize(
    "page",
    [
        "```bash\nls\n```\n",
        "```\nls\n```\n",
        "Text.\n\n    ls\n",
        "```sh\nls\n",
        "```toml\na = 1\n```\n",
        "```toml\n# a.toml\n```\n```sh\nls\n```\n",
        "```text\nNo difference.\n```\n",
        "```yaml\njob: {}\n```\n",
        "<!-- in: .ci/run -->\n```sh\nmake coffee\n```\n",
    ],
)
def test_a_block_that_nothing_runs_is_found(page):
    assert len(examples.unchecked(page, "page")) == 1


def test_printed_output_may_differ_only_in_numbers_and_gaps():
    output = "First\nTook   12.5 ms\nMore\nPASS\n"
    assert examples.shows(output, "Took 3 ms\n...\nPASS\n")
    assert not examples.shows(output, "Took 3 ms\nPASS\n")
    assert not examples.shows(output, "...\nFAIL\n")


def _parse(name, *arguments):
    command = group.get_command(None, name)
    assert command, name
    if "--help" not in arguments:
        guest = command.make_context(name, list(arguments)).params.get("guest")
        if guest and guest[0] == "epdg-client":
            _parse(*guest[1:])


def test_the_commands_parse_and_none_waits_by_sleeping():
    for block in (*BLOCKS, *examples.help_blocks()):
        for script in block.scripts if block.language != "python" else ():
            assert not re.search(r"\bsleep \d|epdg-client .*&$", script, re.MULTILINE), block.where
            for line in re.findall(r"^epdg-client (.*)", script.replace("\\\n", ""), re.MULTILINE):
                try:
                    _parse(*shlex.split(re.split(r" [>|<]", line)[0], comments=True))
                except click.UsageError as error:
                    pytest.fail(f"{block.where}: {error.format_message()}")


def test_the_fragments_are_valid(tmp_path):
    for block in BLOCKS:
        if kind := block.marks.get("fragment"):
            (file := tmp_path / "fragment.toml").write_text(block.text)
            for name in re.findall(r'"([\w-]+\.pem)"', block.text):
                run("lab", "--write", tmp_path / "lab", "--duration", "0")
                (tmp_path / "lab/ca.pem").rename(tmp_path / name)
            READERS[kind](file)


def test_troubleshooting_has_exactly_the_codes_that_exist():
    raised = {code for code, _, _ in REFUSALS.values()} | {
        node.args[0].value
        for text in SOURCES
        if "Error(" in text
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("EpdgError", "InputError")
        and node.args
        and isinstance(node.args[0], ast.Constant)
    }
    page = (ROOT / "docs/troubleshooting.md").read_text()
    cells = re.findall(
        r"^\|(?: (?:`\w+` )?\|(?= `[^|]*\|[^|]*\|$))? (`[^|]*)\|", page, re.MULTILINE
    )
    listed = set(re.findall(r"`([a-z0-9-]+)`", " ".join(cells)))
    assert raised - listed == set()
    assert {code for code in listed if not any(f'"{code}"' in text for text in SOURCES)} == set()

"""The docs name only files, headings and tests that exist, and list every error code."""

import ast
import re
from pathlib import Path

import pytest

from epdg_client.ike.exchanges.outcomes import REFUSALS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "pcaps/README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name})" not in readme] == []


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

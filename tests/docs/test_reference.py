"""The manual names only flags that exist, and spells out the names that only it explains."""

import re
from pathlib import Path

import pytest

from epdg_client.capture.rules.findings import RULES
from epdg_client.cli.main import COMMANDS, group
from epdg_client.recording import journal

DOCS = Path(__file__).parents[2] / "docs"
NOT_DECLARED = {"--help", "--host", "--run-time", "--epdg-config"}  # Of click, Locust and pytest.


def _flags():
    options = [each for name in COMMANDS for each in group.get_command(None, name).params]
    return {flag for each in options for flag in (*each.opts, *each.secondary_opts)}


def test_the_flags_that_are_named_exist():
    text = "".join(page.read_text() for page in DOCS.glob("*.md"))
    assert set(re.findall(r"`(--[a-z0-9-]+)", text)) - _flags() - NOT_DECLARED == set()


def test_each_rule_of_decode_is_explained():
    page = (DOCS / "decode.md").read_text()
    assert [rule.name for rule in RULES if f"`{rule.name}`" not in page] == []


@pytest.mark.parametrize(
    ("row", "kinds"),
    [("Command", journal.COMMANDS), ("Question", journal.QUESTIONS), ("Answer", journal.ANSWERS)],
)
def test_each_kind_in_a_journal_is_described(row, kinds):
    cell = re.search(rf"^\| {row} \|(.*)", (DOCS / "recordings.md").read_text(), re.MULTILINE)[1]
    assert set(re.findall(r"`([\w-]+)`", re.sub(r"\(.*?\)", "", cell))) == set(kinds)

"""`--help`. Its examples are parsed in tests/test_docs.py, and run with those of the docs."""

import re

import click
import pytest

from epdg_client.cli.help import PAGES
from epdg_client.cli.main import COMMANDS, group
from epdg_client.config.settings import BY_NAME
from tests.cli.run import run


def listed(text):
    groups = "\n".join(each for each in text.split("\n\n") if not each.startswith(" "))
    return re.findall(r"^  (?:-h, )?(--[\w-]+)", groups, re.MULTILINE)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_opens_with_an_example_and_a_few_options_and_loses_none(name):
    status, text, _ = run(name, "--help")
    assert (status, text) == run(name, "-h")[:2] and status == 0
    _usage, _summary, examples, common, *_ = text.split("\n\n")
    assert examples.startswith("Example") and f"epdg-client {name}" in examples
    assert common.startswith("Common options:") and 2 <= len(listed(common)) <= 9
    options = group.get_command(None, name).params
    flags = [
        each.opts[-1] for each in options if isinstance(each, click.Option) and not each.hidden
    ]
    assert sorted(listed(text)) == sorted(flags)
    assert set(" ".join(PAGES[name].groups.values()).split()) <= set(flags)


def test_every_option_of_a_phone_is_in_some_help():
    shown = {flag for name in COMMANDS for flag in listed(run(name, "--help")[1])}
    assert {each.flag for each in BY_NAME.values()} <= shown


def test_no_argument_gives_the_help_and_status_2():
    text = run("--help")[1]
    assert run() == (2, "", text)
    assert text.index("epdg-client demo") < text.index("Commands:") < text.index("Exit status")

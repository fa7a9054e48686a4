"""Fixtures for a lab and a phone, and the message ladder under a failed test.

pytest loads this in every project that has us installed, so it imports next to nothing.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Generator, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import TYPE_CHECKING, Any

import pytest

import epdg_client
from epdg_client.library import transcript

if TYPE_CHECKING:
    from epdg_client import Lab, Phone

_IN_LAB = pytest.StashKey[bool]()


class _AsCompiled:
    """pytest would parse all of a plugin's package to rewrite its asserts, even in mid-attach."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        return PathFinder.find_spec(name, path) if name.startswith("epdg_client.") else None


def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    finder = _AsCompiled()
    sys.meta_path.insert(0, finder)
    early_config.add_cleanup(lambda: sys.meta_path.remove(finder))


def pytest_addoption(parser: pytest.Parser) -> None:
    text = "The phone's options in TOML: the fixture epdg_phone goes to that ePDG, not to the lab."
    text += " EPDG_* variables beat the file."
    parser.getgroup("epdg-client").addoption("--epdg-config", metavar="FILE", help=text)


def pytest_configure(config: pytest.Config) -> None:
    transcript.wanted += 1


def pytest_unconfigure(config: pytest.Config) -> None:
    transcript.wanted -= 1


def pytest_runtest_logstart() -> None:
    transcript.clear()


@pytest.hookimpl(hookwrapper=True)  # The form that pytest 7 knows too.
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.failed:
        report.sections += transcript.sections()
    if report.when == "call" and _IN_LAB in item.stash:
        report.epdg_phone_in_lab = True  # On the report, which xdist's workers hand back.


def pytest_terminal_summary(terminalreporter: Any) -> None:
    """A forgotten option must not pass for a test of the user's ePDG."""
    passed = terminalreporter.stats.get("passed", ())
    if count := sum(hasattr(report, "epdg_phone_in_lab") for report in passed):
        terminalreporter.write_line(
            f"epdg_phone: {count} passed in the embedded lab. "
            "To test your ePDG, give --epdg-config FILE.",
            yellow=True,
        )


@pytest.fixture
def epdg_lab() -> Iterator[Lab]:
    """A new embedded lab on loopback: DNS, one faultless ePDG and an IMS."""
    with epdg_client.Lab() as lab:
        yield lab


@pytest.fixture
def epdg_phone(request: pytest.FixtureRequest) -> Iterator[Phone]:
    """A phone that is switched on: in `epdg_lab`, or as the file of --epdg-config describes it."""
    if (file := request.config.getoption("epdg_config")) is not None:
        folder = request.config.invocation_params.dir  # A test may have left it.
        phone = _configured_phone(file if file[:1] == "~" else folder / file)
    elif name := next(filter(os.environ.get, ("EPDG_CONFIG", "EPDG_EPDG")), None):
        # Obeying it would let a variable alone send a test's emergency call to a real network.
        message = f"{name} is set, but epdg_phone would test the embedded lab. "
        pytest.fail(f"{message}Give --epdg-config FILE, or unset {name}.", pytrace=False)
    else:
        request.node.stash[_IN_LAB] = True
        phone = request.getfixturevalue("epdg_lab").phone()
    with phone:
        yield phone


def _configured_phone(file: str | os.PathLike[str]) -> Phone:
    """Variables beat the file, so that it is the same phone as the commands of a CI job have."""
    from epdg_client.config.settings import BY_NAME

    names = {key: f"EPDG_{key.upper()}" for key in BY_NAME}
    names = {key: name for key, name in names.items() if os.environ.get(name, "").strip()}
    given: dict[str, Any] = {key: os.environ[name] for key, name in names.items()}
    try:
        return epdg_client.Phone(config=file, **given)
    except epdg_client.InputError as error:
        origin = ", ".join(["--epdg-config", *names.values()])
        raise pytest.fail.Exception(f"{origin}: {error}", pytrace=False) from None
    finally:
        given.clear()  # It holds keys, and --showlocals prints it.

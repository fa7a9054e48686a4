"""Fixtures for a lab and a phone, and the message ladder under a failed test.

pytest loads this in every project that has us installed, so it imports next to nothing.
"""

from __future__ import annotations

import sys
from collections.abc import Generator, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import TYPE_CHECKING, Any

import pytest

import epdg_client
from epdg_client.library import transcript

if TYPE_CHECKING:
    from epdg_client import Lab, Phone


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
    parser.getgroup("epdg-client").addoption("--epdg-config", metavar="FILE", help=text)


def pytest_configure(config: pytest.Config) -> None:
    transcript.wanted += 1


def pytest_unconfigure(config: pytest.Config) -> None:
    transcript.wanted -= 1


def pytest_runtest_logstart() -> None:
    transcript.clear()


@pytest.hookimpl(hookwrapper=True)  # The form that pytest 7 knows too.
def pytest_runtest_makereport() -> Generator[None, Any, None]:
    report = (yield).get_result()
    if report.failed:
        report.sections += transcript.sections()


@pytest.fixture
def epdg_lab() -> Iterator[Lab]:
    """A new embedded lab on loopback: DNS, one faultless ePDG and an IMS."""
    with epdg_client.Lab() as lab:
        yield lab


@pytest.fixture
def epdg_phone(request: pytest.FixtureRequest) -> Iterator[Phone]:
    """A phone that is switched on: in `epdg_lab`, or as the file of --epdg-config describes it."""
    if (file := request.config.getoption("epdg_config")) is None:
        phone = request.getfixturevalue("epdg_lab").phone()
    else:
        folder = request.config.invocation_params.dir  # A test may have left it.
        try:
            phone = epdg_client.Phone(config=file if file[:1] == "~" else folder / file)
        except epdg_client.InputError as error:
            raise pytest.fail.Exception(f"--epdg-config: {error}", pytrace=False) from None
    with phone:
        yield phone

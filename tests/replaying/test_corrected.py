"""Recordings that release 1.0.0 made of what has been corrected since. None is made again."""

import pytest

from epdg_client import replay
from tests.replaying.tools import SAMPLE, copy, difference, lines, rewrite, with_settings

pytestmark = pytest.mark.filterwarnings("ignore:The (certificate of|recording stops)")
CORRECTED = SAMPLE.with_name("corrected-v1")
# The outcome or error of each attempt, as that release had it.
BY_A_SETTING = {
    "code-signing": ["connected"],
    "unsent-pin": ["no-certificate"],
    "refused-pseudonym": ["connected", "user-unknown"],
    "redirect": ["redirected", "connected"],
    "pfs-group": ["connected"],
    "plain-name": ["wrong-name"],
    "lost-ike-auth": ["auth-silent"],
    "no-additional-sas": ["connected"],
    "other-port": ["connected"],
    "nat-liveness": ["connected"],
}
TODAY = {"resilient": True, "redirect_vouches": False}


def ends(replayed):
    attempts = replayed["result"]["attempts"]
    return [each["error"]["code"] if each["error"] else each["outcome"] for each in attempts]


@pytest.mark.parametrize("name", BY_A_SETTING)
def test_the_frozen_profile_gives_the_old_behaviour(name, tmp_path):
    replayed = replay(CORRECTED / name)
    assert (ends(replayed), replayed["warnings"]) == (BY_A_SETTING[name], [])
    folder = copy(CORRECTED / name, tmp_path)
    first, *rest = lines(folder)
    rewrite(folder, [first | {"version": 2}, *rest])
    with_settings(folder, **TODAY, unsent_pins=True, any_key_purpose=False)
    assert difference(folder)["source"] == "engine"


@pytest.mark.parametrize(
    ("name", "end"),
    [
        ("critical-policy", "certificate-invalid"),
        ("critical-policy-and-refusal", "network-failure"),
        ("unparsed-ca", "untrusted-ca"),
    ],
)
def test_the_verdict_on_a_chain_comes_from_the_journal_of_version_1_only(name, end, tmp_path):
    replayed = replay(CORRECTED / name)
    assert ends(replayed) == [end] and "The replay follows" in replayed["warnings"][0]
    folder = copy(CORRECTED / name, tmp_path)
    first, *rest = lines(folder)
    rewrite(folder, [first | {"version": 2}, *rest])
    assert difference(folder)["source"] == "engine"


@pytest.mark.parametrize("killed", [False, True])
def test_a_chain_that_was_trusted_stays_so_with_a_warning(tmp_path, killed):
    folder = copy(CORRECTED / "code-signing", tmp_path)
    rewrite(folder, lines(folder)[: -1 if killed else None])
    with_settings(folder, any_key_purpose=False)
    replayed = replay(folder)
    assert ends(replayed) == ["connected"]
    assert "judged trusted in the recording, but is certificate-invalid" in replayed["warnings"][0]


def test_a_name_is_still_judged(tmp_path):
    folder = copy(CORRECTED / "code-signing", tmp_path)
    with_settings(folder, server_name="other.example")
    assert difference(folder)["source"] == "engine"


def test_a_verdict_that_stands_gives_no_warning():
    assert replay(SAMPLE)["warnings"] == []

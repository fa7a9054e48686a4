"""`epdg-client check` against a lab on loopback."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from epdg_client.conformance.catalogue import NAMES
from tests.cli.run import flags, loopback_lab, run, run_json

QUICK = "emergency-attach,emergency-support,handover,delete,imei-only"
NOWHERE = ("--imei", "490154203237518", "--epdg", "127.0.0.1", "--ike-port", "9")


@pytest.fixture
def phone(tmp_path):
    with loopback_lab({"epdg": [{"emergency_support": False}]}) as lab:
        yield flags(lab.phone_options(), tmp_path)


def test_every_output_tells_the_same(phone, tmp_path):
    xml, html, record = tmp_path / "a.xml", tmp_path / "a.html", tmp_path / "record"
    files = ("--junit", xml, "--html", html, "--record", record)
    status, result = run_json("check", *phone, "--only", QUICK, "--regulation", "all", *files)
    assert (status, result["ok"], result["error"]["code"]) == (1, False, "checks-failed")
    assert [each["verdict"] for each in result["checks"]] == [
        "pass",
        "fail",
        "skip",
        "pass",
        "pass",
    ]
    assert (result["passed"], result["failed"], result["skipped"]) == (3, 1, 1)
    assert result["epdg"]["name"] == "sos.epdg.epc.mnc001.mcc001.pub.3gppnetwork.org"
    failed = result["checks"][1]
    assert failed["clause"] == "TS 24.302 7.4.1.1"
    assert any("CFG_REPLY" in line for line in failed["ladder"])

    cases = ElementTree.parse(xml).findall("*/testcase")
    assert [each.get("name") for each in cases] == QUICK.split(",")
    assert cases[1].find("failure").get("message") == failed["evidence"]
    assert cases[2].find("skipped") is not None

    page = html.read_text()
    assert failed["evidence"] in page
    assert page.count('class="ladder"') == 4
    assert "UTC by epdg-client" in page and "<dt>regulation</dt><dd>all</dd>" in page
    assert "<dt>imsi</dt>" in page and "<dt>k</dt>" not in page

    _, decoded = run_json("decode", record / "capture.pcapng", "--keys", record)
    auth = [each for each in decoded["frames"] if "IKE_AUTH" in each["summary"]]
    assert all(each["decrypted"] for each in auth)
    assert sum("IDi=" in each["summary"] for each in auth) == 4


def test_the_table_and_a_skip_from_the_config_file(phone, tmp_path):
    (tmp_path / "c.toml").write_text(f'only = "{QUICK}"\nskip = ["emergency-support"]\n')
    status, out, err = run("check", *phone, "--config", tmp_path / "c.toml")
    assert (status, err) == (0, "")
    assert re.search(r"SKIP +emergency-support", out)
    assert out.endswith("2 passed, 0 failed, 3 skipped\n")


def test_a_run_that_judges_nothing_fails(phone, tmp_path):
    status, result = run_json("check", *phone, "--only", "handover", "--junit", tmp_path / "a.xml")
    assert (status, result["error"]["code"]) == (1, "nothing-checked")
    assert ElementTree.parse(tmp_path / "a.xml").getroot().get("failures") == "1"


def test_checks_that_a_failed_attach_blocks_fail_the_run(tmp_path):
    with loopback_lab({"epdg": [{"refuse": [{"notify": "NETWORK_FAILURE"}]}]}) as lab:
        options = (*flags(lab.phone_options(), tmp_path), "--junit", tmp_path / "a.xml")
        status, result = run_json("check", *options, "--only", "certificate,ipv4,traffic")
    assert (status, result["error"]["code"]) == (1, "checks-blocked")
    assert [each["blocked"] for each in result["checks"]] == [False, True, True]
    assert "NETWORK_FAILURE" in ElementTree.parse(tmp_path / "a.xml").find(".//failure").get(
        "message"
    )


def test_the_list_needs_no_phone_and_has_the_checks_that_the_manual_explains():
    status, result = run_json("check", "--list")
    assert (status, [each["name"] for each in result["checks"]]) == (0, list(NAMES))
    manual = (Path(__file__).parents[2] / "docs/check.md").read_text()
    rows = manual.split("\n| Check |")[1].split("\n\n")[0].splitlines()[2:]
    explained = {name for row in rows for name in re.findall(r"`(.+?)`", row.split("|")[1])}
    assert explained
    assert explained <= set(NAMES)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--only", "handovr"), "try handover"),
        (("--only", "delete", "--skip", "delete"), "no check to run"),
        (("--regulation", "most"), "valid-imsi"),
        (("--move-to", "wlan1"), "--move-to"),
        (("--unknown-imsi", "12"), "--unknown-imsi"),
        (("--html", "/dev/null/a.html"), "cannot be written"),
        (("--state", "/dev/null/state"), "state"),
    ],
)
def test_bad_input(arguments, words):
    status, result = run_json("check", *NOWHERE, *arguments)
    assert status == 2
    assert words in result["error"]["message"]


def test_the_recording_replays(phone, tmp_path):
    only = "retransmission,ike-rekey,imei-only,unknown-imsi,mobike,ike-fragments,wrong-res"
    only += ",resynchronisation,profile-default"
    options = ("--regulation", "all", "--unknown-imsi", "001019000000001", "--only", only)
    status, result = run_json("check", *phone, *options, "--record", tmp_path / "record")
    assert (status, result["passed"]) == (0, 9)
    status, result = run_json("replay", tmp_path / "record")
    assert (status, result["error"]) == (0, None)

"""Every page in Chromium, on a phone and on a wide screen: nothing is cut off or covered."""

import pytest

from tests.cli.run import flags, loopback_lab, run_json
from tests.interop.tools.browser import Browser
from tests.loadtest.test_command import scene

WIDTHS = 390, 920, 1280  # 920 is the least that gets the wide layout.
AWKWARD = """
description = "Long names, values with no order, a sweep of two decades, and failures."
step = [{ do = "attach" }, { do = "probe" }, { do = "move" }, { do = "wait", seconds = 0.2 }]
expect.interruption_ms.max = 300
sweep = [
  { key = "lab.network.delay", values = [0.001, 0.002, 0.0025, 0.2] },
  { key = "phone.ike", values = ["aes128-sha256-modp2048", "aes256gcm16-prfsha384-ecp384"] },
]
variant = [
  { name = "A phone with a name that is much too long for one line of a plot", phone.ip = "6" },
  { name = "without_MOBIKE_and_without_any_place_to_break_its_name", phone.mobike = false },
]
[lab]
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as running:
        yield running


def assert_whole(browser, page, *present):
    for width in WIDTHS:
        browser.open(page, width)
        assert browser.faults() == [], width
        shown = browser.evaluate("document.body.innerText")
        assert [words for words in ("UTC by epdg-client", *present) if words not in shown] == []


def test_an_experiment_opens_with_its_answer(browser, tmp_path):
    page, plots = tmp_path / "r.html", tmp_path / "plots"
    status, _ = run_json("run", "handover-trigger", "--repeat", 1, "--html", page, "--plots", plots)
    assert status == 0
    assert_whole(browser, page, "Audio gap", "seed 0", "INVITE")
    browser.open(page, 390)
    assert (
        browser.evaluate("document.querySelector('.narrow').getBoundingClientRect().bottom") < 800
    )
    for name in "mos-by-step.6.until.loss", "mos-distribution", "timeline-variant1-run1":
        browser.open(plots / f"{name}.svg", 1280)
        assert browser.evaluate("document.querySelectorAll('text').length") > 8
        assert browser.faults() == []


def test_an_awkward_experiment(browser, tmp_path):
    (tmp_path / "s.toml").write_text(AWKWARD)
    assert run_json("run", tmp_path / "s.toml", "--html", tmp_path / "r.html")[0] == 1
    assert_whole(browser, tmp_path / "r.html", "Failures", "log scale")


def test_check(browser, tmp_path):
    with loopback_lab({"epdg": [{"emergency_support": False}]}) as lab:
        only = "--only", "emergency-attach,emergency-support,handover,delete,imei-only"
        run_json(
            "check", *flags(lab.phone_options(), tmp_path), *only, "--html", tmp_path / "r.html"
        )
    assert_whole(browser, tmp_path / "r.html", "EMERGENCY_SUPPORT", "IKE_AUTH")


def test_load(browser, tmp_path):
    arguments = "--attaches", 60, "--hold", 0.1, "--html", tmp_path / "r.html"
    refusing = {"epdg": {"refuse": {"notify": "NETWORK_FAILURE", "attempts": 1}}}
    scene(tmp_path, arguments, tables=refusing)
    assert_whole(browser, tmp_path / "r.html", "NETWORK_FAILURE", "Spread of attach times")


def test_what_is_cut_off_or_covered_is_found(browser, tmp_path):
    (tmp_path / "bad.html").write_text(
        '<div style="overflow: auto"><p style="width: 500px">table</p></div>'
        '<svg viewBox="0 0 300 50" width="300"><text x="290" y="20">edge</text>'
        '<text y="20">one</text><text y="22">two</text></svg>'
    )
    browser.open(tmp_path / "bad.html", 390)
    assert browser.faults() == ["overflows: table", "text is cut off: edge", "covers two: one"]

import math
import re
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note, Trace
from epdg_client.report.cells import Verdict
from epdg_client.report.page import Page
from epdg_client.report.plots import Series
from epdg_client.report.table import Table
from epdg_client.report.timeline import Lane, Mark, Probe, Span


def body(page):
    """Parse it as XML, which forgives no stray or unclosed tag."""
    text = page.as_html().replace("<br>", "<br/>").replace("<details open", '<details open=""')
    return ElementTree.fromstring(text[text.index("<body>") : text.index("</html>")].encode())


def drawn(method, *arguments):
    page = Page("title")
    getattr(page, method)(*arguments)
    return body(page)


def styled(root, style):
    return [element for element in root.iter() if element.get("class") == style]


def tick(root, label, style="quiet middle"):
    return next(each for each in styled(root, style) if each.text == label)


def everywhere(text):
    page = Page(text, text, Verdict.PASS)
    page.heading(text)
    page.facts({text: text})
    page.error(EpdgError(text, text, text))
    page.table(Table([text], [[text]], text))
    with page.section(text, Verdict.FAIL, text):
        page.paragraph(text)
        page.ladder([Trace(0, text, True, text, text), Note(1, text)])
    page.timeline([Lane(text, [Span(text, 0, 1)])], [Mark(text, 0)], [Probe(0, None)], text)
    page.plot([Series(text, [(0, 1)])], text, text, text)
    page.histogram([1], text, text, text)
    return page


def test_text_stays_text_in_every_place():
    page = everywhere("\"'><img src=x>&\x1b\ud800")
    plain = everywhere("x" * 25)
    shapes = [[(each.tag, *each.attrib) for each in body(p).iter()] for p in (page, plain)]
    assert shapes[0] == shapes[1]
    assert body(page).find("h2").text == "\"'><img src=x>&\\x1b\\ud800"
    assert "<img" not in page.as_html()


def test_the_page_needs_nothing_else():
    text = everywhere("plain").as_html()
    assert not re.search(r"<script|<link|src=|href=|url\(|@import|https?:", text)
    assert "default-src 'none'" in text
    assert "prefers-color-scheme: dark" in text


def test_only_a_failed_section_starts_open():
    page = Page("title")
    for verdict in Verdict:
        with page.section("check", verdict):
            page.heading("inside")
    sections = body(page).findall("details")
    assert ["open" in each.attrib for each in sections] == [False, True, False]
    assert [each.findtext("h3") for each in sections] == ["inside"] * 3


def test_ladder():
    events = [
        Trace(5.0, "dns", True, "192.0.2.1", "query"),
        "some other event",
        Note(5.001, "careful", warning=True),
        Trace(5.0125, "ike", False, "198.51.100.10", "IKE_SA_INIT"),
    ]
    root = drawn("ladder", events)
    assert [each.text for each in root.iter("time")] == ["ms", "0.0", "1.0", "12.5"]
    assert [each.text for each in root.iter("b")] == ["UE", "DNS", "ePDG"]
    assert [each.get("style") for each in styled(root, "arrow sent")] == ["--to:1"]
    assert [each.get("style") for each in styled(root, "arrow received")] == ["--to:2"]
    assert [each.text for each in styled(root, "note warning")] == ["careful"]


def test_a_long_ladder_keeps_both_ends():
    root = drawn("ladder", [Trace(n, "ike", True, f"peer {n}", f"#{n}") for n in range(1200)])
    shown = [each.text for each in root.iter("span")]
    assert shown == [f"#{n}" for n in (*range(500), *range(700, 1200))]
    assert [each.text for each in styled(root, "note")] == ["200 rungs are left out here."]


def test_the_timeline_puts_things_at_their_times():
    spans = [Span("3GPP", 0, 1), Span("init", 1, 1.001), Span("auth", 1.001, 1.002)]
    probes = [Probe(0, 0.02), Probe(1, None), Probe(2, 0.04)]
    root = drawn("timeline", [Lane("Access", spans)], [Mark("move", 1)], probes)
    one = float(tick(root, "1.0").get("x"))
    first, second, third = styled(root, "span c0")
    assert float(first.get("x")) + float(first.get("width")) == one
    assert first.get("y") == second.get("y") != third.get("y")  # Labels do not overlap.
    assert [float(each.get("x")) + 1 for each in styled(root, "bar fail")] == [one]
    heights = [round(float(tick(root, ms, "quiet end").get("y"))) - 4 for ms in ("20", "40")]
    assert styled(root, "dots c0")[0].get("d") == "M136 {}h0M936 {}h0".format(*heights)
    assert {"move", "3GPP 1.00 s", "init 1.0 ms", "1 of 3"} <= set(root.itertext())


def test_many_probes_make_a_small_page_that_still_shows_one_loss():
    page = Page("title")
    page.timeline([], [], [Probe(n / 50, None if n == 777 else 0.01) for n in range(20_000)])
    assert len(page.as_html()) < 30_000
    assert len(styled(body(page), "bar fail")) == 1


def test_histogram():
    root = drawn("histogram", [10] * 97 + [20.5, 20.9, 60, math.nan], "ms")
    bars = [each.findtext("title") for each in root.iter("rect")]
    assert bars == ["10 to 11: 97", "20 to 21: 2", "60 to 61: 1"]
    assert {"median 10.0", "p95 10.0", "p99 20.9"} <= set(root.itertext())


@pytest.mark.parametrize(
    "arguments", [("timeline", []), ("histogram", [], ""), ("plot", [Series("a", [])], "", "")]
)
def test_no_data_is_said(arguments):
    assert "Nothing was measured." in drawn(*arguments).itertext()


@given(st.lists(st.floats(-1e10, 1e10), min_size=1, max_size=5))
def test_any_numbers_are_drawn_inside_the_picture(values):
    page = Page("title")
    page.histogram(values, "ms")
    page.plot([Series("a", [(value, value) for value in values])], "x", "y")
    lane = Lane("a", [Span("b", min(values), max(values))])
    page.timeline([lane], [Mark("c", values[0])], [Probe(value, abs(value)) for value in values])
    for picture in body(page).iter("svg"):
        height = float(picture.get("viewBox").split()[3])
        for box in picture.iter("rect"):
            assert 0 <= float(box.get("x")) <= 960 and 0 <= float(box.get("y")) <= height
            assert float(box.get("width")) > 0
        for dots in styled(picture, "dots c0"):
            for x, y in re.findall(r"M(\S+) (\S+?)h0", dots.get("d")):
                assert 0 <= int(x) <= 960 and 0 <= int(y) <= height

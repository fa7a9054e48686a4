import math
import re
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note, Trace
from epdg_client.base.text import HIDDEN
from epdg_client.report import svg
from epdg_client.report.about import About
from epdg_client.report.cells import Verdict
from epdg_client.report.comparison import Group, Line, Swept, distribution, trend
from epdg_client.report.page import Page
from epdg_client.report.plots import Series
from epdg_client.report.table import Table
from epdg_client.report.timeline import Lane, Mark, Probe, Span, Timeline, scale_of, timeline

STARTED = datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)


def blank(seed=None, **settings):
    return Page("title", "", Verdict.PASS, About(STARTED, seed, settings))


def timeline_of(*parts):
    return partial(timeline, Timeline(*parts), scale_of([Timeline(*parts)]))


def wide(drawing):
    return ElementTree.fromstring(drawing(svg.WIDE).inline(""))


def body(page):
    """Parse it as XML, which forgives no stray or unclosed tag."""
    text = page.as_html().replace("<br>", "<br/>").replace("<details open", '<details open=""')
    return ElementTree.fromstring(text[text.index("<body>") : text.index("</html>")].encode())


def drawn(method, *arguments):
    page = blank()
    getattr(page, method)(*arguments)
    return body(page)


def styled(root, style):
    return [element for element in root.iter() if element.get("class") == style]


def tick(root, label, style="quiet middle"):
    return next(each for each in styled(root, style) if each.text == label)


def everywhere(text):
    page = Page(text, text, Verdict.PASS, About(STARTED, 0, {text: {text: text}}))
    page.heading(text)
    page.facts({text: text})
    page.error(EpdgError(text, text, text))
    page.table(Table([text], [[text]], text))
    with page.section(text, Verdict.FAIL, text):
        page.paragraph(text)
        page.ladder([Trace(0, text, True, text, text), Note(1, text)])
    page.draw(text, timeline_of([Lane(text, [Span(text, 0, 1)])], [Mark(text, 0)]), note=text)
    page.draw(text, partial(trend, Swept(text, [text], None), [Line(text, 0, [[1]])], text))
    page.draw(text, partial(distribution, [Group(text, 0, [1], 1)], text))
    page.plot([Series(text, [(0, 1)])], text, text, text)
    page.histogram([1], text, text, text)
    return page


def test_text_stays_text_in_every_place():
    page = everywhere("\"'><img src=x>&\x1b\ud800")
    plain = everywhere("x" * 24)
    shapes = [[(each.tag, *each.attrib) for each in body(p).iter()] for p in (page, plain)]
    assert shapes[0] == shapes[1]
    assert body(page).find("h2").text == "\"'><img src=x>&\\x1b\\ud800"
    assert "<img" not in page.as_html()


def test_the_page_needs_nothing_else():
    text = everywhere("plain").as_html()
    assert not re.search(r"<script|<link|src=|href=|url\(|@import|https?:", text)
    assert "default-src 'none'" in text
    assert "prefers-color-scheme: dark" in text


def test_the_page_says_what_stands_behind_it_and_no_key():
    lab = {"subscriber": [{"imsi": "00101", "OPc": "secret"}], "pin": 1234, "none": None}
    root = body(blank(7, Lab=lab, Empty={}))
    said = f"Run on 2026-01-02 at 03:04:05 UTC by epdg-client {version('epdg-client')}"
    assert root.findtext("p") == f"{said}, with seed 7."
    assert [each.text for each in root.iter("h3")] == ["Lab"]
    assert [each.text for each in root.iter("dd")] == [
        f"[{{imsi = 00101, OPc = {HIDDEN}}}]",
        HIDDEN,
    ]


def test_no_colour_comes_twice():
    assert len({svg.colour(index) for index in range(2000)}) == 2000


def test_a_trend_has_the_median_the_quartiles_and_the_range_at_each_value():
    line = Line("", 0, [[10, 20, 30, 40, 50], [], [0]])
    root = wide(partial(trend, Swept("delay", ["1", "10", "100"], [1, 10, 100]), [line], "ms"))
    y = {n: float(tick(root, str(n), "quiet end").get("y")) - 4 for n in range(0, 60, 10)}
    x = [float(tick(root, label).get("x")) for label in ("1", "10", "100")]
    assert x[1] == pytest.approx((x[0] + x[2]) / 2, abs=0.1)
    assert "delay (log scale)" in root.itertext()
    assert root.find(".//polyline").get("points") == f"{x[0]},{y[30]} {x[2]},{y[0]}"
    assert styled(root, "whisker")[0].get("d") == f"M{x[0]} {y[10]}L{x[0]} {y[50]}"
    box = styled(root, "span")[0]
    assert (float(box.get("y")), float(box.get("height"))) == (y[40], y[20] - y[40])


def test_a_distribution_says_which_runs_it_lacks():
    groups = [Group("a", 0, [1, 2, 9], 3), Group("b", 1, [4.25], 3), Group("c", 2, [], 3)]
    root = wide(partial(distribution, groups, "ms"))
    said = [each.text for each in styled(root, "quiet halo end")]
    assert said == ["median 2", "median 4.25 (1 of 3)", "not measured"]
    xs = re.findall(r"M(\d+)", styled(root, "runs")[0].get("d"))
    assert list(map(int, xs)) == [round(float(tick(root, n).get("x"))) for n in "129"]


def test_only_a_failed_section_starts_open():
    page = blank()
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
    shown = [each.text for each in root.find("figure").iter("span")]
    assert shown == [f"#{n}" for n in (*range(500), *range(700, 1200))]
    assert [each.text for each in styled(root, "note")] == ["200 rungs are left out here."]


def test_the_timeline_puts_things_at_their_times():
    spans = [Span("3GPP", 0, 1), Span("init", 1, 1.001), Span("auth", 1.001, 1.002)]
    probes = [Probe(0, 0.02), Probe(1, None), Probe(2, 0.04)]
    root = wide(timeline_of([Lane("Access", spans)], [Mark("move", 1)], probes))
    one = float(tick(root, "1.0").get("x"))
    first, second, third = styled(root, "span")
    assert float(first.get("x")) + float(first.get("width")) == one
    assert first.get("y") == second.get("y") != third.get("y")  # Labels do not overlap.
    assert [float(each.get("x")) + 1 for each in styled(root, "bar fail")] == [one]
    heights = [round(float(tick(root, ms, "quiet end").get("y"))) - 4 for ms in ("20", "40")]
    assert styled(root, "dots")[0].get("d") == "M48 {}h0M936 {}h0".format(*heights)
    assert {"move", "3GPP: 1.00 s", "init: 1.0 ms", "Lost: 1 of 3"} <= set(root.itertext())


def test_many_probes_make_a_small_page_that_still_shows_one_loss():
    page = blank()
    probes = [Probe(n / 50, None if n == 777 else 0.01) for n in range(20_000)]
    page.draw("", timeline_of([], [], probes))
    assert len(page.as_html()) < 30_000
    assert len(styled(body(page), "bar fail")) == 2  # Once for each width.


def test_histogram():
    root = drawn("histogram", [10] * 97 + [20.5, 20.9, 60, math.nan], "ms")
    bars = [each.findtext("title") for each in root.find(".//svg").iter("rect")]
    assert bars == ["10 to 11: 97", "20 to 21: 2", "60 to 61: 1"]
    assert {"median 10.0", "p95 10.0", "p99 20.9"} <= set(root.itertext())


@pytest.mark.parametrize(
    "arguments",
    [("draw", "", timeline_of([])), ("histogram", [], ""), ("plot", [Series("a", [])], "", "")],
)
def test_no_data_is_said(arguments):
    assert "Nothing was measured." in drawn(*arguments).itertext()


@given(st.lists(st.floats(-1e10, 1e10), min_size=1, max_size=5))
def test_any_numbers_are_drawn_inside_the_picture(values):
    page = blank()
    page.histogram(values, "ms")
    page.plot([Series("a", [(value, value) for value in values])], "x", "y")
    lane = Lane("a", [Span("b", min(values), max(values))])
    probes = [Probe(value, abs(value)) for value in values]
    page.draw("", timeline_of([lane], [Mark("c", values[0])], probes))
    swept = Swept("x", list(map(str, values)), values)
    page.draw("", partial(trend, swept, [Line("a", 0, [[value] for value in values])], "y"))
    page.draw("", partial(distribution, [Group("a", 0, sorted(values), 5)], "x"))
    for picture in body(page).iter("svg"):
        width, height = map(float, picture.get("viewBox").split()[2:])
        for box in picture.iter("rect"):
            assert 0 <= float(box.get("x")) <= width and 0 <= float(box.get("y")) <= height
            assert float(box.get("width")) > 0
        for dots in styled(picture, "dots"):
            for x, y in re.findall(r"M(\S+) (\S+?)h0", dots.get("d")):
                assert 0 <= int(x) <= width and 0 <= int(y) <= height

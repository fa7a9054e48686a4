"""The page of an experiment, and --plots. tests/interop/tools/test_pages.py has their looks."""

import re
from xml.etree import ElementTree

import pytest

from tests.scenario.harness import ATTACH, PROBE, text_of, wait
from tests.scenario.test_sweep import KEY, sweep

SVG = "{http://www.w3.org/2000/svg}"
MOVE = '{ do = "move", outage = 0.1 }'


def texts(path, tag="text"):
    return [each.text for each in ElementTree.parse(path).iter(SVG + tag)]


def test_the_page_opens_with_each_figure_against_each_swept_value(play, tmp_path):
    rest = f'phone.ip = "4"\nlab.subscriber = [{{ imsi = "001010000000001", k = "{KEY}" }}]\n'
    rest += sweep("step.move.outage", [0.1, 0.4]) + sweep("lab.network.delay", [0, 0.01, 0.02])
    text = text_of(ATTACH, PROBE, wait(0.11), MOVE, wait(0.1), rest=rest)
    folder = tmp_path / "plots"
    status, result = play(text, "--html", tmp_path / "r.html", "--plots", folder, "--seed", 7)
    page = (tmp_path / "r.html").read_text()
    assert status == 0
    assert re.search("<(figcaption|table).*?</", page)[0] == "<figcaption>Interruption, ms</"
    for words in "with seed 7", "<dd>[0.1, 0.4]</dd>", "{do = move, outage = 0.1}", "<dt>ip</dt>":
        assert words in page
    assert KEY not in page + "".join(each.read_text() for each in folder.iterdir())

    lost = {tuple(v["sweep"].values()): v["summary"]["lost"]["median"] for v in result["variants"]}
    assert len(set(lost.values())) > 2
    by_outage = [f"delay={d} {o}: median {lost[o, d]}" for d in (0, 0.01, 0.02) for o in (0.1, 0.4)]
    by_delay = [f"outage={o} {d}: median {lost[o, d]}" for o in (0.1, 0.4) for d in (0, 0.01, 0.02)]
    for name, wanted in ("step.4.outage", by_outage), ("lab.network.delay", by_delay):
        tips = texts(folder / f"lost-by-{name}.svg", "title")[1:]
        assert [tip.split(",")[0] for tip in tips] == wanted
    assert "outage=0.4, delay=0.02" in texts(folder / "lost-distribution.svg")
    assert "with seed 7" in texts(folder / "lost-distribution.svg", "desc")[0]

    def ticks(path):
        found = ElementTree.parse(path).iter(SVG + "text")
        return tuple((t.text, t.get("x")) for t in found if t.get("class", "").startswith("quiet "))

    timelines = list(folder.glob("timeline-*"))
    assert len(timelines) == 6 and len(set(map(ticks, timelines))) == 1
    assert "var(" not in timelines[0].read_text()


def test_every_variant_has_a_colour_of_its_own(play, tmp_path):
    variants = ", ".join(f'{{ name = "v{number}" }}' for number in range(10))
    play(
        text_of(ATTACH, rest=f"variant = [{variants}]\nlab.network.delay = 0.01"),
        "--plots",
        tmp_path,
    )
    picture = (tmp_path / "step1-duration_ms-distribution.svg").read_text()
    assert len(set(re.findall('color="(.+?)"', picture))) == 10


def test_plots_replace_only_plots(play, tmp_path):
    text, plot = text_of(ATTACH), tmp_path / "timeline-variant1-run1.svg"
    (tmp_path / "logo.svg").write_text("<svg/>")
    assert [play(text, "--plots", tmp_path)[0] for _ in range(2)] == [0, 0]
    assert "Run 1" in texts(plot)
    plot.write_text("<svg/>")
    status, result = play(text, "--plots", tmp_path)
    assert (status, "variants" in result, plot.read_text()) == (2, False, "<svg/>")


@pytest.mark.parametrize(
    ("folder", "said"), [("s.toml", "not a folder"), ("a/b", "No such"), ("", "no folder is named")]
)
def test_a_bad_folder_is_named_before_any_run(play, tmp_path, folder, said):
    status, result = play(text_of(ATTACH), "--plots", folder and tmp_path / folder)
    assert (status, "variants" in result) == (2, False) and said in result["error"]["message"]

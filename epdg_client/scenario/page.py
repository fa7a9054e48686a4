"""An experiment as one HTML page that opens with the answer, and its plots as SVG files."""

from collections.abc import Iterator, Mapping
from typing import Any

from epdg_client.config.tables import plain_key
from epdg_client.report import svg
from epdg_client.report.about import About, phone_settings
from epdg_client.report.cells import Verdict
from epdg_client.report.comparison import KEY
from epdg_client.report.page import Page
from epdg_client.report.percentiles import METHOD, percentiles
from epdg_client.runtime.hints import fitted
from epdg_client.scenario import charts, results
from epdg_client.scenario.experiment import MAX_EVENTS, Experiment

PLOT_NAMES = r"(step\d+-)?\w+-(distribution|by-[\w.]+)\.svg|timeline-variant\d+-run\d+\.svg"
_FEW_TIMELINES = 12  # Of more, only the first and those that failed start open.
_FEW_ROWS = 24  # A longer table starts folded.
_DEFINITIONS = {
    "audio_gap_ms": "The audio gap is the longest time between two RTP packets that came, less "
    "one packet time.",
    "mos": "MOS is estimated from the measured delay and loss, by ITU-T G.107.",
    "interruption_ms": "The interruption is the longest time between two replies to the probes, "
    "less one probe interval.",
}


def as_html(experiment: Experiment) -> str:
    scenario, error = experiment.plan.scenario, experiment.error
    verdict = Verdict.FAIL if error else Verdict.PASS
    page = Page(scenario.name, scenario.description, verdict, _about(experiment))
    page.paragraph(results.conditions(experiment), quiet=True)
    if error:
        page.error(fitted(error, {"html": True}))
    for warning in experiment.warnings:
        page.paragraph(f"Warning: {warning}")
    _answer(page, experiment)
    page.heading("Tables")
    for table in reversed(results.tables(experiment)):  # A terminal is read from the end.
        if len(table.rows) <= _FEW_ROWS:
            page.table(table)
            continue
        with page.section(table.title or "Verdicts", aside=f"{len(table.rows)} rows"):
            table.title = ""
            page.table(table)
    _timelines(page, experiment)
    page.heading("Method")
    for figure, definition in _DEFINITIONS.items():
        if any(figure in run.figures for runs in experiment.runs for run in runs):
            page.paragraph(definition)
    page.paragraph(f"A step's figures include the waits that follow it. {METHOD}")
    return page.as_html()


def plots(experiment: Experiment) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of a file for each plot."""
    about = f"{experiment.plan.scenario.name}. {_about(experiment)} "
    about += results.conditions(experiment)
    found = [
        (name, chart.title, drawing(svg.HALF), f"{about} {KEY}")
        for chart in (*charts.headlines(experiment), *charts.phases(experiment))
        for name, drawing in chart.drawings.items()
    ]
    shown, _ = charts.timelines(experiment)
    found += [(each.name, each.title, each.drawing(svg.WIDE), about) for each in shown]
    for name, title, picture, description in found:
        if picture:
            yield f"{name}.svg", picture.as_file(title, description)


def _answer(page: Page, experiment: Experiment) -> None:
    figures, phases = charts.headlines(experiment), charts.phases(experiment)
    if len(experiment.runs) == 1 and figures:
        several = len(experiment.runs[0]) > 1
        page.facts(
            {
                f"{chart.title}{' (median)' * several}": percentiles(chart.samples, 50)[0]
                for chart in figures
            }
        )
    if sum(map(len, experiment.runs)) < 2:
        return
    varied = [chart for chart in figures if any(chart.samples)]
    if not varied:
        varied, phases = phases, []
    for number, chart in enumerate(varied):
        note = "" if number else f"{KEY} Large dots and bars are medians, small dots single runs."
        page.draw(chart.title, *chart.drawings.values(), note=note)
    if zeros := [chart.title for chart in figures if not any(chart.samples)]:
        page.paragraph(f"Zero wherever it was measured: {'; '.join(zeros)}.")
    if phases:
        with page.section("The same for the times of each step", aside=f"{len(phases)} figures"):
            for chart in phases:
                page.draw(chart.title, *chart.drawings.values())


def _timelines(page: Page, experiment: Experiment) -> None:
    shown, left_out = charts.timelines(experiment)
    page.heading("Timelines")
    said = "The first run of each variant, and its first that failed, all on one scale."
    page.paragraph(said + f" {left_out} more are left out." * bool(left_out), quiet=True)
    for each in shown:
        expanded = len(shown) <= _FEW_TIMELINES or each is shown[0] or None
        with page.section(each.title, results.verdict([each.run]), expanded=expanded):
            page.draw("", each.drawing)
            events = each.detail.events
            cut = f"the first {MAX_EVENTS}" if len(events) >= MAX_EVENTS else ""
            with page.section("Messages", aside=cut):
                page.ladder(events, start=0.0)


def _about(experiment: Experiment) -> About:
    plan, scenario = experiment.plan, experiment.plan.scenario
    source = {plain_key(key): value for key, value in scenario.source.items()}
    phones = [phone_settings(each) for each in experiment.settings] or [{}]
    shared = {k: value for k, value in phones[0].items() if all(p.get(k) == value for p in phones)}
    flags = {
        f"{key} of step {step.number}": step.keys[key]
        for step, written in zip(plan.steps, scenario.steps, strict=True)
        for key in step.keys
        if step.keys[key] != written.keys[key]
    }
    settings = {
        "Runs": {"repeat": scenario.repeat, "clock": plan.clock, **flags},
        "Sweeps, which replace values below": {each.key: each.shown for each in scenario.sweeps},
        "Variants": _numbered(source.get("variant", [])),
        "Steps": _numbered(source["step"]),
        "Expected of a run": source.get("expect", {}),
        "Lab": source.get("lab", {}) if plan.in_lab else {},
        "Phone": shared,
    }
    return About(experiment.started, scenario.seed if plan.in_lab else None, settings)


def _numbered(tables: object) -> Mapping[str, Any]:
    listed = tables if isinstance(tables, list) else [tables]
    return {str(number): table for number, table in enumerate(listed, 1)}

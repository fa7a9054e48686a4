"""An experiment as one HTML page, with the timeline of a few runs."""

from epdg_client.report.cells import Verdict
from epdg_client.report.page import Page
from epdg_client.report.percentiles import METHOD
from epdg_client.report.plots import Series
from epdg_client.report.timeline import Lane, Mark, Span
from epdg_client.scenario import results
from epdg_client.scenario.experiment import MAX_EVENTS, Experiment
from epdg_client.scenario.run import Detail, Run
from epdg_client.ue.outputs import TunnelEvent

_BEFORE_INVITE = ("selection_ms", "ike_sa_init_ms", "ike_auth_ms", "until_invite_ms")
_DEFINITION = (
    "The interruption is the longest time between two replies to the probes, less one probe "
    "interval. A step's figures include the waits that follow it."
)


def as_html(experiment: Experiment) -> str:
    scenario, error = experiment.plan.scenario, experiment.error
    page = Page(scenario.name, scenario.description, Verdict.FAIL if error else Verdict.PASS)
    page.paragraph(results.conditions(experiment))
    if error:
        page.error(error)
    for warning in experiment.warnings:
        page.paragraph(f"Warning: {warning}")
    for table in reversed(results.tables(experiment)):  # A terminal is read from the end.
        page.table(table)
    for figure in "interruption_ms", "time_to_answer_ms":
        _plot(page, experiment, figure)
    page.heading("Timelines")
    page.paragraph("The first run of each variant, and its first that failed.", quiet=True)
    for name, runs in results.variants(experiment):
        for run in runs:
            if run.detail:
                title = f"{name}, run {run.number}" if name else f"Run {run.number}"
                with page.section(title, results.verdict([run]), expanded=True):
                    _timeline(page, run, run.detail)
    page.paragraph(f"{_DEFINITION} {METHOD}", quiet=True)
    return page.as_html()


def _plot(page: Page, experiment: Experiment, figure: str) -> None:
    series = []
    for name, runs in results.variants(experiment):
        points = [(run.number, y) for run in runs if (y := run.figures.get(figure)) is not None]
        if points:
            series.append(Series(name or experiment.plan.scenario.name, points))
    if any(len(each.points) > 1 for each in series):
        page.plot(series, "run", results.HEADLINES[figure])


def _timeline(page: Page, run: Run, detail: Detail) -> None:
    steps, marks = [], []
    for done in run.steps:
        label, failed = f"{done.step.number} {done.step.label}", results.step_ok(run, done) is False
        end = detail.end if done.end is None else done.end
        if end - done.start < 1e-4 and not failed:
            marks.append(Mark(label, done.start))
        elif done.step.do != "wait" or failed:
            steps.append(Span(label, done.start, end, failed))
        if (answer := done.figures.get("time_to_answer_ms")) is not None:
            invite = sum(done.figures.get(phase, 0.0) for phase in _BEFORE_INVITE)
            marks.append(Mark("INVITE", done.start + invite / 1e3))
            marks.append(Mark("answered", done.start + answer / 1e3))
    stays = [Span("", start, detail.end if end is None else end) for start, end in detail.stays]
    lanes = [Lane("Steps", steps), Lane("3GPP access", stays), Lane("Tunnel", _tunnels(detail))]
    page.timeline([lane for lane in lanes if lane.spans], marks, detail.probes)
    cut = f"the first {MAX_EVENTS}" if len(detail.events) >= MAX_EVENTS else ""
    with page.section("Messages", aside=cut):
        page.ladder(detail.events, start=0.0)


def _tunnels(detail: Detail) -> list[Span]:
    spans = []
    open_: dict[str | None, Span] = {}  # By APN.
    for event in detail.events:
        if isinstance(event, TunnelEvent):
            tunnel = event.tunnel
            if span := open_.pop(tunnel.apn, None):
                spans.append(span._replace(end=event.at))
            if event.kind == "lost":
                open_[tunnel.apn] = Span("attaching again", event.at, detail.end, failed=True)
            elif event.kind != "down":
                label = f"{tunnel.apn or 'emergency'}, {tunnel.local_address} to {tunnel.epdg}"
                open_[tunnel.apn] = Span(label, event.at, detail.end)
    return [*spans, *open_.values()]

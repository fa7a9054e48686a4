"""What an experiment's page and --plots draw: each figure compared, and some runs' timelines."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from epdg_client.report.about import setting_text
from epdg_client.report.comparison import Group, Line, Swept, distribution, trend
from epdg_client.report.svg import Drawing
from epdg_client.report.timeline import Lane, Mark, Span, Timeline, scale_of, timeline
from epdg_client.scenario import results
from epdg_client.scenario.experiment import Experiment
from epdg_client.scenario.file import Scenario
from epdg_client.scenario.run import Detail, Run
from epdg_client.scenario.sweep import Sweep, short_names
from epdg_client.ue.outputs import TunnelEvent

MAX_TIMELINES = 40
_BEFORE_INVITE = ("selection_ms", "ike_sa_init_ms", "ike_auth_ms", "until_invite_ms")


class Chart(NamedTuple):
    title: str
    drawings: dict[str, Drawing]  # By the name of a file, without .svg.
    samples: list[float]  # Of every variant.


class Shown(NamedTuple):
    """A run that has a timeline."""

    name: str  # Of a file.
    title: str
    run: Run
    detail: Detail
    drawing: Drawing


def headlines(experiment: Experiment) -> list[Chart]:
    """The figures of whole runs. How many probes were sent only tells how long a run took."""
    charts = [
        _chart(experiment, figure, title, partial(_figure, None, figure))
        for figure, title in results.HEADLINES.items()
        if figure != "sent"
    ]
    return [chart for chart in charts if chart.samples]


def phases(experiment: Experiment) -> list[Chart]:
    """The times of each step that are not zero throughout."""
    charts = []
    for index, label, figure, phase in results.phases(experiment):
        name, title = f"step{index + 1}-{figure}", f"Step {label}: {phase}, ms"
        charts.append(_chart(experiment, name, title, partial(_figure, index, figure)))
    return [chart for chart in charts if any(chart.samples)]


def _figure(step: int | None, figure: str, run: Run) -> float | None:
    if step is None:
        return run.figures.get(figure)
    return run.steps[step].figures.get(figure) if step < len(run.steps) else None


def _chart(
    experiment: Experiment, name: str, title: str, of: Callable[[Run], float | None]
) -> Chart:
    scenario = experiment.plan.scenario
    samples = [sorted(y for run in runs if (y := of(run)) is not None) for runs in experiment.runs]
    unit = "ms" if title.endswith(", ms") else title
    drawings: dict[str, Drawing] = {}
    colours, used = dict[int, int](), 0
    for sweep in (each for each in scenario.sweeps if len(each.values) > 1):
        lines = []
        for label, members in _lines(scenario, sweep):
            lines.append(Line(label, used, [samples[index] for index in members]))
            colours = dict.fromkeys(members, used) | colours  # A variant has its first line's.
            used += 1
        swept = Swept(sweep.key, [setting_text(each) for each in sweep.shown], sweep.numbers)
        drawings[f"{name}-by-{'.'.join(map(_word, sweep.path))}"] = partial(
            trend, swept, lines, unit
        )
    groups = [
        Group(label or "", colours.get(index, index), samples[index], len(runs))
        for index, (label, runs) in enumerate(results.variants(experiment))
    ]
    drawings[f"{name}-distribution"] = partial(distribution, groups, unit)
    return Chart(title, drawings, [value for each in samples for value in each])


def _word(part: str | int) -> str:
    return str(part + 1) if isinstance(part, int) else "".join(filter(_plain, part))


def _plain(character: str) -> bool:
    return character.isalnum() or character == "_"


def _lines(scenario: Scenario, sweep: Sweep) -> Iterator[tuple[str, list[int]]]:
    """Yield the variants that differ only in this sweep, in the order of its values."""
    stride = 1
    for later in scenario.sweeps[scenario.sweeps.index(sweep) + 1 :]:
        stride *= len(later.values)
    others = {key: name for key, name in short_names(scenario.sweeps).items() if key != sweep.key}
    for first, variant in enumerate(scenario.variants):
        if first // stride % len(sweep.values) == 0:
            words = [f"{name}={setting_text(variant.swept[key])}" for key, name in others.items()]
            members = [first + stride * place for place in range(len(sweep.values))]
            yield ", ".join(filter(None, [variant.name, *words])), members


def timelines(experiment: Experiment) -> tuple[list[Shown], int]:
    """Return them, all on one scale, and how many were left out. Failures are kept first."""
    found = [
        (number, label, run, run.detail)
        for number, (label, runs) in enumerate(results.variants(experiment), 1)
        for run in runs
        if run.detail
    ]
    places = sorted(sorted(range(len(found)), key=lambda n: found[n][2].ok)[:MAX_TIMELINES])
    kept = [found[place] for place in places]
    drawn = [_timeline(run, detail) for _, _, run, detail in kept]
    scale = scale_of(drawn)
    shown = [
        Shown(
            f"timeline-variant{number}-run{run.number}",
            f"{label}, run {run.number}" if label else f"Run {run.number}",
            run,
            detail,
            partial(timeline, each, scale),
        )
        for (number, label, run, detail), each in zip(kept, drawn, strict=True)
    ]
    return shown, len(found) - len(kept)


def _timeline(run: Run, detail: Detail) -> Timeline:
    steps, marks = [], []
    for done in run.steps:
        label, failed = f"{done.step.number} {done.step.label}", results.step_ok(run, done) is False
        end = detail.end if done.end is None else done.end
        if end - done.start < 1e-4 and not failed:
            marks.append(Mark(label, done.start))
        elif done.step.do != "wait" or failed or "until" in done.step.keys:
            steps.append(Span(label, done.start, end, failed))
        if (answer := done.figures.get("time_to_answer_ms")) is not None:
            invite = sum(done.figures.get(phase, 0.0) for phase in _BEFORE_INVITE)
            marks.append(Mark("INVITE", done.start + invite / 1e3))
            marks.append(Mark("answered", done.start + answer / 1e3))
    stays = [Span("", start, detail.end if end is None else end) for start, end in detail.stays]
    lanes = Lane("Steps", steps), Lane("3GPP access", stays, 1), Lane("Tunnel", _tunnels(detail), 2)
    return Timeline([lane for lane in lanes if lane.spans], marks, detail.probes)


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

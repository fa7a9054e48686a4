"""The HTML page of a load run."""

from collections.abc import Sequence
from datetime import datetime

from epdg_client.loadtest import views
from epdg_client.loadtest.identities import IdentityRange
from epdg_client.loadtest.samples import Level, Samples, Timeline
from epdg_client.loadtest.tally import Tally
from epdg_client.report.about import About, phone_settings
from epdg_client.report.cells import Verdict
from epdg_client.report.page import Page
from epdg_client.report.percentiles import METHOD
from epdg_client.report.plots import Series

MIN_PER_STEP = 10  # Samples on average, so that a point is more than noise.
_RANKS = {"median": 50, "p95": 95}


def as_html(tally: Tally, result: views.Result, started: datetime) -> str:
    error, plan = tally.error(), tally.plan
    load = {key: getattr(plan, key) for key in ("attaches", "rate", "concurrency", "workers")}
    load |= {
        "ramp_to": result["ramp"] and result["ramp"]["to"],
        "arrivals": result["arrivals"],
        "soak": plan.soak,
        "call": plan.call and plan.call.duration,
        "hold": plan.hold,
        "ping": plan.ping and plan.ping._asdict(),
        "mix": {name: plan.turns.count(name) for name in plan.profiles},
        "identities": "a range" if isinstance(plan.identities, IdentityRange) else "from a file",
        "allow_live_load": plan.allow_live or None,
    }
    about = About(started, None, {"Load": load, "Phones": phone_settings(plan.settings)})
    page = Page("ePDG load", views.headline(result), Verdict.FAIL if error else Verdict.PASS, about)
    if error:
        page.error(error)
    page.facts(views.figures(result))
    for text in filter(None, (views.ramp_verdict(result), views.limit_verdict(result))):
        page.paragraph(text)
    for warning in result["warnings"]:
        page.paragraph(f"Warning: {warning}")
    for table in views.tables(result):
        page.table(table)
    if result["ramp"] and result["ramp"]["steps"]:
        _plot_ramp(page, result["ramp"]["steps"])
    if tally.attached or tally.failed:
        _plot_rates(page, tally)
    if tally.attached:
        _plot_ranks(page, tally.latency_ms, "ms", "Attach time")
        if plan.stay or plan.ping:
            levels = [_level("tunnels", tally.up), _level("calls", tally.calls.talking)]
            page.plot([each for each in levels if each.points], "seconds", "most at once", "Up")
        _histogram(page, tally.latency_ms.all, "attaches", "Spread of attach times")
    if tally.calls.answered:
        _plot_ranks(page, tally.calls.answer_ms, "ms", "Time to answer")
        _histogram(page, tally.calls.answer_ms.all, "calls", "Spread of times to answer")
        _plot_ranks(page, tally.calls.loss_percent, "% of a call's packets", "Loss")
        _plot_ranks(page, tally.calls.mos, "MOS", "MOS estimate", {"median": 50, "p5": 5})
    page.paragraph(f"Attach times are of the attaches that succeeded. {METHOD}", quiet=True)
    return page.as_html()


def _width(*timelines: Timeline) -> float:
    width, end = max(each.width for each in timelines), max(each.end for each in timelines)
    steps = max(1, sum(each.all.total for each in timelines) // MIN_PER_STEP)
    while width * steps <= end:
        width *= 2
    return width


def _plot_rates(page: Page, tally: Tally) -> None:
    width, end = _width(tally.latency_ms, tally.failed_at), tally.duration or 1.0
    steps = max(1, int(min(end, max(tally.latency_ms.end, tally.failed_at.end)) / width))
    rates = []
    for name, timeline in ("attached", tally.latency_ms), ("failed", tally.failed_at):
        if slots := timeline.widened(width):
            for number in [each for each in slots if each >= steps]:  # The last takes the rest.
                slots[steps - 1].absorb(slots.pop(number))
            spans = [(n * width, (n + 1) * width if n < steps - 1 else end) for n in range(steps)]
            points = [((a + b) / 2, slots[n].total / (b - a)) for n, (a, b) in enumerate(spans)]
            rates.append(Series(name, points, joined=True, failed=name == "failed"))
    page.plot(rates, "seconds", "attaches a second", "Rate")


def _middle(timeline: Timeline, number: int, width: float) -> float:
    return (number * width + min((number + 1) * width, timeline.end)) / 2


def _plot_ranks(
    page: Page, timeline: Timeline, unit: str, title: str, ranks: dict[str, int] = _RANKS
) -> None:
    width = _width(timeline)
    slots = [(_middle(timeline, n, width), s) for n, s in sorted(timeline.widened(width).items())]
    lines = [
        Series(name, [(at, each.percentiles([percent])[0]) for at, each in slots], joined=True)
        for name, percent in ranks.items()
    ]
    page.plot(lines, "seconds", unit, title)


def _level(name: str, level: Level) -> Series:
    history = level.history()
    slots = sorted(history.slots.items())
    return Series(name, [(_middle(history, n, history.width), s.most) for n, s in slots], True)


def _histogram(page: Page, samples: Samples, what: str, title: str) -> None:
    page.histogram(samples.counts, "ms from the scheduled start", what, title)


def _plot_ramp(page: Page, steps: Sequence[views.Result]) -> None:
    lines = [
        Series(f"{name}, {rank}", points, joined=True)
        for name, key in (("attach", "latency_ms"), ("answer", "time_to_answer_ms"))
        for rank in _RANKS
        if (points := [(step["rate"], step[key][rank]) for step in steps if step[key]])
    ]
    page.plot(lines, "attaches a second", "ms", "Latency by rate")
    shares = [(step["rate"], 100 * step["failures"] / step["attaches"]) for step in steps]
    failures = Series("failures", shares, joined=True, failed=True)
    page.plot([failures], "attaches a second", "for 100 phones", "Failures by rate")

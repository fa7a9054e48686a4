"""The result of a load run for people: figures, tables and the HTML page."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from epdg_client.load.identities import IdentityRange
from epdg_client.load.tally import Tally
from epdg_client.report.about import About, phone_settings
from epdg_client.report.cells import Cell, Verdict
from epdg_client.report.page import Page
from epdg_client.report.percentiles import METHOD, summarise
from epdg_client.report.plots import Series
from epdg_client.report.table import Column, Table

MAX_STEPS = 60  # Of time, in a plot.
MIN_PER_STEP = 10  # Attaches on average, so that a rate is more than noise.

Result = Mapping[str, Any]


def headline(result: Result) -> str:
    rate, workers = result["rate"], result["generator"]["workers"]
    pace = f"{rate:.15g} a second" if rate else f"{result['concurrency']} at a time"
    return f"ePDG {result['epdg']}, attaches: {result['attaches']}, {pace}, workers: {workers}"


def figures(result: Result) -> dict[str, Cell]:
    tunnels, ping = result["tunnels"], result["ping"]
    always = {
        "Attached": result["attached"],
        "Failed": result["failed"],
        "Attaches a second": result["attaches_per_s"],
        "Most tunnels at once": tunnels["peak"],
        "Detached": tunnels["detached"],
    }
    if_any = {
        "Not run": result["not_run"],
        "Tunnels lost": tunnels["lost"],
        "Detach unconfirmed": tunnels["unconfirmed"],
        "Not detached": tunnels["abandoned"],
        "Pings answered": ping and f"{ping['received']} of {ping['sent']}",
    }
    return always | {name: value for name, value in if_any.items() if value}


def tables(result: Result) -> list[Table]:
    spreads = {
        "Attach, from its scheduled start": result["latency_ms"],
        "Start behind schedule": result["rate"] and result["generator"]["start_lag_ms"],
        "Ping": result["ping"] and result["ping"]["rtt_ms"],
    }
    ranks = ("min", "median", "p95", "p99", "max")
    times = Table(
        [Column("Time (ms)", named=True), *ranks],
        ((name, *(each[rank] for rank in ranks)) for name, each in spreads.items() if each),
    )
    failures = Table(
        ["Failures", Column("Stage", named=True), "Cause", "First of them"],
        (
            (f["count"], f["stage"], f["notify"] or f["code"], f"{f['first']}: {f['message']}")
            for f in result["failures"]
        ),
    )
    return [table for table in (times, failures) if table.rows]


def limit_verdict(result: Result) -> str:
    generator = result["generator"]
    if generator["was_limit"]:
        return (
            f"The generator, not the ePDG, was the limit: {'; '.join(generator['reasons'])}. "
            "The ePDG may do better than these figures. Use more cores or machines."
        )
    if generator["busy"] is None:
        return "The run was too short to tell whether the generator kept up."
    return (
        f"The generator kept up: no worker was busy more than {generator['busy']:.0%} of the time."
    )


def as_html(tally: Tally, result: Result, started: datetime) -> str:
    error, plan = tally.error(), tally.plan
    load = {key: getattr(plan, key) for key in ("attaches", "rate", "concurrency", "workers")}
    load |= {
        "hold": plan.hold,
        "ping": plan.ping and plan.ping._asdict(),
        "identities": "a range" if isinstance(plan.identities, IdentityRange) else "from a file",
        "allow_live_load": plan.allow_live or None,
    }
    about = About(started, None, {"Load": load, "Phones": phone_settings(plan.settings)})
    page = Page("ePDG load", headline(result), Verdict.FAIL if error else Verdict.PASS, about)
    if error:
        page.error(error)
    page.facts(figures(result))
    page.paragraph(limit_verdict(result))
    for warning in result["warnings"]:
        page.paragraph(f"Warning: {warning}")
    for table in tables(result):
        page.table(table)
    if tally.attached or tally.failed:
        _plot_over_time(page, tally)
    if tally.attached:
        page.histogram(
            tally.latency_ms, "ms from the scheduled start", "attaches", "Spread of attach times"
        )
    page.paragraph(f"Attach times are of the attaches that succeeded. {METHOD}", quiet=True)
    return page.as_html()


def _plot_over_time(page: Page, tally: Tally) -> None:
    steps = max(1, min(MAX_STEPS, (tally.attached + tally.failed) // MIN_PER_STEP))
    width = tally.duration / steps or 1.0

    def step(at: float) -> int:
        return min(int(at / width), steps - 1)

    rates = []
    for name, times in ("attached", tally.attached_at), ("failed", tally.failed_at):
        if counts := Counter(map(step, times)):
            points = [((n + 0.5) * width, counts[n] / width) for n in range(steps)]
            rates.append(Series(name, points, joined=True, failed=name == "failed"))
    page.plot(rates, "seconds", "attaches a second", "Rate")
    if not tally.attached:
        return

    samples = defaultdict(list)
    for at, latency in zip(tally.attached_at, tally.latency_ms, strict=True):
        samples[step(at)].append(latency)
    spreads = [((n + 0.5) * width, summarise(samples[n])) for n in sorted(samples)]
    lines = [
        Series(rank, [(at, getattr(spread, rank)) for at, spread in spreads], joined=True)
        for rank in ("median", "p95")
    ]
    page.plot(lines, "seconds", "ms", "Attach time")

    if tally.plan.hold or tally.plan.ping:
        changes = list(tally.tunnels_over_time())
        kept = [*changes[:: len(changes) // (10 * MAX_STEPS) + 1], changes[-1]]
        page.plot([Series("up", kept, joined=True)], "seconds", "tunnels", "Tunnels")

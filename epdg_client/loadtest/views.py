"""The result of a load run for people: figures, tables and verdicts."""

from collections.abc import Mapping
from typing import Any

from epdg_client.report.cells import Cell
from epdg_client.report.table import Column, Table

Result = Mapping[str, Any]


def headline(result: Result) -> str:
    rate, workers = result["rate"], result["generator"]["workers"]
    pace = f"{rate:.15g} a second" if rate else f"{result['concurrency']} at a time"
    if result["ramp"]:
        pace = f"from {rate:.15g} to {result['ramp']['to']:.15g} a second"
    if result["arrivals"] == "poisson":
        pace += " at random"
    if soak := result["soak"]:
        pace += f", by {soak['phones']} phones in {soak['seconds']:.15g} s"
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
    if handovers := result["handovers"]:
        always["Addresses kept"] = handovers["kept"]
    if calls := result["calls"]:
        rtp, mos = calls["rtp"], calls["mos"]
        always |= {
            "Calls answered": calls["answered"],
            "Calls failed": sum(calls["failed"].values()),
            "Most calls at once": calls["peak"],
            "RTP lost": rtp and f"{rtp['lost']} of {rtp['lost'] + rtp['received']}",
            "MOS estimate": mos and f"{mos['median']:.2f}, worst {mos['min']:.2f}",
        }
    if_any = {
        "Calls not paced": calls and calls["unpaced"],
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
        "Answer, from the same": result["calls"] and result["calls"]["time_to_answer_ms"],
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
            (f["count"], f["stage"], _cause(f), f"{f['first']}: {f['message']}")
            for f in result["failures"]
        ),
    )
    profiles = Table(
        [Column("Profile", named=True), "Attached", "Failed", "Answered", "Median (ms)"],
        (
            (p["name"], p["attached"], p["failed"], p["answered"], _rank(p, "median"))
            for p in result["profiles"] or ()
        ),
    )
    steps = Table(
        ["Rate", "Attaches", "Failures", "Median (ms)", "p95 (ms)", "Generator"],
        (
            (
                *(s["rate"], s["attaches"], s["failures"], _rank(s, "median"), _rank(s, "p95")),
                "late" if s["generator_late"] else "on time",
            )
            for s in (result["ramp"]["steps"] if result["ramp"] else ())
        ),
    )
    return [table for table in (times, failures, profiles, steps) if table.rows]


def _cause(failure: Result) -> str:
    status = f" ({failure['status']})" if failure["status"] else ""
    return f"{failure['notify'] or failure['code']}{status}"


def _rank(row: Result, name: str) -> float | None:
    return row["latency_ms"][name] if row["latency_ms"] else None


def ramp_verdict(result: Result) -> str | None:
    if not (ramp := result["ramp"]):
        return None
    on_time = [step["rate"] for step in ramp["steps"] if not step["generator_late"]]
    limit = ramp["generator_limit_at"]
    judged = [rate for rate in on_time if limit is None or rate < limit]
    words = [
        f"{what} took off at about {rate:.4g} a second."
        if rate
        else f"{what} did not take off up to {judged[-1]:.4g} a second."
        for what, rate in (
            ("Failures", ramp["failures_take_off_at"]),
            ("Latency", ramp["latency_takes_off_at"]),
        )
        if judged
    ]
    if limit:
        words.append(f"From {limit:.4g} a second the generator was late, so nothing is judged.")
    return " ".join(words) or None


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

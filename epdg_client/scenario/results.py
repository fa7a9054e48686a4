"""An experiment as JSON, CSV and tables."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from epdg_client.report.cells import Cell, Verdict
from epdg_client.report.percentiles import Spread, summarise
from epdg_client.report.table import Column, Table
from epdg_client.scenario.experiment import Experiment
from epdg_client.scenario.figures import ALL, PHASES, PROBES, Figures
from epdg_client.scenario.run import Done, Miss, Run

MAX_MISSES_SHOWN = 20
HEADLINES = {
    "audio_gap_ms": "Audio gap, ms",
    "mos": "MOS, an estimate",
    "trigger_ms": "Time until the trigger, ms",
    "interruption_ms": "Interruption, ms",
    "lost": "Probes lost",
    "reordered": "Probes reordered",
    "sent": "Probes sent",
    "time_to_answer_ms": "Time to answer, ms",
    "rtp_lost": "RTP packets lost",
}
_PHASE_NAMES = {
    "duration_ms": "whole step",
    "selection_ms": "selection",
    "ike_sa_init_ms": "IKE_SA_INIT",
    "ike_auth_ms": "IKE_AUTH",
    "reattach_ms": "new attach",
    "registration_ms": "registration",
    "until_invite_ms": "until INVITE",
    "time_to_answer_ms": "until answer",
    "trigger_ms": "until trigger",
    "interruption_ms": "interruption",
    "audio_gap_ms": "audio gap",
}
_SUMMARISED = ("duration_ms", *PROBES, *PHASES, "rtp_lost", "audio_gap_ms", "mos")


def conditions(experiment: Experiment) -> str:
    """Say what the figures are worth."""
    plan = experiment.plan
    if not plan.in_lab:
        text, leg = "Against a real ePDG, in real time.", "assumed, and carries no probes"
        if plan.cellular:
            leg = f"the interface {plan.cellular.interface}"
    elif plan.clock == "simulated":
        text = (
            f"Times are simulated: the embedded lab in virtual time, seed {plan.scenario.seed}. "
            "Only the configured delays and timers take time."
        )
        leg = "simulated too"
    else:
        text, leg = "Against the embedded lab in memory, in real time.", "simulated"
    on_3gpp = any(step.gives == "3gpp" for each in experiment.plans for step in each.steps)
    return f"{text} The 3GPP leg is {leg}." if on_3gpp else text


def as_json(experiment: Experiment) -> dict[str, Any]:
    """Return the JSON result, but for `schema`, `ok` and `error`."""
    plan, scenario = experiment.plan, experiment.plan.scenario
    return {
        "scenario": scenario.name,
        "target": "lab" if plan.in_lab else "epdg",
        "clock": plan.clock,
        "seed": scenario.seed if plan.in_lab else None,
        "repeat": scenario.repeat,
        "sweeps": [{"key": sweep.key, "values": sweep.shown} for sweep in scenario.sweeps],
        "variants": [
            {
                "name": variant.name,
                "sweep": dict(variant.swept),
                "passed": sum(run.ok for run in runs),
                "failed": sum(not run.ok for run in runs),
                "summary": _spreads([run.figures for run in runs]),
                "steps": [
                    {"step": step.number, "do": step.do, "summary": _spreads(_of_step(runs, i))}
                    for i, step in enumerate(variant.steps)
                ],
                "runs": [_run_as_json(run) for run in runs],
            }
            for variant, runs in zip(scenario.variants, experiment.runs, strict=True)
        ],
        "warnings": experiment.warnings,
    }


def _run_as_json(run: Run) -> dict[str, Any]:
    def step(done: Done) -> dict[str, Any]:
        head = {"step": done.step.number, "do": done.step.do, "start_ms": _ms(done.start)}
        return head | {"figures": _known(done.figures)}

    def failure(miss: Miss) -> dict[str, Any]:
        return {
            "step": miss.step and miss.step.number,
            "figure": miss.expectation.path,
            "expected": str(miss.expectation),
            "got": miss.got,
            "message": str(miss),
        }

    return {
        "run": run.number,
        "ok": run.ok,
        "failures": [failure(miss) for miss in run.misses],
        "not_judged": [failure(miss) for miss in run.passed_over],
        "figures": _known(run.figures),
        "steps": [step(done) for done in run.steps],
    }


def as_csv(experiment: Experiment) -> str:
    """A row for each step of each run, then one for the run."""
    scenario, clock = experiment.plan.scenario, experiment.plan.clock
    keys = [sweep.key for sweep in scenario.sweeps]
    table = Table(["variant", "run", "step", "do", "clock", "ok", "start_ms", *keys, *ALL])

    def cells(figures: Figures) -> Iterator[Cell]:
        found = map(figures.get, ALL)
        return (" ".join(each) if isinstance(each, list) else each for each in found)

    for variant, runs in zip(scenario.variants, experiment.runs, strict=True):
        swept = variant.swept.values()
        for run in runs:
            for done in run.steps:
                head = variant.name, run.number, done.step.number, done.step.do, clock
                table.add(*head, step_ok(run, done), _ms(done.start), *swept, *cells(done.figures))
            whole = variant.name, run.number, None, "run", clock, run.ok, None
            table.add(*whole, *swept, *cells(run.figures))
    return table.as_csv()


def tables(experiment: Experiment) -> list[Table]:
    """Return those that have rows: phases, results, verdicts and failures."""
    makers = _phases, _results, _verdicts, _failures
    found = [table for make in makers if (table := make(experiment)).rows]
    if experiment.plan.scenario.variants[0].label is None:
        for table in found:
            at = [column.name for column in table.columns].index("Variant")
            del table.columns[at]
            table.rows = [row[:at] + row[at + 1 :] for row in table.rows]
    return found


def phases(experiment: Experiment) -> Iterator[tuple[int, str, str, str]]:
    """Yield the index and label of each step, with each time that it may have and its name."""
    for index, step in enumerate(experiment.plan.steps):
        alike = all(plan.steps[index].label == step.label for plan in experiment.plans)
        for figure, phase in _PHASE_NAMES.items():
            if step.do not in ("wait", "probe") or figure in ("reattach_ms", "trigger_ms"):
                yield index, f"{step.number} {step.label if alike else step.do}", figure, phase


def _phases(experiment: Experiment) -> Table:
    table = Table(["Step", "Phase", "Variant", "Median", "p95"], title="Time per phase, ms")
    named = None
    for index, label, figure, phase in phases(experiment):
        spreads = [
            (name, spread)
            for name, runs in variants(experiment)
            if (spread := _spread(_of_step(runs, index), figure))
        ]
        if any(spread.max for _, spread in spreads):
            for name, spread in spreads:
                table.add("" if named == index else label, phase, name, spread.median, spread.p95)
                named, phase = index, ""
    return table


def _results(experiment: Experiment) -> Table:
    table = Table(["Figure", "Variant", "Runs", "Median", "p95", "Max"], title="Results of a run")
    for figure, label in HEADLINES.items():
        for name, runs in variants(experiment):
            if spread := _spread([run.figures for run in runs], figure):
                table.add(label, name, spread.samples, spread.median, spread.p95, spread.max)
                label = ""
            elif any(figure in run.figures for run in runs):
                table.add(label, name, 0, None, None, None)
                label = ""
    return table


def _verdicts(experiment: Experiment) -> Table:
    kept = {"address_kept": "Addresses kept"}
    if any(step.do == "call" for step in experiment.plan.steps):
        kept["call_kept"] = "Calls kept"
    counts = (Column(name, named=True) for name in ("Runs passed", *kept.values()))
    table = Table(["Variant", "Verdict", *counts])
    for name, runs in variants(experiment):
        shares = (_share([run.figures.get(figure) for run in runs]) for figure in kept)
        table.add(name, verdict(runs), f"{sum(run.ok for run in runs)} of {len(runs)}", *shares)
    return table


def _share(flags: Iterable[bool | None]) -> str | None:
    known = [flag for flag in flags if flag is not None]
    return f"{sum(known)} of {len(known)}" if known else None


def _failures(experiment: Experiment) -> Table:
    rows = [
        (name, run.number, str(miss))
        for name, runs in variants(experiment)
        for run in runs
        for miss in run.misses
    ]
    more = f": the first {MAX_MISSES_SHOWN} of {len(rows)}" if len(rows) > MAX_MISSES_SHOWN else ""
    return Table(["Variant", "Run", "What failed"], rows[:MAX_MISSES_SHOWN], f"Failures{more}")


def verdict(runs: Sequence[Run]) -> Verdict:
    if any(run.misses for run in runs):
        return Verdict.FAIL
    return Verdict.PASS if any(run.ok for run in runs) else Verdict.SKIP


def step_ok(run: Run, done: Done) -> bool | None:
    """Return None if it has expectations and none of them was judged."""
    if done.end is None or any(miss.step is done.step for miss in run.misses):
        return False
    left = sum(each.step is done.step for each in run.passed_over)
    return None if done.step.expect and (not run.judged or left == len(done.step.expect)) else True


def variants(experiment: Experiment) -> list[tuple[str | None, list[Run]]]:
    names = (variant.label for variant in experiment.plan.scenario.variants)
    return list(zip(names, experiment.runs, strict=True))


def _of_step(runs: Iterable[Run], index: int) -> list[Figures]:
    return [run.steps[index].figures for run in runs if index < len(run.steps)]


def _spread(samples: Iterable[Figures], figure: str) -> Spread | None:
    return summarise(each.get(figure) for each in samples)


def _spreads(samples: Sequence[Figures]) -> dict[str, Any]:
    """A figure that was due but never measured is None."""
    due = (name for name in _SUMMARISED if any(name in each for each in samples))
    return {name: (found := _spread(samples, name)) and found._asdict() for name in due}


def _known(figures: Figures) -> Figures:
    return {name: figures.get(name) for name in ALL}


def _ms(seconds: float) -> float:
    return round(seconds * 1e3, 3)

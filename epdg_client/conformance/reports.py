"""The results of a suite as JSON, a table, JUnit XML and an HTML page."""

from datetime import datetime
from typing import Any

from epdg_client.base.errors import EpdgError
from epdg_client.conformance.suite import Result, Suite
from epdg_client.report.about import About, phone_settings
from epdg_client.report.cells import Verdict
from epdg_client.report.junit import Case, junit_xml
from epdg_client.report.page import Page
from epdg_client.report.table import Table
from epdg_client.runtime.ladder import ladder_line


def counts(suite: Suite) -> dict[str, int]:
    verdicts = {"passed": Verdict.PASS, "failed": Verdict.FAIL, "skipped": Verdict.SKIP}
    return {word: len(suite.named(verdict)) for word, verdict in verdicts.items()}


def as_fields(suite: Suite) -> dict[str, Any]:
    target = suite.target
    checks = [
        {
            "name": each.check.name,
            "clause": each.check.clause,
            "rule": each.check.rule,
            "verdict": each.verdict.value,
            "blocked": each.blocked,
            "evidence": each.evidence,
            "ladder": _ladder(each),
            "duration_ms": round(each.seconds * 1e3, 3),
        }
        for each in suite.results
    ]
    return {
        "epdg": target and target._asdict() | {"plmn": target.plmn and str(target.plmn)},
        "regulation": suite.expected.regulation,
        "checks": checks,
        **counts(suite),
        "warnings": suite.warnings,
    }


def as_table(suite: Suite) -> Table:
    """In 80 columns, the clause has no room for a column of its own."""
    rows = [(r.verdict, r.check.name, f"{r.evidence} [{r.check.clause}]") for r in suite.results]
    return Table(["Verdict", "Check", "Evidence [clause]"], rows)


def as_junit(suite: Suite, error: EpdgError | None) -> str:
    cases = [
        Case(
            each.check.name,
            each.verdict,
            each.evidence,
            "\n".join([f"{each.check.clause}: {each.check.rule}", *_ladder(each)]),
            each.seconds,
        )
        for each in suite.results
    ]
    if error and error.code != "checks-failed":  # A reader of the file alone must see it too.
        cases.append(Case(error.code, Verdict.FAIL, str(error)))
    return junit_xml("epdg-client check", cases)


def as_html(suite: Suite, error: EpdgError | None, started: datetime) -> str:
    subject = str(suite.target or "No ePDG was found")
    expected = suite.expected._asdict() | {"ping": (ping := suite.expected.ping) and ping._asdict()}
    about = About(started, None, {"Checks": expected, "Phone": phone_settings(suite.settings)})
    page = Page("ePDG check", subject, Verdict.FAIL if error else Verdict.PASS, about)
    facts = {word.capitalize(): count for word, count in counts(suite).items()}
    page.facts({**facts, "Regulation": suite.expected.regulation or "not given"})
    if error and error.code != "checks-failed":
        page.error(error)
    for warning in suite.warnings:
        page.paragraph(f"Warning: {warning}")
    rows = [(r.verdict, r.check.name, r.check.clause, r.evidence) for r in suite.results]
    page.table(Table(["Verdict", "Check", "Clause", "Evidence"], rows))
    page.heading("Messages of each check")
    for each in suite.results:
        with page.section(each.check.name, each.verdict, each.check.rule):
            page.paragraph(each.evidence)
            page.paragraph(each.check.clause, quiet=True)
            if each.events:
                page.ladder(each.events)
    return page.as_html()


def _ladder(result: Result) -> list[str]:
    return [line for event in result.events if (line := ladder_line(event))]

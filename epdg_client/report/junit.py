"""JUnit XML, as Jenkins, GitLab and pytest's readers take it."""

from collections.abc import Iterable
from typing import NamedTuple
from xml.etree import ElementTree

from epdg_client.base.text import printable
from epdg_client.report.cells import Verdict, printable_lines

_ELEMENTS = {Verdict.FAIL: "failure", Verdict.SKIP: "skipped"}


class Case(NamedTuple):
    name: str
    verdict: Verdict
    message: str = ""  # One line: why it failed or was skipped, or what shows that it passed.
    output: str = ""  # Any number of lines, such as the clause and the ladder.
    seconds: float = 0.0


def junit_xml(suite: str, cases: Iterable[Case]) -> str:
    """Return a document with one suite. Characters that XML forbids are spelt out."""
    cases = list(cases)
    name = printable(suite)
    totals = {
        "name": name,
        "tests": str(len(cases)),
        "failures": str(sum(case.verdict == Verdict.FAIL for case in cases)),
        "errors": "0",
        "time": f"{sum(case.seconds for case in cases):.3f}",
    }
    skipped = str(sum(case.verdict == Verdict.SKIP for case in cases))
    root = ElementTree.Element("testsuites", totals)
    parent = ElementTree.SubElement(root, "testsuite", totals, skipped=skipped)
    for case in cases:
        element = ElementTree.SubElement(
            parent,
            "testcase",
            name=printable(case.name),
            classname=name,
            time=f"{case.seconds:.3f}",
        )
        message = printable(case.message)
        output = [printable_lines(case.output)]
        if tag := _ELEMENTS.get(case.verdict):
            # Some readers show only the attribute, others only the text.
            ElementTree.SubElement(element, tag, message=message).text = message
        else:
            output.insert(0, message)
        if any(output):
            ElementTree.SubElement(element, "system-out").text = "\n".join(filter(None, output))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'

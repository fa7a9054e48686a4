"""The reading of a capture: what comes before its frames, and after them."""

from pathlib import Path

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.output_files import check_writable, write_report
from epdg_client.capture.decode import Decoder
from epdg_client.capture.rules.findings import Finding
from epdg_client.recording.capture_file import capture_in


def open_capture(capture: Path, keys: Path | None, junit: str | None) -> Decoder:
    capture = capture_in(capture)
    check_writable(junit, inputs=(capture, keys))
    return Decoder(capture, keys)


def conclude(decoder: Decoder, junit: str | None) -> dict[str, object]:
    """Return the fields of the JSON result that follow `frames`. It may set the decoder's error."""
    if junit:
        _write_junit(junit, decoder)
    return {
        "packets": decoder.packets,
        "skipped": decoder.skipped.as_dict(),
        "sessions": [session.as_dict() for session in decoder.sessions],
        "findings": [finding._asdict() for finding in decoder.findings],
        "warnings": [warning.as_dict() for warning in decoder.warnings],
    }


def finding_line(finding: Finding) -> str:
    where = f", frame {finding.frame}" if finding.frame else ""
    return f"{finding.rule} ({finding.clause}{where}): {finding.evidence}"


def _write_junit(path: str, decoder: Decoder) -> None:
    """One case for each rule, so that a CI server can follow it from run to run."""
    from epdg_client.capture.rules.findings import RULES
    from epdg_client.report.cells import Verdict
    from epdg_client.report.junit import Case, junit_xml

    cases = []
    for rule in RULES:
        found = [each for each in decoder.findings if each.rule == rule.name]
        if found:  # None is, after an interruption.
            worst = min(found, key=lambda each: ("fail", "pass", "skip").index(each.verdict))
            lines = "\n".join(f"{each.verdict.upper()} {finding_line(each)}" for each in found)
            cases.append(Case(rule.name, Verdict(worst.verdict), worst.evidence, lines))
    if not decoder.error and all(case.verdict == Verdict.SKIP for case in cases):
        decoder.error = EpdgError(
            "nothing-judged",
            "The capture shows no rule kept or broken.",
            "Capture an emergency attach from its start, and give its keys with --keys.",
        )
    if decoder.error and decoder.error.code != "rule-broken":
        cases.append(Case(decoder.error.code, Verdict.FAIL, str(decoder.error)))
    try:
        write_report(path, junit_xml("epdg-client decode", cases))
    except InputError as unwritten:
        decoder.error = unwritten

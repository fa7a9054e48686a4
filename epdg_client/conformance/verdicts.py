"""How a check ends, if it does not pass."""

from epdg_client.report.cells import Verdict


class Finding(Exception):
    """Ends a check with a verdict other than a pass."""

    verdict: Verdict


class Broken(Finding):
    verdict = Verdict.FAIL


class Blocked(Finding):
    """The check applies, but something else failed first. The run is then no success."""

    verdict = Verdict.SKIP


class Inapplicable(Finding):
    """The check does not apply to this ePDG, or with these options."""

    verdict = Verdict.SKIP

"""What a check is, and how it ends."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from epdg_client.base.events import Note, Trace
from epdg_client.report.cells import Verdict

if TYPE_CHECKING:
    from epdg_client.conformance.bench import Bench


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


class Check(NamedTuple):
    """`judge` returns the evidence for a pass, or raises a Finding."""

    name: str
    clause: str
    rule: str
    judge: Callable[[Bench], Awaitable[str]]


class Result(NamedTuple):
    check: Check
    verdict: Verdict
    evidence: str
    events: Sequence[Trace | Note] = ()
    seconds: float = 0.0
    blocked: bool = False

"""The rules, and the bounded list of what was found of them."""

from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from epdg_client.capture.frame import MAX_REMEMBERED

MAX_FINDINGS = 100  # Of one rule and verdict.

Ruling = tuple[str, str]  # A verdict and its evidence.


class Rule(NamedTuple):
    name: str
    clause: str
    needs: str  # Completes "The capture holds no ...".


_SWU, _IMS = "TS 24.302 7.2.5", "TS 24.229 "
RULES = (
    SELECTION := Rule("emergency-selection", _SWU, "selection of an ePDG for an emergency"),
    REUSE := Rule("reuse-epdg", _SWU, "emergency attach beside a tunnel that could be reused"),
    DISCONNECT := Rule("disconnect-first", _SWU, "emergency attach beside a tunnel that had to go"),
    IDR := Rule("emergency-idr", _SWU, "emergency attach"),
    CFG_REQUEST := Rule("cfg-request", _SWU, "emergency attach"),
    HANDOVER := Rule("handover-addresses", _SWU, "handover of an emergency session"),
    SILENCE := Rule("exclude-silent-epdg", _SWU, "emergency attempt after a silent ePDG"),
    NO_RETRY := Rule("no-retry-after-imei-not-accepted", _SWU, "IMEI_NOT_ACCEPTED"),
    ONE_TUNNEL := Rule("no-additional-tunnel", _SWU, "emergency tunnel"),
    REGISTER_FIRST := Rule("register-before-call", _IMS + "5.1.6.1", "emergency call with a SIM"),
    TIMER := Rule("emerg-reg-timer", _IMS + "5.1.6.1", "call after an unanswered REGISTER"),
    CALLER := Rule("caller-identity", _IMS + "5.1.6.1", "emergency call"),
    SOS := Rule("sos-contact", _IMS + "5.1.6.2", "emergency REGISTER"),
    FIELDS := Rule("register-fields", _IMS + "5.1.1.2.1", "emergency REGISTER"),
    CHALLENGE := Rule("challenge-answer", _IMS + "5.1.1.5.1", "answer to an emergency 401"),
    AFTER_403 := Rule("anonymous-after-403", _IMS + "5.1.6.2", "403 asking for an anonymous call"),
    NO_SUBSCRIBE := Rule("no-reg-subscription", _IMS + "5.1.6.3", "emergency registration"),
    REFRESH := Rule("no-idle-refresh", _IMS + "5.1.6.4", "refresh of an emergency registration"),
    NO_DEREGISTER := Rule("no-deregistration", _IMS + "5.1.6.6", "emergency registration"),
)


class Finding(NamedTuple):
    rule: str
    clause: str
    verdict: str  # pass, fail or skip
    frame: int | None
    evidence: str


def not_shown(why: str) -> Ruling:
    return "skip", f"Not shown: {why}."


class Findings:
    def __init__(self) -> None:
        self.left_out = 0
        self.whole = True  # As far as is known, the capture lacks no packet.
        self._findings: list[Finding] = []
        self._counts: Counter[tuple[Rule, str]] = Counter()
        self._waiting: deque[tuple[Rule, int, Callable[[], Ruling | None]]] = deque()

    def add(self, rule: Rule, frame: int, ruling: Ruling | None) -> None:
        if ruling is None:
            return
        verdict, evidence = ruling
        self._counts[rule, verdict] += 1
        if self._counts[rule, verdict] > MAX_FINDINGS:
            self.left_out += 1
        else:
            self._findings.append(Finding(rule.name, rule.clause, verdict, frame, evidence))

    def later(self, rule: Rule, frame: int, decide: Callable[[], Ruling | None]) -> None:
        """For what depends on later frames, or on none being missing."""
        self._waiting.append((rule, frame, decide))
        if len(self._waiting) > MAX_REMEMBERED:
            self._decide()

    def by_absence(self, verdict: str, evidence: str, unread: tuple[int, str] | None) -> Ruling:
        """That something did not happen is shown only if nothing went unseen."""
        if unread:
            return not_shown(f"frame {unread[0]} could not be read")
        return (verdict, evidence) if self.whole else not_shown("a part of the capture is missing")

    def _decide(self) -> None:
        rule, frame, decide = self._waiting.popleft()
        self.add(rule, frame, decide())

    def finish(self, *, all_read: bool) -> list[Finding]:
        """Return the findings by frame, then a skip for each rule that nothing put to the test."""
        while self._waiting:
            self._decide()
        found = sorted(self._findings, key=lambda finding: finding.frame or 0)
        tested = {rule for rule, _ in self._counts}
        for rule in RULES:
            if rule not in tested:
                unread = "" if all_read else ", or none that could be read"
                verdict, why = not_shown(f"the capture holds no {rule.needs}{unread}")
                found.append(Finding(rule.name, rule.clause, verdict, None, why))
        return found

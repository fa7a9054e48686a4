"""Follows one phone's emergency registration and the call after it (TS 24.229 5.1.6)."""

import re

from epdg_client.base.context import Context
from epdg_client.capture.facts import begins_call, is_anonymous
from epdg_client.capture.rules import findings as rules
from epdg_client.capture.rules import register
from epdg_client.capture.rules.attaches import Attach
from epdg_client.capture.rules.findings import Findings, Ruling, not_shown
from epdg_client.capture.session import Seen, Session
from epdg_client.ims.alternative import CALL_ANONYMOUSLY, read_alternative
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import SipMessage

SHORTEST, LONGEST = 2.0, 15.0  # emerg-reg, table 7.8.1.
EARLY, LATE = 0.1, 1.0  # What the path to the capture point and building an INVITE may add.
TIMER_F = 32.0  # The least in use: a phone without emerg-reg gives up no sooner.
CALL_FOLLOWS = 30.0  # A refresh may be for a call that starts within this time.
_URN = re.compile(r"urn:service:sos\b", re.I)


class Registration:
    def __init__(self, session: Session, attach: Attach | None, findings: Findings) -> None:
        self._session, self._attach, self._findings = session, attach, findings
        self._emergency = bool(attach and attach.emergency)  # The connection is for nothing else.
        self._began: float | None = None  # The first emergency REGISTER.
        self._open: Seen[SipMessage] | None = None  # The latest, until its final response.
        self._final: SipMessage | None = None  # That response, until the phone acts on it.
        self._answered = False
        self._registered: int | None = None  # The frame of the 200.
        self._slow = False  # A response took so long that emerg-reg may have run out.
        self._least = 0
        self._normal = False  # It has sent an ordinary REGISTER too.
        self._called = False
        self._refresh: list[float] = []  # Its time, and then that of the next call.
        self._told_anonymous = False
        self._judged: set[tuple[rules.Rule, Ruling | None]] = set()
        self._broken: set[rules.Rule] = set()

    def see(self, seen: Seen[SipMessage]) -> None:
        message = seen.message
        if not seen.from_ue:
            if message.method == "REGISTER" and message.status >= 200:
                self._response(seen)
        elif message.status:
            return
        elif message.method == "REGISTER":
            self._register(seen)
        elif begins_call(message) and (self._emergency or _URN.match(message.uri)):
            self._invite(seen)
        elif self._registered and message.method == "SUBSCRIBE":
            event = fields.with_parameters(message.get("Event") or message.get("o"))[0]
            if event == "reg" and (self._emergency or not self._normal):
                why = "The phone subscribed to the reg event of an emergency registration."
                self._add(rules.NO_SUBSCRIBE, seen, ("fail", why))

    def _add(self, rule: rules.Rule, seen: Seen[SipMessage], ruling: Ruling | None) -> None:
        """Say each thing once in a session."""
        if ruling and (rule, ruling) not in self._judged and len(self._judged) < rules.MAX_FINDINGS:
            self._judged.add((rule, ruling))
            self._findings.add(rule, seen.frame, ruling)
        if ruling and ruling[0] == "fail":
            self._broken.add(rule)

    def _by_absence(self, rule: rules.Rule, frame: int, verdict: str, evidence: str) -> None:
        def decide() -> Ruling | None:
            if rule in self._broken:
                return None
            return self._findings.by_absence(verdict, evidence, self._session.unread)

        self._findings.later(rule, frame, decide)

    def _register(self, seen: Seen[SipMessage]) -> None:
        message, final = seen.message, self._final
        if not register.mentions_sos(message) and not self._emergency:
            self._normal = True
            return
        if not message.get("Contact"):
            return  # It only asks for the bindings.
        if register.expiry(message) == 0:
            why = "The phone de-registered; an emergency registration is left to expire."
            self._add(rules.NO_DEREGISTER, seen, ("fail", why))
            return
        self._add(rules.SOS, seen, register.judge_sos(message))
        self._add(rules.FIELDS, seen, register.judge_fields(seen, self._least))
        if final and final.status == 401:
            self._add(rules.CHALLENGE, seen, register.judge_answer(seen, final))
        elif self._told_anonymous:
            self._told_anonymous = False
            why = "After a 403 that asks for an anonymous call, the phone registered again."
            self._add(rules.AFTER_403, seen, ("fail", why))
        elif final and final.status < 300:
            self._refreshes(seen)
        self._began = self._start(seen)
        self._open, self._final = seen, None

    def _refreshes(self, seen: Seen[SipMessage]) -> None:
        call, session = self._session.call, self._session
        if call and call.ended is None and (call.status or 0) < 300:
            self._add(rules.REFRESH, seen, ("pass", "It was refreshed during a call."))
            return
        times = self._refresh = [seen.time]

        def decide() -> Ruling:
            if times[1:] and times[1] - seen.time <= CALL_FOLLOWS:
                return "pass", "It was refreshed for a new call."
            if session.last_time - seen.time <= CALL_FOLLOWS:
                return not_shown("whether the refresh was for a new call")
            why = "The registration was refreshed with no call under way or to come."
            return self._findings.by_absence("fail", why, session.unread)

        self._findings.later(rules.REFRESH, seen.frame, decide)

    def _response(self, seen: Seen[SipMessage]) -> None:
        message, request = seen.message, self._open
        self._answered = True
        if not request or (request.message.call_id, request.message.cseq) != (
            message.call_id,
            message.cseq,
        ):
            return
        self._open, self._final = None, message
        self._slow = seen.time - self._start(request) >= SHORTEST - EARLY
        if message.status < 300 and not self._registered:
            self._registered = seen.frame
            for rule, what in (
                (rules.NO_SUBSCRIBE, "subscribe to the reg event"),
                (rules.NO_DEREGISTER, "de-register"),
            ):
                self._by_absence(rule, seen.frame, "pass", f"The phone did not {what}.")
        elif message.status == 423:
            self._least = fields.number(message.get("Min-Expires")) or 0
        elif message.status == 403:
            other = read_alternative(Context(b"", 0.0), message)
            if other and other.action == CALL_ANONYMOUSLY:
                self._told_anonymous = True
                unmet = not_shown("whether the user gave up, since no call follows the 403")
                self._findings.later(
                    rules.AFTER_403, seen.frame, lambda: unmet if self._told_anonymous else None
                )

    def _start(self, request: Seen[SipMessage]) -> float:
        return request.time if self._began is None else self._began

    def _invite(self, seen: Seen[SipMessage]) -> None:
        """Only the first call is bound to the registration: a refusal may change the rules."""
        anonymous = is_anonymous(seen.message)
        if len(self._refresh) == 1:
            self._refresh.append(seen.time)
        if self._told_anonymous:
            self._told_anonymous = False
            why = f"After the 403, the call is {'' if anonymous else 'not '}anonymous."
            self._add(rules.AFTER_403, seen, ("pass" if anonymous else "fail", why))
        if not self._called:
            self._called = True
            self._order(seen)
            self._caller(seen, anonymous)
            if self._open and not self._registered:
                self._add(rules.TIMER, seen, self._judge_timer(self._open, seen.time))

    def _doubt(self, now: float) -> Ruling | None:
        """Say why a phone may have registered, or tried to, where the capture does not show it."""
        if self._attach is None or self._attach.handover:
            return not_shown("whether the phone had registered before")
        if self._began is None and (self._answered or self._is_troubled(now)):
            return not_shown("whether a REGISTER was lost or could not be sent")
        return None

    def _is_troubled(self, now: float) -> bool:
        """A REGISTER over TCP is never sent if its connection does not open."""
        syn = self._session.first_syn
        return self._session.bounced or (syn is not None and now - syn >= SHORTEST - EARLY)

    def _order(self, seen: Seen[SipMessage]) -> None:
        session, rule = self._session, rules.REGISTER_FIRST
        if self._began is not None:
            self._add(rule, seen, ("pass", "An emergency REGISTER came before the call."))
        elif self._attach and (session.idi or "").lower().startswith(("imei", "mac")):
            return  # It has no credentials.
        elif doubt := self._doubt(seen.time):
            self._add(rule, seen, doubt)
        elif not (self._attach and self._attach.has_sim):
            self._add(rule, seen, not_shown("whether the phone has credentials"))
        else:
            why = "A phone that passed EAP-AKA called with no emergency REGISTER."
            self._by_absence(rule, seen.frame, "fail", why)

    def _caller(self, seen: Seen[SipMessage], anonymous: bool) -> None:
        rule = rules.CALLER
        if self._registered and not anonymous:
            self._add(rule, seen, ("pass", "The registered phone calls under its identity."))
        elif self._registered and self._slow:
            self._add(rule, seen, not_shown("whether emerg-reg ran out before the 200"))
        elif self._registered:
            why = f"The phone registered in frame {self._registered}, yet calls anonymously."
            self._add(rule, seen, ("fail", why))
        elif anonymous:
            self._add(rule, seen, ("pass", "The unregistered phone calls anonymously."))
        elif doubt := self._doubt(seen.time):
            self._add(rule, seen, doubt)
        else:
            why = "The phone has no emergency registration, but its From is not anonymous."
            self._by_absence(rule, seen.frame, "fail", why)

    def _judge_timer(self, request: Seen[SipMessage], now: float) -> Ruling:
        """A phone may count from its first REGISTER or from its last."""
        most, least = now - self._start(request), now - request.time
        called = f"The phone called {least:.1f} s after its unanswered REGISTER"
        if self._session.unread:
            return not_shown(f"frame {self._session.unread[0]} could not be read")
        if most < SHORTEST - EARLY and self._session.bounced:
            return not_shown("whether the REGISTER failed in transport")
        if most >= TIMER_F - EARLY and least > LONGEST + LATE:
            return not_shown(f"whether the phone supports emerg-reg. {called}")
        if most < SHORTEST - EARLY or least > LONGEST + LATE:
            return "fail", f"{called}; emerg-reg is {SHORTEST:.0f} to {LONGEST:.0f} s."
        return "pass", f"{called}."

"""The sums of a load run, its verdict and its JSON result."""

from collections import Counter
from typing import Any

from epdg_client.base.errors import EpdgError
from epdg_client.loadtest import events as e
from epdg_client.loadtest.call_tally import CallTally
from epdg_client.loadtest.plan import Plan
from epdg_client.loadtest.ramp import LAG_LIMIT_MS, Ramp
from epdg_client.loadtest.samples import Level, Samples, Timeline
from epdg_client.loadtest.sockets import OUT_OF_SOCKETS

BUSY_LIMIT = 0.85

_Cause = tuple[str, str, str | None, int | None]  # The stage, code, notify and SIP status.


class Tally:
    """Its memory does not grow with the run. Timelines count seconds since `start`."""

    def __init__(self, plan: Plan, start: float) -> None:
        self.plan = plan
        self.start = start
        self.stopping = False
        self.broken: EpdgError | None = None
        self.warnings = dict.fromkeys(plan.warnings)
        self.latency_ms, self.failed_at = Timeline(), Timeline()
        self.up = Level()
        self.calls = CallTally(start)
        self._ramp = Ramp(plan.schedule, start) if plan.schedule and plan.schedule.ramps else None
        self._profiles = {name: (Counter[str](), Samples()) for name in plan.profiles}
        self._lag_ms, self._rtts_ms = Samples(), Samples()
        self._released = Counter[str]()
        self._causes = Counter[_Cause]()
        self._examples: dict[_Cause, e.Failed] = {}
        self._busy: float | None = None
        self._pinged = self._sent = self._kept = self._starved = 0
        self._unfinished = False

    def add(self, event: e.Event) -> None:
        if self._ramp and isinstance(event, e.Attempted | e.Failed | e.Called):
            self._ramp.add(event)
        match event:
            case e.Attempted():
                self._add_attempt(event)
            case e.Failed():
                self._add_failure(event)
            case e.Pinged(sent, rtts_ms):
                self._pinged += 1
                self._sent += sent
                for rtt in rtts_ms:
                    self._rtts_ms.add(rtt)
            case e.Called(profile=profile):
                self.calls.add(event)
                if profile:
                    self._profiles[profile][0]["answered"] += 1
            case e.Released(at, how):
                self.up.change(at - self.start, -1)
                self._released[how] += 1
            case e.Unfinished():
                self._unfinished = True
            case e.Starved():
                self._starved += 1
            case e.Warned(text):
                self.warnings[text] = None
            case e.Busy(share):
                self._busy = max(share, self._busy or 0)
            case e.Broke(error):
                self.broken = self.broken or error

    def _add_attempt(self, event: e.Attempted) -> None:
        at, took_ms = event.ended - self.start, (event.ended - event.scheduled) * 1e3
        self._lag_ms.add(max(event.started - event.scheduled, 0) * 1e3)
        self._kept += bool(event.address_kept)
        if event.attached:
            self.latency_ms.add(at, took_ms)
            self.up.change(at, 1)
        else:
            self.failed_at.add(at)
        if event.profile:
            counts, latency_ms = self._profiles[event.profile]
            if event.attached:
                latency_ms.add(took_ms)
            else:
                counts["failed"] += 1

    def _add_failure(self, event: e.Failed) -> None:
        stage, code = event.stage, event.error.code
        cause = stage, code, event.notify, event.status
        self._causes[cause] += 1
        self._examples.setdefault(cause, event)
        self._pinged += stage == "ping" and code != "ping-failed"
        if stage in ("attach", "call"):
            self.calls.failed[code] += 1

    @property
    def attached(self) -> int:
        return self.latency_ms.all.total

    @property
    def failed(self) -> int:
        return self.failed_at.all.total

    @property
    def attaches(self) -> int:
        return self.attached + self.failed if self.plan.soak else self.plan.attaches

    @property
    def tunnels(self) -> int:
        return self.attached - self._released.total()

    @property
    def duration(self) -> float:
        """Until the last attach ended. At a rate, the last has its whole turn, as the others."""
        schedule, least = self.plan.schedule, 0.0
        if self.plan.soak and not (self._unfinished or self.broken):
            least = self.plan.soak
        elif schedule and schedule.arrivals == "even":
            least = schedule.time_of(self.attached + self.failed)
        return max(self.latency_ms.end, self.failed_at.end, least)

    def error(self) -> EpdgError | None:
        """A signal is the usual end of a hold, so it is an error only if work was left."""
        plan, attaches = self.plan, self.attaches
        if self.broken:
            return self.broken
        unpinged = plan.ping and self._pinged + self._released["lost"] < self.attached
        if self.attached + self.failed < max(attaches, 1) or unpinged or self._unfinished:
            return EpdgError("interrupted", "The run was interrupted.")
        if not self._causes:
            return None
        cause, count = self._causes.most_common(1)[0]
        error = self._examples[cause].error
        what = f"All {attaches} attaches succeeded, but not all tunnels worked"
        if plan.call and self.calls.failed:
            what = f"{self.calls.failed.total()} of {attaches} calls failed"
        elif self.failed:
            what = f"{self.failed} of {attaches} attaches failed"
        message = f"{what}. The commonest cause, {count} times: {error.message}"
        return EpdgError("load-failed", message, error.hint)

    def result(self) -> dict[str, Any]:
        """Return the JSON result, but for `schema`, `ok` and `error`."""
        plan, duration, generator = self.plan, self.duration, self._generator()
        unconfirmed, changed = self._released["unconfirmed"], self.attached - self._kept
        warnings = list(self.warnings)
        if plan.hands_over and changed:
            warnings.append(f"{changed} of {self.attached} handovers did not keep their addresses.")
        if unconfirmed:
            warnings.append(f"The ePDG did not confirm {unconfirmed} detaches, and may keep SAs.")
        if self.tunnels:
            warnings.append(f"At least {self.tunnels} tunnels were not detached.")
        rtts = self._rtts_ms
        ping = {"sent": self._sent, "received": rtts.total, "rtt_ms": rtts.spread()}
        return {
            "epdg": plan.epdg,
            "attaches": self.attaches,
            "rate": plan.rate,
            "arrivals": plan.schedule and plan.schedule.arrivals,
            "concurrency": plan.concurrency,
            "soak": plan.soak and {"seconds": plan.soak, "phones": plan.attaches},
            "attached": self.attached,
            "failed": self.failed,
            "not_run": self.attaches - self.attached - self.failed,
            "duration_s": round(duration, 3),
            "attaches_per_s": round(self.attached / duration, 3) if duration else None,
            "latency_ms": self.latency_ms.all.spread(),
            "failures": [self._failure(*each) for each in self._causes.most_common()],
            "tunnels": {
                "peak": self.up.peak(),
                "detached": self._released["confirmed"],
                "unconfirmed": unconfirmed,
                "lost": self._released["lost"],
                "abandoned": self.tunnels,
            },
            "ping": ping if plan.ping else None,
            "calls": self.calls.result() if plan.call else None,
            "handovers": {"kept": self._kept, "changed": changed} if plan.hands_over else None,
            "ramp": self._ramp and self._ramp.result(),
            "profiles": [self._profile(name) for name in self._profiles] or None,
            "generator": generator,
            "warnings": warnings,
        }

    def _failure(self, cause: _Cause, count: int) -> dict[str, Any]:
        first = self._examples[cause]
        head = {"stage": first.stage, "count": count, "notify": first.notify}
        return head | {"status": first.status, "first": first.identity} | first.error.as_dict()

    def _profile(self, name: str) -> dict[str, Any]:
        counts, latency_ms = self._profiles[name]
        return {
            "name": name,
            "attached": latency_ms.total,
            "failed": counts["failed"],
            "answered": counts["answered"] if self.plan.call else None,
            "latency_ms": latency_ms.spread(),
        }

    def _generator(self) -> dict[str, Any]:
        lag, busy, reasons = self._lag_ms.spread(), self._busy, []
        if busy is not None and busy >= BUSY_LIMIT:
            reasons.append(f"a worker was busy {busy:.0%} of the time")
        if lag and lag["p95"] > LAG_LIMIT_MS:
            reasons.append(f"1 attach in 20 started {lag['p95']:.0f} ms late or more")
        if self._starved:
            reasons.append(f"{self._starved} attaches waited for an identity (raise --attaches)")
        if short := self._causes["attach", OUT_OF_SOCKETS, None, None]:
            reasons.append(f"{short} phones got no socket")
        if unpaced := self.calls.unpaced:
            reasons.append(f"{unpaced} calls were not paced, and are left out of loss and MOS")
        return {
            "was_limit": bool(reasons),
            "reasons": reasons,
            "workers": self.plan.workers,
            "busy": busy and round(busy, 3),
            "start_lag_ms": lag,
        }

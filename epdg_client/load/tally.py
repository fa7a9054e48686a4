"""The sums of a load run, its verdict and its JSON result."""

import heapq
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from epdg_client.base.errors import EpdgError
from epdg_client.load import events as e
from epdg_client.load.plan import Plan
from epdg_client.load.sockets import OUT_OF_SOCKETS
from epdg_client.report.percentiles import summarise

BUSY_LIMIT = 0.85
LAG_LIMIT_MS = 50.0  # For the 95th percentile of how late the attaches started.
MAX_RTTS = 10**7  # Later replies are counted, but not timed.


class Tally:
    """The arrays hold seconds since `start`, or milliseconds where their name says so."""

    def __init__(self, plan: Plan, start: float) -> None:
        self.plan = plan
        self.start = start
        self.stopping = False
        self.broken: EpdgError | None = None
        self.warnings = dict.fromkeys(plan.warnings)
        self.attached_at, self.latency_ms = array("d"), array("d")  # In step.
        self.failed_at, self.released_at = array("d"), array("d")
        self._lag_ms, self._rtts_ms = array("d"), array("d")
        self._released = Counter[str]()
        self._causes = Counter[tuple[str, str, str | None]]()
        self._examples: dict[tuple[str, str, str | None], e.Failed] = {}
        self._busy: float | None = None
        self._pinged = self._sent = self._received = 0

    def add(self, event: e.Event) -> None:
        match event:
            case e.Attempted(scheduled, started, ended, attached):
                self._lag_ms.append(max(started - scheduled, 0) * 1e3)
                (self.attached_at if attached else self.failed_at).append(ended - self.start)
                if attached:
                    self.latency_ms.append((ended - scheduled) * 1e3)
            case e.Failed(stage, error, notify):
                self._causes[stage, error.code, notify] += 1
                self._examples.setdefault((stage, error.code, notify), event)
                self._pinged += stage == "ping" and error.code != "ping-failed"
            case e.Pinged(sent, rtts_ms):
                self._pinged += 1
                self._sent += sent
                self._received += len(rtts_ms)
                self._rtts_ms.extend(rtts_ms[: MAX_RTTS - len(self._rtts_ms)])
            case e.Released(at, how):
                self.released_at.append(at - self.start)
                self._released[how] += 1
            case e.Warned(text):
                self.warnings[text] = None
            case e.Busy(share):
                self._busy = max(share, self._busy or 0)
            case e.Broke(error):
                self.broken = self.broken or error

    @property
    def attached(self) -> int:
        return len(self.attached_at)

    @property
    def failed(self) -> int:
        return len(self.failed_at)

    @property
    def tunnels(self) -> int:
        return self.attached - len(self.released_at)

    @property
    def duration(self) -> float:
        """Until the last attach ended. At a rate, the last has its whole turn, as the others."""
        ended = max(max(self.attached_at, default=0.0), max(self.failed_at, default=0.0))
        return max(ended, (self.attached + self.failed) / self.plan.rate if self.plan.rate else 0)

    def tunnels_over_time(self) -> Iterator[tuple[float, int]]:
        up = 0
        ups = ((at, 1) for at in sorted(self.attached_at))
        for at, step in heapq.merge(ups, ((at, -1) for at in sorted(self.released_at))):
            up += step
            yield at, up

    def error(self) -> EpdgError | None:
        """A signal is the usual end of a hold, so it is an error only if work was left."""
        plan = self.plan
        if self.broken:
            return self.broken
        unpinged = plan.ping and self._pinged + self._released["lost"] < self.attached
        if self.attached + self.failed < plan.attaches or unpinged:
            return EpdgError("interrupted", "The run was interrupted.")
        if not self._causes:
            return None
        cause, count = self._causes.most_common(1)[0]
        error = self._examples[cause].error
        what = f"{self.failed} of {plan.attaches} attaches failed"
        if not self.failed:
            what = f"All {plan.attaches} attaches succeeded, but not all tunnels worked"
        message = f"{what}. The commonest cause, {count} times: {error.message}"
        return EpdgError("load-failed", message, error.hint)

    def result(self) -> dict[str, Any]:
        """Return the JSON result, but for `schema`, `ok` and `error`."""
        plan, duration, generator = self.plan, self.duration, self._generator()
        unconfirmed = self._released["unconfirmed"]
        warnings = list(self.warnings)
        if unconfirmed:
            warnings.append(f"The ePDG did not confirm {unconfirmed} detaches, and may keep SAs.")
        if self.tunnels:
            warnings.append(f"At least {self.tunnels} tunnels were not detached.")
        ping = {"sent": self._sent, "received": self._received, "rtt_ms": _spread(self._rtts_ms)}
        return {
            "epdg": plan.epdg,
            "attaches": plan.attaches,
            "rate": plan.rate,
            "concurrency": plan.concurrency,
            "attached": self.attached,
            "failed": self.failed,
            "not_run": plan.attaches - self.attached - self.failed,
            "duration_s": round(duration, 3),
            "attaches_per_s": round(self.attached / duration, 3) if duration else None,
            "latency_ms": _spread(self.latency_ms),
            "failures": [self._failure(*each) for each in self._causes.most_common()],
            "tunnels": {
                "peak": max((up for _, up in self.tunnels_over_time()), default=0),
                "detached": self._released["confirmed"],
                "unconfirmed": unconfirmed,
                "lost": self._released["lost"],
                "abandoned": self.tunnels,
            },
            "ping": ping if plan.ping else None,
            "generator": generator,
            "warnings": warnings,
        }

    def _failure(self, cause: tuple[str, str, str | None], count: int) -> dict[str, Any]:
        stage, error, notify, identity = self._examples[cause]
        head = {"stage": stage, "count": count, "notify": notify, "first": identity}
        return head | error.as_dict()

    def _generator(self) -> dict[str, Any]:
        lag, busy, reasons = summarise(self._lag_ms), self._busy, []
        if busy is not None and busy >= BUSY_LIMIT:
            reasons.append(f"a worker was busy {busy:.0%} of the time")
        if lag and lag.p95 > LAG_LIMIT_MS:
            reasons.append(f"1 attach in 20 started {lag.p95:.0f} ms late or more")
        if short := self._causes["attach", OUT_OF_SOCKETS, None]:
            reasons.append(f"{short} phones got no socket")
        return {
            "was_limit": bool(reasons),
            "reasons": reasons,
            "workers": self.plan.workers,
            "busy": busy and round(busy, 3),
            "start_lag_ms": _spread(self._lag_ms),
        }


def _spread(samples: Iterable[float]) -> dict[str, float] | None:
    spread = summarise(samples)
    return spread and {name: round(value, 3) for name, value in spread._asdict().items()}

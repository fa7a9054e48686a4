"""Trying ePDGs in the order of selection until one gives a tunnel (TS 24.302 7.2.1.3, 7.2.5)."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.identities import Plmn
from epdg_client.base.net import Endpoint, ip_version
from epdg_client.ike.exchanges.authentication import Authentication, AuthRequest, Established
from epdg_client.ike.exchanges.configuration import Wanted
from epdg_client.ike.exchanges.outcomes import Failure, Redirect
from epdg_client.ike.exchanges.sa_init import Opened, SaInit
from epdg_client.ike.sa.path import Path
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.payloads import Notify
from epdg_client.selection.search import BARRED, Candidate, Search
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.guard import check_guard
from epdg_client.ue.handset import Handset
from epdg_client.ue.memory import Bar
from epdg_client.ue.outputs import Route, RouteQuestion
from epdg_client.ue.refusals import Refused, bar_for, leaves_plmn

STAGGER = 0.3  # Seconds of silence after which the next ePDG is tried as well.
MAX_REDIRECTS = 5  # RFC 5685 7


class Goal(NamedTuple):
    apn: str | None  # None for an emergency.
    wanted: Wanted
    allow_live: bool = True


class Attached(NamedTuple):
    attempt: Attempt
    established: Established


class AttachProcedure:
    """Tries `first`, then what `search` finds. Several IKE_SA_INITs may run, but one IKE_AUTH."""

    def __init__(
        self,
        handset: Handset,
        goal: Goal,
        *,
        first: Sequence[Attempt] = (),
        search: Search | None,
        avoid: Sequence[Attempt] = (),
        deadline: float,
        on_done: Callable[[Attached | EpdgError], object],
    ) -> None:
        self._handset = handset
        self._ctx = ctx = handset.ctx
        self._settings = handset.settings
        self._goal = goal
        self._search = search
        self._on_done = on_done
        self._attempts = list(avoid)
        self._queue = deque(first)
        self._opening: dict[Attempt, SaInit] = {}
        self._opened: dict[Attempt, Opened] = {}
        self._authenticating: tuple[Attempt, Authentication] | None = None
        self._left: set[str] = set()  # PLMNs that this search passes over.
        self._no_route: EpdgError | None = None
        self._lookups = 0  # Questions that must be answered before another ePDG is tried.
        self._exhausted = search is None
        self._due = True
        self._done = False
        self._stagger = Timer()
        self._timeout = ctx.call_later(max(deadline - ctx.now, 0), self._on_timeout)
        if search:
            search.skip = lambda plmn: self._is_barred(plmn, None)
            search.on_late = self._on_late

    def start(self) -> None:
        self._advance()

    def cancel(self) -> None:
        self._done = True
        self._timeout.cancel()
        self._stagger.cancel()
        if self._search:
            self._search.cancel()
        for attempt in [*self._opening, *self._opened]:
            self._abandon(attempt)
        if self._authenticating:
            self._authenticating[1].cancel()
            self._authenticating = None

    def redirect(self, origin: Attempt, redirect: Redirect) -> None:
        """Try a gateway next. It cannot vouch for itself, so it needs the origin's name."""
        hosts = [*origin.hosts, *([redirect.gateway] if redirect.authenticated else [])]

        def found(candidate: Candidate | None) -> None:
            self._lookups -= 1
            follow(candidate)

        def follow(candidate: Candidate | None) -> None:
            if candidate and not self._done:
                reason = f"redirected from {origin.address}"
                candidate = candidate._replace(plmn=origin.candidate.plmn, reason=reason)
                attempts = [Attempt(candidate, ip, hosts, origin) for ip in candidate.addresses]
                self._queue.extendleft(reversed(attempts))
            self._hurry()

        self._lookups += 1
        settings = self._settings._replace(epdg=(redirect.gateway,), epdg_selection=())
        search = Search(self._ctx, settings, None, None, emergency=False)
        search.on_late = follow
        search.next(found)

    # Which ePDG comes next.

    def _hurry(self) -> None:
        self._due = True
        self._advance()

    def _advance(self) -> None:
        while not (self._done or self._authenticating):
            if self._opened:
                self._authenticate(next(iter(self._opened)))
            elif self._lookups or not self._due:
                return
            elif self._queue:
                self._try(self._queue.popleft())
            elif self._search and not self._exhausted:
                self._lookups += 1
                self._search.next(self._on_candidate)
                return
            elif self._opening:
                return
            else:
                self._finish(self._best_error())

    def _on_candidate(self, candidate: Candidate | None) -> None:
        self._lookups -= 1
        if candidate is None:
            self._exhausted = True
        elif candidate.note == BARRED:
            self._record(Attempt(candidate, None), self._barred(candidate.plmn, None))
        elif not candidate.addresses:
            self._ctx.note(f"{candidate.name} {candidate.note}")
        else:
            self._queue.extend(Attempt(candidate, address) for address in candidate.addresses)
        self._advance()

    def _on_late(self, candidate: Candidate) -> None:
        self._queue.extend(Attempt(candidate, address) for address in candidate.addresses)
        self._advance()

    def _try(self, attempt: Attempt) -> None:
        address, plmn = str(attempt.address), attempt.candidate.plmn
        exempt = attempt.origin or attempt.second_try
        if not exempt and any(self._rules_out(each, attempt) for each in self._attempts):
            return
        if self._is_barred(plmn, address):
            self._record(attempt, self._barred(plmn, address))
            return
        try:
            if not self._goal.allow_live:
                check_guard("load", address, attempt.resolved, waived=False)
        except InputError as error:
            self._record(attempt, Failure("barred", error))
            return
        self._lookups += 1
        question = RouteQuestion(address, self._handset.local_address, not self._settings.force_udp)
        self._ctx.ask(question).then(partial(self._on_route, attempt))

    @staticmethod
    def _rules_out(earlier: Attempt, attempt: Attempt) -> bool:
        """An ePDG that has spoken in one family is not asked again in the other."""
        if earlier.address in (None, attempt.address):
            return earlier.address is not None
        return (
            earlier.outcome not in ("unused", "no-response")
            and earlier.candidate.name is not None
            and earlier.candidate.name == attempt.candidate.name
            and ip_version(str(earlier.address)) != ip_version(str(attempt.address))
        )

    def _on_route(self, attempt: Attempt, route: Route) -> None:
        self._lookups -= 1
        settings, address = self._settings, str(attempt.address)
        if route.local is None:
            self._no_route = self._no_route or no_route(address, route)
        elif self._authenticating or self._opened:
            self._queue.appendleft(attempt)
        elif not self._done:
            path = Path(self._ctx, route.local, Endpoint(address, settings.ike_port), settings.mtu)
            path.floated = settings.ike_port == settings.nat_port
            path.force_udp = not route.raw_esp
            attempt.started = self._ctx.now
            self._record(attempt)
            on_done = partial(self._on_sa_init, attempt)
            self._opening[attempt] = SaInit(
                self._handset.switch, path, settings, attempt.origin, self._hurry, on_done
            )
            self._due = False
            self._stagger.cancel()
            if not settings.sequential:
                self._stagger = self._ctx.call_later(STAGGER, self._hurry)
        self._advance()

    # The two exchanges.

    def _on_sa_init(self, attempt: Attempt, result: Opened | Redirect | Failure) -> None:
        del self._opening[attempt]
        if isinstance(result, Opened):
            attempt.answered = self._ctx.now
            self._opened[attempt] = result
            self._advance()
        else:
            self._failed(attempt, result)

    def _authenticate(self, attempt: Attempt) -> None:
        handset, goal = self._handset, self._goal
        # INITIAL_CONTACT would also end the tunnel that another connection is just setting up.
        alone = all(connection.apn == goal.apn for connection in handset.connections)
        request = AuthRequest(
            handset.subscriber, goal.apn, goal.wanted, alone, may_retry=not attempt.second_try
        )
        opened, on_done = self._opened.pop(attempt), partial(self._on_auth, attempt)
        self._authenticating = (
            attempt,
            Authentication(handset.switch, opened, self._settings, request, attempt.hosts, on_done),
        )

    def _on_auth(self, attempt: Attempt, result: Established | Redirect | Failure) -> None:
        self._authenticating = None
        if isinstance(result, Established):
            attempt.outcome = "connected"
            self._finish(Attached(attempt, result))
        else:
            self._failed(attempt, result)

    def _failed(self, attempt: Attempt, result: Redirect | Failure) -> None:
        if isinstance(result, Redirect):
            notify, error = Notify(NotifyType.REDIRECT), redirect_error(result, attempt.redirects)
            attempt.fail(Failure("rejected", error, notify, result.authenticated))
            if attempt.redirects < MAX_REDIRECTS:
                self.redirect(attempt, result)
                return
        else:
            attempt.fail(result)
            self._obey(attempt, result)
            if result.error.code == "sa-init-disputed" and not attempt.second_try:
                self._ctx.note(f"{result.error.message} Trying once more.")
                self._queue.appendleft(attempt.retry())
        self._hurry()

    def _abandon(self, attempt: Attempt) -> None:
        """An ePDG that had its 300 ms counts as silent; any other was just not needed."""
        self._opened.pop(attempt, None)
        if sa_init := self._opening.pop(attempt, None):
            sa_init.cancel()
            spoke = [each.started for each in self._attempts if each.answered]
            if sa_init.failure or not spoke or attempt.started < max(spoke):
                attempt.fail(sa_init.stalled())

    # Bars.

    def _obey(self, attempt: Attempt, failure: Failure) -> None:
        handset, plmn, address = self._handset, attempt.candidate.plmn, str(attempt.address)
        at_home = plmn is None or (handset.home is not None and plmn.labels == handset.home.labels)
        apns = [each.apn for each in handset.connections if each.up and each.epdg == address]
        case = Refused(plmn, address, self._goal.apn, at_home, apns, handset.unix_time)
        forget = self._settings.forget_unauthenticated
        if plmn and leaves_plmn(failure):
            self._left.add(plmn.labels)
        if bar := bar_for(failure, case, forget_unauthenticated=forget):
            handset.memory.add(bar)
            handset.remember()
            self._ctx.note(str(bar))
        for other in [*self._opening, *self._opened]:
            if self._is_barred(other.candidate.plmn, other.address):
                self._abandon(other)

    def _bar(self, plmn: Plmn | None, address: str | None) -> Bar | None:
        goal = self._goal
        held = [each.partition("/")[0] for each in goal.wanted if each]
        bars = self._handset.memory.current_bars(self._handset.unix_time)
        return next((bar for bar in bars if bar.holds_for(plmn, address, goal.apn, held)), None)

    def _is_barred(self, plmn: Plmn | None, address: str | None) -> bool:
        return bool((plmn and plmn.labels in self._left) or self._bar(plmn, address))

    def _barred(self, plmn: Plmn | None, address: str | None) -> Failure:
        why = self._bar(plmn, address) or f"PLMN {plmn} has just refused the subscriber"
        hint = "To lift the bars of a state file, run `epdg-client state FILE --power-cycle`."
        return Failure("barred", EpdgError("barred", f"The phone may not attach: {why}.", hint))

    # The end.

    def _record(self, attempt: Attempt, failure: Failure | None = None) -> None:
        if failure:
            attempt.fail(failure)
            self._ctx.note(f"skipping {attempt.candidate.name or attempt.address}: it is barred")
        self._attempts.append(attempt)
        self._handset.report.add(attempt)

    def _on_timeout(self) -> None:
        if self._authenticating:
            attempt, authentication = self._authenticating
            attempt.fail(authentication.stalled())
        else:  # These were needed, whoever spoke before them.
            for attempt, sa_init in self._opening.items():
                attempt.fail(sa_init.stalled())
        self.cancel()
        if any(attempt.failure for attempt in self._attempts):
            self._finish(self._best_error())
        else:
            message = f"No ePDG was found within {self._settings.timeout:g} s: DNS did not answer."
            hint = "Check the resolver, name another with --dns, or raise --timeout."
            self._finish(EpdgError("timeout", message, hint))

    def _best_error(self) -> EpdgError:
        """What an ePDG said tells more than silence, and silence more than a bar."""

        def rank(failure: Failure) -> int:
            ranks = {"barred": 4, "epdg-silent": 3, "redirected": 2, "auth-silent": 1}
            ranks["sa-init-disputed"] = 2
            return ranks.get(failure.error.code, 0)

        failures = [attempt.failure for attempt in self._attempts if attempt.failure]
        if failures:
            return min(failures, key=rank).error
        if self._no_route:
            return self._no_route
        if self._search:
            return self._search.stop_reason
        return EpdgError("epdg-list-exhausted", "No ePDG is left to try.", "Name one with --epdg.")

    def _finish(self, result: Attached | EpdgError) -> None:
        self.cancel()
        self._on_done(result)


def no_route(address: str, route: Route) -> EpdgError:
    return EpdgError(
        "no-route",
        f"This machine cannot send to the ePDG at {address}: {route.reason}.",
        "Check its addresses and routes, and --local-address if it is given.",
    )


def redirect_error(redirect: Redirect, earlier: int) -> EpdgError:
    if earlier < MAX_REDIRECTS:
        message = f"The ePDG redirected the phone to {redirect.gateway}, which gave no tunnel."
        return EpdgError("redirected", message, "Check that gateway, and that its name resolves.")
    message = f"The phone was redirected more than {MAX_REDIRECTS} times."
    return EpdgError("too-many-redirects", message, "Look for a loop among the ePDGs.")

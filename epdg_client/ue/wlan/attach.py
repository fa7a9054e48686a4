"""Trying ePDGs in the order of selection until one gives a tunnel (TS 24.302 7.2.1.3, 7.2.5)."""

from collections import deque
from collections.abc import Coroutine, Sequence
from typing import Any, NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.identities import Plmn
from epdg_client.base.net import Endpoint, ip_version
from epdg_client.base.tasks import Cancelled, Future, Signal, first
from epdg_client.ike.exchanges.authentication import Authentication
from epdg_client.ike.exchanges.configuration import Wanted
from epdg_client.ike.exchanges.established import Established
from epdg_client.ike.exchanges.first_request import AuthRequest
from epdg_client.ike.exchanges.outcomes import Failure, Redirect
from epdg_client.ike.exchanges.sa_init import Opened, SaInit
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.sa.path import Path
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.payloads import Notify
from epdg_client.selection.search import BARRED, Candidate, Search
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.guard import check_guard
from epdg_client.ue.handset import Handset
from epdg_client.ue.memory import Bar
from epdg_client.ue.outputs import Route, RouteQuestion
from epdg_client.ue.wlan.refusals import Refused, bar_for, leaves_plmn

STAGGER = 0.3  # Seconds of silence after which the next ePDG is tried as well.
MAX_REDIRECTS = 5  # RFC 5685 7


class Goal(NamedTuple):
    apn: str | None  # None for an emergency.
    wanted: Wanted
    allow_live: bool = True


class Attached(NamedTuple):
    attempt: Attempt
    established: Established
    reused: bool = False  # The ePDG was not found by this attach's own selection.


class Race:
    """Several ePDGs may be in IKE_SA_INIT, but only one in IKE_AUTH. `tried` are passed over."""

    def __init__(
        self,
        handset: Handset,
        goal: Goal,
        search: Search | None = None,
        tried: Sequence[Attempt] = (),
    ) -> None:
        self._handset = handset
        self._ctx = handset.ctx
        self._settings = handset.settings
        self._goal = goal
        self._search = search
        self._attempts = list(tried)
        self._queue: deque[Attempt] = deque()  # Not yet started.
        self._running: dict[Attempt, Future[None]] = {}
        self._answered: list[Attempt] = []  # The first is in IKE_AUTH; the rest wait their turn.
        self._redirected: list[Attempt] = []  # The gateway that each has named is being resolved.
        self._changed = Signal()  # One of those four has.
        self._next_is_due: Future[None] = Future()
        self._won: Future[Attached] = Future()
        self._left: set[str] = set()  # PLMNs that this search passes over.
        self._same_address: list[Attempt] = []  # Passed over, since another name has it too.
        self._superseded: list[Attempt] = []  # Tried again, so their errors tell little.
        self._no_route: EpdgError | None = None
        if search:
            search.skip = lambda plmn: self._is_barred(plmn, None)
            search.on_late = self._enqueue

    async def run(
        self, deadline: float, known: Attempt | None = None, redirect: Redirect | None = None
    ) -> Attached:
        """Try `known`, or where it has redirected us, and then what the search finds."""
        ctx = self._ctx
        with ctx.sleep(max(deadline - ctx.now, 0)) as self._timeout:
            if known and redirect:
                self._run(known, self._follow(known, redirect))
            elif known:
                self._queue.append(known)
            try:
                with ctx.start(self._start_each()) as starting:
                    end = await first(self._won, starting, self._timeout)
            finally:
                for task in list(self._running.values()):
                    task.cancel()
        if end is self._won:
            return self._won.result()
        if end is starting or any(attempt.failure for attempt in self._attempts):
            raise self._best_error()
        message = (
            f"No ePDG was found within {self._settings.request.timeout:g} s: DNS did not answer."
        )
        hint = "Check the resolver, name another with --dns, or raise --timeout."
        raise EpdgError("timeout", message, hint)

    # Which ePDG comes next.

    async def _start_each(self) -> None:
        """Start one after another, until all have failed."""
        ctx, settings = self._ctx, self._settings
        while attempt := await self._next():
            if not self._may_try(attempt):
                continue
            address, local = str(attempt.address), self._handset.local_address
            route = await ctx.ask(RouteQuestion(address, local, not settings.network.force_udp))
            if route.local is None:
                self._no_route = self._no_route or no_route(address, route)
            elif self._answered:
                self._queue.appendleft(attempt)
            else:
                path = Path(
                    ctx,
                    route.local,
                    Endpoint(address, settings.network.ike_port),
                    settings.network.mtu,
                )
                path.floated = settings.network.ike_port == settings.network.nat_port
                path.force_udp = not route.raw_esp
                self._next_is_due = Future()
                self._run(attempt, self._try(attempt, path))
                with Future() if settings.selection.sequential else ctx.sleep(STAGGER) as silence:
                    await first(self._next_is_due, silence)

    async def _next(self) -> Attempt | None:
        while True:
            await self._changed.until(lambda: not (self._answered or self._redirected))
            if self._queue:
                return self._queue.popleft()
            if self._search and not self._search.exhausted:
                if candidate := await self._search.next():
                    self._enqueue(candidate)
            elif self._running:
                await self._changed.until(lambda: self._queue or not self._running)
            else:
                return None

    def _enqueue(self, candidate: Candidate) -> None:
        if candidate.note == BARRED:
            self._skip(Attempt(candidate, None), self._barred(candidate.plmn, None))
        elif not candidate.addresses:
            self._ctx.note(f"{candidate.name} {candidate.note}")
        self._queue.extend(Attempt(candidate, address) for address in candidate.addresses)
        self._changed.notify()

    def _may_try(self, attempt: Attempt) -> bool:
        address, plmn = str(attempt.address), attempt.candidate.plmn
        exempt = attempt.origin or attempt.second_try
        earlier = [] if exempt else [each for each in self._attempts if _rules_out(each, attempt)]
        if not all(self._only_the_name_failed(each, attempt) for each in earlier):
            self._same_address.append(attempt)
            return False
        self._superseded += earlier
        if self._is_barred(plmn, address):
            self._skip(attempt, self._barred(plmn, address))
        elif not self._goal.allow_live:
            try:
                check_guard("load", address, attempt.resolved, waived=False)
            except InputError as error:
                self._skip(attempt, Failure("barred", error))
        return attempt.failure is None

    def _only_the_name_failed(self, earlier: Attempt, attempt: Attempt) -> bool:
        """The certificate that lacked one name of an address may hold another."""
        if not self._settings.ike_manner.resilient or self._settings.trust.server_name:
            return False
        wrong_name = earlier.failure is not None and earlier.failure.error.code == "wrong-name"
        return wrong_name and not set(attempt.hosts) <= set(earlier.hosts)

    def _hurry(self) -> None:
        """The next ePDG need not wait for the silence of the last."""
        self._changed.notify()
        self._next_is_due.set(None)

    # One ePDG.

    def _run(self, attempt: Attempt, steps: Coroutine[Any, Any, None]) -> None:
        def ended(_: None) -> None:
            self._running.pop(attempt)
            if not self._won.done:
                self._hurry()

        self._running[attempt] = self._ctx.start(steps)
        self._running[attempt].then(ended)

    async def _try(self, attempt: Attempt, path: Path) -> None:
        attempt.started = self._ctx.now
        self._record(attempt)
        result: Opened | Established | Redirect | Failure = await self._sa_init(attempt, path)
        if isinstance(result, Opened):
            attempt.answered = self._ctx.now
            self._answered.append(attempt)
            await self._changed.until(lambda: self._answered[0] is attempt)
            result = await self._ike_auth(attempt, result)

        if isinstance(result, Established):
            attempt.outcome = "connected"
            self._won.set(Attached(attempt, result))
            return
        if isinstance(result, Redirect):
            notify, error = Notify(NotifyType.REDIRECT), redirect_error(result, attempt.redirects)
            attempt.fail(Failure("rejected", error, notify, result.authenticated))
        else:
            attempt.fail(result)
            if not self._try_again(attempt, result):
                self._obey(attempt, result)
        if attempt in self._answered:
            self._answered.remove(attempt)
        if isinstance(result, Redirect) and attempt.redirects < MAX_REDIRECTS:
            await self._follow(attempt, result)

    async def _sa_init(self, attempt: Attempt, path: Path) -> Opened | Redirect | Failure:
        result: Future[Opened | Redirect | Failure] = Future()
        switch, options = self._handset.switch, self._ike_options()
        exchange = SaInit(switch, path, options, attempt.origin, self._hurry, result.set)
        try:
            return await result
        except Cancelled:
            exchange.cancel()
            # One that started after another had spoken was just not needed. The rest were silent.
            spoke = [each.started for each in self._attempts if each.answered]
            needed = self._timeout.done and not self._answered
            if needed or exchange.failure or not spoke or attempt.started < max(spoke):
                attempt.fail(exchange.stalled())
            raise

    async def _ike_auth(self, attempt: Attempt, opened: Opened) -> Established | Redirect | Failure:
        handset, goal = self._handset, self._goal
        # INITIAL_CONTACT would also end the tunnel that another connection is just setting up.
        alone = all(tunnel.apn == goal.apn for tunnel in handset.tunnels)
        request = AuthRequest(
            handset.subscriber, goal.apn, goal.wanted, alone, may_retry=not attempt.second_try
        )
        result: Future[Established | Redirect | Failure] = Future()
        exchange = Authentication(
            handset.switch, opened, self._ike_options(), request, attempt.hosts, result.set
        )
        try:
            return await result
        except Cancelled:
            if self._timeout.done:
                attempt.fail(exchange.blame_identity(exchange.stalled()))
            exchange.cancel()
            raise

    def _ike_options(self) -> IkeOptions:
        settings = self._settings
        return IkeOptions(
            settings.identity.imei,
            settings.network,
            settings.trust,
            settings.ike_manner,
            settings.whereabouts.bssid,
        )

    async def _follow(self, origin: Attempt, redirect: Redirect) -> None:
        """Try a gateway next. It cannot vouch for itself, so it needs the origin's name."""
        hosts = list(origin.hosts)  # Even after an authenticated redirect (RFC 5685 3).
        if redirect.authenticated and self._settings.trust.redirect_vouches:
            hosts.append(redirect.gateway)

        def put_first(candidate: Candidate | None) -> None:
            if candidate:
                reason = f"redirected from {origin.address}"
                candidate = candidate._replace(plmn=origin.candidate.plmn, reason=reason)
                attempts = [Attempt(candidate, ip, hosts, origin) for ip in candidate.addresses]
                self._queue.extendleft(reversed(attempts))
            self._hurry()

        options = self._settings.selection._replace(epdg=(redirect.gateway,), epdg_selection=())
        search = Search(self._ctx, options, None, None, emergency=False)
        search.on_late = put_first
        self._redirected.append(origin)
        found = await search.next()
        self._redirected.remove(origin)
        put_first(found)

    def _try_again(self, attempt: Attempt, failure: Failure) -> bool:
        """Queue what might mend a failure. True if its refusal is void, and so bars nothing."""
        if failure.error.code == "sa-init-disputed" and not attempt.second_try:
            self._ctx.note(f"{failure.error.message} Trying once more.")
            self._queue.appendleft(attempt.retry())
        elif failure.error.code == "wrong-name":  # It may have come after they were passed over.
            others = [e for e in self._same_address if self._only_the_name_failed(attempt, e)]
            self._same_address = [each for each in self._same_address if each not in others]
            self._queue.extendleft(reversed(others))
        elif failure.temporary_id and not (failure.backoff and failure.authenticated):
            self._ctx.note(
                f"A temporary identity gave no tunnel ({failure.error.code}), so it is forgotten "
                "and the IMSI is tried. If that recurs, add --no-pseudonyms.",
                warning=True,
            )
            self._superseded.append(attempt)
            # Silence is more likely the ePDG's own, so its other addresses go first.
            place = len(self._queue) if failure.outcome == "no-response" else 0
            self._queue.insert(place, attempt.retry())
            return True
        return False

    # Bars.

    def _obey(self, attempt: Attempt, failure: Failure) -> None:
        handset, plmn, address = self._handset, attempt.candidate.plmn, str(attempt.address)
        at_home = plmn is None or (handset.home is not None and plmn.labels == handset.home.labels)
        apns = [each.apn for each in handset.tunnels if each.up and each.epdg == address]
        case = Refused(plmn, address, self._goal.apn, at_home, apns, handset.unix_time)
        forget = self._settings.selection.forget_unauthenticated
        if plmn and leaves_plmn(failure):
            self._left.add(plmn.labels)
        if bar := bar_for(failure, case, forget_unauthenticated=forget):
            handset.memory.add(bar)
            handset.remember()
            self._ctx.note(str(bar))
        spared = attempt, *self._answered[:1], *self._redirected
        for other in list(self._running):
            if other not in spared and self._is_barred(other.candidate.plmn, other.address):
                self._running.pop(other).cancel()
                self._answered = [each for each in self._answered if each is not other]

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

    # The report.

    def _record(self, attempt: Attempt) -> None:
        self._attempts.append(attempt)
        self._handset.report.add(attempt)

    def _skip(self, attempt: Attempt, failure: Failure) -> None:
        attempt.fail(failure)
        self._ctx.note(f"skipping {attempt.candidate.name or attempt.address}: it is barred")
        self._record(attempt)

    def _best_error(self) -> EpdgError:
        """What an ePDG said tells more than silence, and silence more than a bar."""

        def rank(failure: Failure) -> int:
            ranks = {"barred": 4, "epdg-silent": 3, "redirected": 2, "auth-silent": 1}
            ranks["sa-init-disputed"] = 2
            return ranks.get(failure.error.code, 0)

        failed = [attempt for attempt in self._attempts if attempt.failure]
        failed = [attempt for attempt in failed if attempt not in self._superseded] or failed
        if failures := [attempt.failure for attempt in failed if attempt.failure]:
            return min(failures, key=rank).error
        if self._no_route:
            return self._no_route
        if self._search:
            return self._search.stop_reason
        return EpdgError("epdg-list-exhausted", "No ePDG is left to try.", "Name one with --epdg.")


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

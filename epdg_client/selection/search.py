"""A lazy search for ePDGs: it resolves one candidate at a time, in the order of the rules."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from epdg_client.base.context import Context, Timer
from epdg_client.base.errors import EpdgError
from epdg_client.base.identities import Plmn
from epdg_client.base.net import is_loopback, parse_ip
from epdg_client.base.text import printable
from epdg_client.config.settings import Settings
from epdg_client.selection.dns import DnsAnswer, DnsQuestion
from epdg_client.selection.rules import CountryQuery, Rules, Target
from epdg_client.sim.usim import CardInfo

RESOLUTION_DELAY = 0.05  # How long one family waits for the other (RFC 8305 3).
MAX_ADDRESSES = 16  # Of each family.
BARRED = "barred"


class Candidate(NamedTuple):
    name: str | None  # None when configured by address.
    plmn: Plmn | None
    addresses: tuple[str, ...]  # IPv4 first. If there are none, `note` says why.
    reason: str  # The rule that produced it.
    note: str = ""


class Search:
    """`home` is the HPLMN or, with no card, the PLMN that the user gave."""

    def __init__(
        self,
        ctx: Context,
        settings: Settings,
        card: CardInfo | None,
        home: Plmn | None,
        *,
        emergency: bool,
    ) -> None:
        rules = self._rules = Rules(settings, card, home, emergency=emergency)
        self.country = rules.country
        self.skip: Callable[[Plmn | None], bool] = lambda plmn: False
        # Gets a candidate again, with the addresses of the family that was not waited for.
        self.on_late: Callable[[Candidate], object] = lambda candidate: None
        self._ctx = ctx
        self._steps = rules.steps()
        self._emergency = emergency
        # On port 53, a resolver on loopback is more likely a cache of the public DNS than a lab's.
        self._lab_dns = any(is_loopback(s.ip) and s.port != 53 for s in settings.dns)
        self._waiting: deque[Callable[[Candidate | None], object]] = deque()
        self._given: dict[str, Candidate] = {}
        self._unanswered: Candidate | None = None
        self._pending: Target | CountryQuery | None = None
        self._timer = Timer()
        self._running = False
        self._cancelled = False
        if card is None and settings.epdg_selection:
            ctx.note("without a USIM, the ePDG selection information is ignored", warning=True)

    def next(self, on_candidate: Callable[[Candidate | None], object]) -> None:
        """Give the next candidate, or None at the end, perhaps before this call returns.

        Calls that overlap are served in order.
        """
        if not self._cancelled:
            self._waiting.append(on_candidate)
            self._run()

    def cancel(self) -> None:
        """Ask nothing more and call nobody back."""
        self._cancelled = True
        self._pending = None
        self._waiting.clear()
        self._timer.cancel()

    @property
    def stop_reason(self) -> EpdgError:
        """Why there is no further candidate."""
        given = list(self._given.values())
        if self._rules.failure is not None:
            return self._rules.failure
        if not given:
            return EpdgError(
                "no-epdg-known",
                f"Country {self.country} lists no ePDG in DNS, and the phone knows no PLMN.",
                "Name a network with --plmn or an ePDG with --epdg.",
            )
        if any(candidate.addresses for candidate in given):
            return EpdgError(
                "epdg-list-exhausted",
                "Every ePDG that the selection rules allow has been tried.",
                "See the outcome of each attempt, or name another ePDG with --epdg.",
            )
        if self._unanswered is not None:
            return EpdgError(
                "dns-unreachable",
                f"{self._unanswered.name} {self._unanswered.note}.",
                "Check the resolver, name another with --dns, or give an address with --epdg.",
            )
        missing = [str(candidate.name) for candidate in given if candidate.note != BARRED]
        if not missing:
            return EpdgError(
                "all-plmns-barred",
                "Every ePDG that the selection rules allow belongs to a barred PLMN.",
                "A power cycle or a card change lifts the bar: see `epdg-client state`.",
            )
        hint = "Check the PLMN and the length of its MNC, or name the ePDG with --epdg."
        if self._emergency and all("sos.epdg." in name for name in missing):
            hint += " If the operator publishes no sos name, try --plain-names."
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        message = f"DNS has no address for {', '.join(missing[:3])}{more}."
        return EpdgError("epdg-name-not-found", message, hint)

    def _run(self) -> None:
        if self._running:  # A callback asked for more. The loop below will see to it.
            return
        self._running = True
        try:
            while self._waiting and self._pending is None:
                step = next(self._steps, None)
                if step is None:
                    self._waiting.popleft()(None)
                elif isinstance(step, CountryQuery):
                    self._pending = step
                    self._ctx.ask(DnsQuestion(step.name, "NAPTR")).then(
                        partial(self._on_naptr, step)
                    )
                else:
                    self._try(step)
        finally:
            self._running = False

    def _on_naptr(self, query: CountryQuery, answer: DnsAnswer) -> None:
        if self._pending is query:
            self._pending = None
            query.answer = answer
            self._run()

    def _try(self, target: Target) -> None:
        address = parse_ip(target.host)
        host = target.host = address or printable(target.host.lower().removesuffix("."))
        if host in self._given:
            earlier = self._given[host]
            target.unresolved = not earlier.addresses and earlier.note != BARRED
        elif self.skip(target.plmn):
            reason = f"{target.reason} at {address}" if address else target.reason
            self._give(host, Candidate(None if address else host, target.plmn, (), reason, BARRED))
        elif address:
            self._give(host, Candidate(None, target.plmn, (address,), target.reason))
        else:
            self._pending = target
            answers: dict[str, DnsAnswer] = {}
            for question in (DnsQuestion(host, "A"), DnsQuestion(host, "AAAA")):
                self._ctx.ask(question).then(
                    partial(self._on_addresses, target, answers, question.type)
                )

    def _on_addresses(
        self, target: Target, answers: dict[str, DnsAnswer], kind: str, answer: DnsAnswer
    ) -> None:
        if self._pending is not target:
            if answer.records and not self._cancelled:  # RFC 8305 3
                addresses = answer.records[:MAX_ADDRESSES]
                self.on_late(self._given[target.host]._replace(addresses=addresses))
            return
        answers[kind] = answer
        if len(answers) == 2:
            self._resolved(target, answers)
        elif answer.records and answer.routable:  # Else only the other family can help.
            finish = partial(self._resolved, target, answers)
            self._timer = self._ctx.call_later(RESOLUTION_DELAY, finish)

    def _resolved(self, target: Target, answers: dict[str, DnsAnswer]) -> None:
        self._timer.cancel()
        self._pending = None
        ordered = [answers[kind] for kind in ("A", "AAAA") if kind in answers]
        addresses = tuple(dict.fromkeys(ip for a in ordered for ip in a.records[:MAX_ADDRESSES]))
        failed = next((answer for answer in ordered if answer.status == "no-answer"), None)
        if addresses:
            note = self._warn_of_loopback(target.host, addresses)
        else:
            note = "could not be resolved" if failed else "has no address"
            detail = (failed or ordered[0]).detail
            note += f" ({detail})" if detail else ""
        target.unresolved = not addresses
        candidate = Candidate(target.host, target.plmn, addresses, target.reason, note)
        if failed and not addresses:
            self._unanswered = candidate
        self._give(target.host, candidate)
        self._run()

    def _warn_of_loopback(self, name: str, addresses: tuple[str, ...]) -> str:
        loopback = next(filter(is_loopback, addresses), None)
        if loopback is None or self._lab_dns or not name.endswith(".3gppnetwork.org"):
            return ""
        note = (
            f"resolves to the loopback address {loopback}, so it is probably not in service; "
            "check the MNC and whether it has 2 or 3 digits"
        )
        self._ctx.note(f"{name} {note}", warning=True)
        return note

    def _give(self, host: str, candidate: Candidate) -> None:
        self._given[host] = candidate
        self._waiting.popleft()(candidate)

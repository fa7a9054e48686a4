"""A lazy search for ePDGs: it resolves one candidate at a time, in the order of the rules."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError
from epdg_client.base.identities import Plmn
from epdg_client.base.net import is_loopback, parse_ip
from epdg_client.base.tasks import first
from epdg_client.base.text import printable
from epdg_client.config.place import SelectionOptions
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
        options: SelectionOptions,
        card: CardInfo | None,
        home: Plmn | None,
        *,
        emergency: bool,
    ) -> None:
        rules = self._rules = Rules(options, card, home, emergency=emergency)
        self.country = rules.country
        self.exhausted = False
        self.skip: Callable[[Plmn | None], bool] = lambda plmn: False
        # Gets a candidate again, with the addresses of the family that was not waited for.
        self.on_late: Callable[[Candidate], object] = lambda candidate: None
        self._ctx = ctx
        self._steps = rules.steps()
        self._emergency = emergency
        # On port 53, a resolver on loopback is more likely a cache of the public DNS than a lab's.
        self._lab_dns = any(is_loopback(s.ip) and s.port != 53 for s in options.dns)
        self._given: dict[str, Candidate] = {}
        self._unanswered: Candidate | None = None
        if card is None and options.epdg_selection:
            ctx.note("without a USIM, the ePDG selection information is ignored", warning=True)

    async def next(self) -> Candidate | None:
        """Give the next candidate, or None at the end."""
        for step in self._steps:
            if isinstance(step, CountryQuery):
                step.answer = await self._ctx.ask(DnsQuestion(step.name, "NAPTR"))
                continue
            address = parse_ip(step.host)
            host = step.host = address or printable(step.host.lower().removesuffix("."))
            is_new = host not in self._given
            if is_new:
                self._given[host] = await self._look_up(step, address)
            candidate = self._given[host]
            step.unresolved = not candidate.addresses and candidate.note != BARRED
            if is_new:
                return candidate
        usable = any(candidate.addresses for candidate in self._given.values())
        if usable and self._rules.failure and not self.exhausted:  # Else it is the error itself.
            self._ctx.note(f"There may be more ePDGs. {self._rules.failure.message}", warning=True)
        self.exhausted = True
        return None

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

    async def _look_up(self, target: Target, address: str | None) -> Candidate:
        host, plmn, reason = target.host, target.plmn, target.reason
        if self.skip(plmn):
            reason = f"{reason} at {address}" if address else reason
            return Candidate(None if address else host, plmn, (), reason, BARRED)
        if address:
            return Candidate(None, plmn, (address,), reason)

        a, aaaa = self._ctx.ask(DnsQuestion(host, "A")), self._ctx.ask(DnsQuestion(host, "AAAA"))
        quick, slow = (a, aaaa) if await first(a, aaaa) is a else (aaaa, a)
        if quick.result().records and quick.result().routable:
            with self._ctx.sleep(RESOLUTION_DELAY) as delay:
                await first(slow, delay)
        else:  # Only the other family can help.
            await slow

        answers = [each.result() for each in (a, aaaa) if each.done]
        addresses = tuple(dict.fromkeys(ip for it in answers for ip in it.records[:MAX_ADDRESSES]))
        failed = next((answer for answer in answers if answer.status == "no-answer"), None)
        if addresses:
            note = self._warn_of_loopback(host, addresses)
        else:
            note = "could not be resolved" if failed else "has no address"
            detail = (failed or answers[0]).detail
            note += f" ({detail})" if detail else ""
        candidate = Candidate(host, plmn, addresses, reason, note)
        if failed and not addresses:
            self._unanswered = candidate
        if not slow.done:
            slow.then(partial(self._late, candidate))
        return candidate

    def _late(self, candidate: Candidate, answer: DnsAnswer) -> None:
        if answer.records:  # RFC 8305 3
            self.on_late(candidate._replace(addresses=answer.records[:MAX_ADDRESSES]))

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

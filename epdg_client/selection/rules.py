"""The order in which ePDGs are tried (TS 24.302 7.2.1; TS 23.402 4.5.4 and 4.5.4a).

The rules are generators. They yield what they need next, and read the outcome from the same
object when they are resumed.
"""

from collections.abc import Iterator

from epdg_client.base.countries import same_country
from epdg_client.base.errors import EpdgError
from epdg_client.base.identities import Plmn, SelectionEntry
from epdg_client.config.place import SelectionOptions
from epdg_client.selection import names
from epdg_client.selection.dns import DnsAnswer
from epdg_client.sim.usim import CardInfo

MAX_LISTED_PLMNS = 64


class Target:
    """A name or an address to try."""

    __slots__ = ("host", "plmn", "reason", "unresolved")

    def __init__(self, host: str, plmn: Plmn | None, reason: str) -> None:
        self.host = host
        self.plmn = plmn
        self.reason = reason
        self.unresolved = False  # DNS was asked, and gave no address.


class CountryQuery:
    """The NAPTR query for the PLMNs that a visitor must use."""

    __slots__ = ("answer", "name")

    def __init__(self, name: str) -> None:
        self.name = name
        self.answer = DnsAnswer("no-answer")


Steps = Iterator[Target | CountryQuery]


def _same(plmn: Plmn | None, other: Plmn | None) -> bool:
    return plmn is not None and other is not None and plmn.labels == other.labels


class Rules:
    """`failure` is set when a rule says to stop, as opposed to running out of ePDGs."""

    def __init__(
        self,
        options: SelectionOptions,
        card: CardInfo | None,
        home: Plmn | None,
        *,
        emergency: bool,
    ) -> None:
        self.failure: EpdgError | None = None
        self._options = options
        self._home = home
        self._home_role = "the home PLMN" if card else "the given PLMN"
        self._forms = (True, False) if emergency and options.plain_names else (emergency,)
        self._identifiers = options.epdg
        self._entries: tuple[SelectionEntry, ...] = ()  # Absent without a UICC (7.2.1A).
        if card is not None:
            self._identifiers = options.epdg or (
                card.emergency_epdg_ids if emergency else card.epdg_ids
            )
            # 7.2.1A names the normal file; TS 31.102 4.2.105 has one for emergencies.
            stored = (card.emergency_epdg_selection if emergency else ()) or card.epdg_selection
            if options.epdg:  # The card's HPLMN entry would outrank the user's ePDG.
                stored = tuple(entry for entry in stored if not _same(entry.plmn, home))
            self._entries = options.epdg_selection or stored
        nearby = options.vplmn or home
        country = options.country or (nearby.mcc if nearby else None)
        self.country = None if country == "unknown" else country

    def steps(self) -> Steps:
        home = self._home
        if home is None and self._identifiers and self._options.country != "unknown":
            yield from self._home_epdgs()  # With no home, nothing says that this is abroad.
        elif self.country is None:
            self.failure = EpdgError(
                "country-unknown",
                "The phone does not know which country it is in, so it may not select an ePDG.",
                "Give the country's MCC with --country.",
            )
        elif home is None or not same_country(home.mcc, self.country):
            yield from self._abroad(self.country)
        elif self._entry(home) is not None:
            reason = "the home PLMN is in the selection information"
            yield from self._named(home, reason, registered=self._options.vplmn or home)
        else:
            yield from self._home_epdgs()

    def _abroad(self, country: str) -> Steps:
        vplmn = self._options.vplmn
        if vplmn is not None and not _same(vplmn, self._home) and self._entry(vplmn) is not None:
            reason = "the attached PLMN matches the selection information"
            yield from self._named(vplmn, reason, registered=vplmn)
        for sos in self._forms:
            query = CountryQuery(names.visited_country_name(country, sos=sos))
            yield query
            if query.answer.status == "no-answer":
                self.failure = EpdgError(
                    "naptr-unanswered",
                    f"The NAPTR query for {query.name} failed ({query.answer.detail}), "
                    "and a phone abroad may not select an ePDG without its answer.",
                    "Check the resolver, or name another with --dns.",
                )
                return
            listed = [plmn for name in query.answer.records if (plmn := names.plmn_of(name))]
            if listed:
                yield from self._listed(listed[:MAX_LISTED_PLMNS], country)
                return
        for plmn, _ in self._entries:
            if plmn is not None and same_country(plmn.mcc, country):
                reason = f"country {country} lists no PLMN; this is in the selection information"
                yield from self._named(plmn, reason, registered=vplmn)
        yield from self._home_epdgs(f"country {country} lists no PLMN; ")
        if self._home is None and vplmn is not None:  # With no UICC, any PLMN ID will do (7.2.1A).
            reason = f"country {country} lists no PLMN; operator name of the attached PLMN"
            yield from self._named(vplmn, reason)

    def _listed(self, listed: list[Plmn], country: str) -> Steps:
        """The country demands one of its own ePDGs, so the home ePDG is no fallback (7.2.1.4)."""
        vplmn = self._options.vplmn
        reason = f"listed by country {country}"
        labels = {plmn.labels for plmn in listed}
        if vplmn is not None and vplmn.labels in labels:
            yield from self._named(vplmn, f"{reason}, and the attached PLMN")
        for plmn, _ in self._entries:
            if plmn is not None and plmn.labels in labels:
                labels.remove(plmn.labels)
                why = f"{reason}, and in the selection information"
                yield from self._named(plmn, why, registered=vplmn)
        for plmn in listed:
            if plmn.labels in labels:
                yield from self._named(plmn, reason)

    def _home_epdgs(self, why: str = "") -> Steps:
        source = "configured ePDG" if self._options.epdg else "the card's ePDG"
        for host in self._identifiers:
            yield Target(host, self._home, why + source)
        if not self._identifiers and self._home is not None:
            yield from self._named(self._home, f"{why}operator name of {self._home_role}")

    def _named(self, plmn: Plmn, reason: str, registered: Plmn | None = None) -> Steps:
        """Yield the names of one PLMN (TS 23.402 4.5.4.2)."""
        options, entry, area = self._options, self._entry(plmn), None
        if entry is not None and entry.by_area and _same(plmn, registered):
            area = names.area_labels(options.tac, options.tac_5gs, options.lac)
        for sos in self._forms:
            name = names.operator_name(plmn, sos=sos)
            why = reason if sos == self._forms[0] else f"{reason}; plain name"
            if area is not None:
                target = Target(f"{area}.{name}", plmn, f"{why}; name of the area")
                yield target
                if not target.unresolved:
                    continue
                why += "; the name of the area did not resolve"
            yield Target(name, plmn, why)

    def _entry(self, plmn: Plmn) -> SelectionEntry | None:
        """An exact entry beats "any PLMN", which matches only an attached visited PLMN."""
        exact = next((entry for entry in self._entries if _same(entry.plmn, plmn)), None)
        if exact is None and _same(plmn, self._options.vplmn) and not _same(plmn, self._home):
            return next((entry for entry in self._entries if entry.plmn is None), None)
        return exact

"""What a load run is to do, checked before any packet leaves."""

from functools import partial
from typing import NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import ip_version, parse_ip
from epdg_client.config import values
from epdg_client.config.load import Loaded
from epdg_client.config.options import flag_of
from epdg_client.config.settings import Settings
from epdg_client.load.identities import Identities, IdentityRange, check_enough
from epdg_client.load.subscriber_file import read_subscribers
from epdg_client.runtime.cores import MAX_WORKERS, usable_cores
from epdg_client.runtime.network import Network
from epdg_client.runtime.resolver import Resolver
from epdg_client.selection.dns import DnsQuestion
from epdg_client.ue.commands import Ping
from epdg_client.ue.guard import check_guard

# Beside a phone's options. The pace is apart, as under Locust it is Locust's to set.
KEYS = ("attaches", "subscribers", "hold", "ping", "count", "interval", "allow_live_load")
PACE_KEYS = ("rate", "concurrency", "workers")

MAX_ATTACHES = 10**7
MAX_PINGS = 10**5
DEFAULT_CONCURRENCY = 10

_FOR_ONE_PHONE = {
    "sim": "a real card is one subscriber",
    "state": "a state file belongs to one phone",
    "record": "a recording belongs to one phone",
    "handover_ip4": "an address belongs to one phone",
    "handover_ip6": "an address belongs to one phone",
}


class Plan(NamedTuple):
    """Exactly one of `rate` and `concurrency` is set."""

    settings: Settings
    identities: Identities
    attaches: int
    rate: float | None
    concurrency: int | None
    workers: int
    hold: float
    ping: Ping | None
    allow_live: bool
    warnings: list[str]

    @property
    def epdg(self) -> str:
        return self.settings.selection.epdg[0]


def make_plan(loaded: Loaded, *, blocks: int = 1) -> Plan:
    """Raises InputError. Sends nothing: `aim` must follow.

    There must be identities for this many `blocks` of attaches, as Locust's workers take them.
    """
    settings, own = loaded.settings, loaded.own
    _check_settings(settings)
    attaches = own("attaches", partial(values.parse_integer, low=1, high=MAX_ATTACHES), 0)
    if not attaches:
        raise InputError("attaches-needed", "A load run needs a bound.", "Give --attaches N.")
    rate = own("rate", partial(values.parse_number, low=0.001, high=10**6), None)
    concurrency = own("concurrency", partial(values.parse_integer, low=1, high=10**6), None)
    if rate and concurrency:
        message = "The options --rate and --concurrency conflict."
        raise InputError("option-conflict", message, "Set the pace with one of them.")
    if not rate:
        concurrency = min(concurrency or DEFAULT_CONCURRENCY, attaches)
    workers = own("workers", partial(values.parse_integer, low=1, high=MAX_WORKERS), usable_cores())

    identities: Identities = IdentityRange(settings)
    warnings: list[str] = []
    needs_usim = settings.request.apn is not None and settings.identity.imsi is None
    if path := own("subscribers", values.parse_path, None):
        rows, warnings = read_subscribers(path, settings, blocks * attaches)
        identities = rows
        needs_usim = settings.request.apn is not None and not all(
            row.imsi for row in rows[: blocks * attaches]
        )
    check_enough(identities, blocks * attaches)
    if needs_usim:
        message = "A normal attach needs a USIM; by IMEI only an emergency attach is possible."
        raise InputError("usim-needed", message, "Give IMSIs and keys, or leave out --apn.")

    # With no country of its own a phone is at home, where it tries only the configured ePDG.
    settings = settings.changed(country=None, vplmn=None, epdg_selection=())
    return Plan(
        settings.changed(force_udp=True, reattach=False),
        identities,
        attaches,
        rate,
        concurrency,
        min(workers, concurrency or attaches),
        own("hold", partial(values.parse_seconds, infinite=True), 0.0),
        loaded.ping(Ping, MAX_PINGS),
        own("allow_live_load", values.parse_flag, False),
        loaded.warnings + warnings,
    )


async def aim(plan: Plan, network: Network) -> Plan:
    """Resolve the ePDG's name, once for all phones, and apply the guard. Raises EpdgError."""
    settings, host = plan.settings, plan.epdg
    resolved = () if parse_ip(host) else (await _resolve(host, settings, network),)
    if resolved:
        settings = settings.changed(epdg=resolved)._replace(trust=settings.trust.selected_as(host))
    doubt = check_guard(
        "load",
        settings.selection.epdg[0],
        resolved,
        [settings.identity.plmn],
        waived=plan.allow_live,
    )
    return plan._replace(settings=settings, warnings=[*plan.warnings, *filter(None, [doubt])])


async def _resolve(name: str, settings: Settings, network: Network) -> str:
    resolver, local = Resolver(network, settings.selection.dns), settings.network.local_address
    questions = {4: DnsQuestion(name, "A"), 6: DnsQuestion(name, "AAAA")}
    answers = []
    for version in (ip_version(local),) if local else (4, 6):
        answers.append(answer := await resolver.resolve(questions[version]))
        if address := next(filter(network.source_for, answer.records), None):
            return address
    hint = "Check the name and the resolver (--dns), or give --epdg an address."
    if any(answer.records for answer in answers):
        raise EpdgError("no-route", f"This machine has no route to any address of {name}.", hint)
    if silent := next((each for each in answers if each.status == "no-answer"), None):
        raise EpdgError("dns-unreachable", f"{name} could not be resolved ({silent.detail}).", hint)
    raise EpdgError("epdg-name-not-found", f"DNS has no address for {name}.", hint)


def _check_settings(settings: Settings) -> None:
    if len(settings.selection.epdg) != 1:
        message = "A load run goes to one ePDG that you name; it never selects one."
        raise InputError("epdg-needed", message, "Give --epdg once, with a name or an address.")
    for key, why in _FOR_ONE_PHONE.items():
        if settings.get(key):
            raise InputError(
                "option-conflict",
                f"A load run cannot use {flag_of(key)}: {why}.",
                "Remove it from the flags, the variables and --config, or use `attach`.",
            )

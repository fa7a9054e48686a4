"""What a load run is to do, checked before any packet leaves."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import ip_version, parse_ip
from epdg_client.config import values
from epdg_client.config.load import Loaded
from epdg_client.config.options import flag_of
from epdg_client.config.profile import parse_mix
from epdg_client.config.settings import Settings
from epdg_client.loadtest.identities import Identities, IdentityRange, address_after, check_enough
from epdg_client.loadtest.schedule import Schedule, make_schedule
from epdg_client.loadtest.subscriber_file import read_subscribers
from epdg_client.runtime.cores import MAX_WORKERS, usable_cores
from epdg_client.runtime.network import Network
from epdg_client.runtime.resolver import Resolver
from epdg_client.selection.dns import DnsQuestion
from epdg_client.ue.commands import Attach, Call, Ping
from epdg_client.ue.guard import Use, check_guard

# Beside a phone's options. The pace is apart, as under Locust it is Locust's to set.
KEYS = (
    *("attaches", "subscribers", "mix", "soak", "allow_live_load"),
    *("ping", "count", "interval", "call", "hold"),
)
RATE_KEYS = ("rate", "ramp_to", "arrivals")
PACE_KEYS = (*RATE_KEYS, "concurrency", "workers")

MAX_ATTACHES = 10**7
MAX_PINGS = 10**5
DEFAULT_CONCURRENCY = 10

_FOR_ONE_PHONE = {
    "sim": "a real card is one subscriber",
    "state": "a state file belongs to one phone",
    "record": "a recording belongs to one phone",
}
_EVERY_PHONE = {
    # With no country of its own a phone is at home, where it tries only the configured ePDG.
    "country": None,
    "vplmn": None,
    "epdg_selection": (),
    "force_udp": True,
    "reattach": False,
    "keep_audio": False,
    "linger": math.inf,  # The engine paces the Deletes.
}

Read = Callable[[Mapping[str, object]], Loaded]  # The user's options, with these laid over them.


class Plan(NamedTuple):
    """Exactly one of `schedule` and `concurrency` is set. In a soak `attaches` counts phones."""

    settings: Settings
    identities: Identities
    attaches: int
    schedule: Schedule | None
    concurrency: int | None
    workers: int
    hold: float
    ping: Ping | None
    allow_live: bool
    warnings: list[str]
    call: Call | None
    soak: float | None
    profiles: dict[str, Settings]  # Those of a mix, each in place of `settings`.
    turns: tuple[str, ...]  # Their names, in the order in which phones get them.

    @property
    def rate(self) -> float | None:
        return self.schedule.rate if self.schedule else None

    @property
    def stay(self) -> float:
        """The least time for which a phone that succeeds keeps its tunnel."""
        return self.hold + ((self.call and self.call.duration) or 0)

    @property
    def hands_over(self) -> bool:
        return bool(self.settings.request.handover_ip4 or self.settings.request.handover_ip6)

    def profile_of(self, index: int) -> str | None:
        return self.turns[index % len(self.turns)] if self.turns else None

    def attach_of(self, index: int) -> Attach:
        request = self.settings.request
        held = (request.handover_ip4, request.handover_ip6)
        ip4, ip6 = (first and address_after(first, index) for first in held)
        return Attach(request.apn, ip4, ip6, self.allow_live)

    @property
    def epdg(self) -> str:
        return self.settings.selection.epdg[0]


def make_plan(read: Read, dial: Callable[[Settings], Call], *, blocks: int = 1) -> Plan:
    """Raises InputError. Sends nothing: `aim` must follow.

    There must be identities for this many `blocks` of attaches, as Locust's workers take them.
    """
    loaded = read({})
    settings, own = loaded.settings, loaded.own
    _check_settings(settings)
    attaches = own("attaches", partial(values.parse_integer, low=1, high=MAX_ATTACHES), 0)
    if not attaches:
        hint = "Give --attaches N: how many phones attach, or in a soak take turns."
        raise InputError("attaches-needed", "A load run needs a bound.", hint)
    soak = own("soak", partial(values.parse_seconds, low=0.001), None)
    schedule = make_schedule(loaded, attaches, soak)
    concurrency = own("concurrency", partial(values.parse_integer, low=1, high=10**6), None)
    if schedule and concurrency:
        message = "The options --rate and --concurrency conflict."
        raise InputError("option-conflict", message, "Set the pace with one of them.")
    if not schedule:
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

    mix: dict[str, int] = own("mix", parse_mix, {})
    if mix and settings.files.profile:
        message = "The options --mix and --profile conflict."
        raise InputError("option-conflict", message, "Name that profile in --mix.")
    mixed = {name: read({"profile": name}) for name in mix}
    call = None
    if seconds := own("call", partial(values.parse_seconds, low=0.001, infinite=True), None):
        for each in mixed.values() or [loaded]:  # Each may ask for other codecs.
            call = dial(each.settings.changed(duration=seconds))
    warnings += (text for each in mixed.values() for text in each.warnings)
    plan = Plan(
        settings.changed(**_EVERY_PHONE),
        identities,
        attaches,
        schedule,
        concurrency,
        min(workers, concurrency or attaches),
        own("hold", partial(values.parse_seconds, infinite=True), 0.0),
        loaded.ping(Ping, MAX_PINGS),
        own("allow_live_load", values.parse_flag, False),
        list(dict.fromkeys(loaded.warnings + warnings)),
        call,
        soak,
        {name: each.settings.changed(**_EVERY_PHONE) for name, each in mixed.items()},
        _evenly(mix),
    )
    _check_plan(plan, blocks)
    return plan


def _evenly(weights: Mapping[str, int]) -> tuple[str, ...]:
    """Repeat each name by its weight, so that any stretch of phones has nearly the right shares."""
    places = (((n + 0.5) / weight, name) for name, weight in weights.items() for n in range(weight))
    return tuple(name for _, name in sorted(places, key=lambda place: place[0]))


def _check_plan(plan: Plan, blocks: int) -> None:
    if plan.call and plan.settings.request.apn:
        message = "The options --call and --apn conflict: a call needs the emergency tunnel."
        raise InputError("option-conflict", message, "Leave out --apn.")
    try:
        plan.attach_of(blocks * plan.attaches - 1)
    except ValueError:
        message = f"The handover addresses run out before phone {blocks * plan.attaches}."
        hint = "Begin their range earlier, or lower --attaches."
        raise InputError("too-few-identities", message, hint) from None
    if plan.soak and plan.stay == math.inf:
        message = "A soak cannot end while phones hold or call for ever."
        raise InputError("option-conflict", message, "Give --hold and --call a length.")
    if plan.soak and plan.schedule:
        at_once = math.ceil(plan.schedule.top * min(plan.stay, plan.soak))
        if at_once > plan.attaches:
            message = (
                f"At that rate {at_once} phones are on at once, but there are {plan.attaches}."
            )
            raise InputError("too-few-identities", message, "Raise --attaches, or lower the rate.")


async def aim(plan: Plan, network: Network) -> Plan:
    """Resolve the ePDG's name, once for all phones, and apply the guards. Raises EpdgError."""
    settings, host = plan.settings, plan.epdg
    resolved = () if parse_ip(host) else (await _resolve(host, settings, network),)

    def aimed(each: Settings) -> Settings:
        if not resolved:
            return each
        return each.changed(epdg=resolved)._replace(trust=each.trust.selected_as(host))

    waivers: dict[Use, bool] = {"load": plan.allow_live}
    if plan.call:  # A phone is given only the address, so it could not tell a proxy's stand-in.
        waivers["call"] = settings.call.allow_live_call
    address, plmns = resolved[0] if resolved else host, [settings.identity.plmn]
    doubts = [check_guard(use, address, resolved, plmns, waived=on) for use, on in waivers.items()]
    return plan._replace(
        settings=aimed(settings),
        profiles={name: aimed(each) for name, each in plan.profiles.items()},
        warnings=[*plan.warnings, *filter(None, doubts)],
    )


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

"""A scenario joined with the flags: where it runs, and every check that needs no packet."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, cast

from epdg_client.base.errors import InputError
from epdg_client.config import values as v
from epdg_client.config.load import Loaded, given_keys, load_settings, update_settings
from epdg_client.config.options import flag_of
from epdg_client.config.settings import Settings
from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.lab.lab import Lab
from epdg_client.lab.spec import Status
from epdg_client.lab.spec_file import change_epdg
from epdg_client.runtime.cellular_bridge import CellularRequest
from epdg_client.runtime.network import Network
from epdg_client.scenario.file import Scenario, Variant
from epdg_client.scenario.probes import MAX_PROBES
from epdg_client.scenario.steps import CARD_KEYS, ENDINGS, Step
from epdg_client.ue.calling import no_pcscf_on_3gpp
from epdg_client.ue.guard import check_cellular_guard

_NO_CARD: dict[str, Any] = dict.fromkeys(("imsi", "k", "opc", "op", "sim", "pin")) | {"sqn": 0}


class Overrides(NamedTuple):
    """What outranks the file. The first three are as for `load_settings`."""

    flags: Mapping[str, object] = {}
    environ: Mapping[str, str] = {}
    config: str | None = None
    hosts: tuple[str, ...] = ()  # For every probe step.
    move_to: tuple[str, ...] = ()  # For the move steps, in turn.
    no_lab: bool = False
    real_time: bool = False
    cellular: CellularRequest | None = None  # For every step that leads to 3GPP access.


class Plan:
    def __init__(self, scenario: Scenario, overrides: Overrides) -> None:
        self.scenario = scenario
        self.cellular = overrides.cellular
        self._overrides = overrides
        self._given = given_keys(overrides.flags, overrides.environ, overrides.config)
        wants_lab = scenario.variants[0].lab is not None and not overrides.no_lab
        self.left_lab_for = min(self._given & {"epdg", "dns"}, default=None) if wants_lab else None
        self.in_lab = wants_lab and not self.left_lab_for
        self.clock: Literal["simulated", "real"] = (
            "simulated" if self.in_lab and not overrides.real_time else "real"
        )
        self.steps = list(scenario.steps)
        moves = 0
        for index, step in enumerate(self.steps):
            if step.do == "probe" and overrides.hosts:
                self.steps[index] = step._replace(keys=step.keys | {"host": overrides.hosts})
            elif step.do == "move" and overrides.move_to:
                address = overrides.move_to[moves % len(overrides.move_to)]
                self.steps[index] = step._replace(keys=step.keys | {"address": address})
                moves += 1
            elif step.gives == "3gpp" and overrides.cellular:
                self.steps[index] = step._replace(keys=step.keys | {"cellular": overrides.cellular})

    def of(self, variant: Variant) -> "Plan":
        """Return the plan with that variant's steps, which a sweep may have changed."""
        return Plan(self.scenario._replace(steps=variant.steps), self._overrides)

    def outranked(self, path: tuple[str | int, ...]) -> str | None:
        """Return the flag that replaces the file's value at this path of a sweep."""
        if path[0] == "phone" and path[1] in self._given:
            return flag_of(str(path[1]))
        held = self._given & {"handover_ip4", "handover_ip6"} and "--handover-ip4 or --handover-ip6"
        cellular = self.cellular and "--cellular"
        flags: dict[object, object] = {
            "host": self._overrides.hosts and "--ping",
            "address": self._overrides.move_to and "--move-to",
            "ip4": cellular or held,
            "ip6": cellular or held,
            "delay": cellular,
        }
        return str(flag) if path[0] == "step" and (flag := flags.get(path[2])) else None

    def load(self, variant: Variant, lab: Lab | None) -> Loaded:
        """Return the phone's settings: the lab's, under the file's, under the overrides."""
        named = self._given.union(*(options for _, options in variant.phone))
        layers = list(variant.phone)
        if lab:
            options = lab.options()
            if variant.card != "none" and "sim" not in named:
                options = lab.phone_options(_status(variant.card))
            if named & {"imsi", "sim"}:
                del options["plmn"]
            layers.insert(0, ("the lab's phone", options))
        elif variant.card in ("barred", "unknown"):
            raise _needs_lab(f"The card {variant.card!r} of {self.scenario.name}")
        flags, environ, config = self._overrides[:3]
        identity = variant.card != "none"
        loaded = load_settings(
            flags, environ=environ, config=config, need_identity=identity, beneath=layers
        )
        return loaded if identity else loaded._replace(settings=loaded.settings.changed(**_NO_CARD))

    def check(self, variant: Variant, lab: Lab | None, network: Network) -> Loaded:
        """Like `load`, but raise InputError for all that is sure to go wrong, and add warnings."""
        if not lab:
            for step in self.steps:
                _check_needs_no_lab(step)
            if variant.lab != self.scenario.variants[0].lab:
                raise _needs_lab(f"The variant {variant.label!r} of {self.scenario.name}")
        settings, warnings, _ = loaded = self.load(variant, lab)
        if self.cellular:
            self._check_cellular(self.cellular, settings)
        current = settings
        for step in self.steps:
            if step.do == "change-card":
                current = new_card(step, settings, lab)
            elif step.keys.get("apn") and not (current.identity.imsi or current.identity.sim):
                message = f"The normal attach in {step.where} needs a USIM, and there is none."
                raise InputError("usim-needed", message, "Give a USIM, or leave out apn.")
            elif step.do == "call":
                _check_call(step, settings)
            if lab and step.do == "lab":
                _check_action(step, lab)
            elif not lab:
                _check_outside(step, settings, network)
        self._check_probe_count(settings)
        warnings += [
            f"{key} in {where} is ignored: a scenario cannot waive the guard. "
            f"Only {flag_of(key)}, EPDG_{key.upper()} or your --config can."
            for key, where in variant.ignored
            if key not in self._given
        ]
        if settings.request.apn:
            warnings.append("The option apn is not used: each attach step has its own.")
        if variant.name is not None:
            warnings += [
                f"{flag_of(key)} replaces what the variant {variant.name!r} sets."
                for key in variant.phone[-1][1]
                if key in self._given
            ]
        return loaded._replace(warnings=warnings)

    def _check_cellular(self, cellular: CellularRequest, settings: Settings) -> None:
        if self.in_lab:
            message = "--cellular is for a real network, but the scenario has a [lab] table."
            raise InputError("option-conflict", message, "Add --no-lab, --epdg or --dns.")
        in_call = False
        for step in self.steps:
            if step.gives == "3gpp" and (step.do == "call" or (step.do == "handover" and in_call)):
                check_cellular_guard(cellular.interface, waived=settings.call.allow_live_call)
            if (step.do, step.gives) == ("call", "3gpp") and not settings.whereabouts.pcscf:
                raise no_pcscf_on_3gpp()
            if step.do in ("call", *ENDINGS):
                in_call = step.keys.get("background", False)
        cellular.check(settings)

    def _check_probe_count(self, settings: Settings) -> None:
        left = math.inf
        for step in self.steps:
            if step.do in ("probe", *ENDINGS):
                left = MAX_PROBES * step.keys.get("interval", math.inf)
            elif step.do == "call":
                left -= call_duration(step, settings)
            else:
                left -= step.keys.get("seconds") or step.keys.get("outage") or 0.0
            if left < 0:
                message = f"By {step.where} more than {MAX_PROBES:,} probes would have left."
                raise InputError("bad-step", message, "Raise their interval, or wait less.")


def call_duration(step: Step, settings: Settings) -> float:
    duration: float | None = step.keys["duration"]
    return settings.call.duration if duration is None else duration


def new_card(step: Step, settings: Settings, lab: Lab | None) -> Settings:
    """Return the settings after a change-card step. `settings` are the run's first."""
    card = step.keys["card"]
    given = {key: step.keys[key] for key in CARD_KEYS if step.keys[key] is not None}
    empty = settings.changed(**_NO_CARD)
    if card == "none":
        return update_settings(empty, given, where=step.where)
    keys: dict[str, Any] = {}
    if card and lab:
        keys = {k: value for k, value in lab.phone_options(_status(card)).items() if k in CARD_KEYS}
    elif card and (settings.identity.imsi or settings.identity.sim):
        return update_settings(settings, given, where=step.where)
    elif card:
        raise _needs_lab(f"The card {card!r} in {step.where}")
    elif "imsi" in given and "k" not in given:  # Test cards often share their keys.
        if settings.identity.k:
            same = {
                "k": settings.identity.k,
                "opc": settings.identity.opc,
                "op": settings.identity.op,
            }
            keys = {key: value.hex() for key, value in same.items() if value}
        elif lab:
            keys = lab.card()
        else:
            message = f"The card in {step.where} lacks k."
            raise InputError("incomplete-usim", message, "Give imsi, k and one of opc and op.")
        if given.keys() & {"op", "opc"}:
            keys = {"k": keys["k"]}
    return update_settings(empty.changed(plmn=None), keys | given, where=step.where)


def _status(card: str | None) -> Status | None:
    return cast("Status | None", card)


def _needs_lab(what: str, way: str = "Remove it") -> InputError:
    return InputError(
        "needs-lab",
        f"{what} needs the embedded lab, but this run goes to a real ePDG.",
        f"{way}; or give the scenario a [lab] table, and leave out --epdg, --dns and --no-lab.",
    )


def _check_needs_no_lab(step: Step) -> None:
    if step.do in ("lab", "fade"):
        raise _needs_lab(f"The {step.label} in {step.where}")
    if step.gives == "3gpp" and step.do != "attach-3gpp" and "cellular" not in step.keys:
        way = "Name a real 3GPP interface with --cellular"
        raise _needs_lab(f"The {step.label} in {step.where}", way)
    if step.keys.get("outage") is not None:
        raise _needs_lab(f"The outage in {step.where}")
    if step.keys.get("card") in ("barred", "unknown"):
        raise _needs_lab(f"The card {step.keys['card']!r} in {step.where}")


def _check_outside(step: Step, settings: Settings, network: Network) -> None:
    """What the lab would have supplied must be given."""
    keys, lacking = step.keys, None
    if step.do == "probe" and not keys["host"]:
        lacking = "a host that answers pings through the tunnel", "Give it host, or use --ping."
    elif step.do == "move" and not keys["address"]:
        lacking = "another address of this machine", "Give it address, or use --move-to."
    elif step.do == "move" and not network.has_address(keys["address"]):
        lacking = f"this machine to have {keys['address']}", "Add it first, with `ip address add`."
    elif step.do == "attach-3gpp" and not any(
        [keys.get("cellular"), *held_on_3gpp(step, settings)]
    ):
        hint = "Give it ip4 or ip6, or use --handover-ip4, --handover-ip6 or --cellular."
        lacking = "the addresses that the phone holds there", hint
    if lacking:
        message = f"Against a real ePDG, the {step.do} in {step.where} needs {lacking[0]}."
        raise InputError("bad-step", message, lacking[1])


def held_on_3gpp(step: Step, settings: Settings) -> tuple[str | None, str | None]:
    if settings.request.handover_ip4 or settings.request.handover_ip6:
        return settings.request.handover_ip4, settings.request.handover_ip6
    return step.keys["ip4"], step.keys["ip6"]


def _check_call(step: Step, settings: Settings) -> None:
    usable_codecs(settings.ims_manner.codec)
    if math.isinf(call_duration(step, settings)):
        message = f"The call in {step.where} would never end."
        raise InputError("bad-step", message, "Give it a duration.")


def _check_action(step: Step, lab: Lab) -> None:
    names, target = list(lab.epdgs), step.keys.get("to")
    for name in step.keys["epdg"], None if target and set(target) & {".", ":"} else target:
        if name and name not in names:
            match = v.nearest(name, names)
            hint = f"The nearest is {match!r}." if match else f"It has {', '.join(names)}."
            raise InputError("bad-step", f"The lab has no ePDG {name!r} for {step.where}.", hint)
    if "set" in step.keys:
        try:
            change_epdg(lab.epdgs[step.keys["epdg"] or names[0]].spec, step.keys["set"], names)
        except InputError as error:
            raise InputError(error.code, f"{error.message} See {step.where}.", error.hint) from None

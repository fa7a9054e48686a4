"""The `[[step]]` tables of a scenario."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.base.expectations import Expectation
from epdg_client.config import values as v
from epdg_client.config.call_values import parse_dtmf, parse_typed
from epdg_client.config.tables import REQUIRED, Table
from epdg_client.ims.numbers import check_dialled
from epdg_client.scenario.fading import FADE_KEYS, LONGEST_UNTIL, check_fade, read_until
from epdg_client.scenario.figures import read_expectations, unmeasured

MAX_WAIT = 86400.0
CARDS = ("valid", "barred", "unknown", "none")
CARD_KEYS = ("imsi", "k", "opc", "op", "sqn", "sim", "pin", "plmn")
ENDINGS = ("detach", "power-cycle", "change-card")  # These end calls and probes too.

Keys = Mapping[str, tuple[Callable[[Any], Any], Any]]  # The parser and the default of each.


def one_of(*choices: str) -> Callable[[object], str]:
    def parse(value: object) -> str:
        try:
            return v.parse_choice(value, choices)
        except ValueError:
            if match := v.nearest(str(value), choices):
                raise ValueError(f"the nearest known one is {match!r}") from None
            raise

    return parse


def _settings(value: object) -> dict[str, Any]:
    if not isinstance(value, dict) or not value:
        raise ValueError("it must be a table of [[epdg]] keys, such as { silent = true }")
    return value


def _dialled(value: object) -> str:
    try:
        return check_dialled(str(value))
    except InputError as error:
        raise ValueError(error.message[0].lower() + error.message[1:].rstrip(".")) from None


_seconds = partial(v.parse_seconds, high=MAX_WAIT)
_KINDS: dict[str, Keys] = {
    "attach": {"apn": (v.parse_name, None)},
    "attach-3gpp": {
        "ip4": (partial(v.parse_address, version=4), None),
        "ip6": (v.parse_prefixed_ip6, None),
        "delay": (partial(v.parse_seconds, high=10), 0.0),
    },
    "handover": {"to": (one_of("wlan", "3gpp"), REQUIRED)},
    "move": {"address": (v.parse_address, None), "outage": (_seconds, None)},
    "probe": {
        "host": (partial(v.parse_list, parse=v.parse_address), ()),
        "interval": (partial(v.parse_seconds, low=0.001, high=60), 0.02),
    },
    "wait": {"seconds": (_seconds, REQUIRED)},
    "fade": FADE_KEYS,
    "call": {
        "number": (_dialled, "112"),
        "duration": (_seconds, None),
        "background": (v.parse_flag, False),
        "dtmf": (parse_dtmf, None),
        "text": (parse_typed, None),
        "over": (one_of("wlan", "3gpp"), "wlan"),
    },
    "rekey": {"sa": (one_of("child", "ike"), "child")},
    "power-cycle": {},
    "change-card": {"card": (one_of(*CARDS), None)}
    | dict.fromkeys(CARD_KEYS, (lambda value: value, None)),
    "detach": {},
    "lab": {"epdg": (v.parse_name, None)},
}
_HANDOVERS: dict[str, Keys] = {
    "wlan": _KINDS["attach"],
    "3gpp": {"delay": _KINDS["attach-3gpp"]["delay"]},
}
_ACTIONS: dict[str, Keys] = {
    "kill": {},
    "revive": {},
    "delete": {"reactivate": (v.parse_flag, False)},
    "rekey-child": {},
    "rekey-ike": {},
    "check-liveness": {},
    "restore-pcscf": {},
    "redirect": {"to": (v.parse_host, REQUIRED)},
    "change": {"set": (_settings, REQUIRED)},
    "rebind-nat": {},
}


class Step(NamedTuple):
    number: int
    do: str
    keys: dict[str, Any]  # All that the kind has, with defaults filled in.
    expect: tuple[Expectation, ...]
    where: str

    @property
    def label(self) -> str:
        """A few words for reports. They hold no key of a card."""
        keys = self.keys
        if self.do == "handover":
            return f"handover to {keys['to']}"
        shown = ("action", "epdg", "apn", "address", "number", "sa", "card")
        return " ".join([self.do, *(keys[key] for key in shown if keys.get(key))])

    @property
    def gives(self) -> str | None:
        """The access that the phone is on if the step succeeds."""
        if self.do in ("handover", "call"):
            return str(self.keys.get("to") or self.keys["over"])
        return {"attach": "wlan", "attach-3gpp": "3gpp"}.get(self.do)


def read_steps(tables: Sequence[Mapping[str, Any]], where: str) -> tuple[Step, ...]:
    steps: list[Step] = []
    since_ending: list[Step] = []
    for number, data in enumerate(tables, 1):
        step = _read(Table(data, f"step {number} of {where}"), number, since_ending)
        _check_order(step, since_ending)
        steps.append(step)
        since_ending = [] if step.do in ENDINGS else [*since_ending, step]
    return tuple(steps)


def _read(table: Table, number: int, earlier: Sequence[Step]) -> Step:
    do = table.get("do", one_of(*_KINDS))
    known = dict(_KINDS[do])
    if do == "handover":
        known |= _HANDOVERS[table.get("to", *known["to"])]
    elif do == "lab":
        known["action"] = one_of(*_ACTIONS), REQUIRED
        known |= _ACTIONS[table.get("action", *known["action"])]
    elif do == "wait" and "until" in table:
        until = read_until(table.table("until"))
        known = {"seconds": (_seconds, LONGEST_UNTIL), "until": (lambda _: until, None)}
    expectations = table.table("expect")
    keys = {key: table.get(key, *how) for key, how in known.items()}
    table.finish()
    if do == "change-card":
        _check_card(table, keys)
    elif do == "fade":
        check_fade(keys, table.where)
    kinds = [do, *(step.do for step in earlier if step.do == "probe" and do not in ENDINGS)]
    kinds += ["background call" for step in earlier if step.keys.get("background")]
    impossible = unmeasured(kinds, "no {} gives that figure in this step")
    return Step(number, do, keys, read_expectations(expectations, impossible), table.where)


def _check_card(table: Table, keys: Mapping[str, Any]) -> None:
    if sum(keys[key] is not None for key in ("card", "imsi", "sim")) != 1:
        message = f"The new card in {table.where} must be named in exactly one way."
        raise InputError("bad-step", message, 'Give imsi, sim or card, such as card = "none".')


def _check_order(step: Step, earlier: Sequence[Step]) -> None:
    had = {each.gives for each in earlier}
    problem = None
    if (step.do, step.gives) in (("handover", "wlan"), ("call", "3gpp")) and "3gpp" not in had:
        problem = "the phone is not on 3GPP access", 'Put do = "attach-3gpp" before it.'
    elif step.label == "handover to 3gpp" or step.do in ("move", "rekey"):
        if "wlan" not in had:
            problem = "the phone has no tunnel", 'Put do = "attach" before it.'
    elif step.do == "probe" and not had - {None}:
        problem = "the phone has no address", "Put an attach before it."
    elif step.do == "probe" and any(each.do == "probe" for each in earlier):
        problem = "probes are running already", "Give all hosts to the first probe step."
    elif "until" in step.keys and all(each.do != "probe" for each in earlier):
        problem = "no probes measure loss or delay", 'Put do = "probe" before it.'
    if problem:
        message = f"The {step.label} in {step.where} cannot work: {problem[0]} by then."
        raise InputError("bad-step", message, problem[1])

"""What a step or a run is measured by, and what may be expected of it."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from epdg_client.base.expectations import Expectation
from epdg_client.config import values as v
from epdg_client.config.call_values import parse_dtmf, parse_typed
from epdg_client.config.ims_manner import CODECS
from epdg_client.config.tables import Table

Figures = dict[str, Any]

PROBES = ("interruption_ms", "sent", "lost", "reordered")
# These say nothing of a time that the probes did not see. What was sent is known all the same.
OF_REPLIES = ("interruption_ms", "lost", "reordered")
PHASES = (
    *("selection_ms", "ike_sa_init_ms", "ike_auth_ms", "reattach_ms"),
    *("registration_ms", "until_invite_ms", "time_to_answer_ms", "trigger_ms"),
)
TUNNEL = ("epdg", "plmn", "auth", "reused", "moves", "reattaches", "child_rekeys", "ike_rekeys")
CALL = (
    *("answered", "mode", "registration", "rtp_received", "rtp_lost"),
    *("peer_rtp_lost", "codec", "dtmf_received", "text_received"),
)
AUDIO = ("audio_gap_ms", "call_kept", "mos")  # Of each step that a call lasts into.
OF_CALLS = (*CALL, "registration_ms", "until_invite_ms", "time_to_answer_ms")
ALL = (
    *("error", "notify", "access", "ip4", "ip6", "address_kept", "barred_plmns", "duration_ms"),
    *(*PROBES, *PHASES, *TUNNEL, *CALL, *AUDIO),
)

_FLAGS = ("address_kept", "reused", "answered", "call_kept")
_WORDS = {
    "codec": (*CODECS, "none"),
    "access": ("wlan", "3gpp", "none"),
    "auth": ("eap-aka", "eap-aka-prime", "imei", "none"),
    "mode": ("registered", "anonymous", "parallel", "none"),
    "registration": ("registered", "reused", "pending", "refused", "timeout", "failed", "none"),
}
_TEXTS = {
    "error": lambda value: v.parse_text(value).lower(),
    "notify": lambda value: v.parse_text(value).upper(),
    "epdg": v.parse_host,
    "plmn": lambda value: str(v.parse_plmn(value)),
    "ip4": lambda value: v.parse_address(value, 4),
    "ip6": v.parse_prefixed_ip6,
    "dtmf_received": parse_dtmf,
    "text_received": parse_typed,
}

NUMBERS = tuple(name for name in ALL if name not in (*_FLAGS, *_WORDS, *_TEXTS, "barred_plmns"))


def read_expectations(table: Table, impossible: Mapping[str, str]) -> tuple[Expectation, ...]:
    """`impossible` gives, for each figure that cannot come about here, the reason."""
    names = [name for name in ALL if name in table]
    table.finish()
    for name in names:
        if name in impossible:
            raise table.error(name, impossible[name], "Remove it, or move it to another step.")
    return tuple(_read(table, name) for name in names)


def unmeasured(kinds: Collection[str], lacking: str) -> dict[str, str]:
    """Return the figures that steps of these kinds do not give, with `lacking` filled in."""
    found = {} if "probe" in kinds else dict.fromkeys(PROBES, lacking.format("probe"))
    if "call" not in kinds:
        found |= dict.fromkeys(OF_CALLS, lacking.format("call"))
        if "background call" not in kinds:
            found |= dict.fromkeys(AUDIO, lacking.format("call"))
    return found


def _read(table: Table, name: str) -> Expectation:
    if name in _FLAGS:
        return Expectation(name, (table.flag(name),))
    if name == "barred_plmns":
        plmns = table.get(name, lambda value: v.parse_list(value, v.parse_plmn))
        return Expectation(name, (sorted(map(str, plmns)),))
    if name == "text_received":  # One text, whatever commas it has.
        return Expectation(name, (table.get(name, parse_typed),))
    if name in _WORDS or name in _TEXTS:
        return Expectation(name, table.get(name, lambda value: _words(name, value)))
    if not isinstance(table.get(name, lambda value: value), dict):
        return Expectation(name, (table.number(name, low=0, high=1e12),))
    bounds = table.table(name)
    low = bounds.number("min", -math.inf, low=0, high=1e12)
    high = bounds.number("max", math.inf, low=0, high=1e12)
    if_measured = bounds.flag("if_measured", False)
    bounds.finish()
    if low > high or (math.isinf(low) and math.isinf(high)):
        raise table.error(name, "it needs a min, a max or both, and min may not exceed max")
    return Expectation(name, (), low, high, if_measured=if_measured)


def _words(name: str, value: object) -> tuple[object, ...]:
    def parse(item: object) -> object:
        if str(item).strip().lower() == "none":
            return "none" if name == "access" else None
        return v.parse_choice(item, _WORDS[name]) if name in _WORDS else _TEXTS[name](item)

    if not (words := v.parse_list(value, parse)):
        raise ValueError("it must name at least one value")
    return words

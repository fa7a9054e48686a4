"""A phone's Memory as JSON data, for state files and recordings."""

from collections.abc import Mapping
from typing import Any, TypeVar

from epdg_client.base.identities import EmergencyNumber
from epdg_client.config import values
from epdg_client.eap.memory import AkaMemory
from epdg_client.ue.memory import Bar, Memory

T = TypeVar("T")
_LAST_TIME = 253402300799  # The end of the year 9999.


def dump_memory(memory: Memory) -> dict[str, Any]:
    """The result holds keys."""
    numbers = [{"number": n.number, "categories": n.categories} for n in memory.numbers]
    return {
        "imsi": memory.imsi,
        "bars": [bar.as_dict() for bar in memory.bars],
        "only_family": dict(memory.only_family),
        "emergency_numbers": {"mcc": memory.numbers_mcc, "numbers": numbers},
        "aka": dict(memory.aka),
    }


def restore_memory(data: Mapping[str, Any]) -> Memory:
    """Undo `dump_memory`. Raises ValueError if the data is damaged."""
    memory = Memory()
    memory.imsi = _optional(data, "imsi", str)
    memory.bars = [_bar(each) for each in _field(data, "bars", list)]
    memory.only_family = _field(data, "only_family", dict)
    if not all(family in ("4", "6") for family in memory.only_family.values()):
        raise ValueError("its only_family names no address family")
    listing = _field(data, "emergency_numbers", dict)
    memory.numbers_mcc = _optional(listing, "mcc", str)
    memory.numbers = tuple(
        EmergencyNumber(_field(each, "number", str), _field(each, "categories", int))
        for each in _field(listing, "numbers", list)
    )
    memory.aka = AkaMemory.from_dict(_field(data, "aka", dict)).to_dict()
    return memory


def _bar(data: Any) -> Bar:
    cause, plmn = _field(data, "cause", str), _optional(data, "plmn", str)
    until, lifted_by = data.get("until"), data.get("lifted_by")
    if until is not None and not (type(until) in (int, float) and 0 <= until <= _LAST_TIME):
        raise ValueError("a bar's until is not a Unix time")
    if lifted_by not in (None, "release", "other-epdg"):
        raise ValueError("a bar's lifted_by is not known")
    bar = Bar(
        cause,
        _field(data, "authenticated", bool),
        _field(data, "emergency", bool),
        None if plmn is None else values.parse_plmn(plmn),
        _optional(data, "epdg", str),
        _optional(data, "apn", str),
        _optional(data, "address", str),
        until,
        lifted_by,
    )
    if not (bar.plmn or bar.epdg):
        raise ValueError("a bar names neither a PLMN nor an ePDG")
    return bar


def _field(data: Any, key: str, kind: type[T]) -> T:
    value = data.get(key) if isinstance(data, Mapping) else None
    if not isinstance(value, kind):
        raise ValueError(f"its {key} is missing or of the wrong type")
    return value


def _optional(data: Mapping[str, Any], key: str, kind: type[T]) -> T | None:
    return None if data.get(key) is None else _field(data, key, kind)

"""Settings as JSON, for recordings: every field but the secrets, without loss."""

import base64
import math
from collections.abc import Mapping
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.identities import Imei, Plmn, SelectionEntry
from epdg_client.base.net import Endpoint
from epdg_client.config import values
from epdg_client.config.identity import SECRETS
from epdg_client.config.profile import frozen_profile
from epdg_client.config.settings import DECLARED, Settings
from epdg_client.config.tables import bad_value, unknown_key
from epdg_client.config.values import Location
from epdg_client.crypto.algorithms import ENCRYPTIONS, GROUPS, INTEGRITIES, PRFS, Offer
from epdg_client.crypto.offers import spell

_WHERE = "the recorded settings"
_TRANSFORMS: dict[str, Mapping[str, Any]] = {
    "encryptions": ENCRYPTIONS,
    "integrities": INTEGRITIES,
    "prfs": PRFS,
    "groups": GROUPS,
}


def dump_settings(settings: Settings) -> dict[str, Any]:
    return {name: _dump(value) for name, value in settings.flat().items() if name not in SECRETS}


def _dump(value: object) -> object:
    match value:
        case Imei():
            return value.digits
        case Plmn() | Endpoint():
            return str(value)
        case SelectionEntry():
            return f"{value.plmn or 'any'}{':area' if value.by_area else ''}"
        case Location():
            return value._asdict()
        case Offer(listed=listed) if listed:
            return spell(value)
        case Offer():
            return {
                kind: [_name(table, each) for each in getattr(value, kind)]
                for kind, table in _TRANSFORMS.items()
            }
        case bytes():
            return base64.b64encode(value).decode()
        case tuple():
            return [_dump(item) for item in value]
    return "inf" if value == math.inf else value


def _name(table: Mapping[str, object], transform: object) -> str:
    return next(name for name, each in table.items() if each == transform)


def restore_settings(data: Mapping[str, Any]) -> Settings:
    """Undo `dump_settings`. Each value is checked alone; a missing one is as frozen."""
    if not isinstance(data, Mapping):
        raise InputError("bad-value", "The recorded settings are not a table.", "Record it again.")
    found: dict[str, Any] = {}
    defaults = Settings()
    if "idi" not in data and ":" in str(data.get("idr")):  # No type could be named then.
        data = {**data, "idr": f"fqdn:{data['idr']}"}
    for name, value in {**frozen_profile(), **data}.items():
        if name not in DECLARED:
            raise unknown_key(name, _WHERE, DECLARED)
        try:
            if value is not None or defaults.get(name) is not None:
                found[name] = _restore(name, value)
        except ValueError as reason:
            raise bad_value(
                name, value, f"{name} in {_WHERE}", reason, "Record it again."
            ) from None
    return Settings().changed(**found)


def _restore(name: str, value: object) -> object:
    if name == "ca":
        texts = map(values.parse_text, values.as_list(value))
        return tuple(base64.b64decode(text, validate=True) for text in texts)
    if name in ("ike", "esp"):
        value = [o if isinstance(o, str) else _restore_offer(o) for o in values.as_list(value)]
    return DECLARED[name].parser(value)


def _restore_offer(data: Any) -> Offer:
    try:
        return Offer(**{k: tuple(table[n] for n in data[k]) for k, table in _TRANSFORMS.items()})
    except (KeyError, TypeError):
        raise ValueError("a proposal is damaged or names an unknown algorithm") from None

"""Reading a lab file, and checking its tables against each other."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from epdg_client.base.errors import InputError
from epdg_client.base.files import read_toml
from epdg_client.base.text import printable
from epdg_client.config import values
from epdg_client.config.tables import Table, check_version, plain_key, read_dataclass
from epdg_client.lab import handsets
from epdg_client.lab.core.aka_server import AkaBehaviour
from epdg_client.lab.epdg.manner import Manner
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.lab.network.impairment import Impairment
from epdg_client.lab.spec import (
    DEFAULT_SUBSCRIBERS,
    CountrySpec,
    DnsSpec,
    EpdgSpec,
    LabSpec,
    Refusal,
    SubscriberSpec,
)

LAB_VERSION = 1
MAX_EPDGS = 200
_FIXED = ("name", "plmn", "addresses", "outer_ip", "dns", "names")  # DNS and sockets rest on them.
_LINK_TIMES = ("delay", "jitter", "burst")
_IMS_TIMES = (
    *("home_delay", "expires", "ring_time", "hang_up_after"),
    *("reinvite_after", "update_after", "session_expires"),
)

T = TypeVar("T")


def read_lab_spec(path: str | os.PathLike[str]) -> LabSpec:
    """Read a lab file. Raises InputError."""
    data, where = read_toml(path, "lab file"), printable(os.fspath(path))
    if not data:  # More likely a failed save than a wish for the defaults.
        hint = "For the default lab, give no file or write `version = 1` in it."
        raise InputError("missing-key", f"The lab file {where} holds no setting.", hint)
    return parse_lab_spec(data, where)


def parse_lab_spec(data: Mapping[str, Any], where: str = "the lab") -> LabSpec:
    """Read the tables of a lab file; none give a sound lab. `where` names them in errors."""
    if not data:
        return LabSpec()
    table = Table(data, where)
    check_version(table, LAB_VERSION)
    epdg_tables, country_tables = table.tables("epdg"), table.tables("country")
    if len(epdg_tables) > MAX_EPDGS:
        raise table.error("epdg", f"a lab holds at most {MAX_EPDGS} ePDGs")
    epdgs = tuple(_named(_read_epdg(each), n) for n, each in enumerate(epdg_tables, 1))
    countries = tuple(read_dataclass(CountrySpec, each) for each in country_tables)
    _check_unique("name", epdg_tables, ([each.name] for each in epdgs))
    _check_unique("addresses", epdg_tables, (each.addresses for each in epdgs))
    _check_unique("mcc", country_tables, ([each.mcc] for each in countries))
    network = table.table("network")
    spec = LabSpec(
        epdgs=epdgs or LabSpec().epdgs,
        subscribers=tuple(map(_read_subscriber, table.tables("subscriber"))) or DEFAULT_SUBSCRIBERS,
        countries=countries,
        dns=_optional(table, "dns", lambda dns: read_dataclass(DnsSpec, dns)) or DnsSpec(),
        ims=_optional(table, "ims", _read_ims) or ImsBehaviour(),
        network_seed=network.integer("seed", None),
        network=_optional(table, "network", lambda _: _read_network(network)) or Impairment(),
    )
    table.finish()
    for each, epdg in zip(epdg_tables, epdgs, strict=True):
        _check_redirect(epdg, each, [other.name for other in epdgs])
    return spec


def unit_doubts(spec: LabSpec) -> list[str]:
    """Return a warning for each value that is valid, but was likely meant in another unit."""
    network = spec.network
    doubts = [
        f'The lab\'s {key} is {time:g} seconds. For milliseconds, write {key} = "{time:g}ms".'
        for key in _LINK_TIMES
        if (time := getattr(network, key)) >= 1
    ]
    if network.loss == 1:
        doubts.append("The lab's loss of 1 is every packet. For 1%, write loss = 0.01.")
    return doubts


def change_epdg(spec: EpdgSpec, settings: Mapping[str, Any], names: list[str]) -> EpdgSpec:
    """Replace some settings, spelt as in the file; None restores the default."""
    given = {key: value for key, value in settings.items() if value is not None}
    keys = [plain_key(key) for key in settings]
    if "handsets" in keys:
        keys += handsets.DEFAULTS
    else:
        given["handsets"] = spec.handsets
    table = Table(given, f"the change to {spec.name}")
    parsed = _read_epdg(table, rsa=spec.certificate == "rsa")
    for key in keys:
        if key in (*_FIXED, "manner") or not hasattr(parsed, key):
            raise table.error(key, "it is no setting that can change while the lab runs")
    _check_redirect(parsed, table, names)
    return replace(spec, **{key: getattr(parsed, key) for key in keys})


def _optional(table: Table, key: str, read: Callable[[Table], T]) -> T | None:
    return read(table.table(key)) if key in table else None


def _named(spec: EpdgSpec, number: int) -> EpdgSpec:
    return spec if spec.name else replace(spec, name=f"epdg{number}")


def _read_epdg(table: Table, *, rsa: bool = False) -> EpdgSpec:
    refuse = tuple(
        _read_refusal(Table(each, f"refusal {n} of {table.where}"))
        for n, each in enumerate(table.get("refuse", _refusal_tables, ()), 1)
    )
    aka = _optional(table, "aka", _read_aka) or AkaBehaviour()
    spec = read_dataclass(EpdgSpec, table, refuse=refuse, aka=aka, manner=Manner())
    if spec.handsets:
        usual: dict[str, Any] = {k: v for k, v in handsets.DEFAULTS.items() if k not in table}
        spec = replace(spec, **usual)
    if spec.signature == "pss" and spec.certificate != "rsa" and not rsa:
        raise table.error("signature", "PSS needs an RSA key", 'Add certificate = "rsa".')
    return spec


def _refusal_tables(value: object) -> list[dict[str, Any]]:
    """A notify alone is short for a table that holds only that."""
    return [each if isinstance(each, dict) else {"notify": each} for each in values.as_list(value)]


def _read_refusal(table: Table) -> Refusal:
    refusal = read_dataclass(Refusal, table)
    if refusal.round == 0 and refusal.only != "any":
        raise table.error("only", "IKE_SA_INIT does not show who attaches, or what for")
    return refusal


def _read_aka(table: Table) -> AkaBehaviour:
    return read_dataclass(
        AkaBehaviour,
        table,
        identity_rounds=table.integer("identity_rounds", 0, low=0, high=3),
        res_length=table.integer("res_length", None, low=4, high=16),
        notification=table.get("notification", values.parse_field, None),
    )


def _read_subscriber(table: Table) -> SubscriberSpec:
    spec = read_dataclass(SubscriberSpec, table)
    if len(spec.imsi_at(spec.count - 1)) > len(spec.imsi):
        raise table.error("count", "the last IMSI would have too many digits")
    return spec


def _read_ims(table: Table) -> ImsBehaviour:
    for key in _IMS_TIMES:
        table.number(key, 0, low=0, high=values.MAX_SECONDS)
    return read_dataclass(ImsBehaviour, table)


def _read_network(table: Table) -> Impairment:
    times = {key: table.get(key, values.parse_seconds, 0.0) for key in _LINK_TIMES}
    shares = {
        key: table.number(key, 0.0, low=0, high=1) for key in ("loss", "duplicate", "reorder")
    }
    mtu = table.integer("mtu", None, low=576, high=65535)
    return read_dataclass(Impairment, table, mtu=mtu, **times, **shares)


def _check_unique(key: str, tables: list[Table], claims: Iterable[Iterable[str]]) -> None:
    taken = set()
    for table, claimed in zip(tables, claims, strict=True):
        for each in claimed:
            if each in taken:
                raise table.error(key, f"{each} is given twice")
            taken.add(each)


def _check_redirect(spec: EpdgSpec, table: Table, names: list[str]) -> None:
    target = spec.redirect
    if target and target not in names and "." not in target and ":" not in target:
        reason = f"it must be an address, a domain name or one of {', '.join(names)}"
        raise table.error("redirect", reason)

"""Reading a scenario file, and finding the shipped ones."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.base.expectations import Expectation
from epdg_client.base.files import read_toml
from epdg_client.base.text import printable
from epdg_client.config import values as v
from epdg_client.config.load import beside
from epdg_client.config.settings import BY_NAME
from epdg_client.config.tables import Table, check_version, plain_key, unknown_key
from epdg_client.lab.spec import LabSpec
from epdg_client.lab.spec_file import parse_lab_spec
from epdg_client.report.about import setting_text
from epdg_client.scenario.figures import read_expectations, unmeasured
from epdg_client.scenario.steps import CARDS, Step, one_of, read_steps
from epdg_client.scenario.sweep import Shown, Sweep, read_sweeps, short_names

SCENARIO_VERSION = 1
MAX_STEPS = 1000
MAX_VARIANTS = 100
MAX_CASES = 1000  # Variants times the values of every sweep.
MAX_REPEAT = 10_000
MAX_SEED = 2**53  # What every JSON reader holds exactly.

# A scenario is passed around, so it may not speak for the person who runs it.
_WAIVERS = ("allow_live_call", "allow_live_load")
_SHIPPED = Path(__file__).with_name("shipped")


class Variant(NamedTuple):
    """A variant of the file, with one value of each sweep."""

    name: str | None  # None if the scenario has no variants.
    phone: tuple[tuple[str, dict[str, Any]], ...]  # Unparsed options by place; the last wins.
    card: str | None
    lab: LabSpec | None
    expect: tuple[Expectation, ...]  # Of each run as a whole.
    ignored: tuple[tuple[str, str], ...]  # Each waiver of a guard, and its place.
    steps: tuple[Step, ...]
    swept: Mapping[str, Shown] = {}  # By the key of each sweep.
    label: str | None = None  # The name and the swept values, for people.


class Scenario(NamedTuple):
    name: str
    description: str
    repeat: int
    seed: int
    steps: tuple[Step, ...]  # Those of the first variant. A sweep may give others other values.
    variants: tuple[Variant, ...]
    sweeps: tuple[Sweep, ...]
    source: Mapping[str, Any]  # The file's tables. They may hold keys.


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"), key=lambda p: p.stem)}


def find(name: str) -> Path:
    """Return the file of that name, or else the shipped scenario."""
    path, known = (
        Path(v.parse_path(name) if name.isprintable() and name.strip() else "."),
        shipped(),
    )
    try:
        if path.name and (path.name != name or (path.exists() and not path.is_dir())):
            return path
    except OSError:
        return path  # Reading it will say why.
    word = name.strip().lower().removesuffix(".toml").replace("_", "-")
    if word in known:
        return known[word]
    match = v.nearest(word, known)
    raise InputError(
        "unknown-scenario",
        f"There is no file and no shipped scenario called {name!r}.",
        f"The nearest shipped one is {match!r}." if match else "See `epdg-client run --list`.",
    )


def read_scenario(path: Path) -> Scenario:
    """Raises InputError. The phone's options are parsed later, with the flags: see plan.py."""
    where = printable(path.name if path.parent == _SHIPPED else str(path))
    source = read_toml(path, "scenario")
    table = Table(source, where)
    check_version(table, SCENARIO_VERSION)
    description = " ".join(table.text("description", "").split())
    repeat = table.integer("repeat", 1, low=1, high=MAX_REPEAT)
    seed = table.integer("seed", 0, low=0, high=MAX_SEED)
    step_tables = _tables(table, "step", MAX_STEPS)
    variant_tables = _tables(table, "variant", MAX_VARIANTS)
    sweep_tables = [
        Table(each, f"sweep {number} of {where}")
        for number, each in enumerate(_tables(table, "sweep", MAX_VARIANTS), 1)
    ]
    data: dict[str, Any] = {key: table.get(key, _mapping, {}) for key in ("phone", "expect")}
    data |= {"lab": table.get("lab", _mapping, None), "step": step_tables}
    table.finish()
    if not step_tables:
        message = f"The scenario {where} has no steps."
        raise InputError("missing-key", message, 'Add a [[step]] table with do = "attach".')
    sweeps = read_sweeps(sweep_tables, data)
    count = math.prod(len(sweep.values) for sweep in sweeps) * max(1, len(variant_tables))
    if count > MAX_CASES:
        raise table.error("sweep", f"it makes {count:,} variants, of at most {MAX_CASES:,}")
    for each, sweep in zip(sweep_tables, sweeps, strict=True):
        if any(map(sweep.is_in, variant_tables)):
            raise each.error("key", "a variant sets that too", "Remove one of the two.")
    by_values = [
        _read_swept(data, variant_tables, sweeps, places, where, path.parent)
        for places in itertools.product(*(range(len(sweep.values)) for sweep in sweeps))
    ]
    variants = tuple(itertools.chain(*zip(*by_values, strict=True)))
    steps = variants[0].steps
    return Scenario(path.stem, description, repeat, seed, steps, variants, sweeps, source)


def _read_swept(
    data: Mapping[str, Any],
    variant_tables: Sequence[Mapping[str, Any]],
    sweeps: Sequence[Sweep],
    places: Sequence[int],
    where: str,
    folder: Path,
) -> list[Variant]:
    """Return the variants with the value at that place of each sweep."""
    swept = {}
    for sweep, place in zip(sweeps, places, strict=True):
        data, swept[sweep.key] = sweep.applied(data, sweep.values[place]), sweep.shown[place]
    try:
        variants = _read_variants(data, variant_tables, where, folder)
    except InputError as error:
        if not swept:
            raise
        message = f"{error.message} The sweep was at {setting_text(swept)[1:-1]}."
        raise InputError(error.code, printable(message), error.hint) from None
    words = [f"{name}={setting_text(swept[key])}" for key, name in short_names(sweeps).items()]
    return [
        each._replace(swept=swept, label=", ".join(filter(None, [each.name, *words])) or None)
        for each in variants
    ]


def _read_variants(
    data: Mapping[str, Any], variant_tables: Sequence[Mapping[str, Any]], where: str, folder: Path
) -> list[Variant]:
    table, lab = Table(data, where), data["lab"]
    phone, expect = table.table("phone"), table.table("expect")
    steps = read_steps([_with_paths(step, folder) for step in data["step"]], where)
    impossible = unmeasured([step.do for step in steps], "the scenario has no {} step")
    impossible |= dict.fromkeys(("error", "notify"), "only a step has that figure")
    card, options, ignored = _read_phone(phone, folder)
    base = Variant(
        None,
        ((phone.where, options),),
        card,
        None if lab is None else parse_lab_spec(lab, f"[lab] of {where}"),
        read_expectations(expect, impossible),
        ignored,
        steps,
    )
    variants: list[Variant] = []
    for number, changes in enumerate(variant_tables, 1):
        each = Table(changes, f"variant {number} of {where}")
        variants.append(_read_variant(each, base, lab, folder, impossible))
        if variants[-1].name in [other.name for other in variants[:-1]]:
            raise each.error("name", "another variant has that name")
    return variants or [base]


def _with_paths(step: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    return {key: beside(folder, plain_key(key), value) for key, value in step.items()}


def _read_variant(
    table: Table,
    base: Variant,
    lab: Mapping[str, Any] | None,
    folder: Path,
    impossible: Mapping[str, str],
) -> Variant:
    phone, expect = table.table("phone"), table.table("expect")
    changes = table.get("lab", _mapping, None)
    if not (name := table.text("name")):
        raise table.error("name", "it is empty")
    table.finish()
    spec = base.lab
    if changes is not None:
        if lab is None:
            raise table.error("lab", "the scenario has no lab to change", "Add a [lab] table.")
        spec = parse_lab_spec(_merged(lab, changes), f"[lab] of {table.where}")
    card, options, ignored = _read_phone(phone, folder)
    own = read_expectations(expect, impossible)
    kept = [each for each in base.expect if each.path not in [other.path for other in own]]
    layers = (*base.phone, (phone.where, options))
    ignored = base.ignored + ignored
    return Variant(name, layers, card or base.card, spec, (*kept, *own), ignored, base.steps)


def _read_phone(
    table: Table, folder: Path
) -> tuple[str | None, dict[str, Any], tuple[tuple[str, str], ...]]:
    card = table.get("card", one_of(*CARDS), None)
    waivers = [key for key in _WAIVERS if table.flag(key, False)]
    options = {key: value for key, value in table.rest().items() if key not in _WAIVERS}
    for key, value in options.items():
        if key not in BY_NAME:
            raise unknown_key(key, table.where, [*BY_NAME, "card"])
        options[key] = beside(folder, key, value)
    return card, options, tuple((key, table.where) for key in waivers)


def _merged(base: Any, changes: Any) -> Any:
    """Tables merge key by key, and arrays of tables place by place. All else is replaced."""
    if isinstance(base, dict) and isinstance(changes, dict):
        merged = {plain_key(key): value for key, value in base.items()}
        for key, value in changes.items():
            merged[plain_key(key)] = _merged(merged.get(plain_key(key)), value)
        return merged
    old, new = v.as_list(base), v.as_list(changes)
    if not (old and new and all(isinstance(each, dict) for each in (*old, *new))):
        return changes
    return [*map(_merged, old, new), *old[len(new) :], *new[len(old) :]]


def _mapping(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError("it must be a table")
    return value


def _tables(table: Table, key: str, limit: int) -> Sequence[dict[str, Any]]:
    found = table.get(key, lambda value: [_mapping(each) for each in v.as_list(value)], ())
    if len(found) > limit:
        raise table.error(key, f"there may be at most {limit}")
    return found

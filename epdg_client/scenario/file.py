"""Reading a scenario file, and finding the shipped ones."""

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
from epdg_client.scenario.figures import read_expectations, unmeasured
from epdg_client.scenario.steps import CARDS, Step, one_of, read_steps

SCENARIO_VERSION = 1
MAX_STEPS = 1000
MAX_VARIANTS = 100
MAX_REPEAT = 10_000
MAX_SEED = 2**53  # What every JSON reader holds exactly.

# A scenario is passed around, so it may not speak for the person who runs it.
_WAIVERS = ("allow_live_call", "allow_live_load")
_SHIPPED = Path(__file__).with_name("shipped")


class Variant(NamedTuple):
    name: str | None  # None if the scenario has no variants.
    phone: tuple[tuple[str, dict[str, Any]], ...]  # Unparsed options by place; the last wins.
    card: str | None
    lab: LabSpec | None
    expect: tuple[Expectation, ...]  # Of each run as a whole.
    ignored: tuple[tuple[str, str], ...] = ()  # Each waiver of a guard, and its place.


class Scenario(NamedTuple):
    name: str
    description: str
    repeat: int
    seed: int
    steps: tuple[Step, ...]
    variants: tuple[Variant, ...]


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
    table = Table(read_toml(path, "scenario"), where)
    check_version(table, SCENARIO_VERSION)
    description = " ".join(table.text("description", "").split())
    repeat = table.integer("repeat", 1, low=1, high=MAX_REPEAT)
    seed = table.integer("seed", 0, low=0, high=MAX_SEED)
    step_tables = _tables(table, "step", MAX_STEPS)
    variant_tables = _tables(table, "variant", MAX_VARIANTS)
    phone, expect = table.table("phone"), table.table("expect")
    lab = table.get("lab", _mapping, None)
    table.finish()
    if not step_tables:
        message = f"The scenario {where} has no steps."
        raise InputError("missing-key", message, 'Add a [[step]] table with do = "attach".')
    steps = read_steps(step_tables, where)
    impossible = unmeasured([step.do for step in steps], "the scenario has no {} step")
    impossible |= dict.fromkeys(("error", "notify"), "only a step has that figure")
    card, options, ignored = _read_phone(phone, path.parent)
    base = Variant(
        None,
        ((phone.where, options),),
        card,
        None if lab is None else parse_lab_spec(lab, f"[lab] of {where}"),
        read_expectations(expect, impossible),
        ignored,
    )
    variants: list[Variant] = []
    for number, data in enumerate(variant_tables, 1):
        each = Table(data, f"variant {number} of {where}")
        variants.append(_read_variant(each, base, lab, path.parent, impossible))
        if variants[-1].name in [other.name for other in variants[:-1]]:
            raise each.error("name", "another variant has that name")
    return Scenario(path.stem, description, repeat, seed, steps, tuple(variants) or (base,))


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
    return Variant(name, layers, card or base.card, spec, (*kept, *own), base.ignored + ignored)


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

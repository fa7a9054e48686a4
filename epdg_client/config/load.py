"""Settings from flags, variables and a file, checked against each other."""

import contextlib
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from epdg_client.base.countries import mnc_length
from epdg_client.base.errors import InputError
from epdg_client.base.files import read_toml
from epdg_client.base.identities import Plmn, luhn_digit
from epdg_client.base.text import printable
from epdg_client.config import values
from epdg_client.config.ims_manner import EMERG_REG_RANGES
from epdg_client.config.options import COMMAND_KEYS, PATH_KEYS, flag_of
from epdg_client.config.profile import implied, is_shipped, parse_mix, read_profile, unkept
from epdg_client.config.settings import BY_NAME, DECLARED, Settings
from epdg_client.config.tables import (
    Table,
    bad_value,
    check_version,
    own_value,
    plain_key,
    unknown_key,
)

T = TypeVar("T")
CONFIG_VERSION = 1
TEST_MCC = "001"  # Labs use it with either length of MNC.


class Loaded(NamedTuple):
    settings: Settings
    warnings: list[str]
    extra: dict[str, object]  # Unparsed values of the command's own keys.

    def own(self, key: str, parse: Callable[[object], T], default: T) -> T:
        return own_value(self.extra, key, parse, default)

    def ping(self, command: Callable[[str, int, float], T], most: int = 10**7) -> T | None:
        """Make the `command` that --ping, --count and --interval ask for, if any."""
        address = self.own("ping", values.parse_address, "")
        count = self.own("count", partial(values.parse_integer, low=1, high=most), 3)
        interval = self.own("interval", partial(values.parse_seconds, low=0.0001), 0.2)
        if address and (ip := self.settings.request.ip) == ("4" if ":" in address else "6"):
            message = f"With --ip {ip} the tunnel cannot carry a ping to {address}."
            raise InputError("option-conflict", message, "Ping the other family, or drop --ip.")
        return command(address, count, interval) if address else None


class _Given(NamedTuple):
    value: object
    origin: str  # Such as "--k", "EPDG_K" or "k in phone.toml".


def load_settings(
    given: Mapping[str, object],
    *,
    environ: Mapping[str, str] = {},
    config: str | os.PathLike[str] | None = None,
    extra: Collection[str] = (),
    need_identity: bool = True,
    beneath: Iterable[tuple[str, Mapping[str, object]]] = (),
    profile: tuple[str, Mapping[str, object]] | None = None,
) -> Loaded:
    """`given` beats the EPDG_* variables, which beat the file (`config`, or else EPDG_CONFIG).

    None and an empty tuple in `given` mean "not given". `extra` names the command's own keys.
    `beneath` holds further options that all of these beat, each after the name of its place.
    `profile` is the same for a profile that is in no file, and lies beneath everything.
    """
    warnings: list[str] = []
    merged: dict[str, _Given] = {}
    for where, options in beneath:
        _overlay(merged, _from_flags(options, BY_NAME, where))
    for layer in _layers(given, environ, config, extra, warnings):
        _overlay(merged, layer)
    merged = _over_profile(merged)
    if profile:
        merged = _over_manner(merged, *profile)
    settings = Settings().changed(**_parse(merged))
    origins = {key: each.origin for key, each in merged.items()}
    if not ("subscribers" in extra and "subscribers" in merged):  # Its rows complete the USIM.
        _check_usim(settings, origins, need_identity)
    settings = _check(settings, origins)
    warnings += _doubts(settings)
    return Loaded(settings, warnings, {key: merged[key].value for key in extra if key in merged})


def given_keys(
    given: Mapping[str, object], environ: Mapping[str, str], config: str | None
) -> set[str]:
    """Return the keys that the flags, the variables or the file set."""
    return {key for layer in _layers(given, environ, config, (), []) for key in layer}


def _layers(
    given: Mapping[str, object],
    environ: Mapping[str, str],
    config: str | os.PathLike[str] | None,
    extra: Collection[str],
    warnings: list[str],
) -> Iterator[dict[str, _Given]]:
    known = [*BY_NAME, *COMMAND_KEYS, *extra]
    if config is None:
        config = environ.get("EPDG_CONFIG") or None
    if config is not None:
        yield _from_file(config, known)
    yield _from_environ(environ, known, warnings)
    flags = {key: value for key, value in given.items() if value != ()}
    yield _from_flags(flags, [*BY_NAME, *extra])


def update_settings(
    settings: Settings, given: Mapping[str, object], *, where: str | None = None
) -> Settings:
    """Parse and replace some fields. `where` names the table that they came from, if any."""
    layer = _over_profile(_from_flags(given, BY_NAME, where))
    changes = _parse(layer)
    if "op" in changes or "opc" in changes:
        changes = {"op": None, "opc": None, **changes}
    settings = settings.changed(**changes)
    origins = {key: each.origin for key, each in layer.items()}
    if changes.keys() & {"k", "opc", "sim"}:
        _check_usim(settings, origins, need_identity=False)
    return _check(settings, origins)


def _over_profile(options: dict[str, _Given]) -> dict[str, _Given]:
    if "profile" not in options:
        return options
    return _over_manner(options, *read_profile(_parse({"profile": options["profile"]})["profile"]))


def _over_manner(
    options: dict[str, _Given], where: str, manner: Mapping[str, object]
) -> dict[str, _Given]:
    layer = {key: _Given(value, f"{key} in {where}") for key, value in manner.items()}
    told = {key: _Given(value, f"{key} in {where}") for key, value in implied(_parse(layer))}
    return told | layer | options


def _overlay(merged: dict[str, _Given], layer: dict[str, _Given]) -> None:
    if "op" in layer or "opc" in layer:  # Two forms of one setting.
        merged.pop("op", None)
        merged.pop("opc", None)
    merged.update(layer)


def _from_flags(
    given: Mapping[str, object], known: Collection[str], where: str | None = None
) -> dict[str, _Given]:
    layer = {}
    for spelt, value in given.items():
        key = plain_key(spelt)
        if key not in known:
            raise unknown_key(spelt, where or "the options", known)
        if value is not None:
            layer[key] = _Given(value, f"{spelt} in {where}" if where else flag_of(key))
    return layer


def _from_environ(
    environ: Mapping[str, str], known: Collection[str], warnings: list[str]
) -> dict[str, _Given]:
    layer = {}
    for name in sorted(name for name in environ if name.startswith("EPDG_")):
        key = plain_key(name.removeprefix("EPDG_"))
        if key in known and environ[name].strip():
            layer[key] = _Given(environ[name], name)
        elif key not in known and key != "config" and (match := values.nearest(key, known)):
            # Only a warning: a user's script may have variables of its own with this prefix.
            warnings.append(
                f"The variable {printable(name)} is not known and is ignored. "
                f"The nearest known one is EPDG_{match.upper()}."
            )
    return layer


def _from_file(path: str | os.PathLike[str], known: Collection[str]) -> dict[str, _Given]:
    table = Table(read_toml(path, "configuration file"), printable(os.fspath(path)))
    check_version(table, CONFIG_VERSION)
    layer = {}
    for key, value in table.rest().items():
        if key not in known and isinstance(value, dict):
            raise InputError(
                "unknown-key",
                f"The table [{printable(key)}] in {table.where} is not known.",
                "Remove that heading: all options stand at the top level.",
            )
        if key not in known:
            raise unknown_key(key, table.where, known)
        value = beside(Path(path).expanduser().parent, key, value)
        layer[key] = _Given(value, f"{key} in {table.where}")
    return layer


def beside(folder: Path, key: str, value: object) -> object:
    """Return the value of a key in a file, with its paths made relative to the file's folder."""
    if key == "mix":
        with contextlib.suppress(ValueError):
            return {beside(folder, "profile", name): n for name, n in parse_mix(value).items()}
    if key not in PATH_KEYS or (key == "profile" and is_shipped(value)):
        return value
    if isinstance(value, list):
        return [beside(folder, key, item) for item in value]
    try:
        return str(folder / values.parse_path(value))
    except ValueError:
        return value  # Its parser says what is wrong, unless a flag replaces it.


def _parse(layer: Mapping[str, _Given]) -> dict[str, Any]:
    fields = {}
    for key, (value, origin) in layer.items():
        if option := DECLARED.get(key):
            try:
                fields[key] = option.parser(value)
            except ValueError as reason:
                hint = f"Correct it; --help describes {option.flag}."
                hint = hint if key in BY_NAME else "Correct it; docs/profiles.md describes it."
                if key == "epdg" and "no port" in str(reason):
                    hint = "Give its ports with --ike-port and --nat-port."
                raise bad_value(key, value, origin, reason, hint) from None
            except InputError as error:
                message = f"{error.message} It is named by {origin}."
                raise InputError(error.code, message, error.hint) from None
    return fields


def _conflict(first: str, second: str, origins: Mapping[str, str], hint: str) -> InputError:
    names = [origins.get(key, flag_of(key)) for key in (first, second)]
    return InputError("option-conflict", f"The options {' and '.join(names)} conflict.", hint)


def _check_usim(settings: Settings, origins: Mapping[str, str], need_identity: bool) -> None:
    soft = [key for key in ("imsi", "k", "opc", "op") if settings.get(key) is not None]
    if settings.identity.sim and soft:
        raise _conflict("sim", soft[0], origins, "Use a real card or a software USIM, not both.")
    if settings.identity.op and settings.identity.opc:
        raise _conflict("op", "opc", origins, "Give only one: OPc is computed from OP and K.")
    parts = {
        "--imsi": settings.identity.imsi,
        "--k": settings.identity.k,
        "--opc or --op": settings.identity.opc or settings.identity.op,
    }
    missing = [flag for flag, value in parts.items() if value is None]
    if soft and missing:
        raise InputError(
            "incomplete-usim",
            f"The software USIM of {origins.get(soft[0], flag_of(soft[0]))} "
            f"lacks {' and '.join(missing)}.",
            f"Add {' and '.join(missing)}; or, for an attach by IMEI, give no part of a USIM.",
        )
    if need_identity and not (soft or settings.identity.sim or "imei" in origins):
        raise InputError(
            "no-identity",
            "The phone has neither a USIM nor an IMEI.",
            "Give --imsi, --k and --opc; or --sim; or --imei for an attach without a USIM.",
        )


def _check(settings: Settings, origins: Mapping[str, str]) -> Settings:
    """Check all but the USIM, and fill in the home PLMN."""
    low, high = EMERG_REG_RANGES[settings.ims_manner.emerg_reg_rule]
    if not low <= settings.ims_manner.emerg_reg <= high:
        raise bad_value(
            "emerg_reg",
            settings.ims_manner.emerg_reg,
            origins.get("emerg_reg", "--emerg-reg"),
            f"it must be from {low} to {high} under the rule {settings.ims_manner.emerg_reg_rule}",
            "Choose a time in that range, or another --emerg-reg-rule.",
        )
    for key, other in ("handover_ip4", "6"), ("handover_ip6", "4"):
        if settings.get(key) and settings.request.ip == other:
            hint = f"With --ip {other} that address cannot be asked for: drop one of the two."
            raise _conflict(key, "ip", origins, hint)
    imsi, plmn = settings.identity.imsi, settings.identity.plmn
    if imsi is None:
        return settings
    if plmn is None:
        return settings.changed(plmn=_home_plmn(imsi))
    if not imsi.startswith("".join(plmn)):
        hint = (
            f"The IMSI begins {imsi[:6]}, so its home PLMN is not {plmn}. "
            "For a visited network, use --vplmn or --country."
        )
        raise _conflict("plmn", "imsi", origins, hint)
    return settings


def _home_plmn(imsi: str) -> Plmn:
    mcc = imsi[:3]
    length = mnc_length(mcc)
    if length is None:
        raise InputError(
            "plmn-needed",
            f"The MCC {mcc} does not tell whether the MNC in the IMSI has 2 digits or 3.",
            f"Give --plmn {mcc}-{imsi[3:5]} or --plmn {mcc}-{imsi[3:6]}.",
        )
    return Plmn(mcc, imsi[3 : 3 + length])


def _doubts(settings: Settings) -> Iterator[str]:
    identity, ims = settings.identity, settings.ims_manner
    digits = identity.imei.digits
    if len(digits) == 15 and digits[14] != (check := luhn_digit(digits[:14])):
        yield f"The IMEI's check digit is {digits[14]} but should be {check}. It is sent as given."
    if identity.imsi and len(identity.imsi) < 14:
        yield f"The IMSI has only {len(identity.imsi)} digits; most have 15."
    for plmn in filter(None, (identity.plmn, settings.selection.vplmn)):
        usual = mnc_length(plmn.mcc)
        if usual not in (None, len(plmn.mnc)) and plmn.mcc != TEST_MCC:
            yield f"MNCs of MCC {plmn.mcc} usually have {usual} digits. {plmn} is used as given."
    if promises := unkept(settings):
        yield f"The phone announces what this client cannot do: {promises}."
    if identity.pin and not identity.sim:
        yield "The PIN is not used, as there is no --sim."
    if (identity.ims_domain or identity.impi or identity.impu) and not (
        identity.imsi or identity.sim
    ):
        yield "The IMS identity is not used, as there is no USIM to register with."
    if ims.parallel_after is not None and ims.parallel_after >= ims.emerg_reg:
        yield "--parallel-after is not below --emerg-reg, so emerg-reg may expire first."

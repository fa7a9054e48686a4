"""Profiles: a phone's manner as a TOML file, beneath all other options. See docs/profiles.md."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.files import read_toml
from epdg_client.base.text import printable
from epdg_client.config import sip_lists, values
from epdg_client.config.ike_lists import PCSCF_PLACES, entries, unkept_promises
from epdg_client.config.options import COMMAND_KEYS
from epdg_client.config.settings import BY_NAME, MANNER, Settings
from epdg_client.config.tables import Table, check_version, unknown_key
from epdg_client.crypto.offers import only_announced

PROFILE_VERSION = 1
MAX_MIX = 32
SHIPPED = ("default", "android", "samsung")  # The default is the declarations themselves.
_FOLDER = Path(__file__).with_name("profiles")


def is_shipped(name: object) -> bool:
    return isinstance(name, str) and name.strip().lower() in SHIPPED


def parse_mix(value: object) -> dict[str, int]:
    """Take `android=3,phone.toml`, a list of such words, or a table. Return each one's weight."""
    pairs: list[Any] = list(value.items()) if isinstance(value, Mapping) else []
    for word in () if isinstance(value, Mapping) else values.parse_list(value, values.parse_text):
        pairs.append(word.rsplit("=", 1) if "=" in word else (word, 1))
    try:
        mix = {values.parse_text(name): values.parse_integer(n, 1, 1000) for name, n in pairs}
    except ValueError:
        mix = {}
    if not 0 < len(mix) == len(pairs) <= MAX_MIX:
        what = f"up to {MAX_MIX} profiles, each once and with a whole weight from 1 to 1000"
        raise ValueError(f"it must name {what}, as in android=3,samsung=1")
    return mix


def read_profile(name: str) -> tuple[str, dict[str, Any]]:
    """Return what errors call a profile, and its values unparsed. Raises InputError."""
    where, path = f"the profile {printable(name)}", Path(name)
    if name.lower() == "default":
        return where, {}
    if is_shipped(name):
        path = _FOLDER / f"{name.lower()}.toml"
    try:
        table = Table(read_toml(path, "profile"), where)
    except InputError as error:
        if error.code != "file-not-found" or path.stem != name:
            raise
        message = f"There is no file and no shipped profile called {name!r}."
        match = values.nearest(name, SHIPPED)
        hint = f"The nearest is {match!r}." if match else f"Shipped are {', '.join(SHIPPED)}."
        raise InputError("unknown-profile", message, hint) from None
    check_version(table, PROFILE_VERSION)
    found = table.rest()
    if not found:  # As a failed `epdg-client profile ... > FILE` leaves it.
        hint = "Write it again, or give --profile default."
        raise InputError("bad-value", f"There is no setting in {where}.", hint)
    for key in found:
        if key in MANNER:
            continue
        if key in BY_NAME or key in COMMAND_KEYS:
            message = f"The key {key!r} in {where} is no part of a phone's manner."
            raise InputError("unknown-key", message, "Give it as a flag, or in the --config file.")
        raise unknown_key(key, where, MANNER)
    return where, found


def implied(manner: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    """Yield the options that follow from a profile's parsed values, unless they are given too."""
    if "auth_payloads" in manner:
        names = {each.name for each in entries(manner["auth_payloads"])}
        yield "mobike", "MOBIKE_SUPPORTED" in names
        yield "eap_only", "EAP_ONLY_AUTHENTICATION" in names
    elif manner:  # The usual list has it, and only the default profile lets --ca withdraw it.
        yield "eap_only", True
    if "cfg_attributes" in manner:
        names = {each.name for each in entries(manner["cfg_attributes"])}
        families = [each for each in "46" if f"INTERNAL_IP{each}_ADDRESS" in names]
        if len(families) == 1:
            yield "ip", families[0]
        if names.isdisjoint(PCSCF_PLACES):
            yield "pcscf_attributes", ()
    if "retransmit" in manner:
        yield "retransmit_auth", manner["retransmit"]


def unkept(settings: Settings) -> str:
    """Name all that the phone announces although we cannot do it."""
    manner, ims = settings.ike_manner, settings.ims_manner
    names = [name for offer in manner.ike + manner.esp for name in only_announced(offer)]
    names += [*unkept_promises(manner.sa_init_payloads), *unkept_promises(manner.auth_payloads)]
    names += sip_lists.unkept_promises(ims.sip_headers + ims.register_headers + ims.invite_headers)
    return ", ".join(dict.fromkeys(names))


def as_toml(keys: Mapping[str, object]) -> str:
    """Return the file for values that are ASCII, where JSON and TOML spell alike."""
    text = ""
    for key, value in {"version": PROFILE_VERSION, **keys}.items():
        line = f"{key} = {json.dumps(value)}\n"
        if len(line) > 100 and isinstance(value, list):
            items = "".join(f"    {json.dumps(each)},\n" for each in value)
            line = f"{key} = [\n{items}]\n"
        text += line
    return text


def frozen_profile() -> dict[str, Any]:
    """Return, unparsed, what the phone did before each setting that a recording may lack."""
    table = Table(read_toml(_FOLDER / "frozen.toml", "frozen profile"), "the frozen profile")
    check_version(table, PROFILE_VERSION)
    return table.rest()

"""What stands behind a page: the release, the date, the seed and the settings, but no key."""

from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any, NamedTuple

from epdg_client.base.text import HIDDEN, without_keys
from epdg_client.config.identity import SECRETS
from epdg_client.config.settings import Settings
from epdg_client.config.stored import dump_settings
from epdg_client.config.tables import plain_key


class About(NamedTuple):
    started: datetime
    seed: int | None
    settings: Mapping[str, Mapping[str, Any]]  # By heading. What is None or empty is not shown.

    def __str__(self) -> str:
        seed = "no seed: keys and nonces are random" if self.seed is None else f"seed {self.seed}"
        when = f"{self.started.astimezone(UTC):%Y-%m-%d at %H:%M:%S} UTC"
        return f"Run on {when} by epdg-client {version('epdg-client')}, with {seed}."


def phone_settings(settings: Settings) -> dict[str, Any]:
    """Return those that are not the release's defaults."""
    defaults = dump_settings(Settings())
    found = {k: value for k, value in dump_settings(settings).items() if value != defaults.get(k)}
    if "ca" in found:
        found["ca"] = f"certificates: {len(settings.trust.ca)}"
    return found


def setting_text(value: object, name: str = "") -> str:
    """Spell a value much as TOML does, and hide every secret in it."""
    if plain_key(name) in SECRETS:
        return HIDDEN
    if isinstance(value, Mapping):
        pairs = (f"{k} = {setting_text(each, k)}" for k, each in value.items() if each is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(setting_text, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if isinstance(value, float) else without_keys(str(value))


def holds_secret(value: object) -> bool:
    return HIDDEN in setting_text(value)

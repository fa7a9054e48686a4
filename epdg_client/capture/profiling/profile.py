"""Turns a captured session into the keys of a profile. See docs/profiles.md."""

from typing import Any, NamedTuple

from epdg_client.base.errors import InputError
from epdg_client.capture.profiling.ike import IkeReading
from epdg_client.capture.profiling.redaction import Redaction
from epdg_client.capture.profiling.sip import sip_keys
from epdg_client.capture.session import Session
from epdg_client.config.load import load_settings
from epdg_client.config.settings import DECLARED


class Profile(NamedTuple):
    keys: dict[str, Any]  # As in the file.
    warnings: list[str]  # Where a phone with this profile differs from the captured one.


def profile_of(session: Session) -> Profile:
    """The session must have kept its messages. Raises InputError."""
    warnings: list[str] = []
    redaction = Redaction(session, warnings)
    found = IkeReading(session, redaction, warnings).keys() | sip_keys(session, redaction, warnings)
    keys = {}
    for key, value in found.items():
        try:
            DECLARED[key].parser(value)
            keys[key] = value
        except ValueError as reason:
            if key in ("ike", "esp"):
                raise InputError(
                    "no-profile",
                    f"The {key.upper()} proposals of session {session.number} cannot be played: "
                    f"{reason}.",
                    "`epdg-client decode --json` lists them; write the profile by hand.",
                ) from None
            warnings.append(f"The phone's {key} is left out, as {reason}.")
    loaded = load_settings({}, need_identity=False, profile=("the captured profile", keys))
    return Profile(keys, list(dict.fromkeys(warnings + loaded.warnings)))

"""A phone that makes an emergency attach and call over Wi-Fi, for testing ePDGs.

The names in `__all__`, the modules `scapy_layers` and `locust_user`, and the fixtures of the pytest
plugin are the whole public API. All else may change.

PYTEST_DONT_REWRITE, or pytest warns a program that imports this before it calls pytest.main().
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epdg_client.base.errors import EpdgError, InputError
    from epdg_client.library.blocking_phone import Phone
    from epdg_client.library.events import Event
    from epdg_client.library.lab import Lab
    from epdg_client.library.phone import AsyncPhone
    from epdg_client.library.tools import check, decode, load, replay, run
    from epdg_client.ue.tunnel import Tunnel

# No module of this package may have one of these names: once imported, it would take their place.
__all__ = [
    "AsyncPhone",
    "EpdgError",
    "Event",
    "InputError",
    "Lab",
    "Phone",
    "Tunnel",
    "check",
    "decode",
    "load",
    "replay",
    "run",
]

# Imported on first use, so that `epdg-client --help` and pytest load no cryptography.
_HOMES = {
    "AsyncPhone": "library.phone",
    "Event": "library.events",
    "Lab": "library.lab",
    "Phone": "library.blocking_phone",
    "Tunnel": "ue.tunnel",
    **dict.fromkeys(("EpdgError", "InputError"), "base.errors"),
    **dict.fromkeys(("check", "decode", "load", "replay", "run"), "library.tools"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__]

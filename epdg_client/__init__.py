"""A phone that makes an emergency attach and call over Wi-Fi, for testing ePDGs.

The names in `__all__` and the modules `scapy_layers` and `locust_user` are the whole public API.
All else may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from epdg_client.base.errors import EpdgError, InputError

if TYPE_CHECKING:
    from epdg_client.library.blocking_phone import Phone
    from epdg_client.library.phone import AsyncPhone
    from epdg_client.replaying.either import replay
    from epdg_client.ue.tunnel import Tunnel

__all__ = ["AsyncPhone", "EpdgError", "InputError", "Phone", "Tunnel", "replay"]

# Imported on first use, so that `epdg-client --help` loads no cryptography.
_HOMES = {
    "AsyncPhone": "library.phone",
    "Phone": "library.blocking_phone",
    "Tunnel": "ue.tunnel",
    "replay": "replaying.either",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__]

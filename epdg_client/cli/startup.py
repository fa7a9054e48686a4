"""What shortens the time from the start of the process to its first packet."""

import contextlib
import gc
import importlib
import sys
from collections.abc import Iterator
from types import ModuleType


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Imports leave next to no garbage. Call `resume_collector` when they are done."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def resume_collector() -> None:
    if not gc.isenabled():
        gc.freeze()  # Or its first run would visit all that was loaded, in mid-attach.
        gc.enable()


def load_asyncio_without_tls() -> None:
    """No command speaks TLS, and asyncio does without `ssl` if that cannot be imported."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("asyncio")
        finally:
            del sys.modules["ssl"]


def load_dns() -> None:
    """dnspython reads package metadata only to find its extras, of which we use none."""
    _import_without("epdg_client.runtime.dns_query", "importlib.metadata")


def load_path_validator() -> None:
    """pyOpenSSL imports its TLS and cryptography's certificates, and we use neither."""
    _import_without("epdg_client.crypto.openssl_path", "OpenSSL.SSL", "cryptography.x509")


class _Postponed(ModuleType):
    """Stands in for a module, and imports it if it is used after all."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


def _import_without(wanted: str, *unneeded: str) -> None:
    """If a later version of a library cannot do without them, the usual import follows on use."""
    postponed = [_Postponed(name) for name in unneeded if name not in sys.modules]
    sys.modules.update({each.__name__: each for each in postponed})
    try:
        with contextlib.suppress(Exception):
            importlib.import_module(wanted)
    finally:
        for each in postponed:
            each.withdraw()

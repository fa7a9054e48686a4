"""The embedded lab, for a program: on loopback, in a thread of its own."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self, TypedDict, Unpack, cast

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.text import Pin
from epdg_client.config import values
from epdg_client.config.tables import parsed
from epdg_client.lab import lab as embedded
from epdg_client.lab.spec import LabSpec
from epdg_client.lab.spec_file import parse_lab_spec, read_lab_spec, unit_doubts
from epdg_client.lab.standalone import describe, phone_of
from epdg_client.library.blocking_phone import Phone
from epdg_client.library.boundary import naming_keywords, taking
from epdg_client.library.events import log_warning
from epdg_client.library.keywords import PhoneKeywords
from epdg_client.library.lab_bridge import LabBridge
from epdg_client.library.results import LabResult
from epdg_client.library.threads import LoopThread
from epdg_client.runtime.system_network import SystemNetwork

_CARD = ("imsi", "k", "opc", "res_length")


class LabTables(TypedDict, total=False):
    """Those of a lab file: docs/lab.md."""

    version: int
    epdg: Sequence[Mapping[str, object]]
    subscriber: Sequence[Mapping[str, object]]
    country: Sequence[Mapping[str, object]]
    dns: Mapping[str, object]
    ims: Mapping[str, object]
    network: Mapping[str, object]


class Lab:
    """DNS, ePDGs and an IMS on free ports of loopback. It runs inside `with`.

    It takes a lab file, or its tables as keywords. With neither it has one faultless ePDG.
    """

    host4: str = embedded.Lab.host4  # In the tunnel, these answer pings and echo UDP on port 7.
    host6: str = embedded.Lab.host6

    def __init__(
        self, file: str | os.PathLike[str] | None = None, **tables: Unpack[LabTables]
    ) -> None:
        with taking(tables):
            self._spec = _spec(file, tables)
        for doubt in unit_doubts(self._spec):
            log_warning(doubt)
        self._thread: LoopThread | None = None
        self._lab: embedded.Lab | None = None

    def __enter__(self) -> Self:
        if self._thread:
            raise InputError("bad-usage", "The lab is running already.", "Make another Lab.")
        thread = LoopThread("epdg-client lab")
        try:
            with naming_keywords():
                start = embedded.Lab.start(self._spec, SystemNetwork(), tracing=False)
                self._lab = thread.wait(start)
        except BaseException:
            thread.stop()
            raise
        self._thread = thread
        return self

    def __exit__(self, *exception: object) -> None:
        thread, self._thread = self._thread, None
        if thread and self._lab:
            try:
                self._last = thread.read(self._describe)
                thread.read(self._lab.close)
            finally:
                thread.stop()

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of a phone in this lab, with the USIM of its first valid subscriber."""
        if not (self._thread and self._lab):
            raise _not_running()
        options = phone_of(self._lab)
        return options | {key: Pin(options[key]) for key in ("k", "opc")}  # With a blank repr.

    def phone(self, **options: Unpack[PhoneKeywords]) -> Phone:
        """Return a Phone with `options` over those of the lab. `imsi=None` takes the USIM out."""
        with taking(options):
            phone = Phone(**_overlaid(self.options, options))
        assert self._lab and self._thread
        phone._phone._stand_in = partial(LabBridge, self._lab.pgw, self._thread)
        return phone

    def result(self) -> LabResult:
        """Return what `epdg-client lab --json` prints. It works after leaving too."""
        if self._lab is None:
            raise _not_running()
        return self._thread.read(self._describe) if self._thread else self._last

    def _describe(self) -> LabResult:
        assert self._lab
        return cast(LabResult, {"schema": 1, "ok": True, "error": None} | describe(self._lab))


def _spec(file: object, tables: Mapping[str, object]) -> LabSpec:
    if file is None:
        return parse_lab_spec(tables)
    if tables:
        message = "The lab is given both a file and tables."
        raise InputError("option-conflict", message, "Put the tables into the file.")
    return read_lab_spec(parsed("file", file, values.parse_path, "the lab's file"))


def _overlaid(lab: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    displaced: tuple[str, ...] = ("opc",) if given.get("op") else ()
    if given.get("sim"):
        displaced = (*_CARD, "plmn")
    elif "imsi" in given and given["imsi"] is None:
        displaced = _CARD
    elif not str(given.get("imsi", lab["imsi"])).startswith(lab["plmn"].replace("-", "")):
        displaced = (*displaced, "plmn")
    return {key: value for key, value in lab.items() if key not in displaced} | dict(given)


def _not_running() -> EpdgError:
    return InputError("bad-usage", "The lab is not running.", "Use it inside `with Lab(...)`.")

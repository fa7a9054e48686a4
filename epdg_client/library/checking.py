"""A check of an ePDG, from its options to its result."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.output_files import check_writable, write_report
from epdg_client.config import values
from epdg_client.config.load import Loaded
from epdg_client.conformance import reports
from epdg_client.conformance.admission import REGULATIONS
from epdg_client.conformance.bench import Expected
from epdg_client.conformance.catalogue import NAMES
from epdg_client.conformance.suite import Suite
from epdg_client.runtime.driver import Event
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.ue.commands import Ping

KEYS = (
    *("regulation", "unknown_imsi", "handsets", "move_to"),
    *("only", "skip", "ping", "count", "interval"),
)


class Checking:
    """Making one raises InputError for all that can be found without sending a packet."""

    def __init__(self, loaded: Loaded, junit: str | None, html: str | None) -> None:
        self.suite = _suite(loaded)
        check_writable(junit, html)
        self._junit, self._html, self._warnings = junit, html, loaded.warnings

    async def carry_out(
        self,
        on_event: Callable[[Event], object],
        on_check: Callable[[str], object] = lambda name: None,
    ) -> tuple[EpdgError | None, dict[str, Any]]:
        """Return the error, if any, and the JSON result but for `schema`, `ok` and `error`."""
        suite, started = self.suite, datetime.now(UTC)
        try:
            await suite.run(
                SystemNetwork(), on_event=on_event, on_check=lambda check: on_check(check.name)
            )
            error = suite.error
        except EpdgError as fault:
            if not suite.started:
                raise
            error = fault
        except asyncio.CancelledError:
            error = EpdgError("interrupted", "The run was interrupted.")
        suite.warnings = [*self._warnings, *suite.warnings]
        try:
            if self._junit:
                write_report(self._junit, reports.as_junit(suite, error))
            if self._html:
                write_report(self._html, reports.as_html(suite, error, started))
        except InputError as unwritten:
            error = unwritten
        return error, reports.as_fields(suite)


def _suite(loaded: Loaded) -> Suite:

    def name(value: object) -> str:
        if (text := values.parse_text(value)) not in NAMES:
            near = values.nearest(text, NAMES)
            raise ValueError(
                f"no check is called {text!r}; "
                + (f"try {near}" if near else "see `epdg-client check --list`")
            )
        return text

    def names(key: str) -> tuple[str, ...]:
        return loaded.own(key, partial(values.parse_list, parse=name), ())

    regulation = loaded.own("regulation", partial(values.parse_choice, choices=REGULATIONS), "")
    imsi = loaded.own("unknown_imsi", values.parse_imsi, "")
    only, skip = names("only"), names("skip")
    if imsi == loaded.settings.identity.imsi:
        message = "--unknown-imsi is the IMSI of the USIM."
        raise InputError("option-conflict", message, "Give one that the network does not know.")
    if set(only or NAMES) <= set(skip):
        raise InputError("option-conflict", "--skip leaves no check to run.", "Skip fewer.")
    named = any(each.startswith("profile-") for each in only)
    handsets = loaded.own("handsets", values.parse_flag, named)
    move_to = loaded.own("move_to", values.parse_address, "")
    expected = Expected(
        regulation or None, imsi or None, loaded.ping(Ping), handsets, move_to or None
    )
    return Suite(loaded.settings, expected, only=only, skip=skip)

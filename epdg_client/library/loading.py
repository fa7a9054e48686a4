"""A load run from its options to its result."""

import asyncio
import importlib
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.output_files import check_writable, write_report
from epdg_client.library.dialling import prepare_call
from epdg_client.loadtest.page import as_html
from epdg_client.loadtest.plan import Plan, Read, aim, make_plan
from epdg_client.loadtest.tally import Tally
from epdg_client.loadtest.workers import run_load
from epdg_client.runtime import warm_up
from epdg_client.runtime.system_network import SystemNetwork

NO_DURATION = "--duration has no effect here. --call sets a call's length, and --soak the run's."


def plan_load(read: Read, *, blocks: int = 1) -> Plan:
    """Raises InputError, and sends nothing."""
    plan = make_plan(read, lambda settings: prepare_call(settings, "112", "", ""), blocks=blocks)
    warm_up.attach(plan.settings.trust)  # In a worker, these imports would stall its phones.
    for module in ("ue.calling", "inner.tcp_host") if plan.call else ():
        importlib.import_module(f"epdg_client.{module}")
    return plan


def prepare_load(read: Read, html: str | None) -> Plan:
    """Check all that can be checked, resolve the ePDG and apply the guards. Raises EpdgError."""
    plan = plan_load(read)
    check_writable(html)
    return asyncio.run(aim(plan, SystemNetwork()))


def carry_out(
    plan: Plan, html: str | None, on_progress: Callable[[Tally], object]
) -> tuple[EpdgError | None, dict[str, Any]]:
    """Return the error, if any, and the JSON result but for `schema`, `ok` and `error`."""
    started = datetime.now(UTC)
    tally = run_load(plan, on_progress)
    error, result = tally.error(), tally.result()
    if html:
        try:
            write_report(html, as_html(tally, result, started))
        except InputError as unwritten:  # The figures must still come out.
            error = unwritten
    return error, result

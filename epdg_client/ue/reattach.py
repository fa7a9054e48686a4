"""A new tunnel for a PDN connection that has lost its own."""

from __future__ import annotations

from collections.abc import Callable

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError
from epdg_client.ike.exchanges.configuration import Wanted
from epdg_client.ike.exchanges.outcomes import Redirect
from epdg_client.ike.sa.path import Path
from epdg_client.ue.attach import Attached, AttachProcedure, Goal
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.handset import Handset


class Reattach:
    """Asks for the addresses in `held`, and for new ones if that is None or is refused.

    `path` is that of the lost tunnel, and tells whether the phone is waiting for an address.
    """

    def __init__(
        self,
        handset: Handset,
        goal: Goal,
        held: Wanted | None,
        path: Path,
        redirect: Redirect | None,
        on_done: Callable[[Attached | EpdgError], object],
    ) -> None:
        self._handset = handset
        self._ctx = handset.ctx
        self._fresh = goal._replace(wanted=Wanted(*(each and "" for each in goal.wanted)))
        self._goal = goal._replace(wanted=held) if held else self._fresh
        self._path = path
        self._redirect = redirect
        self._on_done = on_done
        self._procedure: AttachProcedure | None = None
        self._offline = Timer()

    def start(self, again: Callable[[], Attempt]) -> None:
        """Start, or start over after a move. `again` gives an attempt at the former ePDG."""
        self.cancel()
        self._again = again
        self._deadline = self._ctx.now + self._handset.settings.timeout
        self._attach()

    def cancel(self) -> None:
        self._offline.cancel()
        if self._procedure:
            self._procedure.cancel()

    def _attach(self) -> None:
        self._procedure = AttachProcedure(
            self._handset,
            self._goal,
            first=() if self._redirect else (self._again(),),
            search=self._handset.search(emergency=self._goal.apn is None),
            deadline=self._deadline,
            on_done=self._attached,
        )
        if self._redirect:
            self._procedure.redirect(self._again(), self._redirect)
        self._procedure.start()

    def _attached(self, result: Attached | EpdgError) -> None:
        if isinstance(result, Attached):
            self._on_done(result)
        elif self._goal.wanted.handover and result.code in ("pdn-connection-rejected", "barred"):
            self._goal = self._fresh  # New addresses are better than no connection.
            self._attach()
        elif self._path.offline:
            left = self._path.offline_until - self._ctx.now
            self._offline = self._ctx.call_later(left, lambda: self._on_done(result))
        else:
            self._on_done(result)

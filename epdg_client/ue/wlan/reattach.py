"""A new tunnel for a PDN connection that has lost its own."""

from collections.abc import Callable

from epdg_client.base.errors import EpdgError
from epdg_client.base.tasks import Future, first
from epdg_client.ike.exchanges.configuration import Wanted
from epdg_client.ike.exchanges.outcomes import Redirect
from epdg_client.ike.sa.path import Path
from epdg_client.ue.attempt import Attempt
from epdg_client.ue.handset import Handset
from epdg_client.ue.wlan.attach import Attached, Goal, Race


class Reattach:
    """Asks for the addresses in `held`, and for new ones if that is None or is refused.

    `path` is that of the lost tunnel, and `again` gives an attempt at its ePDG.
    """

    def __init__(
        self,
        handset: Handset,
        goal: Goal,
        held: Wanted | None,
        path: Path,
        again: Callable[[], Attempt],
    ) -> None:
        self.moved: Future[None] = Future()  # Set it to start over from another local address.
        self._handset = handset
        self._fresh = goal._replace(wanted=Wanted(*(each and "" for each in goal.wanted)))
        self._goal = goal._replace(wanted=held) if held else self._fresh
        self._path = path
        self._again = again

    async def run(self, redirect: Redirect | None) -> Attached:
        while True:
            self.moved = Future()
            with self._handset.ctx.start(self._attach(redirect)) as attaching:
                if await first(attaching, self.moved) is attaching:
                    return attaching.result()

    async def _attach(self, redirect: Redirect | None) -> Attached:
        handset, ctx = self._handset, self._handset.ctx
        deadline = ctx.now + handset.settings.request.timeout
        while True:
            race = Race(handset, self._goal, handset.search(emergency=self._goal.apn is None))
            try:
                return await race.run(deadline, self._again(), redirect)
            except EpdgError as error:
                refused = error.code in ("pdn-connection-rejected", "barred")
                if not (refused and self._goal.wanted.handover):
                    if self._path.offline:  # A local address may yet come.
                        await ctx.sleep(self._path.offline_until - ctx.now)
                    raise
            self._goal = self._fresh  # New addresses are better than no connection.

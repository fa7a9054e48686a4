"""A load run in virtual time, against the harness's lab."""

import asyncio

from epdg_client.config.load import load_settings
from epdg_client.library.loading import plan_load
from epdg_client.loadtest.engine import Engine
from epdg_client.loadtest.pacing import run_share
from epdg_client.loadtest.plan import KEYS, PACE_KEYS, aim
from epdg_client.loadtest.tally import Tally

K = "465b5ce8b199b49faa5f0a2ee238a6bc"
OPC = "cd63cb71954a9f4e48a5994e37a02baf"


def plan_of(**options):
    defaults = {"epdg": "127.0.0.1", "attaches": 1, "workers": 1}
    return plan_load(lambda more: load_settings(defaults | options | more, extra=KEYS + PACE_KEYS))


class Run:
    """Every worker's share runs on the one loop. `work` makes that loop busy."""

    def __init__(self, world, card=True, **options):
        self._world = world
        self._loop = asyncio.get_running_loop()
        self._worked = 0.0
        # The phones read today's date, at which the lab's certificates may have expired.
        self._options = world.options(card, epdg=world.epdg.address, insecure=True) | options

    def work(self, seconds):
        self._loop._clock.now += seconds
        self._worked += seconds

    async def finish(self, stop_after=None):
        plan = await aim(plan_of(**self._options), self._world.network)
        self.tally = tally = Tally(plan, self._loop.time())
        engines = [Engine(plan, self._world.network, tally.add) for _ in range(plan.workers)]
        if stop_after is not None:
            for engine in engines:
                self._loop.call_later(stop_after, engine.stop)

        def idle():
            return self._loop.time() - self._worked

        await asyncio.gather(*(run_share(e, n, tally.start, idle) for n, e in enumerate(engines)))
        error = tally.error()
        return tally.result() | {"code": error and error.code}

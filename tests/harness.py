"""A lab and phones on a network in memory, in virtual time.

@in_virtual_time
async def test_something():
    async with world(epdg={"cookie": True}) as w:
        phone = await w.phone()
        tunnel = await phone.run(Attach())
        assert w.epdg.tunnels[0].ip4 == tunnel.ip4
"""

import asyncio
import contextlib
import functools

from epdg_client.config.load import load_settings
from epdg_client.lab.lab import Lab
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.lab.network.virtual_time import run_in_virtual_time
from epdg_client.lab.spec_file import parse_lab_spec
from epdg_client.runtime.driver import Driver

EPOCH = 1_767_225_600.0  # 2026-01-01
IMEI = "490154203237518"


def in_virtual_time(test):
    """Run an async test on a loop whose clock jumps to the next timer."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        return run_in_virtual_time(test(*args, **kwargs))

    return run


class World:
    """`epdg` is the first of `lab.epdgs`. `events` holds those of every phone, in order."""

    def __init__(self, lab, network, seed, exits):
        self.lab = lab
        self.network = network
        self.epdg = next(iter(lab.epdgs.values()))
        self.events = []
        self._seed = seed
        self._exits = exits
        self._phones = 0
        self._start = asyncio.get_running_loop().time()

    @property
    def now(self):
        """Seconds since the world began."""
        return asyncio.get_running_loop().time() - self._start

    def options(self, card=True, **options):
        """`card` is True, a subscriber's status, or False for no USIM. None removes an option."""
        if card:
            return self.lab.phone_options(None if card is True else card) | options
        return self.lab.options() | {"imei": IMEI} | options

    def settings(self, card=True, **options):
        return load_settings(self.options(card, **options)).settings

    async def phone(self, card=True, **options):
        """Return a Driver that is switched on, and is switched off with the world."""
        self._phones += 1
        driver = Driver(
            self.settings(card, **options),
            self.network,
            on_event=self.events.append,
            tracing=self.lab.ctx.tracing,
            seed=f"phone {self._phones} of {self._seed}".encode(),
            epoch=EPOCH + self.now,
        )
        return await self._exits.enter_async_context(driver)


@contextlib.asynccontextmanager
async def world(
    lab=None, *, epdg=None, nat=False, raw_esp=False, seed=0, on_lab_event=None, tracing=True
):
    """`lab` holds the tables of a lab file, and `epdg` further keys of its first [[epdg]]."""
    tables = dict(lab or {})
    if epdg:
        first, *others = tables.get("epdg") or [{}]
        tables["epdg"] = [first | epdg, *others]
    network = MemoryNetwork(nat=nat, raw_esp=raw_esp)
    async with contextlib.AsyncExitStack() as exits:
        spec = parse_lab_spec(tables)
        started = await Lab.start(
            spec, network, epoch=EPOCH, seed=seed, on_event=on_lab_event, tracing=tracing
        )
        yield World(await exits.enter_async_context(started), network, seed, exits)

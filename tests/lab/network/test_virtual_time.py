import asyncio
import time

import pytest

from epdg_client.lab.network.virtual_time import DeadlockError, run_in_virtual_time
from tests.lab.network.scene import now, virtual


@virtual
async def test_a_year_passes():
    await asyncio.sleep(365 * 86400)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(asyncio.Event().wait(), 0.25)
    assert now() == pytest.approx(365 * 86400 + 0.25, abs=1e-6)


@virtual
async def test_the_clock_stands_while_a_thread_works():
    await asyncio.wait_for(asyncio.to_thread(time.sleep, 0.02), 0.001)
    assert now() == 0


@virtual
async def test_a_deadline_a_hair_ahead_is_reached():
    while now() < 1e-10:
        await asyncio.sleep(0)
    assert now() < 1e-6


def test_waiting_for_ever_is_an_error():
    with pytest.raises(DeadlockError):
        run_in_virtual_time(asyncio.Event().wait())


def test_a_crash_in_a_callback_is_raised():
    async def crash():
        asyncio.get_running_loop().call_soon(lambda: 1 / 0)
        await asyncio.sleep(1)

    with pytest.raises(ZeroDivisionError):
        run_in_virtual_time(crash())

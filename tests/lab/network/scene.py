import asyncio
import functools

from epdg_client.lab.network.virtual_time import run_in_virtual_time


def virtual(test):
    return functools.wraps(test)(lambda **arguments: run_in_virtual_time(test(**arguments)))


def real(test):
    """Run on the real clock, with a bound in case something hangs."""
    return functools.wraps(test)(
        lambda **arguments: asyncio.run(asyncio.wait_for(test(**arguments), 30))
    )


def now():
    return asyncio.get_running_loop().time()


async def settle():
    await asyncio.sleep(0.001)

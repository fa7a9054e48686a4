"""Our IP stack at one end of a TUN interface, and Linux's at the other."""

import asyncio
import random

from epdg_client.base.context import Context
from epdg_client.devices.tun import TunDevice
from epdg_client.inner.stack import IpStack

OURS = {4: "203.0.113.20", 6: "2001:db8:5::20"}
LINUX = {4: "203.0.113.129", 6: "2001:db8:4::1"}
ADDRESSES = [f"{LINUX[4]}/32", f"{LINUX[6]}/64"]
ROUTES = ["203.0.113.0/25", "2001:db8:5::/64"]


class KernelLink:
    """`faults` is the chance of each of loss, duplication and delay. `options` go to `open`."""

    def __init__(self, faults=0.0, **options):
        self.ctx = Context(b"seed", 0.0)
        self.passes = lambda packet: True
        self.lost = 0
        self._faults, self._random = faults, random.Random(1)
        self._loop = asyncio.get_running_loop()
        self._start = self._loop.time()
        defaults = {"addresses": ADDRESSES, "mtu": 1400, "routes": ROUTES, "netns": None}
        self.tun = TunDevice.open("sos0", **defaults | options, on_packets=self._from_linux)
        self.stack = IpStack(self.ctx, OURS.values(), self._from_us, 1400)
        self._clock = self._loop.create_task(self._keep_time())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._clock.cancel()
        self.stack.close()
        self.tun.close()

    async def _keep_time(self):
        while True:
            self.ctx.advance(self._loop.time() - self._start)
            await asyncio.sleep(0.002)

    def _from_linux(self, packets):
        for packet in packets:
            self._carry(packet, self.stack.receive)

    def _from_us(self, packet):
        self._carry(packet, self.tun.write)

    def _carry(self, packet, deliver):
        lose, repeat, delay = (self._random.random() < self._faults for _ in range(3))
        if lose or not self.passes(packet):
            self.lost += 1
            return
        for _ in range(1 + repeat):
            self.ctx.call_later(0.01 * delay, lambda: deliver(packet))


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.005)

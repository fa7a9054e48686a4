"""Joins a phone to the simulated 3GPP access of a lab that runs in another thread."""

import asyncio
from functools import partial

from epdg_client.base.errors import EpdgError
from epdg_client.lab.core.core import PCSCFS
from epdg_client.lab.core.pgw import Leg, Pgw
from epdg_client.library.threads import LoopThread, post
from epdg_client.runtime.driver import Driver
from epdg_client.ue.cellular import already_on_3gpp
from epdg_client.ue.commands import Expect3gpp, Join3gpp


class LabBridge:
    """It stands in for a `CellularBridge`, with no delay on the link."""

    def __init__(self, pgw: Pgw, thread: LoopThread, driver: Driver) -> None:
        self._pgw, self._thread, self._driver = pgw, thread, driver

    async def join(self, *, handover: bool) -> asyncio.Future[None]:
        driver, there, here = self._driver, self._thread.loop, asyncio.get_running_loop()
        if driver.ue.on_3gpp:
            raise already_on_3gpp()
        if there.is_closed():
            message = "The lab that gave the phone 3GPP access has stopped."
            raise EpdgError("cellular-unavailable", message, "Use it inside `with Lab(...)`.")
        ip4 = ip6 = None
        if handover:  # The ePDG deletes its tunnel as soon as the gateway has switched.
            await driver.run(Expect3gpp())
            assert driver.ue.cellular
            ip4, ip6 = driver.ue.cellular.held

        def attach() -> Leg:
            leg = self._pgw.attach_3gpp(ip=driver.settings.request.ip, ip4=ip4, ip6=ip6)
            leg.on_packet = partial(post, here, driver.receive_cellular)
            return leg

        leg = self._thread.read(attach)
        driver.on_cellular = partial(post, there, leg.send)
        pcscf = () if handover else PCSCFS
        joined = driver.submit(Join3gpp(leg.ip4, leg.ip6, pcscf, handover=handover))
        assert driver.ue.cellular
        driver.ue.cellular.closed.then(lambda _: post(there, leg.release))
        return joined

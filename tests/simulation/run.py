"""One seed: an emergency attach under the monitor, then the requests that the rules forbid."""

import asyncio
import contextlib
import re
from typing import NamedTuple

from epdg_client.base.errors import EpdgError
from epdg_client.crypto.keylog import IkeKeysMade
from epdg_client.lab.network.virtual_time import run_in_virtual_time
from epdg_client.runtime.ladder import ladder_line
from epdg_client.ue.commands import Attach, Configure, PowerCycle
from tests.harness import world
from tests.simulation.monitor import Monitor
from tests.simulation.scenes import scene_of

TIMEOUT = 30.0  # The default of --timeout.
_HUNG = 4000.0  # A whole seed, with its hour of waiting.


class Outcome(NamedTuple):
    seed: int
    kind: str
    loss: float
    servable: bool  # Some ePDG of the lab would take this phone.
    error: str | None
    seconds: float
    faults: dict[str, str]  # Broken rules, and other things that must not happen.
    judged: frozenset[str]


def simulate(seed, show=None):
    """`show` gets each line of the ladder."""
    scene = scene_of(seed)
    try:
        play = asyncio.wait_for(_play(scene, show), _HUNG)
        error, seconds, faults, judged = run_in_virtual_time(play)
    except Exception as crash:
        if show:
            raise
        error, seconds, faults, judged = "crash", 0.0, {"crash": repr(crash)}, ()
    loss, servable = scene.lab["network"]["loss"], scene.kind.refusal is None
    if error != scene.kind.refusal and (loss == 0 or error is None):
        faults["result"] = f"it ended in {error or 'a tunnel'}"
    return Outcome(seed, scene.name, loss, servable, error, seconds, faults, frozenset(judged))


async def _play(scene, show):
    def on_lab_event(_, event):
        if isinstance(event, IkeKeysMade):
            monitor.reader.keys[event.spi_i, event.spi_r] = event.initiator, event.responder

    async def attach(apn=None):
        ip4, ip6 = (None, None) if apn else scene.held
        monitor.begin(emergency=apn is None, ip4=ip4, ip6=ip6)
        start, error = w.now, None
        try:
            await phone.run(Attach(apn, ip4, ip6))
        except EpdgError as caught:
            error = caught.code
            if not (re.fullmatch("[a-z0-9-]+", error) and caught.message and caught.hint):
                faults["unnamed"] = repr(caught)
            if show:
                w.events.append(f"{error}: {caught.message}")
        if w.now - start > TIMEOUT + 0.001:
            faults["late"] = f"it took {w.now - start:.3f} s"
        return error, w.now - start

    faults = {}
    ends = {"nat": scene.nat, "raw_esp": scene.raw_esp, "tracing": show is not None}
    async with world(scene.lab, seed=scene.seed, on_lab_event=on_lab_event, **ends) as w:
        epdgs = w.lab.epdgs.values()
        owners = {ip: (each.name, str(each.spec.plmn)) for each in epdgs for ip in each.addresses}
        monitor = Monitor(owners, scene.options.get("country", "001"), lambda: w.now)
        w.network.taps.append(monitor.see)
        phone = await w.phone(scene.kind.card, **scene.options)
        with _ladder(w.events, show):
            await _attach_at_home(w, scene, phone, attach, faults)
            error, seconds = await attach()
            if error is None:
                if not monitor.has_emergency_tunnel:
                    faults["phantom"] = "the phone reports a tunnel that the wire does not show"
                await attach()
                if not phone.tunnel.reused:
                    await attach("ims")
            elif seconds < TIMEOUT - 0.001:
                monitor.gave_up_early()
            await _try_the_bar(phone, monitor, attach, faults)
    return error, seconds, monitor.broken | faults, monitor.judged


async def _attach_at_home(w, scene, phone, attach, faults):
    """The normal attach, if the scene has one. The phone may then travel."""
    if scene.kind.connected:
        await phone.run(Configure(w.settings(**scene.options | {"country": "001"})))
        if (await attach("ims"))[0] and not scene.lab["network"]["loss"]:
            faults["normal"] = "the normal attach failed"
        await phone.run(Configure(w.settings(**scene.options)))


async def _try_the_bar(phone, monitor, attach, faults):
    """The bar must hold an hour later, and be gone after a power cycle."""
    if not phone.result()["barred_plmns"]:
        return
    if not phone.tunnel:
        await asyncio.sleep(3600)
        await attach()
    await phone.run(PowerCycle())
    await asyncio.sleep(5)  # For what is still in flight.
    monitor.power_cycle()
    if (await attach())[0] == "barred":
        faults["bar-kept"] = "the bar outlived a power cycle"


@contextlib.contextmanager
def _ladder(events, show):
    try:
        yield
    finally:
        for event in events if show else ():
            if line := event if isinstance(event, str) else ladder_line(event):
                show(line)

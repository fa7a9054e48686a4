"""A real card under the asyncio driver."""

import asyncio
import threading

from epdg_client.config.settings import Settings
from epdg_client.devices.card_slot import CardSlot
from epdg_client.sim.usim import AkaChallenge
from tests.devices.cards.emulator import AUTN, RAND, Emulator
from tests.devices.cards.modem import PtyModem
from tests.devices.cards.test_card import SUCCESS


def test_timers_run_while_the_card_thinks():
    async def main(modem):
        loop, slot = asyncio.get_running_loop(), CardSlot({})

        def think():
            """Goes on only once a timer has fired."""
            fired = threading.Event()
            loop.call_soon_threadsafe(loop.call_later, 0.001, fired.set)
            return None if fired.wait(2) else "6f00"

        modem.card.script = {"00a40404": think, "0088": think}
        await slot.insert(Settings().changed(sim=modem.spec))
        try:
            return slot.is_slow, await slot.answer(AkaChallenge(RAND, AUTN))
        finally:
            await slot.close()

    with PtyModem(Emulator()) as modem:
        assert asyncio.run(main(modem)) == (True, SUCCESS)

"""Commands that overlap or are refused leave the phone whole, and nobody waiting."""

import asyncio

from epdg_client.base.identities import Plmn
from epdg_client.ue.commands import Attach, ChangeCard, Configure, Detach
from tests.harness import in_virtual_time, world
from tests.ue.wire import fails


@in_virtual_time
async def test_a_detach_does_not_wait_for_a_tunnel_that_came_after_it():
    async with world(epdg={"faults": ["ignore-delete"]}) as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        detaching = phone.submit(Detach())
        await phone.run(Attach())
        assert await asyncio.wait_for(detaching, 60) is False
        assert phone.tunnel.apn is None


@in_virtual_time
async def test_refused_settings_leave_the_old_ones_and_the_old_card():
    async with world() as w:
        phone = await w.phone()
        before = phone.settings
        other = before.changed(k=bytes(16), plmn=Plmn("002", "02"))
        for command in (Configure(other), ChangeCard(other)):
            with fails("option-conflict"):
                await phone.run(command)
            assert phone.settings is before
        assert (await phone.run(Attach())).auth == "eap-aka"

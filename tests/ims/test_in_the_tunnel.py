"""A whole phone against the whole lab: calls through a real tunnel."""

import asyncio

from epdg_client.ue.commands import Attach, Call, Detach
from tests.harness import in_virtual_time, world


@in_virtual_time
async def test_a_call_outlasts_the_epdgs_rekeys():
    epdg = {"child_rekey": 0.4, "ike_rekey": 0.7, "esp": "aes128gcm16-ecp256"}
    async with world({"network": {"delay": 0.01}}, epdg=epdg) as w:
        phone = await w.phone()
        result = await phone.run(Call("112", 2))
        assert (result.error, result.rtp_received) == (None, 100)
        assert len(w.epdg.sent(36)) >= 4  # CREATE_CHILD_SA.


@in_virtual_time
async def test_a_large_invite_crosses_a_small_path_mtu_with_no_icmp():
    async with world({"network": {"mtu": 1000}}) as w:
        phone = await w.phone(location="48.2,16.37,40")
        assert (await phone.run(Call("112", 0.1))).mode == "registered"
        assert w.lab.ims.calls[0].location == (48.2, 16.37, 40, None)


@in_virtual_time
async def test_after_a_restoration_the_next_call_takes_the_new_pcscf():
    async with world() as w:
        phone = await w.phone(linger=10)
        first = await phone.run(Call("112", 0.1))
        await w.epdg.restore_pcscf(["203.0.113.22"])
        second = await phone.run(Call("112", 0.1))
        assert (first.pcscf, second.pcscf) == ("203.0.113.20", "203.0.113.22")
        assert second.registration == "registered"


@in_virtual_time
async def test_no_esp_follows_our_delete():
    async with world({"network": {"delay": 0.05}}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        stack = phone.ue.wlan.connection.stack
        outbound = phone.ue.wlan.session.children.current.outbound
        stack.send_ip(stack.addresses[0], "203.0.113.10", 253, b"before")
        detach = asyncio.ensure_future(phone.run(Detach()))
        await asyncio.sleep(0.01)
        stack.send_ip(stack.addresses[0], "203.0.113.10", 253, b"after")
        assert (outbound.sequence, detach.done()) == (1, False)
        await detach

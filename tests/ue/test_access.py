"""The simulated 3GPP leg is an access of the phone's own PDN connection."""

import asyncio

import epdg_client
from epdg_client.ue.commands import Attach, Join3gpp, Ping
from tests.harness import run_in_virtual_time, world


async def join(w, phone, **held):
    leg = w.lab.pgw.attach_3gpp(ip="4", delay=0.01, **held)
    leg.on_packet, phone.on_cellular = phone.receive_cellular, leg.send
    await phone.run(Join3gpp(leg.ip4, None, after=0.01))
    return leg


def test_one_ping_crosses_both_handovers_and_replays(tmp_path):
    async def run():
        async with world() as w:
            phone = await w.phone(record=str(tmp_path))
            leg = await join(w, phone)
            (connection,) = phone.ue.connections
            ping = phone.submit(Ping(w.lab.host4, 30, 0.1))
            await asyncio.sleep(1.05)
            await phone.run(Attach(ip4=leg.ip4))
            await asyncio.sleep(1)
            await join(w, phone, ip4=leg.ip4)
            assert (await ping).received == 30
            assert (phone.ue.connections, phone.tunnel, phone.ue.lost) == ([connection], None, None)

    run_in_virtual_time(run())
    assert epdg_client.replay(tmp_path)["result"]["ping"]["received"] == 30

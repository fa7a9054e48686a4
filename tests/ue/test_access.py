"""3GPP access is an access of the phone's own PDN connection, so a call outlives a handover."""

import asyncio

import pytest

import epdg_client
from epdg_client.base.errors import EpdgError, InputError
from epdg_client.ue.commands import Attach, Call, Expect3gpp, Join3gpp, Ping
from tests.harness import in_virtual_time, run_in_virtual_time, world


async def join(w, phone, interface=None, **held):
    leg = w.lab.pgw.attach_3gpp(ip="4", delay=0.01, **held)
    leg.on_packet, phone.on_cellular = phone.receive_cellular, leg.send
    await phone.run(Join3gpp(leg.ip4, None, ("203.0.113.20",), after=0.01, interface=interface))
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


def test_a_call_over_a_real_interface_needs_the_guard_turned_off():
    async def run():
        async with world() as w:
            phone = await w.phone()
            await join(w, phone, "wwan0")
            phone.on_cellular = lambda packet: pytest.fail("a packet has left")
            with pytest.raises(InputError, match="wwan0") as caught:
                await phone.run(Call(over="3gpp"))
            assert caught.value.code == "live-call"

            phone = await w.phone(allow_live_call=True)
            await join(w, phone, "wwan0")
            assert (await phone.run(Call(duration=0.1, over="3gpp"))).answered
            assert "where the interface wwan0 leads" in phone.warnings[0]
            await asyncio.sleep(0.01)
            assert phone.ue.idle

    run_in_virtual_time(run())


@in_virtual_time
async def test_a_call_that_is_handed_to_a_real_interface_needs_that_too():
    async with world() as w:
        phone, sent = await w.phone(), []
        call = phone.submit(Call(duration=0.5))
        await asyncio.sleep(0.2)
        phone.on_cellular = sent.append
        with pytest.raises(InputError, match="wwan0"):
            await phone.run(Join3gpp(*phone.ue.wlan.held, handover=True, interface="wwan0"))
        assert ((await call).error, sent) == (None, [])


async def taken_by_a_slow_modem(w, phone):
    """The gateway moves the connection, and the ePDG deletes the tunnel, before the phone hears."""
    call = phone.submit(Call(duration=1))
    await asyncio.sleep(0.3)
    await phone.run(Expect3gpp())
    leg = w.lab.pgw.attach_3gpp(ip4=phone.tunnel.ip4)
    leg.on_packet, phone.on_cellular = phone.receive_cellular, leg.send
    await asyncio.sleep(0.2)
    assert phone.tunnel is None
    return call, leg


def test_a_call_waits_for_a_modem_that_is_slower_than_the_epdg(tmp_path):
    async def run():
        async with world() as w:
            phone = await w.phone(ip="4", record=str(tmp_path))
            call, leg = await taken_by_a_slow_modem(w, phone)
            await phone.run(Join3gpp(leg.ip4, None, handover=True))
            result = await call
            assert (result.error, result.ended_by) == (None, "phone")
            assert result.audio_gap_ms == pytest.approx(200, abs=21)

    run_in_virtual_time(run())
    assert epdg_client.replay(tmp_path)["result"]["call"]["answered"]


@in_virtual_time
async def test_a_modem_that_fails_costs_the_call_only_if_the_tunnel_has_gone():
    async with world() as w:
        phone = await w.phone(ip="4")
        call = phone.submit(Call(duration=0.5))
        await asyncio.sleep(0.2)
        await phone.run(Expect3gpp())
        await phone.run(Expect3gpp(on=False))
        assert (await call).error is None
        await asyncio.sleep(1)

        call, _ = await taken_by_a_slow_modem(w, phone)
        await phone.run(Expect3gpp(on=False))
        assert ((await call).error.code, phone.ue.idle) == ("tunnel-deleted", True)
        with pytest.raises(EpdgError, match="3GPP access did not come up"):
            await phone.run(Ping(w.lab.host4))

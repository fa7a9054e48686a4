"""Moves (RFC 4555), and the new attach where a move cannot be made."""

import asyncio
import math

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.ike.wire.payloads import Notify
from epdg_client.runtime.sockets import MAX_ADDRESSES
from epdg_client.ue.commands import Attach, Call, Detach, Hold, Move, Rekey
from tests.harness import in_virtual_time, world
from tests.ike.scene import (
    AWAY4,
    AWAY6,
    DELAY,
    HOME4,
    HOME6,
    THIRD4,
    attached,
    carries,
    changes,
    in_step,
    requests,
    stream,
)

either_way = pytest.mark.parametrize("mobike", [True, False])


def inner(tunnel):
    return tunnel.ip4, tunnel.ip6


@either_way
@pytest.mark.parametrize("target", [AWAY4, AWAY6])
@pytest.mark.parametrize("how", ["asked", "by itself"])
@pytest.mark.parametrize("raw_esp", [False, True])
@in_virtual_time
async def test_a_move_keeps_the_inner_addresses(mobike, target, how, raw_esp):
    async with world(DELAY, epdg={"mobike": mobike}, raw_esp=raw_esp) as w:
        phone = await attached(w)
        before, pings = phone.tunnel, stream(w, phone, 0.6)
        await asyncio.sleep(0.205)
        w.network.set_client_addresses([HOME4, target] if how == "asked" else [target])
        if how == "asked":
            assert (await phone.run(Move(target))).local_address == target
        result, after = await pings, phone.tunnel
        assert result.longest_gap_ms < (65 if mobike else 200) and await carries(w, phone)
        assert result.received == 30 or not (mobike and how == "asked")
        assert (inner(after), after.esp_in_udp) == (inner(before), not raw_esp)
        assert [each.remote.ip for each in w.epdg.tunnels] == [target]
        assert changes(w) == (["up", "moved"] if mobike else ["up", "lost", "up"])
        assert after.mtu == before.mtu - (20 if target == AWAY6 else 0)
        assert await phone.run(Detach())


@in_virtual_time
async def test_a_move_behind_a_nat_puts_esp_in_udp_and_a_move_back_takes_it_out():
    async with world(raw_esp=True) as w:
        phone = await attached(w)
        for nat, address in (True, AWAY4), (False, HOME4):
            w.network.nat = nat
            w.network.set_client_addresses([address])
            await asyncio.sleep(0.1)
            assert phone.tunnel.esp_in_udp == nat and await carries(w, phone)
        assert [each.type for each in requests(w)[0][1].payloads] == [16400, 16388, 16389]


@either_way
@pytest.mark.parametrize("last", [THIRD4, HOME4, AWAY6])
@pytest.mark.parametrize("apart", [0.001, 0.015, 0.07])
@in_virtual_time
async def test_two_moves_in_quick_succession(mobike, last, apart):
    async with world(DELAY, epdg={"mobike": mobike}) as w:
        phone = await attached(w)
        before = inner(phone.tunnel)
        for address in (AWAY4, last):
            w.network.set_client_addresses([address])
            await asyncio.sleep(apart)
        await phone.run(Hold(0.3))
        assert [each.remote.ip for each in w.epdg.tunnels] == [last]
        assert inner(phone.tunnel) == before and await carries(w, phone)


@pytest.mark.parametrize("ike", [False, True])
@pytest.mark.parametrize("side", ["phone", "epdg"])
@pytest.mark.parametrize("after", [0.005, 0.015, 0.025])
@in_virtual_time
async def test_a_move_in_the_middle_of_a_rekey(ike, side, after):
    async with world(DELAY) as w:
        phone = await attached(w)
        theirs = w.epdg.rekey_ike if ike else w.epdg.rekey_child
        rekey = phone.submit(Rekey(ike)) if side == "phone" else theirs()
        await asyncio.sleep(after)
        w.network.set_client_addresses([AWAY4])
        await asyncio.sleep(0.15)
        assert await carries(w, phone)
        await rekey
        await asyncio.sleep(20)
        in_step(w, phone)
        assert changes(w) == ["up", "moved"]


@either_way
@pytest.mark.parametrize("back", [HOME4, AWAY4, AWAY6])
@pytest.mark.parametrize("gap", [0.5, 100])
@in_virtual_time
async def test_a_time_with_no_address_is_waited_out(mobike, back, gap):
    async with world(DELAY, epdg={"mobike": mobike}) as w:
        phone = await attached(w)
        before = inner(phone.tunnel)
        w.network.set_client_addresses([])
        assert not await carries(w, phone)
        await phone.run(Hold(gap))
        w.network.set_client_addresses([back])
        await phone.run(Hold(0.2))
        assert await carries(w, phone) and inner(phone.tunnel) == before
        assert w.epdg.attaches == (1 if mobike or back == HOME4 else 2)


@in_virtual_time
async def test_a_family_that_does_not_answer_is_left_when_the_former_is_back():
    async with world(DELAY) as w:
        phone = await attached(w)
        w.network.filter = lambda datagram: None if datagram.source.ip == HOME6 else datagram
        for addresses in [HOME6], [HOME6, AWAY4]:
            w.network.set_client_addresses(addresses)
            await asyncio.sleep(0.1)
        assert phone.tunnel.local_address == AWAY4 and await carries(w, phone)


@in_virtual_time
async def test_the_wait_for_an_address_has_an_end():
    async with world() as w:
        phone = await attached(w)
        w.network.set_client_addresses([])
        with pytest.raises(EpdgError, match="cannot send to the ePDG"):
            await phone.run(Hold(math.inf))
        assert 120 < w.now < 170


@in_virtual_time
async def test_the_address_may_also_vanish_during_a_new_attach():
    async with world(DELAY, epdg={"mobike": False}) as w:
        phone = await attached(w)
        for addresses, wait in ([AWAY4], 0.03), ([], 60), ([THIRD4], 1):
            w.network.set_client_addresses(addresses)
            await phone.run(Hold(wait))
        assert phone.tunnel.address_kept and await carries(w, phone)


@in_virtual_time
async def test_a_move_to_an_address_that_is_not_ours_changes_nothing():
    async with world() as w:
        phone = await attached(w)
        with pytest.raises(EpdgError, match=f"no address {AWAY4}"):
            await phone.run(Move(AWAY4))
        assert (await phone.run(Move(HOME4))).moves == 0
        w.network.set_client_addresses([HOME4, HOME6, AWAY4])
        assert await carries(w, phone) and changes(w) == ["up"]


@pytest.mark.parametrize("detach", [False, True])
@in_virtual_time
async def test_a_refused_move_brings_a_new_attach_unless_we_are_leaving(detach):
    async with world(DELAY) as w:
        phone, refusal = await attached(w), [Notify(NotifyType.UNACCEPTABLE_ADDRESSES)]
        w.epdg.tunnels[0].session.on_informational = lambda request: refusal
        w.network.set_client_addresses([AWAY4])
        await asyncio.sleep(0.005)
        await phone.run(Detach() if detach else Hold(1))
        assert changes(w) == (["up", "down"] if detach else ["up", "lost", "up"])
        assert len(w.epdg.tunnels) == (not detach)


@in_virtual_time
async def test_many_moves_keep_few_sockets():
    async with world() as w:
        phone, others = await attached(w), len(w.network._udp) - 1
        for number in range(100, 110 + MAX_ADDRESSES):
            w.network.set_client_addresses([f"192.0.2.{number}"])
            await asyncio.sleep(0.01)
        assert await carries(w, phone) and len(w.network._udp) == others + MAX_ADDRESSES


@either_way
@in_virtual_time
async def test_a_call_outlives_a_move(mobike):
    async with world(DELAY, epdg={"mobike": mobike}) as w:
        phone = await w.phone()
        call = phone.submit(Call(duration=2))
        await asyncio.sleep(1)
        w.network.set_client_addresses([AWAY4])
        result = await call
        assert result.rtp_sent >= 99 and result.rtp_received >= 90


@either_way
@in_virtual_time
async def test_two_connections_move_together(mobike):
    async with world(DELAY, epdg={"mobike": mobike}) as w:
        phone = await w.phone()
        before = {(await phone.run(Attach(apn))).ip4 for apn in ("ims", None)}
        w.network.set_client_addresses([AWAY4])
        await asyncio.sleep(1)
        assert {(t.ip4, t.remote.ip) for t in w.epdg.tunnels} == {(ip, AWAY4) for ip in before}


@pytest.mark.parametrize("traffic", [False, True])
@in_virtual_time
async def test_a_dead_epdg_is_replaced_by_the_next(traffic):
    async with world({"epdg": [{}, {}]}) as w:
        phone = await attached(w)
        before = phone.tunnel
        await asyncio.sleep(0.5)
        next(each for each in w.lab.epdgs.values() if each.tunnels).kill()
        if traffic:
            assert not await carries(w, phone)
        await phone.run(Hold(11 if traffic else 72))
        after = phone.tunnel
        assert after.epdg != before.epdg and inner(after) == inner(before) and after.address_kept
        assert changes(w) == ["up", "lost", "up"] and await carries(w, phone)


@pytest.mark.parametrize("handover", ["refuse", "ignore"])
@in_virtual_time
async def test_new_addresses_are_taken_if_the_old_are_not_given(handover):
    async with world(epdg={"mobike": False, "handover": handover}) as w:
        phone = await attached(w)
        before = phone.tunnel.ip4
        w.network.set_client_addresses([AWAY4])
        await phone.run(Hold(1))
        assert phone.tunnel.address_kept is False and await carries(w, phone)
        assert [each.ip4 for each in w.epdg.tunnels] == [phone.tunnel.ip4] != [before]


@pytest.mark.parametrize(("reattach", "text"), [(True, "failed too"), (False, "liveness check")])
@in_virtual_time
async def test_a_dead_epdg_with_none_in_its_place_is_named(reattach, text):
    async with world() as w:
        phone = await attached(w, reattach=reattach)
        w.epdg.kill()
        with pytest.raises(EpdgError) as caught:
            await phone.run(Hold(math.inf))
        assert caught.value.code == "epdg-dead" and text in caught.value.message
        assert ("lost" in changes(w)) == reattach


@pytest.mark.parametrize("end", ["new tunnel", "refusal", "no reattach"])
@in_virtual_time
async def test_the_old_sa_does_not_stay_on_the_epdg(end):
    async with world(epdg={"mobike": False}) as w:
        await attached(w, reattach=end != "no reattach")
        (old,) = w.epdg.tunnels
        w.epdg.change(refuse="NETWORK_FAILURE" if end == "refusal" else None)
        w.network.set_client_addresses([AWAY4])
        await asyncio.sleep(1)
        assert old not in w.epdg.tunnels and len(w.epdg.tunnels) == (end == "new tunnel")
        if end == "new tunnel":
            first = [m for _, m in requests(w, Exchange.IKE_AUTH) if m.header.message_id == 1]
            assert first[1].notify(NotifyType.INITIAL_CONTACT) and not requests(w)


@either_way
@pytest.mark.parametrize("after", [-0.005, 0.005, 0.03, 0.05, 0.07, 0.09])
@in_virtual_time
async def test_a_detach_in_the_middle_of_a_move(mobike, after):
    async with world(DELAY, epdg={"mobike": mobike}) as w:
        phone = await attached(w)
        w.network.set_client_addresses([HOME4, AWAY4])
        first, second = (Move(AWAY4), Detach())[:: 1 if after > 0 else -1]
        futures = [phone.submit(first)]
        await asyncio.sleep(abs(after))
        futures.append(phone.submit(second))
        async with asyncio.timeout(1):
            await asyncio.gather(*futures, return_exceptions=True)
        await asyncio.sleep(1)
        assert (w.epdg.tunnels, phone.ue.idle, phone.ue.lost) == ([], True, None)


@pytest.mark.parametrize("trouble", ["no address", "dead ePDG"])
@pytest.mark.parametrize("after", [1, 62, 72])
@in_virtual_time
async def test_a_detach_with_nobody_to_hear_it_ends_soon(trouble, after):
    async with world() as w:
        phone = await attached(w)
        w.epdg.kill() if trouble == "dead ePDG" else w.network.set_client_addresses([])
        await phone.run(Hold(after))
        async with asyncio.timeout(5.1):
            assert not await phone.run(Detach())
        assert phone.ue.idle and phone.ue.lost is None

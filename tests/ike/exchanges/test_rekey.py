"""Rekeys from either side, and their collisions (RFC 7296 2.8, 2.25)."""

import asyncio
import itertools
import random

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.ike.wire.constants import NON_ESP_MARKER, Exchange, NotifyType
from epdg_client.ike.wire.payloads import Ke
from epdg_client.ue.commands import Call, Detach, Rekey
from tests.harness import in_virtual_time, world
from tests.ike.scene import DELAY, HOME4, attached, carries, changes, in_step, requests, stream

SETTLED = 20  # Seconds after which every retry is over and every old SA is gone.
PAIRS = list(itertools.product([False, True], repeat=2))  # Whether each end rekeys the IKE SA.


def by_epdg(w, ike):
    return w.epdg.rekey_ike() if ike else w.epdg.rekey_child()


@pytest.mark.parametrize("side", ["phone", "epdg", "both"])
@pytest.mark.parametrize("esp", ["aes128gcm16", "aes128-sha256-ecp256"])
@in_virtual_time
async def test_timed_rekeys_lose_no_packet(side, esp):
    timers = {"child_rekey": 2, "ike_rekey": 3}
    async with world(DELAY, epdg={"esp": esp} | (timers if side != "phone" else {})) as w:
        phone = await attached(w, esp=esp, **timers if side != "epdg" else {})
        assert (await stream(w, phone, 8, 0.04)).received == 200
        assert phone.tunnel.child_rekeys >= 3 and phone.tunnel.ike_rekeys >= 2
        assert phone.tunnel.esp.endswith("ecp256") == esp.endswith("ecp256")
        assert (changes(w), phone.result()["dropped"]) == (["up"], {})


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
@pytest.mark.parametrize("faults", [{}, {"reorder": 0.3, "duplicate": 0.1}])
@in_virtual_time
async def test_collisions_lose_no_packet_and_leave_one_sa(ours, theirs, faults):
    network = {"delay": 0.02, "jitter": 0.015, "seed": 1} | faults
    async with world({"network": network}) as w:
        phone = await attached(w, liveness=0)
        await asyncio.sleep(SETTLED)
        for offset in (-0.05, -0.03, -0.01, 0, 0, 0, 0.01, 0.03, 0.05):
            before, pings = in_step(w, phone), stream(w, phone, 0.3, 0.015)

            async def later(delay, start):
                await asyncio.sleep(0.06 + delay)
                await start()

            await asyncio.gather(
                later(0, lambda: phone.run(Rekey(ours))), later(offset, lambda: by_epdg(w, theirs))
            )
            assert (await pings).received == 20
            await asyncio.sleep(SETTLED)
            after = in_step(w, phone)
            assert (after[0] != before[0]) == (ours or theirs)
            assert (after[1] != before[1]) == (not ours or not theirs)
        assert changes(w) == ["up"]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
@in_virtual_time
async def test_collisions_survive_lost_ike_messages(ours, theirs):
    async with world(DELAY) as w:
        phone, chance = await attached(w, liveness=0), random.Random(2).random
        w.network.filter = lambda d: None if d.data[:4] == NON_ESP_MARKER and chance() < 0.2 else d
        for _ in range(10):
            pings = stream(w, phone, 2, 0.2)
            await asyncio.gather(phone.run(Rekey(ours)), by_epdg(w, theirs))
            assert (await pings).received == 10
            await asyncio.sleep(SETTLED)
            in_step(w, phone)


@in_virtual_time
async def test_an_ike_sa_that_the_peer_never_heard_of_is_forgotten():
    async with world(DELAY) as w:
        phone = await attached(w, liveness=0)
        for _ in range(6):
            both = asyncio.gather(phone.submit(Rekey(ike=True)), w.epdg.rekey_ike())
            w.network.filter = lambda d: None if d.source.ip == HOME4 else d  # Our response.
            await asyncio.sleep(0.015)
            w.network.filter = None
            await both
            await asyncio.sleep(SETTLED)
            in_step(w, phone)


@pytest.mark.parametrize("ike", [False, True])
@in_virtual_time
async def test_a_collision_is_one_rekey_and_the_lowest_nonce_loses(ike):
    async with world(DELAY) as w:
        phone, winners = await attached(w), set()
        for count in range(1, 9):
            del w.epdg.messages[:]
            await asyncio.gather(phone.run(Rekey(ike)), by_epdg(w, ike))
            await asyncio.sleep(SETTLED)
            created = Exchange.CREATE_CHILD_SA
            sent, received = w.epdg.sent(created), w.epdg.received(created)
            phones, epdgs = (received[0], sent[1]), (sent[0], received[1])
            phone_won = min(m.nonce() for m in phones) > min(m.nonce() for m in epdgs)
            winners.add(phone_won)
            spi = (phones[0] if phone_won else epdgs[1]).payloads[not ike and phone_won]
            spis, child = in_step(w, phone)
            assert spi.proposals[0].spi in (*spis, child)
            assert phone.tunnel.child_rekeys + phone.tunnel.ike_rekeys == count
        assert winners == {False, True}


@in_virtual_time
async def test_a_rekey_refused_without_pfs_is_tried_again_with_it():
    async with world(epdg={"esp": "aes128gcm16-modp2048"}) as w:
        phone = await attached(w)
        await phone.run(Rekey())
        await phone.run(Rekey())
        groups = [m.find(Ke) and m.find(Ke).group for _, m in requests(w, Exchange.CREATE_CHILD_SA)]
        assert groups == [None, 19, 14, 14]
        assert await carries(w, phone)


@in_virtual_time
async def test_the_new_child_is_used_once_the_peer_uses_it_though_the_old_is_not_deleted():
    async with world(DELAY) as w:
        phone = await attached(w, liveness=0)
        children = phone.ue.wlan.session.children
        old, outcome = children.current, w.epdg.rekey_child()
        await asyncio.sleep(0.015)
        w.network.filter = lambda d: None if d.data[:4] == NON_ESP_MARKER else d
        assert len(children.live) == 2 and children.current is old
        assert await carries(w, phone)
        assert len(children.live) == 2 and children.current is not old
        w.network.filter = None
        await outcome


@pytest.mark.parametrize("ike", [False, True])
@in_virtual_time
async def test_a_refused_rekey_keeps_the_tunnel_and_is_tried_again(ike):
    kind = "ike" if ike else "child"
    async with world(epdg={"faults": f"refuse-{kind}-rekey"}) as w:
        phone = await attached(w, **{f"{kind}_rekey": 100})
        with pytest.raises(EpdgError, match="NO_PROPOSAL_CHOSEN"):
            await phone.run(Rekey(ike))
        await asyncio.sleep(101)
        assert "NO_PROPOSAL_CHOSEN" in phone.warnings[0] and await carries(w, phone)
        w.epdg.change(faults=None)
        await asyncio.sleep(30)
        assert getattr(phone.tunnel, f"{kind}_rekeys") == 1


@in_virtual_time
async def test_the_child_is_rekeyed_before_its_sequence_numbers_run_out():
    async with world() as w:
        phone = await attached(w)
        phone.ue.wlan.session.children.current.outbound.sequence = 0xF000_0000 - 2
        assert (await stream(w, phone, 0.1)).received == 5
        assert phone.tunnel.child_rekeys == 1


@in_virtual_time
async def test_a_call_outlives_the_epdgs_rekeys():
    async with world(DELAY, epdg={"child_rekey": 0.4, "ike_rekey": 0.7}) as w:
        phone = await w.phone(linger=1)
        call = await phone.run(Call(duration=2))
        assert call.rtp_received >= call.rtp_sent - 2 >= 95  # The last are under way at the BYE.
        assert phone.tunnel.child_rekeys >= 3 and phone.tunnel.ike_rekeys >= 2


@pytest.mark.parametrize("ike", [False, True])
@pytest.mark.parametrize("side", ["phone", "epdg", "both"])
@pytest.mark.parametrize("after", [0, 0.015, 0.025])
@in_virtual_time
async def test_a_detach_in_the_middle_of_a_rekey(ike, side, after):
    async with world(DELAY) as w:
        phone = await attached(w)
        rekeys = [phone.submit(Rekey(ike))] if side != "epdg" else []
        rekeys += [by_epdg(w, ike)] if side != "phone" else []
        await asyncio.sleep(after)
        start = w.now
        assert await phone.run(Detach())
        assert w.now - start < 0.1
        await asyncio.gather(*rekeys, return_exceptions=True)
        await asyncio.sleep(SETTLED)
        assert (w.epdg.tunnels, changes(w)) == ([], ["up", "down"])
        for switch in (phone.ue.handset.switch, w.epdg.gateway.switch):
            assert not switch.ike and not switch.esp


@pytest.mark.parametrize("side", ["phone", "epdg"])
@in_virtual_time
async def test_a_detach_asks_for_a_second_that_the_replaced_ike_sa_go_too(side):
    async with world(DELAY) as w:
        phone = await attached(w)
        old = b"".join(phone.ue.wlan.session.sa.keys.spis)
        deletes = []

        def lose_those_of_the_old_sa(datagram):
            if datagram.data[4:20] != old or datagram.data[22] != Exchange.INFORMATIONAL:
                return datagram
            if datagram.source.ip == HOME4:
                deletes.append(w.now)
            return None

        w.network.filter = lose_those_of_the_old_sa
        await (phone.run(Rekey(ike=True)) if side == "phone" else w.epdg.rekey_ike())
        start = w.now
        assert await phone.run(Detach())
        assert [at - start for at in deletes[-3:]] == pytest.approx([0.02, 0.42, 0.92], abs=0.005)
        assert w.now - start == pytest.approx(1.02, abs=0.005)


@pytest.mark.parametrize("ike", [False, True])
@in_virtual_time
async def test_a_delete_that_crosses_our_rekey(ike):
    async with world(DELAY) as w:
        phone = await attached(w)
        rekey, deletion = phone.submit(Rekey(ike)), w.epdg.delete()
        with pytest.raises(EpdgError, match="deleted the tunnel"):
            await rekey
        await deletion
        (refusal,) = w.epdg.sent(Exchange.CREATE_CHILD_SA)
        assert refusal.error().type == NotifyType.TEMPORARY_FAILURE

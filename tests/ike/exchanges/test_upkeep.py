"""Liveness, keep-alives and NATs, and what the ePDG may ask of a phone."""

import asyncio
import math

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import ESP
from epdg_client.ike.exchanges.procedure import Inform
from epdg_client.ike.wire.constants import ConfigType, Exchange, NotifyType, Protocol
from epdg_client.ike.wire.payloads import Config, Delete, Notify, Sa
from epdg_client.ue.commands import Attach, Detach, Hold, Rekey
from tests.harness import IMEI, in_virtual_time, world
from tests.ike.scene import DELAY, attached, carries, changes, requests, stream

TWO = {"epdg": [{}, {"dns": "none"}]}


async def tell(w, *payloads):
    """Have the ePDG send an INFORMATIONAL request, and return the response."""
    session = w.epdg.tunnels[-1].session
    session.run(inform := Inform(session, payloads))
    await asyncio.sleep(0.1)
    return inform.response


@pytest.mark.parametrize(
    ("attribute", "setting", "times"),
    [(0, 40, [40, 80]), (25, 40, [25, 50, 75]), (45, 0, [45, 90]), (0, 0, [])],
)
@in_virtual_time
async def test_an_idle_tunnel_gets_empty_checks_at_the_epdgs_period(attribute, setting, times):
    async with world(epdg={"liveness_timeout": attribute}) as w:
        await attached(w, liveness=setting)
        await asyncio.sleep(95)
        assert [(round(at), m.payloads) for at, m in requests(w)] == [(at, []) for at in times]


@in_virtual_time
async def test_traffic_or_the_epdgs_own_checks_make_ours_needless():
    async with world(epdg={"liveness": 4}) as w:
        phone = await attached(w, liveness=5)
        await stream(w, phone, 20, 1)
        assert w.epdg.sent(Exchange.INFORMATIONAL) == []
        await asyncio.sleep(20)
        answers = w.epdg.received(Exchange.INFORMATIONAL)
        assert len(answers) >= 4 and all(m.header.response and not m.payloads for m in answers)
        assert len(w.epdg.tunnels) == 1


@pytest.mark.parametrize(("nat", "times"), [(True, [20, 50, 70]), (False, [])])
@in_virtual_time
async def test_keepalives_fill_the_silence_behind_a_nat(nat, times):
    async with world(nat=nat, raw_esp=True) as w:
        phone, seen = await attached(w, liveness=0), []
        w.network.taps.append(lambda datagram: seen.append((round(w.now), datagram)))
        await asyncio.sleep(30)
        assert await carries(w, phone)
        await asyncio.sleep(45)
        assert [at for at, datagram in seen if datagram.data == b"\xff"] == times
        assert any(datagram.protocol == ESP for _, datagram in seen) != nat
        assert (phone.tunnel.esp_in_udp, w.epdg.dropped) == (nat, {})


@pytest.mark.parametrize(("mobike", "gap"), [(True, 1200), (False, 100)])
@in_virtual_time
async def test_a_new_nat_mapping_is_followed(mobike, gap):
    async with world(DELAY, epdg={"mobike": mobike}, nat=True) as w:
        phone = await attached(w)
        for _ in range(3):
            before, pings = w.epdg.tunnels[0].remote, stream(w, phone, 3, 0.04)
            await asyncio.sleep(0.5)
            w.network.rebind()
            assert (await pings).longest_gap_ms < gap
            assert w.epdg.tunnels[0].remote != before and await carries(w, phone)
            await phone.run(Rekey(ike=True))
        assert changes(w) == ["up"]


@in_virtual_time
async def test_an_idle_phone_finds_a_new_mapping_with_its_check():
    async with world(nat=True) as w:
        await attached(w)
        await asyncio.sleep(70)
        before, count = w.epdg.tunnels[0].remote, len(requests(w))
        await asyncio.sleep(60)
        assert len(requests(w)) == count + 1  # The same mapping needs no update.
        w.network.rebind()
        await asyncio.sleep(60)
        assert w.epdg.tunnels[0].remote != before


@pytest.mark.parametrize("child", [False, True])
@in_virtual_time
async def test_a_delete_is_answered_and_ends_the_hold(child):
    async with world(DELAY) as w:
        phone = await attached(w)
        spi = phone.ue.wlan.session.children.current.inbound.spi
        hold = phone.submit(Hold(math.inf))
        await w.epdg.delete(child=child)
        with pytest.raises(EpdgError) as caught:
            await hold
        assert (caught.value.code, changes(w)) == ("tunnel-deleted", ["up", "down"])
        answer = w.epdg.received(Exchange.INFORMATIONAL)[0]
        assert list(answer.payloads) == ([Delete(Protocol.ESP, (spi,))] if child else [])
        assert (w.epdg.tunnels, w.epdg.attaches) == ([], 1)


@in_virtual_time
async def test_deletes_that_cross_are_a_confirmed_detach():
    async with world(DELAY) as w:
        phone = await attached(w)
        deletion = w.epdg.delete(reactivate=True)
        assert await phone.run(Detach())
        await deletion
        await asyncio.sleep(5)
        assert (w.epdg.attaches, phone.ue.lost) == (1, None)


@in_virtual_time
async def test_requests_that_make_no_sense_leave_the_tunnel_alone():
    async with world() as w:
        phone = await attached(w)
        answer = await tell(w, Delete(Protocol.ESP, (0x01020304,)))
        assert answer.error() == Notify(NotifyType.INVALID_SPI, b"\1\2\3\4")
        for kind in (NotifyType.REDIRECT, NotifyType.AUTH_LIFETIME, NotifyType.UPDATE_SA_ADDRESSES):
            assert not (await tell(w, Notify(kind, b"\x09"))).payloads
        cookie = Notify(NotifyType.COOKIE2, bytes(range(16)))
        assert list((await tell(w, cookie)).payloads) == [cookie]
        await phone.run(Rekey())
        rekey, answers = requests(w, Exchange.CREATE_CHILD_SA)[0][1], []
        for payloads in (rekey.payloads, [rekey.need(Sa)]):
            sa = w.epdg.tunnels[0].session.sa
            sa.request(Exchange.CREATE_CHILD_SA, payloads, answers.append, answers.append)
            await asyncio.sleep(0.1)
        refusals = [NotifyType.CHILD_SA_NOT_FOUND, NotifyType.NO_ADDITIONAL_SAS]
        assert [each.error().type for each in answers] == refusals
        await asyncio.sleep(60)
        assert await carries(w, phone) and changes(w) == ["up"]


@pytest.mark.parametrize("child", [False, True])
@in_virtual_time
async def test_reactivation_is_a_new_attach_and_no_handover(child):
    async with world(DELAY) as w:
        phone = await attached(w, reattach=False)
        await w.epdg.delete(reactivate=True, child=child)
        await phone.run(Hold(2))
        assert changes(w) == ["up", "lost", "up"] and await carries(w, phone)
        asked = [m.find(Config) for _, m in requests(w, Exchange.IKE_AUTH) if m.find(Config)]
        assert len(asked) == 2 and not any(value for _, value in asked[1].attributes)


@in_virtual_time
async def test_endless_reactivation_is_bounded():
    async with world() as w:
        phone = await attached(w)
        for _ in range(6):
            await w.epdg.delete(reactivate=True)
            await asyncio.sleep(1)
        assert (w.epdg.attaches, phone.ue.lost.code) == (6, "tunnel-deleted")


@in_virtual_time
async def test_pcscf_restoration_and_a_later_request_for_the_imei():
    async with world() as w:
        phone = await attached(w, imei=IMEI)
        await w.epdg.restore_pcscf()
        assert phone.tunnel.pcscf == ["203.0.113.22", "2001:db8:3::22"]
        (answer,) = w.epdg.received(Exchange.INFORMATIONAL)
        assert answer.need(Config) == Config(ConfigType.CFG_REPLY, ((20, b""), (21, b"")))
        await w.epdg.ask_device_identity()
        assert w.epdg.tunnels[0].ue.imei[:14] == IMEI[:14]


@pytest.mark.parametrize("place", ["init", "auth", "informational"])
@in_virtual_time
async def test_a_redirect_is_followed(place):
    first = {} if place == "informational" else {"redirect": "epdg2", "redirect_in": place}
    async with world(TWO | DELAY, epdg=first) as w:
        phone, other = await attached(w, reattach=False), w.lab.epdgs["epdg2"]
        if place == "informational":
            before = phone.tunnel
            await w.epdg.redirect("epdg2")
            await phone.run(Hold(1))
            assert (phone.tunnel.ip4, phone.tunnel.ip6) == (before.ip4, before.ip6)
            assert w.epdg.received(Exchange.INFORMATIONAL)[-1].find(Delete)
        assert phone.tunnel.epdg == other.address and await carries(w, phone)
        origin = other.received(Exchange.IKE_SA_INIT)[0].notify(NotifyType.REDIRECTED_FROM)
        assert origin.data == bytes((1, 4, *map(int, w.epdg.address.split("."))))
        assert (w.epdg.tunnels, w.epdg.half_open) == ([], 0) or place == "init"


@in_virtual_time
async def test_each_destination_is_announced_before_its_first_packet():
    """So that a TUN with the default route can keep it outside."""
    async with world({"epdg": [{}, {"dns": "none", "names": "next.example"}]}) as w:
        phone, told, first = await attached(w), {w.epdg.address}, {}
        phone.on_destination = told.add
        w.network.taps.append(
            lambda d: first.setdefault(d.destination.ip, d.destination.ip in told)
        )
        await w.epdg.redirect("next.example")
        await phone.run(Hold(1))
        assert first[w.lab.resolver.ip] and first[w.lab.epdgs["epdg2"].address]


@pytest.mark.parametrize("place", ["init", "auth"])
@in_virtual_time
async def test_a_loop_of_redirects_ends(place):
    async with world(epdg={"redirect": "epdg1", "redirect_in": place, "outer_ip": "4"}) as w:
        phone = await w.phone()
        with pytest.raises(EpdgError) as caught:
            await phone.run(Attach())
        assert caught.value.code == "too-many-redirects"
        assert len(w.epdg.received(Exchange.IKE_SA_INIT)) == 6


@in_virtual_time
async def test_the_sixth_redirect_of_a_tunnel_in_five_minutes_is_not_followed():
    async with world(TWO) as w:
        phone = await attached(w)
        for turn in range(6):
            await w.lab.epdgs[f"epdg{1 + turn % 2}"].redirect(f"epdg{2 - turn % 2}")
            await asyncio.sleep(1)
        assert phone.tunnel.reattaches == 5 and "more than 5 times" in phone.warnings[0]
        assert await carries(w, phone)
        await asyncio.sleep(300)
        await w.lab.epdgs["epdg2"].redirect("epdg1")
        await asyncio.sleep(1)
        assert phone.tunnel.reattaches == 6


@pytest.mark.parametrize("order", ["redirect", "reactivate"])
@pytest.mark.parametrize("after", [0.011, 0.04, 0.06, 0.08, 0.1])
@in_virtual_time
async def test_a_detach_in_the_middle_of_an_ordered_attach(order, after):
    async with world(TWO | DELAY) as w:
        phone = await attached(w)
        _ = w.epdg.redirect("epdg2") if order == "redirect" else w.epdg.delete(reactivate=True)
        await asyncio.sleep(after)
        await phone.run(Detach())
        await asyncio.sleep(10)
        assert [each.tunnels for each in w.lab.epdgs.values()] == [[], []]
        assert phone.ue.idle and phone.ue.lost is None


@pytest.mark.parametrize(("lifetime", "due"), [(1000, 970), (100, 90), (0, 5)])
@in_virtual_time
async def test_auth_lifetime_brings_a_new_attach_in_time(lifetime, due):
    async with world() as w:
        phone = await attached(w, reattach=False)
        await tell(w, Notify(NotifyType.AUTH_LIFETIME, lifetime.to_bytes(4)))
        await phone.run(Hold(due - 1))
        assert w.epdg.attaches == 1
        await phone.run(Hold(2))
        assert (w.epdg.attaches, len(w.epdg.tunnels), phone.tunnel.address_kept) == (2, 1, True)

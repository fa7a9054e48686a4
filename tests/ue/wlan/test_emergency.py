"""TS 24.302 7.2.5, sentence by sentence. docs/requirements.md maps each to its test."""

import asyncio

import pytest

from epdg_client.ike.wire.constants import Exchange, NotifyType
from epdg_client.ike.wire.payloads import Delete, IdI, IdR
from epdg_client.ue.commands import Attach, ChangeCard, Detach, Ping, PowerCycle
from tests.harness import in_virtual_time, world
from tests.ue.wire import ABROAD, asked_addresses, epdgs, fails, first_requests, outcomes

SOS_NAME = "sos.epdg.epc.mnc001.mcc001.pub.3gppnetwork.org"
IP6 = "2001:db8:4:77::9/64"
IP6_VALUE = "20010db800040077000000000000000940"


@in_virtual_time
async def test_a_phone_with_no_epdg_selects_one_for_emergency():
    async with world({"epdg": epdgs({"dns": "normal"}, {"dns": "sos"})}) as w:
        phone = await w.phone()
        tunnel = await phone.run(Attach())
        assert {name for name, *_ in w.lab.dns.queries} == {SOS_NAME}
        assert w.lab.epdgs["a"].datagrams == 0
        assert tunnel.epdg == w.lab.epdgs["b"].address
        assert (await phone.run(Ping(w.lab.host4))).received == 3


@in_virtual_time
async def test_ike_auth_follows_ike_sa_init_with_idr_emergency():
    async with world() as w:
        await (await w.phone()).run(Attach())
        sa_init, request = w.epdg.received()[:2]
        assert (sa_init.header.exchange, request.header.exchange) == (34, 35)
        assert request.need(IdR).body.hex() == "02000000454d455247454e4359"
        nai = b"0001010000000001@sos.nai.epc.mnc001.mcc001.3gppnetwork.org"
        assert request.need(IdI).body == b"\3\0\0\0" + nai


@pytest.mark.parametrize(("ip", "types"), [("4", [1]), ("6", [8]), ("both", [1, 8])])
@in_virtual_time
async def test_a_new_session_asks_with_length_zero(ip, types):
    async with world() as w:
        tunnel = await (await w.phone(ip=ip)).run(Attach())
        assert asked_addresses(first_requests(w.epdg)[0]) == [(kind, "") for kind in types]
        assert (bool(tunnel.ip4), bool(tunnel.ip6)) == (1 in types, 8 in types)
        assert tunnel.address_kept is None


@pytest.mark.parametrize(
    ("ip4", "ip6", "asked"),
    [
        ("10.45.7.7", None, [(1, "0a2d0707")]),
        (None, IP6, [(8, IP6_VALUE)]),
        ("10.45.7.7", IP6, [(1, "0a2d0707"), (8, IP6_VALUE)]),
    ],
)
@in_virtual_time
async def test_a_handover_asks_for_the_addresses_held_before(ip4, ip6, asked):
    async with world() as w:
        tunnel = await (await w.phone()).run(Attach(None, ip4, ip6))
        assert asked_addresses(first_requests(w.epdg)[0]) == asked
        assert (tunnel.ip4, tunnel.ip6, tunnel.address_kept) == (ip4, ip6, True)


@in_virtual_time
async def test_a_handover_reports_addresses_that_were_not_kept():
    async with world(epdg={"handover": "ignore"}) as w:
        phone = await w.phone()
        tunnel = await phone.run(Attach(None, "10.45.7.7", IP6))
        assert tunnel.address_kept is False
        assert tunnel.kept == {"ip4": False, "ip6_prefix": False, "ip6_interface_id": False}
        assert (await phone.run(Ping(w.lab.host6))).received == 3


@in_virtual_time
async def test_a_local_epdg_with_emergency_support_is_reused():
    async with world({"epdg": epdgs({"dns": "normal"}, {"dns": "sos"})}) as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        queries = len(w.lab.dns.queries)
        tunnel = await phone.run(Attach())
        normal, emergency = first_requests(w.epdg)
        assert (normal.need(IdR).data, emergency.need(IdR).data) == (b"ims", b"EMERGENCY")
        assert normal.header.spi_i != emergency.header.spi_i
        assert normal.notify(NotifyType.INITIAL_CONTACT)
        assert not emergency.notify(NotifyType.INITIAL_CONTACT)
        assert (tunnel.reused, len(w.epdg.tunnels), len(w.lab.dns.queries)) == (True, 2, queries)
        assert w.lab.epdgs["b"].datagrams == 0


def _deleted_before_next(old, new):
    deletes = [each.at for each in old.messages if not each.sent and each.message.find(Delete)]
    return len(deletes) == 1 and deletes[0] <= new.messages[0].at and not old.tunnels


@in_virtual_time
async def test_an_epdg_without_emergency_support_is_left_first():
    tables = epdgs({"dns": "normal", "emergency_support": False}, {"dns": "sos"})
    async with world({"epdg": tables, "network": {"delay": 0.01}}) as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        tunnel = await phone.run(Attach())
        assert _deleted_before_next(w.lab.epdgs["a"], w.lab.epdgs["b"])
        assert (tunnel.name, tunnel.reused) == (SOS_NAME, False)


@in_virtual_time
async def test_a_home_epdg_is_left_first_when_the_phone_is_abroad():
    async with world({"epdg": epdgs({}, {"plmn": "002-01", "dns": "sos"})}) as w:
        phone = await w.phone(country="002")
        assert (await phone.run(Attach("ims"))).emergency_support
        w.lab.dns.add_naptr(
            "sos.epdg.epc.mcc002.visited-country.pub.3gppnetwork.org",
            "sos.epdg.epc.mnc001.mcc002.pub.3gppnetwork.org",
            100,
            999,
        )
        tunnel = await phone.run(Attach())
        assert _deleted_before_next(w.lab.epdgs["a"], w.lab.epdgs["b"])
        assert tunnel.epdg == w.lab.epdgs["b"].address


@in_virtual_time
async def test_the_mccs_of_one_country_count_as_one_for_reuse():
    lab = {"epdg": epdgs({"plmn": "310-999"}), "subscriber": [{"imsi": "310999000000001"}]}
    async with world(lab) as w:
        phone = await w.phone(country="311")
        await phone.run(Attach("ims"))
        assert (await phone.run(Attach())).reused


@in_virtual_time
async def test_selection_follows_when_the_reused_epdg_refuses():
    refuse = {"notify": "UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED", "only": "emergency"}
    async with world({"epdg": epdgs({"refuse": refuse}, {"dns": "sos"})}) as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        assert (await phone.run(Attach())).epdg == w.lab.epdgs["b"].address
        assert len(first_requests(w.epdg)) == 2
        assert not w.epdg.tunnels


@in_virtual_time
async def test_there_is_no_second_emergency_connection():
    async with world() as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        await phone.run(Attach())
        seen = w.epdg.datagrams
        with fails("already-attached"):
            await phone.run(Attach())
        await asyncio.sleep(1)
        assert w.epdg.datagrams == seen
        assert (await phone.run(Attach("internet"))).reused  # It is still normally attached.


@in_virtual_time
async def test_a_phone_attached_for_emergency_starts_no_further_tunnel():
    async with world() as w:
        phone = await w.phone()
        await phone.run(Attach())
        seen = w.epdg.datagrams
        with fails("attached-for-emergency"):
            await phone.run(Attach("ims"))
        await asyncio.sleep(1)
        assert w.epdg.datagrams == seen
        await phone.run(Detach())
        assert (await phone.run(Attach("ims"))).apn == "ims"


@in_virtual_time
async def test_a_silent_epdg_is_left_out():
    async with world({"epdg": epdgs({"silent": True}, {})}) as w:
        phone = await w.phone()
        assert (await phone.run(Attach())).epdg == w.lab.epdgs["b"].address
        assert outcomes(phone) == [("no-response", None), ("connected", None)]
        seen = w.epdg.datagrams
        await asyncio.sleep(15)
        assert w.epdg.datagrams == seen > 0


@in_virtual_time
async def test_the_attempt_stops_when_no_epdg_is_left():
    async with world({"epdg": epdgs({"silent": True}, {"silent": True})}) as w:
        phone = await w.phone()
        with fails("epdg-silent"):
            await phone.run(Attach())
        assert outcomes(phone) == [("no-response", None)] * 2
        seen = [each.datagrams for each in w.lab.epdgs.values()]
        await asyncio.sleep(60)
        assert [each.datagrams for each in w.lab.epdgs.values()] == seen == [9, 9]


def _refusing_country(**first):
    refusing = {"plmn": "002-01", "regulation": "valid-imsi"} | first
    return ABROAD | {"epdg": epdgs(refusing, {"plmn": "002-01"}, {"plmn": "002-02"})}


@in_virtual_time
async def test_imei_not_accepted_leads_to_another_epdg():
    async with world(_refusing_country()) as w:
        phone = await w.phone(card=False, plmn="001-01", country="002")
        tunnel = await phone.run(Attach())
        assert w.epdg.sent()[-1].notify(11005)
        assert outcomes(phone) == [
            ("rejected", "IMEI_NOT_ACCEPTED"),
            ("barred", None),
            ("connected", None),
        ]
        assert (tunnel.epdg, tunnel.auth) == (w.lab.epdgs["c"].address, "imei")
        assert phone.result()["barred_plmns"] == ["002-01"]


@in_virtual_time
async def test_imei_not_accepted_ends_all_traffic_to_that_plmn():
    async with world(_refusing_country()) as w:
        phone = await w.phone(card=False, plmn="001-01", country="002")
        await phone.run(Attach())
        await phone.run(Detach())
        await asyncio.sleep(86400)
        await phone.run(Attach())
        assert [m.header.exchange for m in w.epdg.received()] == [34, 35]
        assert (w.epdg.datagrams, w.lab.epdgs["b"].datagrams) == (2, 0)


@in_virtual_time
async def test_imei_not_accepted_also_stops_a_retransmission_within_that_plmn():
    tables = epdgs({"silent": True}, {"regulation": "valid-imsi"})
    async with world({"epdg": tables}) as w:
        phone = await w.phone(card=False)
        with fails("imei-not-accepted"):
            await phone.run(Attach())
        await asyncio.sleep(15)
        assert w.epdg.datagrams == 1


@pytest.mark.parametrize("event", ["power cycle", "card inserted", "card replaced", "card removed"])
@in_virtual_time
async def test_the_bar_lasts_until_power_off_or_a_new_card(event):
    async with world(epdg={"refuse": {"notify": "IMEI_NOT_ACCEPTED", "attempts": 1}}) as w:
        phone = await w.phone(card="unknown" if "re" in event.split()[1] else False)
        with fails("imei-not-accepted"):
            await phone.run(Attach())
        with fails("barred"):
            await phone.run(Attach())
        assert len(w.epdg.received(Exchange.IKE_SA_INIT)) == 1
        if event == "card removed":
            await phone.run(ChangeCard(w.settings(card=False)))
            with fails("barred"):
                await phone.run(Attach())
        else:
            await phone.run(PowerCycle() if event == "power cycle" else ChangeCard(w.settings()))
            assert await phone.run(Attach())
            assert phone.result()["barred_plmns"] == []

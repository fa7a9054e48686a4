"""The errors of TS 24.302 7.2.2.2, and what each forbids."""

import asyncio

import pytest

from epdg_client import EpdgError
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.payloads import Notify
from epdg_client.ue.commands import Attach, ChangeCard, Detach, PowerCycle, Select
from tests.harness import in_virtual_time, world
from tests.ue.wire import ABROAD, asked_addresses, epdgs, fails, first_requests, outcomes

ABOUT_THE_PLMN = {
    9000: "non-3gpp-access-not-allowed",
    9001: "user-unknown",
    9003: "authorization-rejected",
    9006: "illegal-me",
    11001: "rat-type-not-allowed",
    11011: "plmn-not-allowed",
}


def once(notify, **more):
    return {"refuse": {"notify": notify, "attempts": 1} | more}


@pytest.mark.parametrize(("notify", "code"), ABOUT_THE_PLMN.items())
@in_virtual_time
async def test_the_home_plmn_is_barred_until_a_reset(notify, code):
    async with world({"epdg": epdgs(once(notify), {})}) as w:
        phone = await w.phone()
        with fails(code):
            await phone.run(Attach())
        with fails("barred"):
            await phone.run(Attach("ims"))
        assert (await phone.run(Select())).candidates[0].note == "barred"
        assert w.lab.epdgs["b"].datagrams == 0
        await phone.run(ChangeCard(w.settings(card=False)))
        assert await phone.run(Attach())


@pytest.mark.parametrize("notify", [*ABOUT_THE_PLMN, 10500, 9002, 8192, 8193])
@in_virtual_time
async def test_an_unauthenticated_refusal_bars_nothing(notify):
    async with world({"epdg": epdgs(once(notify, authenticated=False), {})}) as w:
        phone = await w.phone()
        assert (await phone.run(Attach())).epdg == w.lab.epdgs["b"].address
        assert phone.result()["attempts"][0]["authenticated"] is False
        await phone.run(Detach())
        assert (await phone.run(Attach())).epdg == w.epdg.address


@in_virtual_time
async def test_a_refusal_under_an_untrusted_certificate_is_not_authenticated():
    async with world(epdg=once(9001) | {"faults": ["untrusted-ca"]}) as w:
        phone = await w.phone()
        with fails("user-unknown"):
            await phone.run(Attach())
        result = phone.result()
        assert (result["attempts"][0]["authenticated"], result["barred_plmns"]) == (False, [])


@in_virtual_time
async def test_a_visited_plmn_that_refuses_is_left_for_home_but_not_barred():
    visited = {"plmn": "002-01"}
    async with world({"epdg": epdgs(visited | once(11011), visited, {})}) as w:
        phone = await w.phone(vplmn="002-01", epdg_selection=["any"])
        assert (await phone.run(Attach())).plmn == "001-01"
        assert (w.lab.epdgs["b"].datagrams, phone.result()["barred_plmns"]) == (0, [])


@pytest.mark.parametrize(("forget", "barred"), [(False, ["001-01"]), (True, [])])
@in_virtual_time
async def test_an_unauthenticated_imei_not_accepted_bars_unless_told_otherwise(forget, barred):
    async with world(epdg=once(11005, authenticated=False)) as w:
        phone = await w.phone(card=False, forget_unauthenticated=forget)
        with fails("imei-not-accepted"):
            await phone.run(Attach())
        result = phone.result()
        assert (result["attempts"][0]["authenticated"], result["barred_plmns"]) == (False, barred)


@in_virtual_time
async def test_with_no_plmn_imei_not_accepted_bars_the_epdg():
    async with world(epdg=once(11005)) as w:
        phone = await w.phone(card=False, plmn=None, epdg=w.epdg.address)
        for code in ("imei-not-accepted", "barred"):
            with fails(code):
                await phone.run(Attach())


@in_virtual_time
async def test_unauthenticated_emergency_not_supported_excludes_only_that_epdg():
    refusing = {"plmn": "002-01", "regulation": "valid-imsi"}
    async with world(ABROAD | {"epdg": epdgs(refusing, {"plmn": "002-01"})}) as w:
        phone = await w.phone(card="unknown", country="002")
        assert (await phone.run(Attach())).epdg == w.lab.epdgs["b"].address
        assert outcomes(phone)[0] == ("rejected", "UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED")
        assert phone.result()["barred_plmns"] == []


@pytest.mark.parametrize(
    ("notify", "backoff", "lasts"),
    [
        (10500, 300, 300),
        (10500, 0, 0),
        (10500, None, 30),
        (10500, "inf", None),
        (9002, 60, 60),
        (9002, 0, 0),
        (9002, None, None),
        (9002, "inf", None),
    ],
)
@in_virtual_time
async def test_backoff_timer(notify, backoff, lasts):
    async with world(epdg=once(notify, **({} if backoff is None else {"backoff": backoff}))) as w:
        phone = await w.phone()
        with pytest.raises(EpdgError):
            await phone.run(Attach("ims"))
        if lasts != 0:
            await asyncio.sleep((lasts or 10**6) - 1)
            with fails("barred"):
                await phone.run(Attach("ims"))
            await (asyncio.sleep(1.1) if lasts else phone.run(PowerCycle()))
        assert await phone.run(Attach("ims"))


@in_virtual_time
async def test_network_failure_concerns_one_epdg_and_no_apn_subscription_one_apn():
    async with world({"epdg": epdgs(once(10500, backoff=600), {})}) as w:
        phone = await w.phone()
        with fails("network-failure"):
            await phone.run(Attach("other"))
        assert outcomes(phone)[1] == ("rejected", "NO_APN_SUBSCRIPTION")
        with fails("barred"):
            await phone.run(Attach("other"))
        assert (await phone.run(Attach("ims"))).epdg == w.lab.epdgs["b"].address
        assert phone.result()["barred_plmns"] == []


@in_virtual_time
async def test_a_refused_handover_address_is_not_asked_for_again():
    async with world(epdg={"handover": "refuse"}) as w:
        phone = await w.phone()
        for code in ("pdn-connection-rejected", "barred"):
            with fails(code):
                await phone.run(Attach(None, "10.45.7.7"))
        assert len(first_requests(w.epdg)) == 1
        assert await phone.run(Attach())


@in_virtual_time
async def test_a_refused_first_connection_bars_its_apn_on_that_epdg():
    async with world(epdg=once(8192)) as w:
        phone = await w.phone()
        for code in ("pdn-connection-rejected", "barred"):
            with fails(code):
                await phone.run(Attach("ims"))
        assert await phone.run(Attach("internet"))


@in_virtual_time
async def test_max_connection_reached_lasts_until_one_is_released():
    async with world() as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        w.epdg.change(**once(8193))
        for code in ("max-connections-reached", "barred"):
            with fails(code):
                await phone.run(Attach("internet"))
        await phone.run(Detach())
        assert await phone.run(Attach("internet"))


@in_virtual_time
async def test_aka_notification_1031_bars_that_epdg():
    async with world({"epdg": epdgs({"aka": {"notification": 1031}}, {})}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        await phone.run(Detach())
        await phone.run(Attach())
        assert [outcome for outcome, _ in outcomes(phone)][::2] == ["rejected", "barred"]


@pytest.mark.parametrize(("granted", "kind", "notify"), [("4", 1, 41050), ("6", 8, 41051)])
@in_virtual_time
async def test_a_family_that_is_not_allowed_is_not_asked_for_again(granted, kind, notify):
    async with world(epdg={"ip": granted}) as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        assert Notify(NotifyType(notify)) in w.epdg.sent()[-1].payloads
        await phone.run(Detach())
        await phone.run(Attach("ims"))
        await phone.run(PowerCycle())
        await phone.run(Attach("ims"))
        asked = [[each for each, _ in asked_addresses(m)] for m in first_requests(w.epdg)]
        assert asked == [[1, 8], [kind], [1, 8]]

"""The nine rows of the limited-service table, on WLAN, and the detach after a call."""

import asyncio
import math

import pytest

from epdg_client import EpdgError
from epdg_client.ike.wire.payloads import Delete
from epdg_client.ue.commands import Attach, Call, Hold
from tests.harness import in_virtual_time, world
from tests.ue.wire import fails, first_requests, outcomes

INVALID_IMSI = ({"status": "unknown"}, "USER_UNKNOWN")
INVALID_LOCATION = ({"status": "barred", "notify": "PLMN_NOT_ALLOWED"}, "PLMN_NOT_ALLOWED")
INVALID_SERVICE = ({"status": "barred", "notify": 9003}, "AUTHORIZATION_REJECTED")
NO_SERVICE = "UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED"
ROWS = {
    1: ("normal-only", INVALID_IMSI, NO_SERVICE),
    2: ("normal-only", INVALID_LOCATION, "PLMN_NOT_ALLOWED"),
    3: ("normal-only", INVALID_SERVICE, "AUTHORIZATION_REJECTED"),
    4: ("valid-imsi", INVALID_IMSI, NO_SERVICE),
    5: ("valid-imsi", INVALID_LOCATION, ("eap-aka", "registered")),
    6: ("valid-imsi", INVALID_SERVICE, ("eap-aka", "registered")),
    7: ("all", INVALID_IMSI, ("imei", "anonymous")),
    8: ("all", INVALID_LOCATION, ("eap-aka", "registered")),
    9: ("all", INVALID_SERVICE, ("eap-aka", "registered")),
}


@pytest.mark.parametrize("row", ROWS)
@in_virtual_time
async def test_row(row):
    regulation, (subscriber, normal_refusal), expected = ROWS[row]
    async with world({"subscriber": [subscriber]}, epdg={"regulation": regulation}) as w:
        phone = await w.phone(card=subscriber["status"])
        with pytest.raises(EpdgError):
            await phone.run(Attach("ims"))
        assert outcomes(phone) == [("rejected", normal_refusal)]
        if isinstance(expected, str):
            with pytest.raises(EpdgError):
                await phone.run(Call("112", 0.1))
            assert outcomes(phone)[1:] == [("rejected", expected)]
            return
        call = await phone.run(Call("112", 0.1))
        assert (phone.tunnel.auth, call.mode, call.answered) == (*expected, True)
        assert first_requests(w.epdg)[1].payloads[0].data.startswith(b"0001010000000001@sos.")
        ended = w.now
        await phone.run(Hold(math.inf))
        assert w.now - ended == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize("regulation", ["normal-only", "valid-imsi", "imsi-present"])
@in_virtual_time
async def test_a_phone_with_no_card_needs_the_regulation_for_all(regulation):
    async with world(epdg={"regulation": regulation}) as w:
        with fails("imei-not-accepted"):
            await (await w.phone(card=False)).run(Call())


@in_virtual_time
async def test_a_valid_subscriber_calls_under_the_strictest_regulation():
    async with world(epdg={"regulation": "normal-only"}) as w:
        call = await (await w.phone()).run(Call("112", 0.1))
        assert (call.mode, call.answered) == ("registered", True)


def _deletes(epdg):
    return [each.at for each in epdg.messages if not each.sent and each.message.find(Delete)]


@pytest.mark.parametrize("card", [False, "barred"])
@in_virtual_time
async def test_a_redial_in_limited_service_uses_the_same_tunnel_and_restarts_the_timer(card):
    async with world() as w:
        phone = await w.phone(card)
        if card:
            with pytest.raises(EpdgError):
                await phone.run(Attach("ims"))
        await phone.run(Call("112", 0.1))
        await asyncio.sleep(9)
        call = await phone.run(Call("112", 2))
        assert (call.answered, call.registration) == (True, "reused" if card else None)
        ended = w.now
        await asyncio.sleep(30)
        assert w.epdg.attaches == 1
        assert _deletes(w.epdg)[-1] == pytest.approx(ended + 10, abs=0.01)
        assert not w.epdg.tunnels
        assert (await phone.run(Call("112", 0.1))).answered
        assert w.epdg.attaches == 2


@pytest.mark.parametrize(("options", "wait"), [({}, 0), ({"linger": 3}, 3)])
@in_virtual_time
async def test_a_phone_in_normal_service_detaches_at_once(options, wait):
    async with world() as w:
        phone = await w.phone(**options)
        await phone.run(Call("112", 0.1))
        ended = w.now
        await asyncio.sleep(30)
        assert _deletes(w.epdg) == [pytest.approx(ended + wait, abs=0.01)]


@in_virtual_time
async def test_a_call_straight_after_another_gets_a_new_tunnel():
    async with world({"network": {"delay": 0.02}}) as w:
        phone = await w.phone()
        await phone.run(Call("112", 0.1))
        await asyncio.sleep(0.001)
        assert (await phone.run(Call("112", 0.1))).answered
        assert w.epdg.attaches == 2


@in_virtual_time
async def test_the_network_may_detach_first():
    async with world() as w:
        phone = await w.phone(card=False)
        await phone.run(Call("112", 0.1))
        holding = phone.submit(Hold(math.inf))
        await w.epdg.delete()
        assert await holding is None
        await asyncio.sleep(5)
        calling = phone.submit(Call("112", 6))
        await asyncio.sleep(5.5)  # Past the old inactivity timer.
        assert _deletes(w.epdg) == []
        assert (await calling).error is None


@in_virtual_time
async def test_only_the_emergency_connection_ends_with_the_call():
    async with world() as w:
        phone = await w.phone()
        await phone.run(Attach("ims"))
        await phone.run(Call("112", 0.1))
        await asyncio.sleep(1)
        assert (phone.tunnel.apn, len(w.epdg.tunnels)) == ("ims", 1)


@in_virtual_time
async def test_the_networks_numbers_can_be_dialled_in_their_country_only():
    async with world(epdg={"emergency_numbers": ["133:police"]}) as w:
        phone = await w.phone()
        assert (await phone.run(Call("133", 0.1))).urn == "urn:service:sos.police"
        numbers = phone.result()["tunnel"]["emergency_numbers"]
        assert numbers == [{"number": "133", "services": ["police"]}]
        visitor = await w.phone(country="002")
        assert (await visitor.run(Attach())).emergency_numbers == []
        with fails("not-an-emergency-number"):
            await visitor.run(Call("133", 0.1))

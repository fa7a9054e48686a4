"""Several ePDGs at once, and the bound on an attach."""

import asyncio

import pytest

from epdg_client.ike.wire.constants import Exchange
from epdg_client.ue.commands import Attach, Detach
from tests.harness import in_virtual_time, world
from tests.ue.wire import epdgs, fails, outcomes

SILENT = {"silent": True}


@pytest.mark.parametrize("silent", [0, 1, 3])
@in_virtual_time
async def test_each_silent_address_costs_300_ms(silent):
    async with world({"epdg": epdgs(*[SILENT] * silent, {})}) as w:
        phone = await w.phone()
        await phone.run(Attach())
        assert phone.result()["timings_ms"]["selection"] == pytest.approx(300 * silent, abs=1)


@in_virtual_time
async def test_sequential_gives_up_on_one_before_the_next():
    async with world({"epdg": epdgs(SILENT, {})}) as w:
        await (await w.phone(sequential=True)).run(Attach())
        assert w.epdg.datagrams == 9
        assert w.now == pytest.approx(10.3, abs=0.1)


@in_virtual_time
async def test_the_first_to_answer_goes_on_alone():
    async with world({"epdg": epdgs({}, {}, {}), "network": {"delay": 0.2}}) as w:
        phone = await w.phone()
        assert (await phone.run(Attach())).epdg == w.epdg.address
        assert outcomes(phone) == [("connected", None), ("unused", None)]
        assert w.lab.epdgs["b"].received(Exchange.IKE_AUTH) == []


@in_virtual_time
async def test_one_that_answered_second_takes_over_after_a_refusal():
    tables = epdgs({"refuse": {"notify": 11055}}, {})
    async with world({"epdg": tables, "network": {"delay": 0.19}}) as w:
        await (await w.phone()).run(Attach())
        refused = next(t.at for t in w.epdg.messages if t.sent and t.message.error())
        second = w.lab.epdgs["b"]
        assert len(second.received(Exchange.IKE_SA_INIT)) == 1
        assert second.messages[0].at < refused < second.messages[2].at


@in_virtual_time
async def test_the_first_is_still_retried_while_the_second_is_tried():
    async with world({"epdg": epdgs(SILENT, SILENT)}) as w:
        attaching = (await w.phone()).submit(Attach())
        await asyncio.sleep(1)
        w.epdg.change(silent=False)
        assert (await attaching).epdg == w.epdg.address


@in_virtual_time
async def test_an_epdg_that_refused_is_not_asked_again_in_the_other_family():
    async with world(epdg={"refuse": 11055}) as w:
        phone = await w.phone()
        with fails("unauthenticated-emergency-refused"):
            await phone.run(Attach())
        assert (len(w.epdg.addresses), len(outcomes(phone))) == (2, 1)


@in_virtual_time
async def test_a_family_with_no_route_is_passed_over():
    async with world() as w:
        w.network.set_client_addresses(["2001:db8:1::10"])
        phone = await w.phone(dns=None, epdg=list(w.epdg.addresses))
        assert ":" in (await phone.run(Attach())).epdg
        assert w.now < 0.01
        with fails("no-route"):
            await (await w.phone(epdg=w.epdg.address)).run(Attach())


@pytest.mark.parametrize(
    ("lab", "code"),
    [
        ({"dns": SILENT}, "timeout"),
        ({"epdg": [SILENT]}, "epdg-silent"),
        ({"epdg": [{"refuse": {"notify": "silence", "round": 2}}]}, "auth-silent"),
    ],
)
@in_virtual_time
async def test_the_timeout_names_the_step_that_was_waiting(lab, code):
    async with world(lab) as w:
        with fails(code):
            await (await w.phone(timeout=2)).run(Attach())
        assert w.now == pytest.approx(2)


@pytest.mark.parametrize("after", [0.01, 0.11, 0.21, 0.31, 0.41])
@in_virtual_time
async def test_a_detach_in_mid_attach_leaves_no_tunnel(after):
    async with world({"network": {"delay": 0.05}}) as w:
        phone = await w.phone()
        attaching = phone.submit(Attach())
        await asyncio.sleep(after)
        await phone.run(Detach())
        with fails("interrupted"):
            await attaching
        await asyncio.sleep(1)
        assert (w.epdg.tunnels, phone.ue.handset.switch.ike) == ([], {})

"""The public API, on loopback."""

import asyncio
import inspect
import logging

import pytest

import epdg_client
from epdg_client import AsyncPhone, EpdgError, InputError, Phone, Tunnel
from tests.cli.run import loopback_lab, tunnels_left


@pytest.fixture
def lab():
    with loopback_lab() as started:
        yield started


def test_without_asyncio(lab):
    with Phone(**lab.phone_options()) as phone:
        assert phone.select()[0]["addresses"][0] == "127.0.0.10"
        tunnel = phone.attach()
        assert isinstance(tunnel, Tunnel)
        assert phone.ping(lab.host4, count=2, interval=0.001)["received"] == 2
        assert phone.move("127.0.0.77").local_address == "127.0.0.77"
        phone.hold(0.01)
        assert phone.call(duration=0.05)["answered"]
    assert not tunnels_left(lab)
    assert (phone.tunnel, phone.result()["tunnel"]["ip4"]) == (None, tunnel.ip4)


def test_with_asyncio(lab):
    async def main():
        async with AsyncPhone(**lab.phone_options(), apn="ims") as phone:
            assert (await phone.attach()).apn == "ims"
            tunnel = await phone.attach(emergency=True, handover_ip4="10.45.7.7")
            assert (tunnel.apn, tunnel.reused, tunnel.address_kept) == (None, True, True)
            await phone.detach()
            assert phone.tunnel is None

    asyncio.run(main())


def test_a_hold_during_the_attach_says_that_there_is_no_tunnel(lab):
    async def main():
        async with AsyncPhone(**lab.phone_options()) as phone:
            attach = asyncio.create_task(phone.attach())
            await asyncio.sleep(0)
            with pytest.raises(EpdgError, match="has no tunnel"):
                await phone.hold(60)
            await attach

    asyncio.run(main())


def test_a_refusal_is_raised_and_stands_in_the_result():
    with loopback_lab({"epdg": [{"regulation": "valid-imsi"}]}) as lab:  # noqa: SIM117
        with Phone(**lab.options(), imei=490154203237518) as phone:
            with pytest.raises(EpdgError, match="IMEI_NOT_ACCEPTED"):
                phone.attach()
            result = phone.result()
            assert (result["error"]["code"], result["barred_plmns"]) == (
                "imei-not-accepted",
                ["001-01"],
            )
            phone.power_cycle()
            assert phone.result()["barred_plmns"] == []


def test_misuse_is_named(lab):
    with pytest.raises(InputError, match="imsi"):
        Phone(imsy="001010000000001")
    phone = Phone(**lab.phone_options())
    with pytest.raises(EpdgError, match="not switched on"):
        phone.attach()
    with phone:
        with pytest.raises(EpdgError, match="no tunnel"):
            phone.ping(lab.host4)
        with pytest.raises(InputError, match="count"):
            phone.ping(lab.host4, count=0)
    with pytest.raises(EpdgError, match="not switched on"):
        phone.attach()


def test_the_ladder_goes_to_the_debug_log(lab, caplog):
    with caplog.at_level(logging.DEBUG, "epdg_client"), Phone(**lab.phone_options()) as phone:
        phone.attach()
    assert "IDr=EMERGENCY" in caplog.text


def test_both_phones_have_the_same_methods():
    def public(cls):
        return {name: each for name, each in vars(cls).items() if not name.startswith("_")}

    assert public(Phone).keys() == public(AsyncPhone).keys()
    assert inspect.signature(Phone.ping) == inspect.signature(AsyncPhone.ping)
    assert all(getattr(epdg_client, name) for name in epdg_client.__all__)

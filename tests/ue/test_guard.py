"""The guard, as a pure function and on the network in memory. No packet leaves the process."""

import asyncio

import pytest

from epdg_client.base.errors import InputError
from epdg_client.base.events import Note
from epdg_client.base.identities import Plmn
from epdg_client.ue.commands import Call
from epdg_client.ue.guard import check_guard
from tests.harness import in_virtual_time, world

each_use = pytest.mark.parametrize("use", ["call", "load"])


def sip(w):
    return [each for each in w.events if getattr(each, "protocol", "") == "sip"]


@each_use
@pytest.mark.parametrize(
    ("address", "resolved", "why"),
    [
        *((ip, [], "globally") for ip in ("8.8.8.8", "2600::1", "::ffff:8.8.8.8", "100.128.0.1")),
        ("64:ff9b:1::808:808", [], "globally"),
        *((ip, [ip], "fake IP") for ip in ("198.18.0.0", "198.19.255.255", "::ffff:198.18.0.37")),
        ("fc00::25", ["198.18.0.37", "fc00::25"], "fake IP"),
    ],
)
def test_the_guard_refuses_what_may_be_live(use, address, resolved, why):
    with pytest.raises(InputError, match=f"{why}.*--allow-live-{use}") as refusal:
        check_guard(use, address, resolved, waived=False)
    assert refusal.value.code == f"live-{use}"
    assert why in check_guard(use, address, resolved, waived=True)


@each_use
@pytest.mark.parametrize(
    "address", ["127.0.0.1", "10.0.0.1", "198.51.100.10", "2001:db8::1", "fd00::1"]
)
def test_the_guard_lets_a_lab_through(use, address):
    plmns = [None, Plmn("001", "01"), Plmn("999", "70")]
    assert check_guard(use, address, [address], plmns, waived=False) is None


@in_virtual_time
async def test_no_sip_goes_through_an_epdg_that_the_guard_refuses(monkeypatch):
    monkeypatch.setattr("epdg_client.ue.guard.is_live", lambda address: True)
    async with world() as w:
        with pytest.raises(InputError, match="globally"):
            await (await w.phone()).run(Call())
        await asyncio.sleep(5)
        assert not sip(w)
        assert (await (await w.phone(allow_live_call=True)).run(Call("112", 0.1))).answered


@in_virtual_time
async def test_a_stand_in_is_refused_by_name_and_allowed_as_a_literal():
    async with world(epdg={"names": ["epdg.test"], "addresses": ["198.18.0.37"]}) as w:
        with pytest.raises(InputError, match="fake IP"):
            await (await w.phone(epdg="epdg.test")).run(Call())
        assert not sip(w)
        phone = await w.phone(epdg="198.18.0.37")
        assert (await phone.run(Call("112", 0.1))).answered
        assert phone.result()["warnings"] == []


@pytest.mark.parametrize(
    ("plmn", "options", "words"),
    [("001-01", {"allow_live_call": True}, "guard off"), ("262-01", {}, "not a test network")],
)
@in_virtual_time
async def test_a_doubt_is_told_before_any_sip_and_is_in_the_result(plmn, options, words):
    async with world(epdg={"plmn": plmn}) as w:
        phone = await w.phone(False, plmn=plmn, **options)
        assert (await phone.run(Call("112", 0.1))).answered
        (warning,) = [each for each in w.events if isinstance(each, Note) and each.warning]
        assert words in warning.text and w.events.index(warning) < w.events.index(sip(w)[0])
        assert phone.result()["warnings"] == [warning.text]

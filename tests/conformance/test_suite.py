"""One ePDG, a fresh phone for each check, and nothing harmed."""

import asyncio
import json

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.conformance.bench import Expected
from epdg_client.conformance.suite import Suite
from epdg_client.sim.software import SoftwareUsim
from epdg_client.ue.commands import Attach
from tests.conformance.harness import HELD, evidence, run, verdicts
from tests.harness import EPOCH, in_virtual_time, world

PROFILES = ["profile-android", "profile-samsung"]


def ike(w):
    return [each for each in w.events if getattr(each, "protocol", "") == "ike"]


@in_virtual_time
async def test_a_refusal_does_not_lead_to_another_epdg():
    async with world({"epdg": [{"regulation": "valid-imsi"}, {}]}) as w:
        suite = await run(w, "imei-only", "unknown-imsi")
        assert suite.named("fail") == ["imei-only", "unknown-imsi"]
        assert "UNAUTHENTICATED" in evidence(suite, "unknown-imsi")  # Not the bar of 11005.
        assert {each.peer for each in ike(w)} == {suite.target.address}
        queries = [e for e in w.events if getattr(e, "protocol", "") == "dns" and e.sent]
        assert len(queries) == 2


@in_virtual_time
async def test_the_first_epdg_that_answers_is_checked():
    async with world({"epdg": [{"silent": True}, {}]}) as w:
        suite = await run(w, "delete")
        assert suite.target.address in list(w.lab.epdgs.values())[1].addresses
        assert suite.error is None
        assert "did not answer" in suite.warnings[0]


@pytest.mark.parametrize("when", ["init", "auth"])
@in_virtual_time
async def test_a_redirect_moves_the_pin(when):
    first, second = {"redirect": "b", "redirect_in": when}, {"name": "b"}
    async with world({"epdg": [first, second | {"dns": "none"}]}) as w:
        suite = await run(w, "certificate", "retransmission")
        assert suite.target.address in w.lab.epdgs["b"].addresses
        assert suite.named("pass") == ["certificate", "retransmission"]


@in_virtual_time
async def test_an_epdg_abroad_and_one_given_by_address():
    lab = {"epdg": [{}, {"plmn": "002-02"}], "country": [{"mcc": "002", "plmns": ["002-02"]}]}
    async with world(lab) as w:
        suite = await run(w, "emergency-name", "certificate", "imei-only", country="002")
        assert len(suite.named("pass")) == 3
        assert "mcc002" in evidence(suite, "certificate")
        assert {each.peer for each in ike(w)} == {suite.target.address}
        suite = await run(w, "emergency-name", "certificate", epdg=w.epdg.addresses[0])
        assert verdicts(suite) == {"emergency-name": "skip", "certificate": "pass"}


@in_virtual_time
async def test_with_no_usim_the_tunnels_are_by_imei():
    async with world() as w:
        suite = await run(w, card=False, skip=PROFILES, **HELD)
        assert suite.named("skip") == [*PROFILES, "resynchronisation", "wrong-res"]
        assert suite.error is None


@in_virtual_time
async def test_the_handover_comes_before_any_other_attach():
    async with world() as w:
        suite = await run(w, "emergency-attach", "handover", **HELD)
        attach, handover = suite.results
        assert handover.events[0] is ike(w)[0]
        assert "10.45.9.9" not in attach.evidence


@in_virtual_time
async def test_of_the_state_file_only_the_sqn_is_used(tmp_path):
    path = tmp_path / "state.json"
    refuse = [{"notify": "ILLEGAL_ME", "attempts": 1}]
    async with world(epdg={"refuse": refuse, "regulation": "valid-imsi"}) as w:
        phone = await w.phone(state=str(path))
        with pytest.raises(EpdgError):
            await phone.run(Attach())
        before = json.loads(path.read_text())
        assert before["bars"]
        for sqn in (2, 4):
            suite = await run(w, "ipv4", "imei-only", regulation="valid-imsi", state=str(path))
            assert suite.named("pass") == ["ipv4", "imei-only"]
            assert json.loads(path.read_text()) == before | {"sqn": {"001010000000001": sqn}}


@in_virtual_time
async def test_a_real_card_is_opened_once(monkeypatch):
    opened = []

    class Card:
        def __init__(self, where, pin, isim):
            usim = SoftwareUsim(*soft.identity[:3])
            self.info = usim.info
            self.authenticate = lambda rand, autn, isim=False: usim.authenticate(rand, autn)
            opened.append(pin)

        def close(self):
            opened.append("closed")

    monkeypatch.setattr("epdg_client.devices.cards.open_card", Card)
    async with world() as w:
        soft = w.settings()
        suite = await run(w, card=False, sim="pcsc", pin="1234", skip=PROFILES, **HELD)
        assert (suite.error, suite.named("skip")) == (None, PROFILES)
        assert "had seen" in evidence(suite, "resynchronisation")
    assert opened == ["1234", "closed"]


@in_virtual_time
async def test_an_interrupted_run_detaches_and_keeps_its_verdicts():
    async with world(epdg={"faults": ["drop-traffic"]}) as w:
        suite = Suite(w.settings(), Expected(), only=("pcscf", "traffic", "delete"))
        task = asyncio.create_task(suite.run(w.network, seed=b"seed", epoch=EPOCH))
        await asyncio.sleep(1)
        assert w.epdg.tunnels
        task.cancel()
        await asyncio.wait([task])
        assert not w.epdg.tunnels
        assert verdicts(suite) == {"pcscf": "pass", "traffic": "skip", "delete": "skip"}

import asyncio
from datetime import UTC, datetime

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.ims.media import codecs, rtp
from epdg_client.loadtest import engine, page, views
from epdg_client.ue import guard
from tests.harness import in_virtual_time, world
from tests.loadtest.scene import Run, plan_of

STARTED = datetime(2026, 1, 2, tzinfo=UTC)
SLOW = {"network": {"delay": 0.05}}


def later(delay, *call):
    asyncio.get_running_loop().call_later(delay, *call)


@pytest.mark.parametrize(("card", "mode"), [(True, "registered"), (False, "anonymous")])
@in_virtual_time
async def test_phones_call_two_at_a_time_and_keep_no_audio(monkeypatch, card, mode):
    monkeypatch.delattr(rtp.Reception, "place")
    async with world(SLOW) as w:
        run = Run(w, card, attaches=4, concurrency=2, call=1, workers=2, sip_transport="udp")
        result = await run.finish()
        calls = result["calls"]
        assert (result["code"], calls["answered"], calls["failed"]) == (None, 4, {})
        assert (calls["modes"], calls["peak"], calls["unpaced"]) == ({mode: 4}, 2, 0)
        trips = 3 if card else 1  # Two REGISTERs and the INVITE.
        expected = result["latency_ms"]["max"] + 100 * trips
        assert calls["time_to_answer_ms"]["p99"] == pytest.approx(expected, abs=0.1)
        assert calls["rtp"] == {"sent": 200, "received": 200, "lost": 0}
        assert (calls["loss_percent"]["max"], calls["mos"]["min"]) == (0, 4.41)
        assert (result["tunnels"]["detached"], w.epdg.tunnels) == (4, [])
        html = page.as_html(run.tally, result, STARTED)
        assert all(f">{each}</fig" in html for each in ("Time to answer", "Loss", "MOS estimate"))


@in_virtual_time
async def test_failed_calls_are_counted_by_cause_with_the_attaches_that_failed():
    refuse = {"refuse": {"notify": "NETWORK_FAILURE", "attempts": 1}}
    async with world({"ims": {"psap": "busy"}}, epdg=refuse) as w:
        run = Run(w, attaches=3, rate=1, call=1)
        result = await run.finish()
        calls, (first, second) = result["calls"], result["failures"]
        assert calls["failed"] == {"call-rejected": 2, second["code"]: 1}
        assert (first["stage"], first["status"], second["stage"]) == ("call", 486, "attach")
        assert (calls["answered"], calls["mos"], calls["loss_percent"]) == (0, None, None)
        assert run.tally.error().message.startswith("3 of 3 calls failed")


@in_virtual_time
async def test_audio_that_dies_in_mid_call_is_the_networks_loss():
    async with world() as w:
        later(1.01, w.epdg.kill)
        result = await Run(w, call=2).finish()
        assert result["calls"]["loss_percent"]["max"] == pytest.approx(48, abs=1)
        assert result["calls"]["mos"]["max"] < 2
        assert not result["generator"]["was_limit"]


@in_virtual_time
async def test_a_call_with_no_audio_fails(monkeypatch):
    monkeypatch.setattr("epdg_client.ims.media.stream.RtpStream.note_arrival", None)
    monkeypatch.setattr("epdg_client.ims.media.session.MediaSession._receive", lambda *_: None)
    async with world() as w:
        result = await Run(w, call=1).finish()
        assert (result["code"], result["calls"]["failed"]) == ("load-failed", {"no-audio": 1})
        assert result["calls"]["loss_percent"] is None


@pytest.mark.parametrize(("at", "stall"), [(0.5, 0.1), (0.9, 0.5)])  # The second passes the end.
@in_virtual_time
async def test_a_call_that_was_not_paced_is_the_generators_overload_and_no_loss(at, stall):
    async with world() as w:
        run = Run(w, attaches=2, rate=0.5, call=1)
        later(at, run.work, stall)
        result = await run.finish()
        calls = result["calls"]
        assert (result["code"], calls["answered"], calls["unpaced"]) == (None, 2, 1)
        assert (calls["rtp"]["sent"], calls["mos"]["samples"]) == (50, 1)
        assert "not the ePDG, was the limit: 1 calls were not paced" in views.limit_verdict(result)


@in_virtual_time
async def test_a_tunnel_that_is_lost_in_a_call_counts_once():
    async with world() as w:
        later(0.5, w.epdg.kill)
        later(0.6, w.epdg.revive)
        result = await Run(w, call=100, liveness=1).finish()
        assert [(each["stage"], each["count"]) for each in result["failures"]] == [("call", 1)]
        assert (result["calls"]["answered"], result["tunnels"]["lost"]) == (1, 1)


@pytest.mark.parametrize(("psap", "code"), [("answer", None), ("silent", "interrupted")])
@in_virtual_time
async def test_a_stop_hangs_up_and_blames_nobody(psap, code):
    async with world({"ims": {"psap": psap}}) as w:
        result = await Run(w, attaches=2, call="inf").finish(stop_after=0.5)
        assert (result["code"], result["calls"]["failed"]) == (code, {})
        assert (result["calls"]["answered"], w.epdg.tunnels) == (0 if code else 2, [])


@in_virtual_time
async def test_a_stop_does_not_wait_long_for_the_answer_to_bye():
    async with world() as w:
        later(0.4, w.epdg.kill)
        result = await Run(w, call=60).finish(stop_after=0.5)
        assert w.now == 0.5 + engine.GRACE + 5  # The Delete is not answered either.
        assert "Calls of 60 s were cut short." in result["warnings"]


@pytest.mark.parametrize(("given", "missing"), [("load", "call"), ("call", "load")])
@in_virtual_time
async def test_calls_need_both_guards_waived_even_for_a_proxys_stand_in(given, missing):
    async with world(epdg={"names": ["epdg.test"], "addresses": ["198.18.0.37"]}) as w:
        options = {"epdg": "epdg.test", "call": 0.1, f"allow_live_{given}": True}
        with pytest.raises(EpdgError, match=f"--allow-live-{missing}"):
            await Run(w, **options).finish()
        assert w.epdg.received() == []
        result = await Run(w, **options, **{f"allow_live_{missing}": True}).finish()
        assert result["calls"]["answered"] == 1


@in_virtual_time
async def test_a_redirect_cannot_get_round_the_guard_of_calls(monkeypatch):
    async with world({"epdg": [{"redirect": "far"}, {"name": "far"}]}) as w:
        monkeypatch.setattr(guard, "is_live", lambda ip: ip in w.lab.epdgs["far"].addresses)
        result = await Run(w, call=1, allow_live_load=True).finish()
        assert (result["calls"]["answered"], result["calls"]["failed"]) == (0, {"live-call": 1})


def test_a_codec_that_is_not_installed_is_refused_at_the_start(monkeypatch):
    monkeypatch.setattr(codecs, "_lacking", lambda name: "libamr")
    with pytest.raises(EpdgError, match="AMR are not installed"):
        plan_of(imei="49015420323751", call=1, codec="amr")

import asyncio
import errno
from datetime import UTC, datetime

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.loadtest import engine, page, views
from epdg_client.ue import guard
from tests.harness import in_virtual_time, world
from tests.loadtest.scene import Run

STARTED = datetime(2026, 1, 2, tzinfo=UTC)
SLOW = {"network": {"delay": 0.05}}  # Four round trips make an attach 400 ms.


@in_virtual_time
async def test_phones_at_a_rate_are_pinged_held_and_detached():
    async with world(SLOW) as w:
        options = {"ping": w.lab.host4, "count": 2, "hold": 5, "workers": 3}
        result = await Run(w, attaches=10, rate=5, **options).finish()
        assert (result["code"], result["attached"], w.epdg.attaches) == (None, 10, 10)
        assert result["duration_s"] == pytest.approx(9 / 5 + 0.4)
        assert result["latency_ms"]["p99"] == pytest.approx(400)
        assert (result["ping"]["received"], result["tunnels"]["peak"]) == (20, 10)
        assert (result["tunnels"]["detached"], w.epdg.tunnels) == (10, [])


@in_virtual_time
async def test_concurrency_is_shared_among_workers_and_never_passed():
    async with world(SLOW) as w:
        result = await Run(w, card=False, attaches=6, concurrency=3, workers=2).finish()
        assert (result["attached"], result["tunnels"]["peak"]) == (6, 3)


@in_virtual_time
async def test_a_slow_epdg_is_not_blamed_on_the_generator():
    async with world(SLOW) as w:
        result = await Run(w, attaches=10, rate=100).finish()
        assert result["attaches_per_s"] < 25
        assert views.limit_verdict(result).startswith("The generator kept up")


@in_virtual_time
async def test_a_stall_of_the_generator_counts_as_latency_and_is_owned_up_to():
    async with world(SLOW) as w:
        run = Run(w, attaches=4, rate=1)
        asyncio.get_running_loop().call_later(0.9, run.work, 0.7)
        result = await run.finish()
        assert result["latency_ms"]["max"] == pytest.approx(600 + 400)
        assert result["generator"]["reasons"] == ["1 attach in 20 started 600 ms late or more"]


@in_virtual_time
async def test_a_busy_generator_is_the_limit():
    async with world() as w:
        run = Run(w, attaches=4, concurrency=2)
        w.network.taps.append(lambda _: run.work(0.01))
        result = await run.finish()
        assert "not the ePDG, was the limit: a worker was busy 100%" in views.limit_verdict(result)


@in_virtual_time
async def test_a_lack_of_sockets_is_not_blamed_on_the_epdg():
    def refuse(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    async with world() as w:
        asyncio.get_running_loop().call_later(1.5, setattr, w.network, "open_udp", refuse)
        result = await Run(w, attaches=3, rate=1).finish()
        assert (result["attached"], result["failures"][0]["code"]) == (2, "out-of-sockets")
        assert result["generator"]["reasons"] == ["1 phones got no socket"]


@in_virtual_time
async def test_failures_are_counted_by_cause():
    async with world(epdg={"refuse": {"notify": "NETWORK_FAILURE", "attempts": 2}}) as w:
        run = Run(w, attaches=3, rate=1, ping="203.0.113.99", count=1)
        result = await run.finish()
        assert (result["code"], result["attached"], result["failed"]) == ("load-failed", 1, 2)
        assert [(f["stage"], f["count"], f["notify"], f["first"]) for f in result["failures"]] == [
            ("attach", 2, "NETWORK_FAILURE", "IMSI 001010000000001"),
            ("ping", 1, None, "IMSI 001010000000003"),
        ]
        assert page.as_html(run.tally, result, STARTED).count('class="wide"') == 4


@in_virtual_time
async def test_a_lost_tunnel_is_a_failure_and_is_not_attached_again():
    async with world() as w:
        asyncio.get_running_loop().call_later(1, w.epdg.kill)
        asyncio.get_running_loop().call_later(1.1, w.epdg.revive)
        result = await Run(w, attaches=2, hold=100, liveness=5).finish()
        assert (result["tunnels"]["lost"], result["failures"][0]["stage"]) == (2, "hold")
        assert (result["code"], w.epdg.tunnels) == ("load-failed", [])


@in_virtual_time
async def test_an_epdg_that_dies_unnoticed_during_the_hold_is_a_failure():
    async with world() as w:
        asyncio.get_running_loop().call_later(1, w.epdg.kill)
        result = await Run(w, attaches=2, hold=5).finish()
        (failure,) = result["failures"]
        assert (result["code"], failure["code"]) == ("load-failed", "hold-unconfirmed")
        assert (failure["stage"], failure["count"]) == ("hold", 2)


@in_virtual_time
async def test_a_hold_that_is_cut_short_says_so():
    async with world() as w:
        result = await Run(w, hold=60).finish(stop_after=1)
        assert "The hold of 60 s was cut short." in result["warnings"]


@pytest.mark.parametrize(("host", "hint"), [("10", "only the P-CSCF"), ("20", "forwards ESP")])
@in_virtual_time
async def test_pings_that_all_fail_get_a_hint_that_can_work(host, hint):
    async with world(epdg={"faults": ["drop-traffic"]}) as w:
        result = await Run(w, ping=f"203.0.113.{host}").finish()
        assert result["code"] == "load-failed"
        assert hint in result["failures"][0]["hint"]


@pytest.mark.parametrize("pace", [{"rate": 10}, {"concurrency": 4}])
@in_virtual_time
async def test_a_stop_leaves_nothing_behind_not_even_half_open(pace):
    async with world(SLOW) as w:
        result = await Run(w, attaches=99, hold="inf", **pace).finish(stop_after=0.75)
        assert (result["code"], result["attached"], result["not_run"]) == ("interrupted", 8, 91)
        assert (w.epdg.tunnels, w.epdg.half_open) == ([], 0)


@in_virtual_time
async def test_a_stop_does_not_wait_long_for_a_silent_epdg():
    async with world(epdg={"silent": True}) as w:
        run = Run(w, attaches=20)
        result = await run.finish(stop_after=1)
        assert (result["not_run"], w.now) == (20, pytest.approx(1 + engine.GRACE))
        assert result["attaches_per_s"] is None
        assert "interrupted" in page.as_html(run.tally, result, STARTED)


@in_virtual_time
async def test_deletes_are_paced_and_those_unanswered_are_reported(monkeypatch):
    monkeypatch.setattr(engine, "MAX_DETACHING", 2)
    async with world(epdg={"faults": ["ignore-delete"]}) as w:
        sent = []
        w.network.taps.append(lambda _: sent.append(round(w.now, 3)))
        result = await Run(w, attaches=4, hold="inf").finish(stop_after=1)
        assert [at for at in sent if 1 <= at < 1.3] == [1, 1, 1.1, 1.1]
        assert (result["code"], result["tunnels"]["unconfirmed"]) == (None, 4)
        assert "did not confirm 4 detaches" in result["warnings"][-1]


@in_virtual_time
async def test_an_epdg_that_is_slow_to_delete_sets_the_pace(monkeypatch):
    monkeypatch.setattr(engine, "MAX_DETACHING", 2)
    async with world({"network": {"delay": 0.17}}) as w:
        sent = []
        w.network.taps.append(lambda d: d.destination.port == 4500 and sent.append(w.now - 5))
        result = await Run(w, attaches=14, concurrency=14, hold="inf").finish(stop_after=5)
        turns = sorted({round(at, 2) for at in sent if at >= 0})
        assert turns == [0, 0.1, 0.2, 0.3, 0.64, 0.98, 1.32]
        assert result["tunnels"]["detached"] == 14


@in_virtual_time
async def test_held_phones_do_no_work_when_addresses_change():
    async with world() as w:
        lookups = []

        def change():
            w.network.source_for = lookups.append
            w.network.set_client_addresses(["192.0.2.10", "192.0.2.11"])

        asyncio.get_running_loop().call_later(1, change)
        assert (await Run(w, attaches=2, hold=2).finish())["attached"] == 2
        assert lookups == []


@in_virtual_time
async def test_a_name_is_resolved_once_and_the_phones_select_nothing():
    async with world(epdg={"names": ["epdg.test"]}) as w:
        ports = []
        w.network.taps.append(lambda datagram: ports.append(datagram.destination.port))
        run = Run(w, attaches=3, epdg="epdg.test", country="002")
        result = await run.finish()
        assert (result["attached"], result["epdg"], ports.count(53)) == (3, w.epdg.address, 1)
        assert run.tally.plan.settings.trust.server_name == "epdg.test"


@in_virtual_time
async def test_the_guard_sees_the_address_behind_a_name(monkeypatch):
    async with world(epdg={"names": ["epdg.test"]}) as w:
        monkeypatch.setattr(guard, "is_live", lambda ip: ip == w.epdg.address)
        with pytest.raises(EpdgError, match="--allow-live-load"):
            await Run(w, epdg="epdg.test").finish()
        assert w.epdg.received() == []


@pytest.mark.parametrize("allowed", [False, True])
@in_virtual_time
async def test_a_redirect_cannot_get_round_the_guard(monkeypatch, allowed):
    async with world({"epdg": [{"redirect": "far"}, {"name": "far"}]}) as w:
        far = w.lab.epdgs["far"]
        monkeypatch.setattr(guard, "is_live", lambda ip: ip in far.addresses)
        result = await Run(w, allow_live_load=allowed).finish()
        assert bool(far.received()) == allowed
        assert [each["code"] for each in result["failures"]] == ([] if allowed else ["live-load"])


@in_virtual_time
async def test_a_proxys_stand_in_gets_no_load_unless_it_is_typed():
    async with world(epdg={"names": ["epdg.test"], "addresses": ["198.18.0.37"]}) as w:
        with pytest.raises(EpdgError, match=r"fake IP.*--allow-live-load"):
            await Run(w, epdg="epdg.test").finish()
        assert w.epdg.received() == []
        typed = await Run(w, epdg="198.18.0.37").finish()
        assert typed["attached"] == 1
        waived = await Run(w, epdg="epdg.test", allow_live_load=True).finish()
        assert waived["attached"] and "turned the guard off" in waived["warnings"][0]

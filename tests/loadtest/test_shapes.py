"""Handover storms, random arrivals, ramps, soaks and mixes."""

import asyncio
import itertools
import random
import statistics
from datetime import UTC, datetime

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.config.load import load_settings
from epdg_client.library.loading import plan_load
from epdg_client.loadtest import events as e
from epdg_client.loadtest import page, views
from epdg_client.loadtest.plan import KEYS
from epdg_client.loadtest.schedule import Schedule
from epdg_client.loadtest.tally import Tally
from tests.harness import IMEI, in_virtual_time, world
from tests.loadtest.scene import Run, plan_of

SLOW = {"network": {"delay": 0.05}}  # An attach takes 400 ms, and a detach 100.


@pytest.mark.parametrize(("handover", "kept"), [("keep", 3), ("ignore", 0)])
@in_virtual_time
async def test_a_handover_storm_asks_for_a_range_and_counts_what_is_kept(handover, kept):
    async with world(epdg={"handover": handover}) as w:
        held = []
        asyncio.get_running_loop().call_later(
            0.5, lambda: held.extend((each.ip4, each.ip6) for each in w.epdg.tunnels)
        )
        first = {"handover_ip4": "10.45.7.255", "handover_ip6": "2001:db8:4:ff::7"}
        result = await Run(w, attaches=3, hold=1, workers=2, **first).finish()
        assert result["handovers"] == {"kept": kept, "changed": 3 - kept}
        assert (("10.45.8.1", "2001:db8:4:101::7/64") in held) == bool(kept)
        assert any("3 of 3 handovers did not keep" in each for each in result["warnings"]) != bool(
            kept
        )


def test_poisson_gaps_are_exponential():
    times = itertools.islice(Schedule(50, 50, 1, "poisson", seed=1).times(), 10_001)
    gaps = [b - a for a, b in itertools.pairwise(times)]
    assert (statistics.mean(gaps), statistics.stdev(gaps)) == pytest.approx((0.02, 0.02), rel=0.03)
    assert statistics.median(gaps) == pytest.approx(0.02 * 0.693, rel=0.03)


@in_virtual_time
async def test_workers_share_one_random_schedule(monkeypatch):
    monkeypatch.setattr(random, "getrandbits", lambda bits: 7)
    async with world() as w:
        starts = []
        w.network.taps.append(lambda d: d.destination.port == 500 and starts.append(w.now))
        run = Run(w, attaches=6, rate=2, arrivals="poisson", workers=3)
        assert "2 a second at random" in views.headline(await run.finish())
        assert starts == pytest.approx(list(itertools.islice(run.tally.plan.schedule.times(), 6)))


def test_a_ramp_rises_in_a_straight_line():
    schedule = plan_of(imei=IMEI, attaches=600, rate=10, ramp_to=110).schedule
    seconds = [int(at + 1e-9) for at in itertools.islice(schedule.times(), 600)]
    assert [seconds.count(each) for each in range(10)] == list(range(15, 110, 10))


def ramp(slow=999, failing=999, late=999, hiccup=None):
    """From 10 to 210 a second in 20 steps, with each kind of trouble from the rate given on."""
    tally = Tally(plan := plan_of(imei=IMEI, attaches=1100, rate=10, ramp_to=210), 0)
    for number, due in zip(range(1100), plan.schedule.times(), strict=False):
        rate = plan.schedule.rate_at(due)
        started = due + 0.2 * (rate >= late)
        took = 0.5 if rate >= slow or rate // 10 == hiccup else 0.02
        fails = rate >= failing and number % 5 == 0
        tally.add(e.Attempted(due, started, started + took, not fails, None, None))
        if fails:
            tally.add(e.Failed("attach", EpdgError("timeout", ""), None, "", due, None))
    return tally


@pytest.mark.parametrize(
    ("trouble", "rates", "words"),
    [
        ({"hiccup": 8}, (None, None, None), "Latency did not take off up to 205 a second."),
        ({"slow": 100, "failing": 150}, (155, 105, None), "Latency took off at about 105"),
        ({"failing": 200}, (205, None, None), "Failures took off at about 205"),
        ({"late": 120, "failing": 150}, (None, None, 125), "up to 115 a second. From 125"),
        ({"late": 0}, (None, None, 15), "nothing is judged"),
    ],
)
def test_a_ramp_tells_where_trouble_takes_off_and_whose_it_is(trouble, rates, words):
    tally = ramp(**trouble)
    result = tally.result()
    keys = "failures_take_off_at", "latency_takes_off_at", "generator_limit_at"
    assert tuple(result["ramp"][key] for key in keys) == rates
    html = page.as_html(tally, result, datetime(2026, 1, 2, tzinfo=UTC))
    assert words in html and "Latency by rate" in html


@in_virtual_time
async def test_a_ramp_over_a_soak_sees_the_epdg_fail():
    async with world() as w:
        asyncio.get_running_loop().call_later(2, w.epdg.kill)
        result = await Run(w, attaches=20, soak=4, rate=1, ramp_to=5, timeout=1).finish()
        assert [(s["rate"], s["failures"]) for s in result["ramp"]["steps"]] == [(2, 0), (4, 8)]
        assert result["ramp"]["failures_take_off_at"] == 4


@pytest.mark.parametrize("pace", [{"rate": 3}, {"concurrency": 3}])
@in_virtual_time
async def test_a_soak_reuses_identities_but_never_two_at_once(pace):
    async with world(SLOW) as w:
        result = await Run(w, attaches=4, soak=3.9, hold=0.5, workers=2, **pace).finish()
        expected = 12 if "rate" in pace else 16
        assert (result["code"], result["attaches"], result["not_run"]) == (None, expected, 0)
        assert (result["tunnels"]["detached"], result["tunnels"]["lost"]) == (expected, 0)
        assert result["tunnels"]["peak"] <= 4 and not result["generator"]["was_limit"]


@in_virtual_time
async def test_a_soak_that_runs_out_of_identities_owns_up():
    async with world(SLOW) as w:
        result = await Run(w, attaches=1, soak=1.9, rate=4).finish()
        assert result["attached"] == 4
        assert "waited for an identity" in views.limit_verdict(result)


@in_virtual_time
async def test_a_soak_that_is_stopped_early_is_no_success():
    async with world(SLOW) as w:
        result = await Run(w, attaches=2, soak=60, rate=1).finish(stop_after=1.7)
        assert (result["code"], result["attached"], w.epdg.tunnels) == ("interrupted", 2, [])


@in_virtual_time
async def test_a_mix_gives_each_profile_its_share_and_its_own_sums(tmp_path):
    (odd := tmp_path / "odd.toml").write_text('ike = "aes128-sha256-modp3072"')
    async with world(epdg={"ike": "aes128-sha256-ecp256"}) as w:
        result = await Run(w, attaches=8, workers=2, mix=f"default=3, {odd}").finish()
        sums = [(each["name"], each["attached"], each["failed"]) for each in result["profiles"]]
        assert sums == [("default", 6, 0), (str(odd), 0, 2)]


@pytest.mark.parametrize(
    "mix", ['"a.toml=2,android"', '["a.toml = 2", "android"]', '{"a.toml" = 2, android = 1}']
)
def test_a_mix_in_a_file_is_relative_to_it_and_beneath_other_options(tmp_path, mix):
    (tmp_path / "a.toml").write_text("liveness = 7\nkeepalive = 8")
    (config := tmp_path / "load.toml").write_text(f"mix = {mix}\nkeepalive = 9")
    given = {"imei": IMEI, "epdg": "127.0.0.1", "attaches": 3}
    plan = plan_load(lambda more: load_settings(given | more, config=config, extra=KEYS))
    own = str(tmp_path / "a.toml")
    assert plan.turns == (own, "android", own)
    assert [plan.profiles[own].get(key) for key in ("liveness", "keepalive")] == [7, 9]

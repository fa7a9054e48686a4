"""A slice of the simulation, and proof that its monitor notices each rule being broken."""

import pytest

from epdg_client.ike.exchanges import configuration, first_request
from epdg_client.ike.sa.ike_sa import IkeSa
from epdg_client.ue.handset import Handset
from epdg_client.ue.wlan import attach, establish
from epdg_client.ue.wlan.access import WlanAccess
from tests.simulation import __main__ as command
from tests.simulation.monitor import RULES, Monitor
from tests.simulation.run import simulate
from tests.simulation.scenes import KINDS, scene_of


def test_a_slice(capsys):
    outcomes = [simulate(seed) for seed in range(2 * len(KINDS))]
    assert command.report(outcomes) == 0, capsys.readouterr().out
    assert set().union(*(each.judged for each in outcomes)) == set(RULES)


def test_too_few_attaches_or_any_fault_fail_the_run(capsys):
    good = simulate(0)
    assert command.report([good] * 99 + [good._replace(error="auth-silent")]) == 0
    assert command.report([good] * 98 + [good._replace(error="auth-silent")] * 2) == 1
    assert command.report([good, good._replace(faults={"idr": "wrong"})]) == 1


def test_a_seed_runs_again_alone_with_its_ladder(capsys):
    ladders = []
    for _ in range(2):
        assert command.main(["--seed", "22"]) == 0
        ladders.append(capsys.readouterr().out)
    assert ladders[0] == ladders[1]
    assert "IMEI_NOT_ACCEPTED" in ladders[0]


def sound_seed(kind):
    scenes = map(scene_of, range(10_000))
    return next(s.seed for s in scenes if s.name == kind and not s.lab["network"]["loss"])


def new_addresses(wanted, *rest):
    return configuration.config_request(configuration.Wanted("", ""), *rest)


def an_address_unasked(wanted, *rest):
    return configuration.config_request(configuration.Wanted("10.45.1.1", None), *rest)


def normal_search(self, emergency, search=Handset.search):
    return search(self, emergency=False)


def first_candidate_only(self, candidate, usual=attach.Race._enqueue):
    usual(self, candidate._replace(addresses=candidate.addresses[:1]))


def each_address_twice(self, attempt, result, usual=attach.Race._obey):
    if not attempt.second_try:
        self._queue.appendleft(attempt.retry())
    usual(self, attempt, result)


def deaf_to_sa_init(self, address, message, usual=Monitor._received):
    """No phone can encrypt before the response, so here it is hidden from the monitor."""
    if message.exchange != 34:
        usual(self, address, message)


def stay_connected(self, wait=True, usual=WlanAccess.delete):
    if wait:
        usual(self)


def idr(body):
    return lambda *_: first_request.p.IdR(body)


BREACHES = [
    ("select", "home", Handset, "search", normal_search),
    ("reuse", "reuse", establish, "_why_not_reuse", lambda *_: "no reason"),
    ("disconnect", "no-support", WlanAccess, "delete", stay_connected),
    ("disconnect", "home-from-abroad", establish, "_why_not_reuse", lambda *_: None),
    ("disconnect", "reuse-refused", IkeSa, "send_last", lambda *_: None),
    ("order", "home", Monitor, "_received", deaf_to_sa_init),
    ("idr", "home", first_request, "asked_idr", idr(b"\2\0\0\0emergency")),
    ("idr", "home", first_request, "asked_idr", idr(b"\3\0\0\0EMERGENCY")),
    ("addresses", "handover", first_request, "config_request", new_addresses),
    ("addresses", "home", first_request, "config_request", an_address_unasked),
    ("exclude", "all-silent", attach.Race, "_obey", each_address_twice),
    ("search", "silent-first", attach.Race, "_enqueue", first_candidate_only),
    ("bar", "abroad-imei", attach, "bar_for", lambda *_, **__: None),
    ("single", "home", establish, "_check_allowed", lambda *_: None),
]


@pytest.mark.parametrize(
    ("rule", "kind", "owner", "name", "breach"), BREACHES, ids=[f"{b[0]}-{b[1]}" for b in BREACHES]
)
def test_the_monitor_notices(rule, kind, owner, name, breach, monkeypatch):
    monkeypatch.setattr(owner, name, breach)
    assert rule in simulate(sound_seed(kind)).faults


def test_every_rule_has_a_breach():
    assert {rule for rule, *_ in BREACHES} == set(RULES)


@pytest.mark.parametrize("seed", [16, 377])
def test_the_family_whose_dns_answer_came_late_is_tried_too(seed):
    assert simulate(seed).faults == {}

"""The suite against the lab, in virtual time."""

from epdg_client.conformance.bench import Expected
from epdg_client.conformance.suite import Suite
from tests.harness import EPOCH

UNKNOWN = "001019000000001"
HELD = {"handover_ip4": "10.45.9.9", "handover_ip6": "2001:db8:4:99::1/64"}


async def run(w, *only, regulation="all", imsi=UNKNOWN, ping=None, skip=(), card=True, **options):
    handsets, move_to = options.pop("handsets", True), options.pop("move_to", None)
    expected = Expected(regulation, imsi, ping, handsets, move_to)
    suite = Suite(w.settings(card, **options), expected, only=only, skip=skip)
    seed = f"suite at {w.now}, after {len(w.events)} events".encode()
    await suite.run(w.network, on_event=w.events.append, seed=seed, epoch=EPOCH + w.now)
    return suite


def verdicts(suite):
    return {each.check.name: each.verdict for each in suite.results}


def evidence(suite, name):
    return next(each.evidence for each in suite.results if each.check.name == name)

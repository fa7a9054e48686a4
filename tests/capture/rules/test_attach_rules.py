"""The rules of TS 24.302 7.2.5 that span several attaches: kept, broken and not shown."""

import pytest

from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import NotifyType
from tests.capture.make import EPDG, decode
from tests.capture.rules.test_rules import EMERGENCY, IP4, IP6, NEW, OTHER, ROOT

SOS = p.IdI.of(3, b"0001010000000001@sos.nai.epc.mnc001.mcc001.3gppnetwork.org")
CHILD = p.Sa((p.Proposal(1, 3, b"\0\0\1\0", (p.Transform(1, 20, 128),)),))
AKA = p.Eap(bytes((1, 1, 0, 8, 23, 1, 0, 0)))
HOME, AWAY = (f"epdg.epc.mnc001.mcc00{n}.pub.3gppnetwork.org" for n in (1, 2))
VISITED = "sos.epdg.epc.mcc00{}.visited-country.pub.3gppnetwork.org"


def verdicts(scene, rule):
    decoder, _ = decode(scene.write())
    found = [each for each in decoder.findings if each.rule == rule]
    assert all(
        each.evidence.startswith("Not shown: ") == (each.verdict == "skip") for each in found
    )
    assert decoder.error or "fail" not in [each.verdict for each in found]
    return " ".join(each.verdict for each in found)


def attach(scene, sa, request=(SOS, EMERGENCY, NEW), given=((1, IP4),), more=(), eap=AKA, **ends):
    scene.auth(sa, request, **ends)
    scene.auth(sa, [eap], response=True, **ends)
    scene.auth(sa, [CHILD, p.Config(2, given), *more], response=True, number=2, **ends)


def normal(scene, sa=1, *, support):
    more = [p.Notify(NotifyType.EMERGENCY_SUPPORT)] * support
    attach(scene, sa, [ROOT, p.IdR.of(2, b"ims"), NEW], more=more)


def inform(scene, sa, *payloads, answered=True, **options):
    for response in (False, True)[: 1 + answered]:
        scene.auth(sa, payloads, exchange=37, number=3, response=response, **options)


def delete(scene, sa):
    inform(scene, sa, p.Delete(1, ()))


@pytest.mark.parametrize(
    ("name", "verdict"),
    [(f"sos.{HOME}", "pass"), (HOME, "fail"), ("epdg.example.org", "skip"), (None, "skip")],
)
def test_selection(scene, name, verdict):
    if name:
        scene.lookup(name, EPDG)
    attach(scene, 1)
    assert verdicts(scene, "emergency-selection") == verdict


@pytest.mark.parametrize(
    ("old", "visited", "new", "reuse", "disconnect"),
    [
        (HOME, None, None, "pass", "skip"),
        (HOME, None, HOME, "fail", "skip"),
        (HOME, 1, HOME, "fail", "skip"),
        (AWAY, None, HOME, "fail", "skip"),
        (None, None, HOME, "skip", "skip"),
        (HOME, 2, AWAY, "skip", "fail"),
        (HOME, 2, None, "skip", "fail"),
    ],
)
def test_an_epdg_that_supports_emergencies(scene, old, visited, new, reuse, disconnect):
    if old:
        scene.lookup(old, EPDG)
    normal(scene, support=True)
    if visited:
        scene.lookup(VISITED.format(visited))
    if new:
        scene.lookup(f"sos.{new}", OTHER)
    attach(scene, 2, epdg=OTHER if new else EPDG)
    assert verdicts(scene, "reuse-epdg") == reuse
    assert verdicts(scene, "disconnect-first") == disconnect
    assert verdicts(scene, "emergency-selection") == ("pass" if new else "skip")


@pytest.mark.parametrize(
    ("before", "after", "verdict"),
    [
        (lambda s: delete(s, 1), None, "pass"),
        (None, None, "fail"),
        (None, lambda s: delete(s, 1), "fail"),
        (lambda s: inform(s, 1, answered=False), None, "skip"),
        (lambda s: inform(s, 9, with_key=False), None, "skip"),
    ],
    ids=["deleted", "kept", "deleted late", "perhaps lost", "unreadable"],
)
def test_an_epdg_without_support_is_left_first(scene, before, after, verdict):
    normal(scene, support=False)
    if before:
        before(scene)
    scene.init(2, epdg=OTHER)
    if after:
        after(scene)
    attach(scene, 2, epdg=OTHER)
    assert verdicts(scene, "disconnect-first") == verdict


@pytest.mark.parametrize(
    ("given", "asked", "verdict"),
    [
        (((1, IP4), (8, IP6)), ((1, IP4), (8, IP6)), "pass"),
        (((1, IP4),), ((1, IP4),), "pass"),
        (((1, IP4), (8, IP6)), ((1, IP4),), "fail"),
        (((1, IP4), (8, IP6)), ((8, IP6[:15] + b"\x09\x40"),), "fail"),
        (((8, IP6),), ((1, IP4),), "skip"),
    ],
)
def test_a_handover_names_both_addresses(scene, given, asked, verdict):
    attach(scene, 1, given=given)
    delete(scene, 1)
    attach(scene, 2, [SOS, EMERGENCY, p.Config(1, asked)])
    assert verdicts(scene, "handover-addresses") == verdict


@pytest.mark.parametrize(
    ("offered", "second", "pause", "late", "verdict"),
    [
        ((EPDG, OTHER), OTHER, 1, False, "pass"),
        ((EPDG, OTHER), EPDG, 1, False, "fail"),
        ((EPDG, OTHER), EPDG, 1, True, "skip"),
        ((EPDG, OTHER), EPDG, 100, False, "skip"),
        ((EPDG,), EPDG, 1, False, "skip"),
    ],
)
def test_a_silent_epdg_is_excluded(scene, offered, second, pause, late, verdict):
    scene.lookup(f"sos.{HOME}", *offered)
    scene.init(1)
    scene.init(1)
    scene.wait(pause)
    scene.init(2, epdg=second)
    if late:
        scene.init(1, response=True)
    assert verdicts(scene, "exclude-silent-epdg") == verdict


CONTACT = p.Notify(NotifyType.INITIAL_CONTACT)
STRANGER = p.IdI.of(3, b"0001010000000002@sos.nai")


@pytest.mark.parametrize(
    ("name", "then", "expected"),
    [
        (True, lambda s: None, "pass"),
        (True, lambda s: attach(s, 2, [STRANGER, EMERGENCY, NEW]), "pass pass"),
        (True, lambda s: (delete(s, 1), attach(s, 2)), "pass pass"),
        (False, lambda s: attach(s, 2), "fail pass"),
        (True, lambda s: attach(s, 2, [ROOT, NEW], epdg=OTHER), "fail"),
        (False, lambda s: attach(s, 2, [ROOT, NEW], epdg=OTHER), "skip"),
        (True, lambda s: attach(s, 2, [SOS, EMERGENCY, NEW, CONTACT]), "skip pass"),
        (True, lambda s: attach(s, 2, ue="192.0.2.77"), "skip pass"),
        (True, lambda s: (attach(s, 2, ue="192.0.2.77"), inform(s, 1)), "fail pass"),
        (True, lambda s: s.auth(2, [SOS], with_key=False), "skip"),
    ],
)
def test_no_tunnel_beside_an_emergency_one(scene, name, then, expected):
    if name:
        scene.lookup(f"sos.{HOME}", EPDG)
    attach(scene, 1)
    then(scene)
    assert verdicts(scene, "no-additional-tunnel") == expected


def test_a_phone_that_reused_its_epdg_may_add_a_normal_tunnel(scene):
    normal(scene, support=True)
    attach(scene, 2)
    normal(scene, 3, support=True)
    assert verdicts(scene, "no-additional-tunnel") == "pass"


def test_a_tunnel_that_the_phone_distrusts_is_not_held(scene):
    attach(scene, 1)
    inform(scene, 1, p.Notify(NotifyType.AUTHENTICATION_FAILED))
    attach(scene, 2)
    assert [each.outcome for each in decode(scene.write())[0].sessions] == [
        "untrusted",
        "connected",
    ]
    assert verdicts(scene, "no-additional-tunnel") == "pass"

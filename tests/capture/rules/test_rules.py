"""Each rule of TS 24.302 7.2.5, kept and broken."""

import pytest

from epdg_client.ike.wire.payloads import Config, IdI, IdR, Notify
from tests.capture.make import EPDG, codes, decode

IMEI = IdI.of(3, b"imei490154203237518@sos.invalid")
ROOT = IdI.of(3, b"0001010000000001@nai.epc.mnc001.mcc001.3gppnetwork.org")
EMERGENCY = IdR.of(2, b"EMERGENCY")
NEW = Config(1, ((1, b""),))
REQUEST = [IMEI, EMERGENCY, NEW]
IP4, IP6 = bytes([10, 0, 0, 1]), b"\x20\x01\x0d\xb8" + bytes(11) + b"\1\x40"
OTHER = "198.51.100.20"
NAME = "sos.epdg.epc.mnc00{}.mcc001.pub.3gppnetwork.org"
RETRY = "no-retry-after-imei-not-accepted"


def judged(scene, rule):
    decoder, _ = decode(scene.write())
    (finding,) = [each for each in decoder.findings if each.rule == rule]
    assert (decoder.error is not None) == (finding.verdict == "fail")
    return finding


@pytest.mark.parametrize(
    ("identities", "verdict", "evidence"),
    [
        ([IMEI, EMERGENCY], "pass", "EMERGENCY"),
        ([ROOT, IdR.of(2, b"emergency")], "fail", "'emergency'"),
        ([ROOT, IdR.of(2, b"sos")], "fail", "'sos'"),
        ([ROOT, IdR.of(11, b"EMERGENCY")], "fail", "ID_KEY_ID"),
        ([IMEI, IdR.of(2, b"ims\x1b[2J")], "fail", "'ims\\x1b[2J'"),
        ([IMEI], "fail", "no IDr"),
        ([ROOT, IdR.of(2, b"ims")], "skip", "no emergency attach"),
    ],
)
def test_idr(scene, identities, verdict, evidence):
    for _ in range(2):  # A retransmission is not judged again.
        scene.auth(1, [*identities, NEW])
    finding = judged(scene, "emergency-idr")
    assert finding.verdict == verdict
    assert evidence in finding.evidence


def test_an_emergency_name_makes_an_emergency_attach(scene):
    scene.lookup(NAME.format(1), EPDG)
    scene.auth(1, [ROOT, IdR.of(2, b"ims"), NEW])
    assert judged(scene, "emergency-idr")[1:4] == ("TS 24.302 7.2.5", "fail", 2)


@pytest.mark.parametrize(
    ("attributes", "verdict", "evidence"),
    [
        ([(8, b""), (20, b"")], "pass", "new session: INTERNAL_IP6_ADDRESS"),
        ([(1, IP4), (8, IP6)], "pass", "handover of 10.0.0.1 and 2001:db8::1"),
        ([(1, IP4), (8, b"")], "fail", "mixed"),
        ([(1, bytes(4))], "fail", "zero address"),
        ([(8, IP6[:16])], "fail", "length 16"),
        ([(3, b"")], "fail", "No CFG_REQUEST asks"),
    ],
)
def test_cfg_request(scene, attributes, verdict, evidence):
    scene.auth(1, [IMEI, EMERGENCY, Config(1, tuple(attributes))])
    finding = judged(scene, "cfg-request")
    assert finding.verdict == verdict
    assert evidence in finding.evidence


def refuse(scene):
    scene.lookup(NAME.format(1), EPDG)
    scene.auth(1, REQUEST)
    scene.auth(1, [Notify(11005)], response=True)


@pytest.mark.parametrize(
    ("epdg", "mnc", "verdict", "evidence"),
    [
        (EPDG, None, "fail", "same ePDG"),
        (OTHER, 1, "fail", "same PLMN (mnc001.mcc001)"),
        (OTHER, 2, "pass", "another PLMN (mnc002.mcc001)"),
        (OTHER, None, "skip", "no DNS answer"),
    ],
)
def test_an_attempt_after_imei_not_accepted(scene, epdg, mnc, verdict, evidence):
    refuse(scene)
    if mnc:
        scene.lookup(NAME.format(mnc), epdg)
    scene.auth(2, REQUEST, epdg=epdg)
    finding = judged(scene, RETRY)
    assert (finding.verdict, finding.frame) == (verdict, len(scene.packets))
    assert evidence in finding.evidence


def test_another_ue_or_a_retransmission_is_no_retry(scene):
    refuse(scene)
    scene.auth(1, REQUEST)
    scene.auth(2, [ROOT, EMERGENCY, NEW])
    assert judged(scene, RETRY)[2:4] == ("pass", 3)


def test_an_unreadable_attempt_is_not_a_pass(scene):
    refuse(scene)
    scene.auth(2, REQUEST, with_key=False)
    assert judged(scene, RETRY).verdict == "skip"


def test_many_passes_do_not_hide_a_failure(scene):
    for sa in range(1, 103):
        scene.auth(sa, REQUEST if sa < 102 else [IMEI, NEW])
    decoder, _ = decode(scene.write())
    assert decoder.error.message.startswith("Frame 102 breaks TS 24.302 7.2.5.")
    assert codes(decoder) == ["findings-left-out"]

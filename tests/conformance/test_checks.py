"""Each check passes against a sound lab, and fails against one that breaks its rule."""

import asyncio

import pytest

from epdg_client.conformance.catalogue import NAMES
from epdg_client.ike.wire.payloads import Eap
from epdg_client.lab.epdg.authentication import Handshake
from epdg_client.ue.commands import Ping
from tests.conformance.harness import HELD, evidence, run, verdicts
from tests.harness import in_virtual_time, world

HOST = Ping("203.0.113.10")
MODERN = "aes128gcm16-prfsha256-ecp256"
# It admits the shipped profiles, and still takes no forbidden algorithm.
HANDSETS = {"emergency_idrs": ["EMERGENCY", "sos"], "pcscf_attributes": [20, 21, 16389, 16390]}


def fault(name):
    return {"faults": [name]}


def refuse(notify, **keys):
    return {"refuse": [{"notify": notify, **keys}]}


# The check, what is wrong with the ePDG, the options, and words of the evidence.
BREACHES = [
    ("emergency-name", {"dns": "normal"}, {}, "has no address"),
    ("emergency-name", {"dns": "normal"}, {"plain_names": True}, "has no address"),
    ("emergency-attach", refuse("NETWORK_FAILURE"), {}, "NETWORK_FAILURE"),
    ("emergency-attach", {"silent": True}, {}, "no response"),
    ("emergency-attach", fault("forged-auth"), {}, "final AUTH is wrong"),
    ("emergency-idr", {"emergency_idrs": "sos"}, {}, "The IDr sos gives a tunnel"),
    ("emergency-idr", {"emergency_idrs": "sos"}, {"idr": "sos"}, "The IDr sos gives a tunnel"),
    ("emergency-support", {"emergency_support": False}, {}, "No IKE_AUTH response"),
    ("certificate", fault("untrusted-ca"), {}, "an untrusted CA"),
    ("certificate", fault("wrong-name"), {}, "is not for sos.epdg.epc.mnc001"),
    ("certificate", fault("expired"), {}, "valid only from"),
    ("certificate", fault("no-certificate"), {}, "no certificate"),
    ("certificate", fault("no-signature"), {}, "no certificate"),
    ("certificate", fault("forged-signature"), {}, "signature is not valid"),
    ("certificate", {"eap_only": "required"}, {"eap_only": "yes"}, "only if EAP-only"),
    ("certificate-algorithms", fault("short-key"), {}, "1024 bits"),
    ("signature-hash", fault("sha1-signature"), {}, "rsa-sha1"),
    ("ike-mandatory", {"ike": "aes128-sha256-modp2048"}, {}, "NO_PROPOSAL_CHOSEN"),
    (
        "ike-mandatory",
        {"ike": "aes128-sha256-modp2048", "quirks": ["silent-no-proposal"]},
        {},
        "is silent",
    ),
    ("ike-forbidden", {"ike": f"{MODERN},aes256-sha1-modp768"}, {}, "group 1."),
    ("ike-forbidden", {"ike": f"{MODERN}-modp1024"}, {}, "group 2."),
    ("ike-forbidden", {"ike": f"{MODERN},aes128-sha256-modp1536"}, {}, "group 5."),
    ("esp-mandatory", {"esp": "aes128gcm16,aes128-aes256-sha256-sha1"}, {}, "to aes256gcm16."),
    ("esp-integrity-only", {"esp": "aes128gcm16,null-sha256"}, {}, "to aes128gmac."),
    ("esp-forbidden", {"esp": "aes128gcm16,aes256-md5"}, {}, "accepted aes256-md5"),
    ("ipv4", {"ip": "6"}, {}, "INTERNAL_ADDRESS_FAILURE"),
    ("ipv6", {"ip": "4"}, {}, "INTERNAL_ADDRESS_FAILURE"),
    ("pcscf", {"pcscf_attributes": []}, {}, "no P-CSCF"),
    ("handover", {"handover": "ignore"}, {"handover_ip4": "10.45.9.9"}, "but was given"),
    ("handover", {"handover": "ignore"}, {"handover_ip6": HELD["handover_ip6"]}, "but was given"),
    ("handover", {"handover": "refuse"}, HELD, "PDN_CONNECTION_REJECTION"),
    ("retransmission", fault("ignore-retransmission"), {}, "not its repeats"),
    ("retransmission", fault("vary-retransmission"), {}, "other octets"),
    ("ike-fragments", fault("ignore-fragments"), {}, "but not in fragments"),
    ("traffic", fault("drop-traffic"), {"ping": HOST}, "0 of 3"),
    ("mobike", fault("ignore-move"), {}, "a move to a new port failed"),
    ("mobike", fault("forget-move"), {}, "pings no longer return"),
    ("mobike", fault("forget-move"), {"mobike": False}, "pings no longer return"),
    ("profile-default", {"emergency_idrs": "sos"}, {"idr": "sos"}, "NO_APN_SUBSCRIPTION"),
    ("profile-android", {"emergency_idrs": "EMERGENCY"}, {}, "NO_APN_SUBSCRIPTION"),
    ("profile-android", HANDSETS | {"ike": MODERN}, {}, "NO_PROPOSAL_CHOSEN"),
    ("profile-samsung", HANDSETS | {"esp": "aes128gcm16"}, {}, "NO_PROPOSAL_CHOSEN"),
    ("profile-samsung", HANDSETS | {"pcscf_attributes": [20, 21]}, {}, "no P-CSCF"),
    ("resynchronisation", {"aka": {"ignore_auts": True}}, {}, "After AUTS"),
    ("wrong-res", {"aka": {"any_res": True}}, {}, "got a tunnel"),
    ("wrong-res", {"aka": {"any_res": True}}, {"eap": "aka-prime"}, "got a tunnel"),
    ("imei-normal", fault("normal-by-imei"), {}, "asked for ims, and got 10.45"),
    ("imei-normal", fault("normal-by-imei"), {"apn": "internet"}, "asked for internet"),
    ("child-rekey", fault("refuse-child-rekey"), {}, "NO_PROPOSAL_CHOSEN"),
    ("ike-rekey", fault("refuse-ike-rekey"), {}, "NO_PROPOSAL_CHOSEN"),
    ("liveness", fault("ignore-liveness"), {}, "did not answer"),
    ("delete", fault("ignore-delete"), {}, "no response"),
    ("imei-only", {"regulation": "imsi-present"}, {}, "but it got no tunnel"),
    ("imei-only", {}, {"regulation": "imsi-present"}, "but it got 10.45"),
    ("imei-only", refuse("ILLEGAL_ME", only="imei"), {"regulation": "valid-imsi"}, "ILLEGAL_ME"),
    ("imei-only", refuse("silence", only="imei"), {"regulation": "valid-imsi"}, "no refusal"),
    ("unknown-imsi", {"regulation": "valid-imsi"}, {}, "but it got no tunnel"),
    ("unknown-imsi", {}, {"regulation": "valid-imsi"}, "but it got 10.45"),
]


def test_names_are_permanent_and_each_can_fail():
    assert set(NAMES) == {name for name, *_ in BREACHES}


@pytest.mark.parametrize(("name", "epdg", "options", "words"), BREACHES)
@in_virtual_time
async def test_a_breach_fails(name, epdg, options, words):
    async with world(epdg=epdg) as w:
        suite = await run(w, name, **options)
        assert verdicts(suite) == {name: "fail"}, evidence(suite, name)
        assert words in evidence(suite, name)
        assert suite.error.code == "checks-failed"
        assert suite.results[0].events
        await asyncio.sleep(0.1)  # A last Delete may be on its way.
        assert name == "delete" or not w.epdg.tunnels


@pytest.mark.parametrize(
    "epdg",
    [
        {},
        {"regulation": "valid-imsi", "cookie": True, "certificate": "rsa", "mtu": 576},
        {"regulation": "imsi-present", "handover": "keep-prefix", "intermediates": 2},
        {"regulation": "normal-only", "quirks": ["silent-no-proposal", "last-proposal"]},
    ],
)
@in_virtual_time
async def test_a_sound_epdg_passes_all(epdg):
    async with world(epdg=HANDSETS | epdg) as w:
        suite = await run(w, regulation=epdg.get("regulation", "all"), apn="ims", **HELD)
        assert [(r.check.name, r.evidence) for r in suite.results if r.verdict != "pass"] == []
        assert (suite.error, suite.warnings) == (None, [])
        assert not w.epdg.tunnels
        assert not [each for each in w.events if getattr(each, "protocol", "") == "sip"]


@pytest.mark.parametrize(
    ("name", "epdg"),
    [
        ("retransmission", fault("ignore-retransmission")),
        ("ike-rekey", fault("refuse-ike-rekey")),
        ("liveness", fault("ignore-liveness")),
        ("delete", fault("ignore-delete")),
        ("mobike", fault("ignore-move")),
        ("resynchronisation", {"aka": {"ignore_auts": True}}),
    ],
)
@in_virtual_time
async def test_one_fault_fails_one_check(name, epdg):
    async with world(epdg=HANDSETS | epdg) as w:
        suite = await run(w, **HELD)
        assert (suite.named("fail"), suite.named("skip")) == ([name], [])


@in_virtual_time
async def test_what_an_epdg_need_not_do_is_a_plain_skip():
    async with world(epdg={"mobike": False, "fragmentation": False, "apns": "internet"}) as w:
        suite = await run(w, handsets=False, **HELD)
        profiles = [name for name in NAMES if name.startswith("profile-")]
        assert suite.named("skip") == ["ike-fragments", "mobike", *profiles, "imei-normal"]
        assert suite.error is None


@pytest.mark.parametrize(
    ("name", "epdg", "options", "words"),
    [
        ("wrong-res", {"quirks": "imei-after-failure"}, {}, "went by the IMEI"),
        ("resynchronisation", {}, {"sqn": 5000, "eap": "aka-prime"}, "1024 ahead"),
        ("imei-normal", refuse("silence", only="normal"), {}, "got no tunnel"),
        ("ike-fragments", {"outer_ip": "6"}, {"profile": "android", "idr": "EMERGENCY"}, "576"),
        ("mobike", {"outer_ip": "6"}, {}, "a new port; pings still come back"),
    ],
)
@in_virtual_time
async def test_other_lawful_ways_pass(name, epdg, options, words):
    async with world(epdg=epdg, nat=True) as w:
        suite = await run(w, name, **options)
        assert verdicts(suite) == {name: "pass"}, evidence(suite, name)
        assert words in evidence(suite, name)


@in_virtual_time
async def test_a_move_to_a_second_address():
    async with world(epdg={"outer_ip": "4"}, raw_esp=True) as w:
        w.network.set_client_addresses(["192.0.2.10", "192.0.2.77"])
        sources = []
        w.network.taps.append(lambda datagram: sources.append(datagram.source.ip))
        suite = await run(w, "mobike", "delete", move_to="192.0.2.77")
        assert suite.named("pass") == ["mobike", "delete"]
        assert ("192.0.2.77" in sources, sources[-2]) == (True, "192.0.2.10")
        for address, words in ("192.0.2.10", "already"), ("192.0.2.78", "no address"):
            suite = await run(w, "mobike", "delete", move_to=address)
            assert (suite.error.code, suite.named("pass")) == ("checks-blocked", ["delete"])
            assert words in evidence(suite, "mobike")


@pytest.mark.parametrize("name", ["child-rekey", "ike-rekey"])
@in_virtual_time
async def test_a_rekey_that_stops_the_traffic_fails(name):
    def on_lab_event(*event):
        if "CREATE_CHILD_SA" in repr(event):
            w.epdg.tunnels[0].session.children.on_packet = lambda packet: None

    async with world(on_lab_event=on_lab_event) as w:
        suite = await run(w, name)
        assert verdicts(suite) == {name: "fail"}
        assert "but not after" in evidence(suite, name)


@pytest.mark.parametrize(
    ("name", "epdg", "options", "words"),
    [
        (
            "emergency-attach",
            {"regulation": "valid-imsi"},
            {"card": False, "regulation": None},
            "no USIM",
        ),
        ("emergency-idr", refuse("NETWORK_FAILURE"), {}, "nothing shows"),
        ("certificate", {}, {"insecure": True}, "--insecure"),
        ("certificate", refuse("silence"), {}, "no response"),
        ("certificate-algorithms", fault("no-signature"), {}, "no certificate"),
        ("ike-forbidden", {"silent": True}, {}, "No ePDG answered"),
        ("ipv6", {"ip": "4"}, {"ip": "4"}, "--ip 4"),
        ("handover", {}, {}, "--handover-ip4"),
        ("handover", refuse("NETWORK_FAILURE"), HELD, "(network-failure)"),
        ("traffic", fault("drop-traffic"), {}, "--ping"),
        ("traffic", {"ip": "6"}, {"ping": HOST}, "no IPv4 address"),
        ("delete", fault("untrusted-ca"), {}, "(untrusted-ca)"),
        ("wrong-res", {}, {"card": False}, "--sim"),
        ("wrong-res", fault("untrusted-ca"), {}, "(untrusted-ca)"),
        ("imei-normal", {"emergency_idrs": "ims"}, {"idr": "ims"}, "--apn"),
        ("imei-only", {}, {"regulation": None}, "--regulation"),
        ("imei-only", fault("untrusted-ca"), {}, "before the ePDG had decided"),
        ("imei-only", {"emergency_idrs": "sos"}, {}, "emergency attach failed"),
        ("unknown-imsi", {}, {"imsi": None}, "--unknown-imsi"),
        ("unknown-imsi", {}, {"imsi": "001010000000002"}, "knows the IMSI"),
    ],
)
@in_virtual_time
async def test_what_cannot_be_judged_is_skipped(name, epdg, options, words):
    async with world(epdg=epdg) as w:
        suite = await run(w, name, **options)
        assert verdicts(suite) == {name: "skip"}, evidence(suite, name)
        assert words in evidence(suite, name)
        assert suite.error.code in ("nothing-checked", "epdg-silent")
        assert suite.results[0].blocked != (words.startswith("--") or words == "knows the IMSI")


@pytest.mark.parametrize(
    ("epdg", "only", "options", "words"),
    [
        (refuse("NETWORK_FAILURE"), ("certificate", "ipv4", "traffic"), {}, "NETWORK_FAILURE"),
        ({}, (), {"skip": ["emergency-attach"], "k": "00" * 16}, "emergency attach failed"),
        ({"ip": "6"}, ("traffic", "delete"), {"ping": HOST}, "no IPv4 address"),
    ],
)
@in_virtual_time
async def test_a_pass_does_not_hide_a_check_that_could_not_be_made(epdg, only, options, words):
    async with world(epdg=epdg) as w:
        suite = await run(w, *only, regulation=None, **options)
        assert suite.named("pass")
        assert suite.error.code == "checks-blocked"
        assert words in suite.error.message
        assert "traffic" in suite.error.message


@in_virtual_time
async def test_a_failed_attach_that_no_chosen_check_needs_is_no_error():
    async with world(epdg=refuse("NETWORK_FAILURE")) as w:
        suite = await run(w, "emergency-name", "handover", "imei-only", regulation=None)
        assert (suite.named("skip"), suite.error) == (["handover", "imei-only"], None)


@in_virtual_time
async def test_silence_is_named():
    async with world(epdg={"quirks": ["silent-no-proposal"]}) as w:
        assert "silent" in evidence(await run(w, "ike-forbidden"), "ike-forbidden")
    async with world({"dns": {"silent": True}}) as w:
        suite = await run(w, "emergency-name")
        assert verdicts(suite) == {"emergency-name": "skip"}
        assert suite.error.code == "dns-unreachable"


@pytest.mark.parametrize("card", [True, False])
@in_virtual_time
async def test_an_unsigned_eap_failure_is_a_refusal_not_a_missing_certificate(monkeypatch, card):
    failure = Eap(bytes.fromhex("04000004"))  # How strongSwan answers an identity with no method.
    monkeypatch.setattr(Handshake, "_begin", lambda self, request: [self._idr, failure])
    async with world() as w:
        suite = await run(w, "emergency-attach", "certificate", card=card)
        assert verdicts(suite) == {"emergency-attach": "fail", "certificate": "skip"}
        assert "EAP-Failure" in evidence(suite, "emergency-attach")


@in_virtual_time
async def test_a_failed_attach_is_explained_and_not_to_be_skipped():
    async with world() as w:
        error = (await run(w, "emergency-attach", k="00" * 16)).error
    assert error.code == "checks-failed"
    assert "emergency-attach. The USIM's K or OPc does not match" in error.message
    assert "--opc" in error.hint
    assert "--skip" not in error.hint

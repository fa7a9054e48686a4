"""A capture played against itself, and at labs that differ from its own in one thing."""

import pytest

from epdg_client import InputError, replay
from epdg_client.ue.commands import Call, CheckLiveness, Hold, Ping, Rekey
from tests.capture.make import THIRD_PARTY
from tests.replaying.captures import capture, epdg, play_at

PING, CALL = Ping("203.0.113.10", 2), Call("112", 0.1)
UPKEEP = Rekey(), Hold(3), Rekey(ike=True), CheckLiveness()
DEAF = ["drop-traffic", "refuse-ike-rekey"]
GCM128, GCM256 = (f"aes{bits}gcm16-prfsha256-ecp256" for bits in (128, 256))
TIMEOUT, BARRED = "TIMEOUT_PERIOD_FOR_LIVENESS_CHECK", "AKA-Notification 1026, EAP-Failure"


@pytest.mark.parametrize(
    ("name", "session", "outcome", "actions"),
    [
        ("emergency-attach", 1, "connected", "attach ping Delete"),
        ("wrong-key", 1, "rejected", "attach"),
        ("wrong-key", 2, "rejected", "attach"),
        ("ike-fragments", 1, "connected", "attach ping Delete"),
        ("rekeys-and-calls", 1, "connected", "attach call child ping Delete"),
        ("rekeys-and-calls", 2, "connected", "attach call child ping Delete"),
    ],
)
def test_a_capture_of_other_software_plays_against_itself(name, session, outcome, actions):
    ignore = "eap" if name in ("ike-fragments", "rekeys-and-calls") else ()
    result = replay(THIRD_PARTY / name / "capture.pcap", session=session, ignore=ignore)
    assert (result["offline"], result["difference"]) == (True, None)
    assert [each.split()[0] for each in result["actions"]] == actions.split()
    assert result["played"]["outcome"] == outcome == result["result"]["attempts"][0]["outcome"]
    for key in "ike", "esp", "idr", "pcscf", "child_rekeys", "ike_rekeys", "ended_by":
        assert result["played"][key] == result["session"][key]


def refuse(notify, **keys):
    return epdg(refuse=[{"notify": notify, **keys}])


OWN = {
    "user unknown": (refuse("USER_UNKNOWN", backoff=60), [], {}, "rejected"),
    "refused last": (refuse("NETWORK_FAILURE", round="last"), [], {}, "rejected"),
    "no proposal": (epdg(ike="aes192-md5-modp1024"), [], {}, "rejected"),
    "no ESP proposal": (epdg(esp="aes192-md5"), [], {}, "rejected"),
    "silent": (epdg(silent=True), [], {}, "no-response"),
    "silent later": (refuse("silence", round=2), [], {}, "no-response"),
    "empty": (refuse("empty"), [], {}, "failed"),
    "IMEI": (None, [PING], {"card": False}, "connected"),
    "IMEI refused": (epdg(regulation="valid-imsi"), [], {"card": False}, "rejected"),
    "unknown IMSI": (None, [], {"card": "unknown"}, "connected"),
    "wrong K": (None, [], {"k": "11" * 16}, "rejected"),
    "wrong RES": (None, [], {"res_length": 4}, "rejected"),
    "barred": (epdg(aka={"notification": 1026}), [], {}, "rejected"),
    "bad MAC": (epdg(aka={"corrupt_mac": True}), [], {}, "rejected"),
    "untrusted": (epdg(faults=["expired"]), [], {}, "untrusted"),
    "forged AUTH": (epdg(faults=["forged-auth"]), [], {}, "untrusted"),
    "EAP only": (epdg(eap_only="required"), [], {"ca": None}, "connected"),
    "state": (epdg(cookie=True, aka={"identity_rounds": 2}), [], {"sqn": 999}, "connected"),
    "AKA'": (epdg(aka={"identity_rounds": 1}), [], {"eap": "aka-prime", "sqn": 999}, "connected"),
    "redirect": ({"epdg": [{"redirect": "epdg2"}, {}]}, [], {}, "rejected"),
    "handover": (epdg(handover="ignore"), [], {"handover_ip4": "10.9.9.9"}, "connected"),
    "APN": (epdg(ip="6", quirks=["ip6-subnet"]), [], {"apn": "ims"}, "connected"),
    "upkeep": (epdg(ike_rekey=2), UPKEEP, {}, "connected"),
    "deaf": (epdg(faults=DEAF), [PING, Rekey(True)], {}, "connected"),
    "no Delete": (epdg(faults=["ignore-delete"]), [], {}, "connected"),
    "busy": ({"ims": {"psap": "busy"}}, [CALL], {}, "connected"),
    "403": ({"ims": {"registration": "403-anonymous"}}, [CALL], {}, "connected"),
    "380": ({"ims": {"redirect_urn": "urn:service:sos.fire"}}, [CALL], {}, "connected"),
    "no registrar": ({"ims": {"registration": "silent"}}, [CALL], {}, "connected"),
    "slow registrar": ({"ims": {"home_delay": 6}}, [CALL], {}, "connected"),
    "no PSAP": ({"ims": {"psap": "silent"}}, [CALL], {}, "connected"),
    "hung up on": ({"ims": {"hang_up_after": 0.1}}, [Call("112", 5)], {}, "connected"),
}  # fmt: skip


@pytest.mark.parametrize("name", OWN)
def test_our_own_capture_plays_against_itself(name, tmp_path):
    lab, commands, options, outcome = OWN[name]
    path = capture(tmp_path, lab, *commands, **options)
    result = replay(path, session=1)
    assert result["played"]["outcome"] == outcome
    assert result["played"]["notify"] == result["session"]["notify"]


def test_the_epdg_s_own_delete_is_played_and_missed(tmp_path):
    path = capture(tmp_path, None, Hold(7), lambda epdg: epdg.delete(reactivate=True))
    played = replay(path, session=1)["played"]
    assert (played["ended_by"], round(played["end"])) == ("network", 7)
    difference = play_at(path, session=1)[1]["difference"]
    assert (difference["frame"], difference["field"]) == (9, "ended_by")


def test_a_handover_that_loses_its_address_is_a_difference(tmp_path):
    path = capture(tmp_path, handover_ip4="10.9.9.9")
    assert play_at(path, epdg(handover="ignore"))[1]["difference"]["field"] == "handover"


def test_an_algorithm_that_is_not_implemented_is_named(tmp_path):
    with pytest.raises(InputError, match=r"chose ENCR:2-.*not implemented"):
        replay(capture(tmp_path, epdg(faults=["unoffered-proposal"])))


@pytest.fixture(scope="module")
def busy_day(tmp_path_factory):
    commands = PING, Rekey(), CALL, CheckLiveness()
    return capture(tmp_path_factory.mktemp("day"), None, *commands, linger=9, codec="pcmu")


@pytest.mark.parametrize(
    ("lab", "expected"),
    [
        (epdg(ike=GCM256), (2, "ike", GCM128, GCM256)),
        (epdg(fragmentation=False), (2, "notifies", "IKEV2_FRAGMENTATION_SUPPORTED", "nothing")),
        (epdg(silent=True), (2, "response", "a response", "nothing")),
        (refuse("USER_UNKNOWN"), (4, "notifies", "nothing", "USER_UNKNOWN")),
        (epdg(aka={"notification": 1026}), (6, "eap", "EAP-Success", BARRED)),
        (epdg(esp="aes128-sha1"), (8, "esp", "aes128gcm16", "aes128-sha1")),
        (epdg(emergency_support=False), (8, "notifies", "EMERGENCY_SUPPORT", "nothing")),
        (epdg(liveness_timeout=99), (8, "attributes", "nothing", TIMEOUT)),
        (epdg(faults=["expired"]), (6, "eap", "EAP-Success", "nothing")),
        (epdg(faults=["forged-auth"]), (8, "outcome", "connected", "untrusted")),
        (epdg(faults=["drop-traffic"]), (9, "ping", "a reply", "nothing")),
        (epdg(faults=["refuse-child-rekey"]), (14, "notifies", "nothing", "NO_PROPOSAL_CHOSEN")),
        ({"ims": {"registration": "accept"}}, (None, "sip", "401", "200")),
        ({"ims": {"psap": "busy"}}, (None, "sip", "200", "486")),
        ({"ims": {"hang_up_after": 0.05}}, (None, "sip", "200", "nothing")),
        (epdg(faults=["ignore-delete"]), (None, "response", "a response", "nothing")),
    ],
)  # fmt: skip
def test_a_lab_that_differs_in_one_thing_is_a_difference(busy_day, lab, expected):
    error, result = play_at(busy_day, lab)
    frame, field, recorded, found = (
        result["difference"][key] for key in ("frame", "field", "recorded", "found")
    )
    assert (expected[0] and frame, field, recorded, found) == expected
    assert error.code == "replay-differs" and f"Frame {frame} " in error.message


def test_what_depends_on_state_or_chance_is_no_difference(busy_day):
    aka = {"identity_rounds": 3, "eap_identity": True, "result_indication": True}
    lab = epdg(cookie=True, mtu=576, intermediates=2, pool4="10.7.0.0/24", aka=aka, liveness=0.3)
    error, result = play_at(busy_day, lab | {"network": {"duplicate": 0.5}}, sqn=5000)
    assert error is None and result["compared"] > 20
    assert result["played"]["ip4"] != result["session"]["ip4"]


def test_ignore_takes_a_field_or_one_name_and_hides_no_more(busy_day):
    lab = epdg(emergency_support=False, mobike=False)
    assert play_at(busy_day, lab, ignore=["notifies"])[0] is None
    _, result = play_at(busy_day, lab, ignore=["emergency_support"])
    assert [each["recorded"] for each in result["differences"]] == ["MOBIKE_SUPPORTED"]


def test_the_guard_stops_a_replayed_call(busy_day):
    """The address is only a label on the network in memory."""
    lab, sent = epdg(addresses=["192.31.196.1"]), []
    with pytest.raises(InputError, match="real emergency centre") as refused:
        play_at(busy_day, lab, tap=sent.append)
    assert refused.value.code == "live-call"
    assert (
        sent
        and max(
            len(each.data) for each in sent if any(each.data[:4]) and each.destination.port == 4500
        )
        < 200
    )
    assert play_at(busy_day, lab, allow_live_call=True)[0] is None

import json
from pathlib import Path

import pytest

from epdg_client.base.errors import InputError
from epdg_client.capture import tracker
from epdg_client.capture.decode import read_sessions
from epdg_client.capture.fields import frame_as_dict
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Exchange
from tests.capture.make import ATTACH, THIRD_PARTY, Scene, codes, decode

PCAPS = THIRD_PARTY.parent
INPUTS = Path(__file__).parent / "inputs"
NAI = "0001010000000001@nai.epc.mnc001.mcc001.3gppnetwork.org"


def sessions(folder, keys=None):
    decoder, _ = decode(next(folder.glob("capture.pcap*")), keys)
    return [each.as_dict() for each in decoder.sessions]


def test_an_attach_as_data():
    (session,) = sessions(ATTACH)
    timings = session.pop("timings_ms")
    assert 0 < session.pop("start") < session.pop("end")
    assert timings["attach"] == pytest.approx(
        timings["ike_sa_init"] + timings["ike_auth"], abs=0.01
    )
    assert session == {
        "number": 1,
        "first_frame": 3,
        "last_frame": 22,
        "ue": "192.0.2.10",
        "epdg": "198.51.100.10",
        "name": "sos.epdg.epc.mnc001.mcc001.pub.3gppnetwork.org",
        "idi": NAI,
        "idr": "EMERGENCY",
        "eap_identity": NAI,
        "imei": None,
        "eap_method": "AKA",
        "ike": "aes128-sha1-prfsha1-modp2048",
        "esp": "aes128-sha256",
        "outcome": "connected",
        "notify": None,
        "ip4": "203.0.113.129",
        "ip6": "2001:db8:4::1/64",
        "dns": ["203.0.113.53", "2001:db8:3::53"],
        "pcscf": ["203.0.113.20", "2001:db8:3::20"],
        "child_rekeys": 0,
        "ike_rekeys": 0,
        "ended_by": "phone",
        "registration": None,
        "call": None,
        "problem": None,
    }


@pytest.mark.parametrize(
    ("folder", "outcomes"),
    [
        (THIRD_PARTY / "wrong-key", [("rejected", None)] * 2),
        (PCAPS / "lab/imei-not-accepted", [("rejected", "IMEI_NOT_ACCEPTED"), ("connected", None)]),
        (PCAPS / "lab/silent-epdg", [("no-response", None), ("connected", None)]),
        (PCAPS / "strongswan/cookie", [("connected", None)]),
        (PCAPS / "strongswan/resynchronisation", [("connected", None)]),
        (INPUTS / "vectorcore-gcm", [("failed", None)]),
    ],
)
def test_outcomes(folder, outcomes):
    assert [(each["outcome"], each["notify"]) for each in sessions(folder)] == outcomes


def test_without_keys_the_outcome_is_unknown(tmp_path):
    (tmp_path / "capture.pcap").write_bytes((ATTACH / "capture.pcap").read_bytes())
    (session,) = sessions(tmp_path)
    assert (session["outcome"], session["ike"]) == (None, "aes128-sha1-prfsha1-modp2048")
    assert session["problem"].startswith("Frame 7: no key for IKE SA")


def test_rekeys_and_calls_stay_with_their_session():
    for each in sessions(THIRD_PARTY / "rekeys-and-calls"):
        assert (each["child_rekeys"], each["ike_rekeys"], each["ended_by"]) == (1, 1, "phone")
        call = each["call"]
        assert (each["registration"], call["mode"], call["status"]) == (401, "anonymous", 200)
        assert call["ended_by"] == "phone"


def test_messages_are_kept_only_on_request():
    capture = THIRD_PARTY / "rekeys-and-calls/capture.pcap"
    assert not any(each.ike or each.sip or each.pings for each in decode(capture)[0].sessions)
    (second,) = read_sessions(capture, None, 2)
    rekeys = second.exchanges(Exchange.CREATE_CHILD_SA)
    assert [(a.frame, a.from_ue, b.frame) for a, b in rekeys] == [(72, False, 76), (79, True, 80)]
    assert [each.frame for each in second.sip] == [51, 52, 54, 55, 56, 57, 58, 65, 66]
    assert [(each.frame, each.sent, each.received) for each in second.pings] == [(85, 1, 1)]
    with pytest.raises(InputError, match="no attach with the number 3"):
        read_sessions(capture, None, 3)


def test_retransmissions_are_times_of_one_message():
    silent, _ = read_sessions(PCAPS / "lab/silent-epdg/capture.pcapng", None)
    (request,) = silent.ike
    assert request.repeats


def test_the_list_of_sessions_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(tracker, "MAX_LISTED", 2)
    scene = Scene(tmp_path)
    for sa in (1, 2, 3):
        scene.auth(sa, [p.IdI.of(3, b"a@b")])
    decoder, _ = decode(scene.write())
    assert (len(decoder.sessions), codes(decoder)) == (2, ["sessions-left-out"])


def test_a_message_without_its_pad_length_shows_its_payloads():
    fields = frame_as_dict(decode(INPUTS / "vectorcore-gcm/capture.pcapng")[1][-1])["fields"]
    assert [each["type"] for each in fields["payloads"]] == ["IDr", "CERT", "AUTH", "EAP"]
    assert "Pad Length" in fields["malformed"]["reason"]


def test_a_bad_payload_is_named_and_the_others_are_shown(tmp_path):
    scene = Scene(tmp_path)
    scene.auth(1, [p.IdI.of(3, b"a@b"), p.Unknown(41, b"\0"), p.Nonce(bytes(16))])
    frame = frame_as_dict(decode(scene.write())[1][0])
    assert [each["type"] for each in frame["fields"]["payloads"]] == ["IDi", "Nonce"]
    assert (frame["fields"]["malformed"]["payload"], frame["fields"]["malformed"]["offset"]) == (
        2,
        11,
    )
    assert frame["problem"].startswith("malformed")


def test_fields_of_each_protocol():
    _, frames = decode(PCAPS / "lab/protected-call/capture.pcapng")
    fields = [frame_as_dict(each)["fields"] for each in frames]
    assert fields[0]["dns"]["name"].startswith("sos.epdg")
    payloads = [each for one in fields for each in one.get("payloads") or ()]
    assert {"type": "IDr", "id_type": "ID_FQDN", "value": "EMERGENCY"} in payloads
    assert "Challenge" in [each.get("subtype") for each in payloads]
    sip = [each for one in fields for each in one.get("sip", ())]
    assert [each["status"] for each in sip if each["method"] == "REGISTER"] == [
        None,
        401,
        None,
        200,
    ]
    assert "response=<hidden>" in json.dumps(sip)
    assert any("rtp" in each for each in fields)

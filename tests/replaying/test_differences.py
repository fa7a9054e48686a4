"""Whatever changes, in the capture or in the engine, fails the replay and is named."""

import random
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.capture.decode import Decoder
from epdg_client.ike.wire import payloads
from epdg_client.replaying.difference import Difference, in_fields, in_json, restore_octet
from epdg_client.ue.commands import Attach, Ping
from epdg_client.ue.ue import Ue
from tests.harness import in_virtual_time, world
from tests.replaying import tools
from tests.replaying.shown import PCAPS
from tests.replaying.tools import SAMPLE, difference, flip, frame_of, spans

HEADERS = 28  # IPv4 and UDP.


@pytest.fixture
def sample(tmp_path):
    return tools.copy(SAMPLE, tmp_path)


def test_one_changed_octet_of_any_frame_fails_at_that_frame(sample):
    dice = random.Random(0)
    for number, span in spans(sample).items():
        for position in (span[0], span[26], span[HEADERS], span[-1], *dice.sample(span, 2)):
            mask = dice.randrange(1, 256)
            flip(sample, position, mask)
            found = difference(sample)
            assert (found["source"], found["frame"]) == ("capture", number)
            flip(sample, position, mask)


@pytest.mark.parametrize(
    ("words", "offset", "field"),
    [
        ("DNS answer A ", -1, "DNS answer"),
        ("DNS query A ", HEADERS, "DNS ID"),
        ("IKE_SA_INIT response", 8, "IP and UDP headers"),
        ("IKE_SA_INIT response", HEADERS + 9, "IKE responder's SPI"),
        ("IKE_SA_INIT response", HEADERS + 35, "SA payload"),  # A length: it no longer parses.
        ("IKE_SA_INIT response", HEADERS + 100, "KE"),
        # The marker, the IKE and payload headers, the IV; then 4 + 8 + 4 to the value of AT_RAND.
        ("AT_RAND", HEADERS + 4 + 28 + 4 + 8 + 16, "EAP-AKA AT_RAND"),
        ("AT_RES", HEADERS + 4 + 28 + 4 + 8 + 16, "EAP-AKA AT_RES"),
        ("EAP Success", -1, "IKE ICV"),
        ("echo reply", -30, "ICMP data"),
        ("echo reply", HEADERS + 7, "ESP sequence number"),
    ],
)
def test_the_changed_field_is_named(sample, words, offset, field):
    number = frame_of(sample, words)
    flip(sample, spans(sample)[number][offset])
    found = difference(sample)
    assert (found["frame"], found["field"]) == (number, field)


def test_a_change_in_a_later_fragment_is_named(tmp_path):
    folder = tools.copy(PCAPS / "strongswan/fragments", tmp_path)
    number = frame_of(folder, "response, fragment 2 of")
    flip(folder, spans(folder)[number][100])
    found = difference(folder)
    assert (found["frame"], found["field"]) == (number, "CERT")


def test_a_change_in_a_sip_reply_is_named(tmp_path):
    folder = tools.copy(PCAPS / "strongswan/call", tmp_path)
    frames = Decoder(folder / "capture.pcapng").frames()
    frame = next(each for each in frames if each.content.summary.startswith("SIP 401"))
    offset = frame.content.message.index(b"WWW-Authenticate: Digest") + len("WWW-Authenticate: ")
    flip(folder, spans(folder)[frame.number][HEADERS + 16 + offset])
    found = difference(folder)
    assert (found["frame"], found["field"]) == (frame.number, "SIP WWW-Authenticate")
    assert found["recorded"].startswith('"Digest') and found["found"].startswith('"Eigest')


def test_several_changed_octets_fail_too(sample):
    span = spans(sample)[6]
    flip(sample, span[50])
    flip(sample, span[90])
    found = difference(sample)
    assert (found["frame"], found["field"]) == (6, "payload")


def test_an_engine_that_sends_another_idr_fails(monkeypatch):
    number = frame_of(SAMPLE, "IDr=EMERGENCY")
    monkeypatch.setattr(payloads.IdR, "encode", lambda self: self.body[:4] + b"sos")
    error = tools.failure(SAMPLE)
    assert (error.code, error.message) == (
        "replay-differs",
        f'Frame {number} differs in IDr: "EMERGENCY" was recorded, but the engine gives "sos".',
    )


@pytest.mark.parametrize(
    ("name", "settings", "field"),
    [
        ("strongswan/attach", {"idr": "sos"}, "IDr"),
        ("strongswan/attach", {"plain_realm": True}, "IDi"),
        ("strongswan/attach", {"mobike": False}, "Notify MOBIKE_SUPPORTED"),
        ("strongswan/attach", {"ike_port": 501}, "destination"),
        ("strongswan/attach", {"epdg": ["other.example"]}, "question.name"),
        ("strongswan/attach", {"server_name": "other.example"}, "IKE exchange type"),
        ("strongswan/call", {"bssid": "00005e0053ff"}, "SIP P-Access-Network-Info"),
        ("lab/protected-call", {"codec": ["pcma"]}, "SDP m="),
        ("strongswan/rekey", {"child_rekey": 1}, "next output"),
        ("strongswan/rekey", {"child_rekey": 100}, "datagram"),
    ],
)
def test_other_settings_show_in_their_field(tmp_path, name, settings, field):
    folder = tools.copy(PCAPS / name, tmp_path)
    tools.with_settings(folder, **settings)
    found = difference(folder)
    assert (found["source"], found["field"]) == ("engine", field)


@in_virtual_time
async def test_cbc_is_decrypted_too(tmp_path):
    async with world() as w:
        phone = await w.phone(ike="aes128-sha256-ecp256", esp="aes256-sha1", record=str(tmp_path))
        await phone.run(Attach())
        await phone.run(Ping(w.lab.host4, 1))
    flip(tmp_path, spans(tmp_path)[frame_of(tmp_path, "echo reply")][HEADERS + 24 + 32])
    assert difference(tmp_path)["field"] == "ICMP data"
    tools.with_settings(tmp_path, idr="sos")
    assert difference(tmp_path)["found"] == '"sos"'


def test_outcomes_and_the_result_are_compared(sample):
    journal = tools.lines(sample)
    journal[-1]["result"]["attempts"][0]["outcome"] = "rejected"
    tools.rewrite(sample, journal)
    assert difference(sample)["field"] == "result.attempts[0].outcome"
    next(each for each in journal if "ping" in each.get("outcome", {}))["outcome"] = {"error": "x"}
    tools.rewrite(sample, journal)
    assert difference(sample)["field"] == "outcome of Ping.error"


def test_an_engine_that_raises_fails_with_its_cause(monkeypatch):
    monkeypatch.setattr(Ue, "receive", lambda *_: 1 / 0)
    error = tools.failure(SAMPLE)
    assert error.code == "replay-differs" and isinstance(error.__cause__, ZeroDivisionError)


def test_new_keys_in_a_result_do_not_count_but_a_new_error_does():
    assert in_json("r", {"a": [1]}, {"a": [1], "b": 2}) is None
    assert in_json("r", {}, {"error": "timeout"}) == ("r.error", "null", '"timeout"')


def test_a_field_that_is_added_or_left_out_is_named():
    short, long = [("A", b"1"), ("C", b"3")], [("A", b"1"), ("B", b"2"), ("C", b"3")]
    assert in_fields(short, long) == Difference("B", "nothing", "32")
    assert in_fields(long, short) == Difference("B", "32", "C in its place")


@given(st.binary(min_size=1, max_size=200), st.integers(0), st.integers(1, 255))
def test_one_changed_octet_is_restored_from_the_crc(data, index, mask):
    changed = bytearray(data)
    changed[index % len(data)] ^= mask
    assert restore_octet(bytes(changed), zlib.crc32(data)) == data

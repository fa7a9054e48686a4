"""What a profile sends, and the profile that is read back from a capture."""

import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epdg_client import replay
from epdg_client.base.errors import EpdgError
from epdg_client.base.identities import encode_tbcd
from epdg_client.base.net import Endpoint
from epdg_client.capture.decode import read_sessions
from epdg_client.capture.profiling.profile import profile_of
from epdg_client.capture.profiling.redaction import Redaction
from epdg_client.capture.session import Session
from epdg_client.config.profile import as_toml
from epdg_client.crypto.offers import NAMES, parse_offers, spell_codes
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ue.commands import Attach, Call
from tests.cli.run import run, run_json
from tests.harness import IMEI, in_virtual_time, world

ROOT = Path(__file__).parents[3]
THIRD_PARTY = ROOT / "pcaps/third-party"
SAMPLE = ROOT / "tests/config/profile-full-v1.toml"
IMSI = "001010123456789"


async def recorded(folder, command=None, epdg=None, **options):
    async with world(epdg=epdg) as w:
        phone = await w.phone(record=folder, imei=IMEI, **options)
        await phone.run(command or Attach())
    return read_sessions(folder / "capture.pcapng", None)[0]


def written(folder, text):
    (folder / "p.toml").write_text(text)
    return folder / "p.toml"


def first(session, kind):
    return next(each.message for each in session.ike if each.message.find(kind))


@in_virtual_time
async def test_each_kind_of_entry_is_sent_and_read_back(tmp_path):
    given = tomllib.loads(SAMPLE.read_text())
    session = await recorded(tmp_path / "r", Call("112", 0.1), profile=SAMPLE)
    assert "@00-00-5E-00-53-01:sos.nai.epc." in session.idi
    vid, sa, nonce, ke, _, _, notify, unknown = first(session, p.Ke).payloads
    assert (vid.data.hex(), len(nonce.data), ke.group) == ("4048b7d5", 20, 31)
    assert (notify, unknown) == (p.Notify(45000, b"\1\2"), p.Unknown(200, b"\xff"))
    order = [(1, 23), (1, 12), (3, 12), (2, 5), (4, 27), (4, 19), (4, 31)]
    assert [each[:2] for each in sa.proposals[0].transforms] == order
    auth = first(session, p.IdI)
    assert auth.need(p.IdR).body == b"\x0b\0\0\0EMERGENCY"
    packed = bytes.fromhex("08 94104502237315f8")
    asked = (2, b""), (1, b""), (20, b""), (16391, IMEI.encode()), (16392, packed)
    assert auth.need(p.Config).attributes == asked
    requests = [each.message for each in session.sip if each.from_ue and not each.message.status]
    assert {each.get("User-Agent") for each in requests} == {"Sample/1.0 (test)"}
    names = [name for name, _ in requests[0].headers if name in ("Via", "Call-ID", "To", "From")]
    assert names == ["Via", "Call-ID", "To", "From"]
    assert requests[0].get("Contact").endswith(";+g.3gpp.smsip")
    invite = next(each for each in requests if each.method == "INVITE")
    assert (invite.lines("Supported"), invite.get("Accept")) == (["100rel, timer, histinfo"], "")

    keys = profile_of(session).keys
    same = "ike", "esp", "ke_group", "nonce_size", "idr", "sa_init_payloads", "auth_payloads"
    for key in (*same, "idi", "cfg_attributes", "pcscf_attributes", "codec"):
        assert keys[key] == given[key], key
    assert {"User-Agent: Sample/1.0 (test)", "Accept:"} < {*keys["invite_headers"]}
    text = as_toml(keys)
    assert not any(each in text for each in (IMEI[:8], IMEI.encode().hex(), session.idi[1:16]))
    again = await recorded(tmp_path / "s", Call("112", 0.1), profile=written(tmp_path, text))
    assert profile_of(again).keys == keys
    assert replay(tmp_path / "r")["complete"]


@in_virtual_time
async def test_options_beat_the_lists_but_ca_does_not(tmp_path):
    words = ["IDi", "EAP_ONLY_AUTHENTICATION", "CP", "SA", "TSi", "TSr"]
    profile = written(tmp_path, as_toml({"auth_payloads": words}))
    session = await recorded(tmp_path / "r", profile=profile)  # With the lab's CA.
    assert profile_of(session).keys["auth_payloads"] == words
    options = {"profile": profile, "mobike": True, "eap_only": "no"}
    session = await recorded(tmp_path / "r", Attach("ims"), **options)
    found = profile_of(session)
    assert found.keys["auth_payloads"] == ["IDi", "IDr", *words[2:], "MOBIKE_SUPPORTED"]
    assert "--apn" in found.warnings[0]


@in_virtual_time
async def test_the_addresses_of_a_handover_are_no_manner(tmp_path):
    session = await recorded(tmp_path, Attach(None, "10.45.7.7"))
    assert profile_of(session).keys["cfg_attributes"][0] == "INTERNAL_IP4_ADDRESS"


@in_virtual_time
async def test_retransmission_times(tmp_path):
    profile = written(tmp_path, "retransmit = [1, 1.5, 3, 2]")
    async with world() as w:
        phone = await w.phone(record=tmp_path / "r", profile=profile, epdg="127.0.0.99")
        with pytest.raises(EpdgError, match="no response"):
            await phone.run(Attach())
        assert w.now == pytest.approx(7.5, abs=0.01)
    found = profile_of(read_sessions(tmp_path / "r/capture.pcapng", None)[0])
    assert found.keys["retransmit"] == [1, 1.5, 3, 6]
    assert "no IKE_AUTH" in found.warnings[0]


@pytest.mark.parametrize("name", ["android", "samsung"])
@in_virtual_time
async def test_a_shipped_profile_attaches(tmp_path, name):
    epdg = {"emergency_idrs": ["sos"]}
    keys = profile_of(await recorded(tmp_path, epdg=epdg, profile=name)).keys
    shipped = tomllib.loads((ROOT / f"epdg_client/config/profiles/{name}.toml").read_text())
    for key in ("idr", "plain_realm", "auth_payloads", "cfg_attributes", "pcscf_attributes"):
        assert keys[key] == shipped[key]


@in_virtual_time
async def test_a_call_has_the_headers_and_the_offer_of_the_captured_one(tmp_path):
    def shown(session, method):
        message = next(each.message for each in session.sip if each.message.method == method)
        names = [name for name, _ in message.headers if name not in ("X-Padding", "Route")]
        return [name for name in names if name != "Authorization"], message.body

    theirs = read_sessions(THIRD_PARTY / "rekeys-and-calls/capture.pcap", None)[0]
    profile = written(tmp_path, as_toml(profile_of(theirs).keys))
    options = {"ike": "aes128-sha256-ecp256", "pcscf_attributes": "20,21"}
    ours = await recorded(tmp_path / "r", Call("112", 0.1), profile=profile, **options)
    assert shown(ours, "INVITE")[0] == shown(theirs, "INVITE")[0]
    assert [each for each in shown(ours, "REGISTER")[0] if each != "Expires"] == (
        shown(theirs, "REGISTER")[0]
    )
    offer = shown(ours, "INVITE")[1]
    assert b" RTP/AVP 0\r\n" in offer and b"qos" not in offer
    assert {each.transport for each in ours.sip} == {"tcp"}


def test_the_command():
    status, out, errors = run("profile", THIRD_PARTY / "wrong-key/capture.pcap")
    keys = tomllib.loads(out)
    assert (status, keys["version"], keys["nonce_size"]) == (0, 1, 16)
    assert keys["ike"][0] == "encr:11-prfsha1-sha1-modp1024"
    assert "2 attaches" in errors and "cannot do: encr:11." in errors and "00101" not in out
    result = run_json("profile", THIRD_PARTY / "wrong-key/capture.pcap", "--session", 2)[1]
    assert (result["session"], result["profile"]["ke_group"]) == (2, "modp2048")


def test_without_keys_there_is_no_profile(tmp_path):
    (tmp_path / "c.pcap").write_bytes((THIRD_PARTY / "wrong-key/capture.pcap").read_bytes())
    status, result = run_json("profile", tmp_path / "c.pcap")
    assert (status, result["error"]["code"]) == (2, "no-profile")
    assert "--keys" in result["error"]["hint"]


@pytest.mark.parametrize(
    ("data", "kept"),
    [
        (b"\1\2", "0102"),
        (b"\x0f" + IMEI.encode(), "0f{imei}"),
        (encode_tbcd(IMEI), "{imei-tbcd}"),
        (encode_tbcd(IMEI[:14] + "01"), "00" * 8),
        (encode_tbcd(IMSI), "00" * 8),
        (b"\x09" + encode_tbcd("9" + IMSI), "00" * 9),
        (IMSI.encode(), "00" * 15),
        (b"+436641234567", "00" * 13),
    ],
)
def test_no_identity_is_copied(data, kept):
    end = Endpoint("192.0.2.1", 500)
    warnings = []
    session = Session(1, 1, 0.0, end, end, idi=f"0{IMSI}@nai.example")
    assert Redaction(session, warnings).data("VID", data) == kept
    assert bool(warnings) == (not kept.strip("0"))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data(), st.booleans())
def test_any_proposal_is_spelt_exactly(data, ike):
    pool = [*NAMES, (1, 23, 128), (2, 8, None), (3, 8, None), (4, 27, None), (5, 1, None)]
    needed = [(1, 12, 128), (3, 2, None), *([(2, 2, None), (4, 2, None)] if ike else [pool[-1]])]
    more = data.draw(st.lists(st.sampled_from(pool), max_size=8))
    codes = data.draw(st.permutations(list(dict.fromkeys(needed + more))))
    (offer,) = parse_offers(spell_codes(codes, ike=ike), ike=ike)
    assert list(offer.codes(ike=ike)) == codes


@pytest.mark.parametrize(
    ("keys", "offered"),
    [(None, False), ({"nonce_size": 20}, True), ({"eap_only": "auto"}, False)],
)
@in_virtual_time
async def test_only_under_the_default_profile_does_ca_withdraw_eap_only(tmp_path, keys, offered):
    profile = written(tmp_path, as_toml(keys)) if keys else "default"
    session = await recorded(tmp_path / "r", profile=profile)  # With the lab's CA.
    assert bool(first(session, p.IdI).notify(NotifyType.EAP_ONLY_AUTHENTICATION)) == offered


@in_virtual_time
async def test_feature_tags_are_copied_or_warned_of(tmp_path):
    tags = ';video;+g.3gpp.accesstype="wlan1";+g.3gpp.iari-ref="urn%3Aa,urn%3Ab"'
    private = f';+x.token="secret";+x.{IMSI};+g.3gpp.icsi-ref="other"'
    given = {"register_headers": [f"Contact: {{value}}{tags}{private}"]}
    given["invite_headers"] = ["Contact: {value};+g.3gpp.mid-call"]
    call = Call("112", 0.1)
    keys, warnings = profile_of(
        await recorded(tmp_path / "r", call, profile=written(tmp_path, as_toml(given)))
    )
    assert f"Contact: {{value}}{tags}" in keys["register_headers"]
    assert given["invite_headers"][0] in keys["invite_headers"]
    assert "secret" not in as_toml(keys) and IMSI not in as_toml(keys) + "".join(warnings)
    assert any("+x.token" in each and "+g.3gpp.icsi-ref" in each for each in warnings)
    assert any("cannot do: video in Contact" in each for each in warnings)
    assert profile_of(await recorded(tmp_path / "s", call)).warnings == []


def test_feature_tags_that_the_phone_lacks_are_warned_of():
    theirs = read_sessions(THIRD_PARTY / "rekeys-and-calls/capture.pcap", None)[0]
    assert any("will also have" in each and "audio" in each for each in profile_of(theirs).warnings)

"""EAP-AKA' (RFC 9048), and its protection against bidding down."""

import hmac
import json
import shutil
from pathlib import Path

import pytest

from epdg_client.capture.decode import read_sessions
from epdg_client.capture.profiling.profile import profile_of
from epdg_client.eap import attributes as at
from epdg_client.eap import message as aka
from epdg_client.eap.keys import prime_keys
from epdg_client.eap.memory import AkaMemory
from epdg_client.eap.packet import REQUEST, TYPE_AKA_PRIME
from epdg_client.ike.wire.payloads import IdI
from epdg_client.runtime.state_file import StateFile
from epdg_client.sim.software import SoftwareUsim
from epdg_client.sim.usim import AkaSuccess
from epdg_client.ue.commands import Attach, Detach
from tests.eap.exchange import IMSI, OPC, Bench, K
from tests.harness import in_virtual_time, world
from tests.replaying.captures import capture
from tests.sim.vectors import octets
from tests.ue.wire import fails, first_requests

HERE = Path(__file__).parent
CASES = json.loads((HERE / "aka-prime-vectors.json").read_text())["cases"]
REJECT, CLIENT_ERROR = "0201000832020000", "0201000c320e000016010000"
BOTH, PRIME_FIRST = ("aka", "aka-prime"), ("aka-prime", "aka")


def challenge(kdfs="0001", case=CASES[0], identifier=1, changes=()):
    rand, autn, k_aut = octets(case, "rand", "autn", "k_aut")
    attributes = {at.AT_RAND: rand, at.AT_AUTN: autn, at.AT_KDF: bytes.fromhex(kdfs)}
    attributes |= {at.AT_KDF_INPUT: case["network"].encode(), **dict(changes)}
    attributes = {kind: value for kind, value in attributes.items() if value is not None}
    return aka.encode_aka(REQUEST, identifier, 1, attributes, k_aut, method=TYPE_AKA_PRIME)


def bench_of(case=CASES[0]):
    class Card:
        def authenticate(self, rand, autn):
            return AkaSuccess(*octets(case, "res", "ck", "ik"))

    bench = Bench(Card())
    bench.new_peer(case["identity"])
    return bench


@pytest.mark.parametrize("case", CASES)
def test_the_published_keys_and_a_response_made_with_them(case):
    ik, ck, autn, k_aut = octets(case, "ik", "ck", "autn", "k_aut")
    keys, msk = prime_keys(case["identity"].encode(), ik, ck, case["network"].encode(), autn)
    assert [*keys, msk()] == octets(case, "k_re", "k_encr", "k_aut", "msk")
    bench = bench_of(case)
    length, res = {16: ("28", "03030040"), 32: ("30", "03050080")}[len(case["res"])]
    start = bytes.fromhex(f"020100{length} 32010000 {res} {case['res']} 0b050000")
    mac = hmac.digest(k_aut, start + bytes(16), "sha256")[:16]
    assert bench.answer(challenge(case=case)) == start + mac
    assert bench.peer.succeed() == msk()


@pytest.mark.parametrize(
    ("kdfs", "changes", "cause"),
    [
        ("", {}, "no key derivation"),
        ("0002", {}, "no key derivation"),
        ("00010001", {}, "twice"),
        ("0001", {at.AT_KDF_INPUT: b""}, "names no network"),
        ("0001", {at.AT_KDF_INPUT: None}, "names no network"),
        ("0001", {at.AT_AUTN: b"\xff" * 6 + b"\x7f" + b"\xff" * 9}, "separation bit"),
    ],
)
def test_what_counts_as_a_wrong_autn(kdfs, changes, cause):
    bench = bench_of()
    assert bench.answer(challenge(kdfs, changes=changes)).hex() == REJECT
    assert cause in bench.peer.error.message and bench.peer.succeed() is None


def test_the_keys_are_bound_to_the_network_name():
    bench = bench_of()
    assert bench.answer(challenge(changes={at.AT_KDF_INPUT: b"HRPD"})).hex() == CLIENT_ERROR
    assert bench.peer.error.code == "eap-bad-mac"


@pytest.mark.parametrize("second", ["000100020001", "0001", "00010002", "00020001"])
def test_only_the_requested_change_of_function_is_taken(second):
    bench = bench_of()
    assert bench.answer(challenge("00020001", identifier=0)).hex() == "0200000c3201000018010001"
    refused = bench.answer(challenge(second)).hex() == CLIENT_ERROR
    assert refused == (bench.peer.succeed() is None) == (second != "000100020001")


def test_the_method_cannot_change_once_it_has_begun():
    bench = Bench()
    bench.answer(bench.start(identity_rounds=1))
    bench.answer(challenge())
    assert "out of turn" in bench.peer.error.message


def test_eap_aka_has_no_at_kdf():
    with pytest.raises(aka.MalformedError):
        aka.parse_aka(bytes.fromhex("0101000c 17010000 18010001"))


@pytest.mark.parametrize(
    ("ours", "theirs", "requests"),
    [
        ("aka,aka-prime", BOTH, ["AKA-Challenge"]),
        ("aka,aka-prime", PRIME_FIRST, ["AKA'-Challenge"]),
        ("aka-prime", BOTH, ["AKA'-Challenge"]),
        ("aka-prime,aka", ("aka",), ["AKA-Challenge"]),
        ("aka", PRIME_FIRST, ["AKA'-Challenge", "AKA-Challenge"]),
    ],
)
def test_which_method_runs(ours, theirs, requests):
    bench = Bench(methods=ours)
    assert bench.run(methods=theirs) and bench.requests == [*requests, "Success"]


@pytest.mark.parametrize(("ours", "theirs"), [BOTH, PRIME_FIRST])
def test_with_no_common_method_the_hint_names_the_other(ours, theirs):
    bench = Bench(methods=ours)
    assert not bench.run(methods=(theirs,))
    assert bench.peer.error.hint.endswith(f"try --eap {theirs}.")


@pytest.mark.parametrize("ours", ["aka-prime,aka", "aka,aka-prime"])
def test_bidding_down_is_refused_if_both_ends_prefer_aka_prime(ours):
    bench = Bench(methods=ours)
    first = bench.start(methods=PRIME_FIRST)
    request = bench.server.step(bytes((2, first[1], 0, 6, 3, 23)))  # A Nak that is not ours.
    assert bytes.fromhex("88018000") in request
    response = aka.parse_aka(bench.answer(request))
    if ours == "aka-prime,aka":
        assert response.subtype == aka.AUTHENTICATION_REJECT
        assert (bench.peer.succeed(), bench.peer.error.code) == (None, "eap-bidding-down")
    else:
        assert bench.peer.succeed()


def test_resynchronisation_repeats_at_kdf_and_every_option_works():
    bench = Bench(SoftwareUsim(IMSI, K, OPC, sqn=5000))
    knobs = dict.fromkeys(("pseudonyms", "fast_reauth", "checkcode", "result_indication"), True)
    assert bench.run(methods=PRIME_FIRST, identity_rounds=1, **knobs)
    assert aka.parse_aka(bench.packets[1]).attributes[at.AT_IDENTITY].startswith(b"6001")
    assert bench.packets[3].endswith(bytes.fromhex("18010001"))
    bench.memory = AkaMemory.from_dict(bench.memory.to_dict())
    assert bench.run(**knobs) and bench.requests[0] == "AKA'-Reauthentication"


def test_what_one_method_gave_is_not_used_in_the_other():
    bench, knobs = Bench(), {"pseudonyms": True, "fast_reauth": True, "identity_rounds": 1}
    assert bench.run(**knobs) and bench.run(methods=PRIME_FIRST, identity_rounds=1)
    assert aka.parse_aka(bench.packets[1]).attributes[at.AT_IDENTITY].startswith(b"6001")
    assert (bench.memory.pseudonym, bench.memory.keys) == (None, None)
    bench = Bench(methods="aka-prime,aka")
    assert bench.run(methods=("aka",), **knobs) and bench.new_peer().identity.startswith("6")


@in_virtual_time
async def test_an_attach_and_its_state_file(tmp_path):
    path = tmp_path / "phone.json"
    async with world(epdg={"aka": {"pseudonyms": True, "fast_reauth": True}}) as w:
        for eap, version in ("aka-prime", 2), (None, 2), ("aka", 1):
            phone = await w.phone(state=path, eap=eap)
            assert (await phone.run(Attach("ims"))).auth == f"eap-{eap or 'aka-prime'}"
            await phone.run(Detach())
            assert json.loads(path.read_text())["version"] == version
        assert [m.need(IdI).data[:1] for m in first_requests(w.epdg)] == [b"6", b"8", b"0"]
    async with world(epdg={"aka": {"methods": "aka"}}) as w:
        with fails("eap-wrong-method"):
            await (await w.phone(eap="aka-prime")).run(Attach())


def test_the_sample_of_version_2_opens_whole(tmp_path):
    path = shutil.copy(HERE.parent / "ue/state-v2.json", tmp_path)
    stored = json.loads(Path(path).read_text())["aka"]
    assert StateFile(path).load()[0].aka == stored and stored["method"] == "aka-prime"


def test_a_capture_shows_the_method_and_gives_it_to_the_profile(tmp_path):
    (session,) = read_sessions(capture(tmp_path, eap="aka-prime"), None)
    assert session.as_dict()["eap_method"] == "AKA'"
    assert profile_of(session).keys["eap"] == "aka-prime,aka"

"""The peer against single requests, lawful and not (RFC 4187 4, 6, 9)."""

import hashlib
import hmac

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given
from hypothesis import strategies as st

from epdg_client.base.errors import MalformedError
from epdg_client.eap import attributes as at
from epdg_client.eap import message as aka
from epdg_client.eap.keys import AkaKeys
from epdg_client.eap.memory import AkaMemory
from epdg_client.eap.packet import FAILURE, REQUEST, EapPacket
from epdg_client.eap.peer import MAX_REQUESTS
from epdg_client.sim.usim import CardFailure
from tests.eap.exchange import NAI, REALM, Bench
from tests.eap.test_codec import ATTRIBUTES, RAW_ATTRIBUTES
from tests.sim.vectors import VECTORS, octets

CASE = VECTORS["eap_aka"]["cases"][1]
KEYS = AkaKeys(*octets(CASE, "mk", "k_encr", "k_aut"))
MSK, CHALLENGE = octets(CASE, "msk", "challenge_request")
RAND, AUTN, AUTS = octets(VECTORS["milenage"]["sets"][2], "rand", "autn", "auts")
CLIENT_ERROR = bytes.fromhex("170e000016010000")
ANY, FULL, PERMANENT = at.ID_REQUESTS


@pytest.fixture
def bench():
    bench = Bench()
    bench.new_peer()
    return bench


def reauthenticating(counter=4):
    bench = Bench()
    bench.memory.reauth_identity, bench.memory.keys, bench.memory.counter = "4x", KEYS, counter
    bench.new_peer()
    return bench


def encrypted(secrets):
    return aka.encrypt_attributes(secrets, KEYS.k_encr, bytes(16))


def challenge(more=(), k_aut=KEYS.k_aut):
    attributes = {at.AT_RAND: RAND, at.AT_AUTN: AUTN, **dict(more)}
    return aka.encode_aka(REQUEST, 9, aka.CHALLENGE, attributes, k_aut)


def reauthentication(counter, more=()):
    secrets = {at.AT_COUNTER: counter.to_bytes(2), at.AT_NONCE_S: RAND, at.AT_NEXT_REAUTH_ID: b"4y"}
    attributes = encrypted(secrets) | dict(more)
    return aka.encode_aka(REQUEST, 9, aka.REAUTHENTICATION, attributes, KEYS.k_aut)


def notification(code, k_aut=None, more=()):
    attributes = {at.AT_NOTIFICATION: code.to_bytes(2), **dict(more)}
    return aka.encode_aka(REQUEST, 10, aka.NOTIFICATION, attributes, k_aut)


def identity(*kinds, identifier=1):
    return aka.encode_aka(REQUEST, identifier, aka.IDENTITY, dict.fromkeys(kinds, b""))


def identities(*kinds):
    return [identity(kind, identifier=number) for number, kind in enumerate(kinds)]


def other_method(kind, identifier=1):
    return EapPacket(REQUEST, identifier, kind, b"\x01\0\0").encode()


def test_the_mac_is_checked_over_the_bytes_received(bench):
    """AT_MAC first, reserved octets set, AT_BIDDING with its D bit, and an unknown attribute."""
    head = bytes.fromhex("0109004c 1701abcd 0b05ffff")
    tail = bytes.fromhex(f"88018000 0205ffff{AUTN.hex()} fe01aaaa 0105ffff{RAND.hex()}")
    mac = hmac.digest(KEYS.k_aut, head + bytes(16) + tail, "sha1")[:16]
    bench.answer(head + mac + tail)
    assert bench.peer.succeed() == MSK


def test_autn_is_judged_before_the_mac(bench):
    request = challenge({at.AT_AUTN: bytes(16)}, k_aut=bytes(16))
    assert bench.answer(request).hex() == "0209000817020000"
    assert bench.peer.error.code == "sim-key-mismatch"


def test_auts_has_no_reserved_octets(bench):
    bench.usim.authenticate(RAND, AUTN)
    assert bench.answer(challenge()).hex() == "02090018170400000404" + AUTS.hex()
    assert bench.peer.error is None
    assert bench.peer.fail().code == "sim-resync-failed"


def test_keys_follow_the_last_identity_sent():
    bench = Bench()
    bench.memory.pseudonym = "2x"
    assert bench.new_peer().identity == f"2x@{REALM}"
    assert NAI.encode() in bench.answer(identity(PERMANENT))
    bench.answer(CHALLENGE)
    assert bench.peer.succeed() == MSK


@pytest.mark.parametrize("rounds", [(), (ANY,), (ANY, FULL, PERMANENT)])
def test_the_checkcode_covers_the_identity_rounds(bench, rounds):
    exchanged = b"".join(request + bench.answer(request) for request in identities(*rounds))
    digest = hashlib.sha1(exchanged).digest() if rounds else b""
    response = aka.parse_aka(bench.answer(challenge({at.AT_CHECKCODE: digest})))
    assert response.attributes[at.AT_CHECKCODE] == digest
    assert bench.peer.succeed() == MSK


def test_a_repeated_request_gets_the_same_response_without_the_card(bench):
    assert bench.answer(CHALLENGE) == bench.answer(CHALLENGE)
    assert bench.peer.succeed() == MSK


def test_success_counts_only_once_the_method_is_done(bench):
    assert bench.peer.succeed() is None
    response = aka.parse_aka(bench.answer(challenge({at.AT_RESULT_IND: b""})))
    assert at.AT_RESULT_IND in response.attributes
    assert bench.peer.succeed() is None
    aka.parse_aka(bench.answer(notification(32768, KEYS.k_aut))).verify(KEYS.k_aut)
    assert bench.peer.succeed() == MSK


@pytest.mark.parametrize("challenged", [False, True])
def test_an_early_notification_has_no_mac_and_proves_nothing(bench, challenged):
    if challenged:
        bench.answer(CHALLENGE)
    assert bench.answer(notification(16384)).hex() == "020a0008170c0000"
    assert (bench.peer.notification_authenticated, bench.peer.succeed()) == (False, None)


def test_an_unknown_notification_is_acknowledged_and_shown(bench):
    bench.answer(CHALLENGE)
    assert aka.parse_aka(bench.answer(notification(77, KEYS.k_aut))).subtype == aka.NOTIFICATION
    assert "AKA-Notification 77" in bench.peer.fail().message


def test_a_forged_refusal_is_not_believed(bench):
    bench.answer(CHALLENGE)
    assert bench.answer(notification(1031, bytes(16)))[4:] == CLIENT_ERROR
    assert (bench.peer.notification, bench.peer.error.code) == (None, "eap-bad-mac")


def test_a_refusal_before_authentication_is_not_taken_as_authenticated(bench):
    assert bench.answer(notification(1031))[4:] == CLIENT_ERROR
    assert (bench.peer.notification, bench.peer.notification_authenticated) == (1031, False)


@pytest.mark.parametrize(
    ("requests", "cause"),
    [
        ([identity()], "exactly one identity"),
        ([identity(ANY, FULL)], "exactly one identity"),
        (identities(ANY, ANY), "AT_ANY_ID_REQ came out of turn"),
        (identities(PERMANENT, FULL), "AT_FULLAUTH_ID_REQ came out of turn"),
        (identities(ANY, FULL, PERMANENT, PERMANENT), "more than 3 AKA-Identity"),
        ([challenge(k_aut=None)], "AT_MAC is missing"),
        ([challenge({100: b"ab"})], "may not be skipped"),
        ([challenge({at.AT_CHECKCODE: bytes(20)})], "AT_CHECKCODE does not match"),
        ([identity(ANY), challenge({at.AT_CHECKCODE: b""})], "AT_CHECKCODE does not match"),
        ([challenge({at.AT_ENCR_DATA: bytes(16)})], "AT_IV is missing"),
        ([challenge(encrypted({at.AT_PADDING: b"\0\1"}))], "AT_PADDING"),
        ([CHALLENGE, challenge()], "after the authentication had ended"),
        ([CHALLENGE, identity(ANY)], "after the authentication had ended"),
        ([CHALLENGE, notification(32768)], "AT_MAC is missing"),
        ([CHALLENGE, notification(49152)], "valid only after authentication"),
        ([CHALLENGE, notification(32768, KEYS.k_aut), notification(16384)], "a second"),
        ([notification(32768, KEYS.k_aut)], "valid only after authentication"),
        ([reauthentication(1)], "not offered"),
        ([aka.encode_aka(REQUEST, 1, aka.CLIENT_ERROR, {})], "not a request"),
        ([EapPacket(REQUEST, 1, 23, b"\x01").encode()], "cut short"),
        ([identity(ANY), other_method(50)], "type 50 out of turn"),
        ([other_method(3)], "type 3 out of turn"),
        ([other_method(1, n) for n in range(MAX_REQUESTS + 1)], "more than 16 requests"),
        ([other_method(2)] * (MAX_REQUESTS + 1), "more than 16 requests"),
    ],
)
def test_a_breach_gets_client_error_and_is_named(bench, requests, cause):
    *earlier, last = [bench.answer(request) for request in requests]
    assert all(response[4:] != CLIENT_ERROR for response in earlier)
    assert last == bytes((2, requests[-1][1], 0, 12)) + CLIENT_ERROR
    assert (bench.peer.fail().code, bench.peer.succeed()) == ("eap-protocol-error", None)
    assert cause in bench.peer.error.message


@pytest.mark.parametrize("kind", [4, 18, 254])
def test_another_method_is_refused_in_favour_of_aka(bench, kind):
    assert bench.answer(other_method(kind)).hex() == "02010007031732"
    assert bench.peer.fail().code == "eap-wrong-method"


def test_aka_may_follow_a_refused_method_and_a_plain_notification(bench):
    bench.answer(other_method(18))
    assert bench.answer(other_method(2)).hex() == "0201000502"
    bench.answer(CHALLENGE)
    assert bench.peer.succeed() == MSK


def test_only_requests_are_answered(bench):
    with pytest.raises(MalformedError):
        bench.answer(EapPacket(FAILURE, 1).encode())
    assert bench.peer.error is None


def test_a_broken_card_is_not_blamed_on_the_keys(bench):
    bench.usim.authenticate = lambda rand, autn: CardFailure("it is gone.")
    assert bench.answer(CHALLENGE)[4:] == CLIENT_ERROR
    assert bench.peer.error.code == "card-failed"
    assert bench.peer.error.message.endswith(": it is gone.")


@pytest.mark.parametrize("name", [b"", b"2\x1b[2J", b"2\xff", b"2" * 250])
def test_an_unusable_temporary_identity_is_not_kept(bench, name):
    bench.memory.pseudonym = "2old"
    bench.answer(challenge(encrypted({at.AT_NEXT_PSEUDONYM: name, at.AT_NEXT_REAUTH_ID: name})))
    assert bench.peer.succeed() == MSK
    assert bench.memory.to_dict() == {"pseudonym": "2old", "reauth": None}


@pytest.mark.parametrize(("counter", "fresh"), [(3, False), (4, False), (5, True), (65535, True)])
def test_the_reauthentication_counter_must_rise(counter, fresh):
    bench = reauthenticating()
    response = aka.parse_aka(bench.answer(reauthentication(counter)))
    response.verify(KEYS.k_aut, RAND)
    secrets = response.decrypt(KEYS.k_encr)
    assert secrets[at.AT_COUNTER] == counter.to_bytes(2)
    assert (at.AT_COUNTER_TOO_SMALL in secrets, bench.peer.succeed() is None) == (not fresh,) * 2
    assert bench.memory.reauth_identity == ("4y" if counter == 5 else None)


def test_a_notification_from_an_earlier_reauthentication_is_refused():
    bench = reauthenticating()
    bench.answer(reauthentication(5, {at.AT_RESULT_IND: b""}))
    replayed = notification(32768, KEYS.k_aut, encrypted({at.AT_COUNTER: b"\0\4"}))
    assert bench.answer(replayed)[4:] == CLIENT_ERROR
    assert bench.peer.succeed() is None


@pytest.mark.parametrize(
    "damage",
    [{"counter": -1}, {"counter": True}, {"mk": "00"}, {"k_aut": 5}, {"identity": "\n"}],
)
def test_damaged_memory_is_refused(damage):
    bench = Bench()
    assert bench.run(fast_reauth=True)
    stored = bench.memory.to_dict()
    stored["reauth"] |= damage
    for data in (stored, None, [], {}, {"pseudonym": 5, "reauth": None}):
        with pytest.raises(ValueError, match="EAP-AKA"):
            AkaMemory.from_dict(data)


SUBTYPES = st.sampled_from([1, 2, 4, 5, 12, 13, 14, 99])
BODIES = RAW_ATTRIBUTES | ATTRIBUTES.map(at.encode_attributes)


@given(st.lists(st.tuples(SUBTYPES, BODIES), max_size=4))
def test_no_requests_made_without_the_key_succeed(requests):
    bench = reauthenticating()
    for subtype, body in requests:
        response = bench.answer(EapPacket(1, 7, 23, bytes((subtype, 0, 0)) + body).encode())
        assert aka.parse_aka(response).identifier == 7
    assert bench.peer.succeed() is None


@given(BODIES, st.sampled_from([challenge, lambda more: reauthentication(5, more)]))
def test_any_bytes_behind_a_good_mac_get_an_answer(plain, make):
    plain = plain[:960] + bytes.fromhex("ff010000") * (-len(plain[:960]) % 16 // 4)
    ciphertext = Cipher(algorithms.AES(KEYS.k_encr), modes.CBC(RAND)).encryptor().update(plain)
    bench = reauthenticating()
    if make is challenge:
        bench.new_peer()  # The first peer used up the re-authentication identity.
    bench.answer(make({at.AT_IV: RAND, at.AT_ENCR_DATA: ciphertext}))
    assert bench.peer.error is None or bench.peer.error.code == "eap-protocol-error"


@given(st.lists(st.tuples(SUBTYPES, BODIES), max_size=4), st.integers(0, 3))
def test_no_responses_made_without_the_key_satisfy_the_server(responses, rounds):
    bench = Bench()
    request = bench.start(identity_rounds=rounds)
    for subtype, body in responses:
        data = bytes((subtype, 0, 0)) + body
        request = bench.server.step(EapPacket(2, request[1], 23, data).encode())
        assert request[0] in (REQUEST, FAILURE)
    assert bench.server.msk is None

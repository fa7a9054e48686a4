"""Digest AKA and the keys of ipsec-3gpp, for test set 1 of TS 35.208.

The digests and salts are not published vectors: they were computed apart from this code.
"""

import pytest

from epdg_client.base.errors import MalformedError
from epdg_client.ims import agreement, digest
from epdg_client.ims.sip.message import SipMessage
from epdg_client.lab.ims.registrar import _Challenge

RES = bytes.fromhex("a54211d5e3ba50bf")
CK = bytes.fromhex("b40ba9a3c58b2a05bbf0d987b21bf8cb")
IK = bytes.fromhex("f769bcd751044604127672711c6d3441")
NONCE = "I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M="
REALM = "ims.mnc001.mcc001.3gppnetwork.org"
PORTS = "spi-c=11;spi-s=12;port-c=13;port-s=14"


def challenge(*tails):
    lines = [("WWW-Authenticate", f'Digest realm="{REALM}", nonce="{NONCE}", {t}') for t in tails]
    return digest.read_challenge(SipMessage("REGISTER", headers=lines))


def answer(asked, password, auts=None):
    impi = f"001010000000001@{REALM}"
    line = digest.authorization(asked, impi, f"sip:{REALM}", "0a4f113b", password, auts)
    return digest.digest_fields(line)


@pytest.mark.parametrize(
    ("tail", "response"),
    [
        ('algorithm=AKAv1-MD5, qop="auth,auth-int"', "402ab8df9f3a4d63a9f47c2f90e02938"),
        ("algorithm=AKAv1-MD5", "1125a3c2e293453f07e08957ff235efc"),
        ('algorithm=AKAv2-MD5, qop="auth"', "6774a29ced9929f3dd734d9a97e04ebe"),
        (
            'algorithm=AKAv2-SHA-256, qop="auth"',
            "896c3d681f1a7099e2113252351d2ce2eec83639f3318cf0356107cfd6a3bf04",
        ),
    ],
)
def test_responses(tail, response):
    asked = challenge("algorithm=MD5", tail + ', opaque="a,b"')
    assert asked.rand.hex() == "23553cbe9637a89d218ae64dae47bf35"
    given = answer(asked, digest.aka_password(asked.algorithm, RES, CK, IK))
    assert (given["response"], given["opaque"]) == (response, "a,b")


def test_resynchronisation_has_an_empty_password():
    auts = bytes.fromhex("ba853f3c123ccf44e93596e355c6")
    given = answer(challenge('algorithm=AKAv1-MD5, qop="auth"'), b"", auts)
    assert given["auts"] == "uoU/PBI8z0TpNZbjVcY="
    assert given["response"] == "da492ad7b08bb89514f214f8c2fdb82b"


@pytest.mark.parametrize(
    ("algorithm", "encryption", "integrity"),
    [
        ("aes-cbc", CK, IK + bytes(4)),
        ("null", b"", IK + bytes(4)),
        ("aes-gcm", CK + bytes.fromhex("89273db6"), b""),
        ("aes-gmac", IK + bytes.fromhex("dbc2b1c2"), b""),
        ("md5-aes-cbc", CK, IK),
        ("md5-null", b"", IK),
    ],
    ids=range(6),
)
def test_esp_keys(algorithm, encryption, integrity):
    keys = agreement.esp_keys(algorithm, CK, IK)
    assert (keys.encryption_key, keys.integrity_key) == (encryption, integrity)


def test_the_most_preferred_mechanism_that_we_have_is_chosen():
    entries = [
        "tls;q=1",
        f"ipsec-3gpp;q=0.9;alg=hmac-md5-96;ealg=des-ede3-cbc;{PORTS}",
        f"ipsec-3gpp;q=0.8;alg=aes-gmac;mod=UDP-enc-tun;{PORTS}",
        f"ipsec-3gpp;q=0.1;alg=hmac-sha-1-96;ealg=aes-cbc;{PORTS}",
        f"ipsec-3gpp; q=0.2; alg=HMAC-SHA-1-96; {PORTS}",
    ]
    assert agreement.choose(entries) == ("null", (11, 12, 13, 14))
    assert agreement.choose(entries[:3]) is None


@pytest.mark.parametrize(
    ("old", "new"), [("=11", "=4294967296"), ("spi-s=12;", ""), ("=13", "=5060"), ("=14", "=65536")]
)
def test_an_incomplete_mechanism_is_refused(old, new):
    with pytest.raises(MalformedError):
        agreement.choose([f"ipsec-3gpp;alg=hmac-sha-1-96;{PORTS.replace(old, new)}"])


def test_the_labs_challenge_does_not_show_its_password():
    challenge = _Challenge("001010000000001", None, b"expected", [], [])
    assert "expected" not in repr(challenge)

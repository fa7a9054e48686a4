"""Every cipher against Scapy's ESP, in both directions."""

import pytest
from scapy.layers.inet import IP
from scapy.layers.ipsec import AUTH_ALGOS, CRYPT_ALGOS, ESP, SecurityAssociation
from scapy.packet import Raw

from epdg_client.crypto.algorithms import ENCRYPTIONS, INTEGRITIES
from tests.esp.keys import keys, pair

MODES = {"gmac": "AES-NULL-GMAC", "3des": "3DES", "null": "NULL"}
HASHES = {
    "md5": "HMAC-MD5-96",
    "sha1": "HMAC-SHA1-96",
    "sha256": "SHA2-256-128",
    "sha384": "SHA2-384-192",
    "sha512": "SHA2-512-256",
}
SUITES = [
    *(name if each.icv_size else f"{name}-sha256" for name, each in ENCRYPTIONS.items()),
    *(f"aes128-{name}" for name in INTEGRITIES if name not in ("sha256", "aesxcbc")),
    "null-sha1",
    "3des-md5",
]
PROTOCOL = 253  # For experiments, so that Scapy leaves the payload alone.


@pytest.fixture
def theirs(suite, monkeypatch):
    material = keys(suite)
    encryption, integrity = material.encryption, material.integrity
    cipher = MODES.get(encryption.mode, f"AES-{encryption.mode.upper()}")
    mac = HASHES[integrity.hash] if integrity else "NULL"
    # Scapy has one ICV size for each algorithm.
    if integrity:
        monkeypatch.setattr(AUTH_ALGOS[mac], "icv_size", integrity.icv_size)
    else:
        monkeypatch.setattr(CRYPT_ALGOS[cipher], "icv_size", encryption.icv_size)
    return SecurityAssociation(
        ESP,
        0x1234,
        crypt_algo=cipher,
        crypt_key=material.encryption_key or None,
        auth_algo=mac,
        auth_key=material.integrity_key or None,
    )


def carried(protocol, payload):
    return IP(bytes(IP(src="192.0.2.1", dst="192.0.2.2", proto=protocol) / Raw(payload)))


@pytest.mark.filterwarnings("ignore:.*TripleDES")
@pytest.mark.parametrize("suite", SUITES)
def test_scapy_makes_the_same_octets_and_each_opens_the_other(suite, theirs):
    outbound, inbound = pair(suite)
    iv_size = keys(suite).encryption.iv_size
    # Scapy knows only GCM's whole tag. A short one is its start (RFC 4106 6).
    cut = {"gcm8": 8, "gcm12": 4}.get(suite[6:], 0)
    for size in 13, 14, 15, 1400:
        payload = bytes(n % 251 for n in range(size))
        ours = outbound.seal(payload, PROTOCOL)
        made = bytes(theirs.encrypt(carried(PROTOCOL, payload), iv=ours[8 : 8 + iv_size]))[20:]
        made = made[: len(made) - cut]
        assert made == ours
        assert inbound.open(made) == (payload, PROTOCOL)
    if not cut:
        assert bytes(theirs.decrypt(carried(50, ours)))[20:] == payload

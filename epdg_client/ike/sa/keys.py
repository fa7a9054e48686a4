"""Key derivation and the octets that AUTH covers (RFC 7296 2.13 to 2.18)."""

from __future__ import annotations

from epdg_client.crypto.algorithms import XCBC, CipherKeys, Prf, Suite
from epdg_client.crypto.mac import mac
from epdg_client.ike.wire.payloads import Id


def prf(function: Prf, key: bytes, data: bytes) -> bytes:
    return mac(key, data, function.hash)


def _expand(function: Prf, key: bytes, seed: bytes, sizes: list[int]) -> list[bytes]:
    """Run prf+ and cut its output into keys of these sizes."""
    stream = block = b""
    for count in range(1, -(-sum(sizes) // function.size) + 1):
        block = prf(function, key, block + seed + bytes((count,)))
        stream += block
    keys = []
    for size in sizes:
        keys.append(stream[:size])
        stream = stream[size:]
    return keys


def _sizes(suite: Suite) -> tuple[int, int]:
    return suite.encryption.material_size, suite.integrity.key_size if suite.integrity else 0


class IkeKeys:
    """The keys of one IKE SA. `old` holds those of the SA that it replaces (2.18)."""

    __slots__ = ("_sk_d", "_sk_pi", "_sk_pr", "initiator", "prf", "responder", "spis", "suite")

    def __init__(
        self,
        suite: Suite,
        secret: bytes,
        nonces: tuple[bytes, bytes],
        spis: tuple[bytes, bytes],
        old: IkeKeys | None = None,
    ) -> None:
        if suite.prf is None:
            raise ValueError("an IKE suite needs a PRF")
        self.suite = suite
        self.spis = spis
        self.prf: Prf = suite.prf
        both = b"".join(nonces)
        key = nonces[0][:8] + nonces[1][:8] if self.prf.hash == XCBC else both  # 2.14
        seed = prf(old.prf, old._sk_d, secret + both) if old else prf(self.prf, key, secret)
        size, (encryption, integrity) = self.prf.size, _sizes(suite)
        sizes = [size, integrity, integrity, encryption, encryption, size, size]
        keys = _expand(self.prf, seed, both + b"".join(spis), sizes)
        self._sk_d: bytes = keys[0]
        self.initiator = CipherKeys(suite.encryption, suite.integrity, keys[3], keys[1])
        self.responder = CipherKeys(suite.encryption, suite.integrity, keys[4], keys[2])
        self._sk_pi, self._sk_pr = keys[5:]

    def child_keys(
        self, suite: Suite, nonces: tuple[bytes, bytes], secret: bytes = b""
    ) -> tuple[CipherKeys, CipherKeys]:
        """Return the keys for ESP sent by the exchange's initiator, then by its responder."""
        keys = _expand(self.prf, self._sk_d, secret + b"".join(nonces), [*_sizes(suite)] * 2)
        return (
            CipherKeys(suite.encryption, suite.integrity, keys[0], keys[1]),
            CipherKeys(suite.encryption, suite.integrity, keys[2], keys[3]),
        )

    def signed_octets(
        self, sa_init: bytes, peer_nonce: bytes, identity: Id, *, initiator: bool
    ) -> bytes:
        """`sa_init` and `identity` are the signer's own, as they were sent (2.15)."""
        key = self._sk_pi if initiator else self._sk_pr
        return sa_init + peer_nonce + prf(self.prf, key, identity.body)


def msk_auth(function: Prf, msk: bytes, octets: bytes) -> bytes:
    """Return the AUTH data that follows EAP (2.16)."""
    return prf(function, prf(function, msk, b"Key Pad for IKEv2"), octets)

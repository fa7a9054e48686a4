"""Diffie-Hellman for IKEv2, with the checks of RFC 6989. The caller supplies the randomness."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

from cryptography.hazmat.primitives.asymmetric import ec, x25519

from epdg_client.base.errors import MalformedError
from epdg_client.crypto.algorithms import Group

_CURVES: dict[int, ec.EllipticCurve] = {19: ec.SECP256R1(), 20: ec.SECP384R1(), 21: ec.SECP521R1()}
# RFC 2409 6 and RFC 3526 define each prime by the digits of pi and this offset.
_PRIME_OFFSETS = {
    768: 149686,
    1024: 129093,
    1536: 741804,
    2048: 124476,
    3072: 1690314,
    4096: 240904,
    6144: 929484,
    8192: 4743158,
}
_EXPONENT_SIZE = 48  # Octets: over twice the strength of the largest group (RFC 3526 8).


class KeyExchange(Protocol):
    group: Group
    public: bytes

    def secret(self, peer_public: bytes) -> bytes:
        """Return g^ir. Raises MalformedError for a value that is not in the group."""


def _check_size(group: Group, peer_public: bytes) -> None:
    if len(peer_public) != group.public_size:
        raise MalformedError(f"a {group.name} public value cannot have {len(peer_public)} octets")


class _Ecp:
    def __init__(self, group: Group, random: Callable[[int], bytes]) -> None:
        self.group = group
        self._curve = _CURVES[group.id]
        size = group.public_size // 2
        scalar = int.from_bytes(random(size + 8)) % (self._curve.group_order - 1) + 1
        self._key = ec.derive_private_key(scalar, self._curve)
        point = self._key.public_key().public_numbers()
        self.public = point.x.to_bytes(size) + point.y.to_bytes(size)

    def secret(self, peer_public: bytes) -> bytes:
        _check_size(self.group, peer_public)
        try:
            peer = ec.EllipticCurvePublicKey.from_encoded_point(self._curve, b"\4" + peer_public)
        except ValueError:
            raise MalformedError("the public value is not on the curve") from None
        return self._key.exchange(ec.ECDH(), peer)


class _X25519:
    def __init__(self, group: Group, random: Callable[[int], bytes]) -> None:
        self.group = group
        self._key = x25519.X25519PrivateKey.from_private_bytes(random(32))
        self.public = self._key.public_key().public_bytes_raw()

    def secret(self, peer_public: bytes) -> bytes:
        _check_size(self.group, peer_public)
        try:
            return self._key.exchange(x25519.X25519PublicKey.from_public_bytes(peer_public))
        except ValueError:
            raise MalformedError("the public value is of low order") from None


@functools.cache
def modp_prime(bits: int) -> Any:
    import gmpy2

    with gmpy2.context(precision=bits):
        digits = gmpy2.mpz(gmpy2.floor(gmpy2.mul_2exp(gmpy2.const_pi(), bits - 130)))
    return 2**bits - 2 ** (bits - 64) - 1 + 2**64 * (digits + _PRIME_OFFSETS[bits])


class _Modp:
    def __init__(self, group: Group, random: Callable[[int], bytes]) -> None:
        self.group = group
        self._prime = modp_prime(group.public_size * 8)
        self._exponent = int.from_bytes(random(_EXPONENT_SIZE)) | 1 << 8 * _EXPONENT_SIZE - 1
        self.public = self._power(2)

    def _power(self, base: int) -> bytes:
        import gmpy2

        power = gmpy2.powmod_sec(base, self._exponent, self._prime)
        return int(power).to_bytes(self.group.public_size)

    def secret(self, peer_public: bytes) -> bytes:
        _check_size(self.group, peer_public)
        value = int.from_bytes(peer_public)
        if not 1 < value < self._prime - 1:
            raise MalformedError("the public value is out of range")
        return self._power(value)


def new_key_exchange(group: Group, random: Callable[[int], bytes]) -> KeyExchange:
    if group.id in _CURVES:
        return _Ecp(group, random)
    return _X25519(group, random) if group.name == "x25519" else _Modp(group, random)

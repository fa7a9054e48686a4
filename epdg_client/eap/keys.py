"""The keys of EAP-AKA (RFC 4187 7) and EAP-AKA' (RFC 9048 3.3). Nothing on SWu uses the EMSK."""

import functools
import hashlib
import hmac
import struct
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from epdg_client.eap.packet import TYPE_AKA, TYPE_AKA_PRIME

HASHES = {TYPE_AKA: "sha1", TYPE_AKA_PRIME: "sha256"}  # Of AT_MAC and AT_CHECKCODE.
_WORDS = struct.Struct(">5I")
_SHA1_START = (0x67452301, 0xEFCDAB89, 0x98BADCFE, 0x10325476, 0xC3D2E1F0)


class AkaKeys(NamedTuple):
    """What outlives a full authentication, for fast re-authentication."""

    mk: bytes  # In EAP-AKA', K_re.
    k_encr: bytes
    k_aut: bytes

    def __repr__(self) -> str:
        return "AkaKeys(...)"


def full_keys(identity: bytes, ik: bytes, ck: bytes) -> tuple[AkaKeys, Callable[[], bytes]]:
    """Return the keys of a full authentication, and a way to its MSK, which is needed later."""
    mk = hashlib.sha1(identity + ik + ck).digest()
    stream = _generator(mk)
    first = bytes(islice(stream, 32))
    return AkaKeys(mk, first[:16], first[16:]), functools.cache(lambda: bytes(islice(stream, 64)))


def prime_keys(
    identity: bytes, ik: bytes, ck: bytes, network: bytes, autn: bytes
) -> tuple[AkaKeys, Callable[[], bytes]]:
    """The same for EAP-AKA', from CK' and IK' (TS 33.402 A.2)."""
    bound = b"\x20" + network + len(network).to_bytes(2) + autn[:6] + b"\0\6"
    ck_ik = hmac.digest(ck + ik, bound, "sha256")
    mk = _prf_prime(ck_ik[16:] + ck_ik[:16], b"EAP-AKA'" + identity, 144)
    return AkaKeys(mk[48:80], mk[:16], mk[16:48]), lambda: mk[80:]


def reauthentication_msk(
    identity: bytes, counter: int, nonce_s: bytes, mk: bytes, method: int = TYPE_AKA
) -> bytes:
    fresh = identity + counter.to_bytes(2) + nonce_s
    if method == TYPE_AKA_PRIME:
        return _prf_prime(mk, b"EAP-AKA' re-auth" + fresh, 64)
    return fips186_prf(hashlib.sha1(fresh + mk).digest(), 64)


def checkcode(identity_packets: bytes, method: int = TYPE_AKA) -> bytes:
    """Return the value of AT_CHECKCODE for the AKA-Identity packets exchanged (10.13)."""
    return hashlib.new(HASHES[method], identity_packets).digest() if identity_packets else b""


def _prf_prime(key: bytes, seed: bytes, size: int) -> bytes:
    output = block = b""
    while len(output) < size:
        block = hmac.digest(key, block + seed + bytes((len(output) // 32 + 1,)), "sha256")
        output += block
    return output[:size]


def fips186_prf(seed: bytes, size: int) -> bytes:
    """Run the generator of FIPS 186-2, change notice 1, with no "mod q" (RFC 4187 appendix A)."""
    return bytes(islice(_generator(seed), size))


def _generator(seed: bytes) -> Iterator[int]:
    xkey = int.from_bytes(seed)
    while True:
        w = _compress(xkey.to_bytes(20))
        yield from w
        xkey = (1 + xkey + int.from_bytes(w)) % 2**160


def _compress(xval: bytes) -> bytes:
    """Apply SHA-1's compression function to `xval` and 44 zero octets. No library exposes it.

    Multiplying a word by 0x100000001 lays two copies side by side, so that one shift rotates it.
    Bits left above the low 32 do no harm in a sum, so only words to be rotated are masked.
    """
    w = [*_WORDS.unpack(xval), 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
    for t in range(64):
        w.append((w[t + 13] ^ w[t + 8] ^ w[t + 2] ^ w[t]) * 0x100000001 >> 31 & 0xFFFFFFFF)
    a, b, c, d, e = _SHA1_START
    for word in w[:20]:
        total = (a * 0x100000001 >> 27) + (d ^ b & (c ^ d)) + e + word + 0x5A827999
        a, b, c, d, e = total & 0xFFFFFFFF, a, b * 0x100000001 >> 2, c, d
    for word in w[20:40]:
        total = (a * 0x100000001 >> 27) + (b ^ c ^ d) + e + word + 0x6ED9EBA1
        a, b, c, d, e = total & 0xFFFFFFFF, a, b * 0x100000001 >> 2, c, d
    for word in w[40:60]:
        total = (a * 0x100000001 >> 27) + (b & c | d & (b | c)) + e + word + 0x8F1BBCDC
        a, b, c, d, e = total & 0xFFFFFFFF, a, b * 0x100000001 >> 2, c, d
    for word in w[60:]:
        total = (a * 0x100000001 >> 27) + (b ^ c ^ d) + e + word + 0xCA62C1D6
        a, b, c, d, e = total & 0xFFFFFFFF, a, b * 0x100000001 >> 2, c, d
    sums = zip(_SHA1_START, (a, b, c, d, e), strict=True)
    return _WORDS.pack(*[(start + end) & 0xFFFFFFFF for start, end in sums])

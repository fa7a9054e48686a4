"""The transforms that we know, with their IANA numbers and strongSwan's names.

Tables only: importing this loads no cryptography.
"""

from typing import NamedTuple

XCBC = "aesxcbc"  # Stands where the others have the hash of their HMAC.


class Encryption(NamedTuple):
    name: str
    id: int
    mode: str
    key_size: int  # Octets, without the salt.
    salt_size: int
    iv_size: int
    block_size: int
    icv_size: int = 0  # Not 0 for an AEAD cipher.

    @property
    def key_bits(self) -> int | None:
        """The Key Length attribute, which fixed-size ciphers omit (RFC 7296 3.3.5)."""
        return self.key_size * 8 if self.mode in ("cbc", "ctr", "ccm", "gcm", "gmac") else None

    @property
    def material_size(self) -> int:
        return self.key_size + self.salt_size


class Integrity(NamedTuple):
    name: str
    id: int
    hash: str
    key_size: int
    icv_size: int


class Prf(NamedTuple):
    name: str
    id: int
    hash: str
    size: int


class Group(NamedTuple):
    name: str
    id: int
    public_size: int


def _aes(bits: int) -> list[Encryption]:
    size = bits // 8
    return [
        Encryption(f"aes{bits}", 12, "cbc", size, 0, 16, 16),
        Encryption(f"aes{bits}ctr", 13, "ctr", size, 4, 8, 1),
        *(
            Encryption(f"aes{bits}ccm{n}", 12 + n // 4, "ccm", size, 3, 8, 1, n)
            for n in (8, 12, 16)
        ),
        *(
            Encryption(f"aes{bits}gcm{n}", 16 + n // 4, "gcm", size, 4, 8, 1, n)
            for n in (8, 12, 16)
        ),
        Encryption(f"aes{bits}gmac", 21, "gmac", size, 4, 8, 1, 16),
    ]


ENCRYPTIONS = {
    each.name: each
    for each in (
        *_aes(128),
        *_aes(192),
        *_aes(256),
        Encryption("3des", 3, "3des", 24, 0, 8, 8),
        Encryption("null", 11, "null", 0, 0, 0, 1),
    )
}
INTEGRITIES = {
    each.name: each
    for each in (
        Integrity("md5", 1, "md5", 16, 12),
        Integrity("sha1", 2, "sha1", 20, 12),
        Integrity("aesxcbc", 5, XCBC, 16, 12),
        Integrity("md5_128", 6, "md5", 16, 16),
        Integrity("sha1_160", 7, "sha1", 20, 20),
        Integrity("sha256", 12, "sha256", 32, 16),
        Integrity("sha384", 13, "sha384", 48, 24),
        Integrity("sha512", 14, "sha512", 64, 32),
    )
}
PRFS = {
    each.name: each
    for each in (
        Prf("prfmd5", 1, "md5", 16),
        Prf("prfsha1", 2, "sha1", 20),
        Prf("prfaesxcbc", 4, XCBC, 16),
        Prf("prfsha256", 5, "sha256", 32),
        Prf("prfsha384", 6, "sha384", 48),
        Prf("prfsha512", 7, "sha512", 64),
    )
}
NO_GROUP = Group("none", 0, 0)  # In an ESP proposal: PFS is optional.
GROUPS = {
    each.name: each
    for each in (
        NO_GROUP,
        Group("modp768", 1, 96),
        Group("modp1024", 2, 128),
        Group("modp1536", 5, 192),
        Group("modp2048", 14, 256),
        Group("modp3072", 15, 384),
        Group("modp4096", 16, 512),
        Group("modp6144", 17, 768),
        Group("modp8192", 18, 1024),
        Group("ecp256", 19, 64),
        Group("ecp384", 20, 96),
        Group("ecp521", 21, 132),
        Group("x25519", 31, 32),
    )
}


Code = tuple[int, int, int | None]  # A transform's type, ID and key length (RFC 7296 3.3.2).
NO_ESN: Code = (5, 0, None)


def code_of(algorithm: Encryption | Prf | Integrity | Group) -> Code:
    if isinstance(algorithm, Encryption):
        return 1, algorithm.id, algorithm.key_bits
    return {Prf: 2, Integrity: 3, Group: 4}[type(algorithm)], algorithm.id, None


class Offer(NamedTuple):
    """One proposal: any one of each kind will do. The best comes first."""

    encryptions: tuple[Encryption, ...]
    integrities: tuple[Integrity, ...] = ()
    prfs: tuple[Prf, ...] = ()
    groups: tuple[Group, ...] = ()
    listed: tuple[Code, ...] = ()  # What is sent, if that is not just these in the order of type.

    @property
    def algorithms(self) -> tuple[Encryption | Prf | Integrity | Group, ...]:
        return (*self.encryptions, *self.prfs, *self.integrities, *self.groups)

    def codes(self, *, ike: bool) -> tuple[Code, ...]:
        return self.listed or (*map(code_of, self.algorithms), *([] if ike else [NO_ESN]))

    def __str__(self) -> str:
        kinds = (self.encryptions, self.integrities, self.prfs, self.groups)
        return "-".join(each.name for kind in kinds for each in kind)


class Suite(NamedTuple):
    """What two peers agreed on."""

    encryption: Encryption
    integrity: Integrity | None = None
    prf: Prf | None = None
    group: Group | None = None

    def __str__(self) -> str:
        parts = (self.encryption, self.integrity, self.prf, self.group)
        return "-".join(each.name for each in parts if each)


class CipherKeys(NamedTuple):
    """The algorithms and keys of one direction of an SA. `encryption_key` ends in the salt."""

    encryption: Encryption
    integrity: Integrity | None
    encryption_key: bytes
    integrity_key: bytes = b""

    def __repr__(self) -> str:
        return f"CipherKeys({self.encryption.name}, ...)"

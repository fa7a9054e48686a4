"""The lab's certificates and signatures. Keys are made once for each process and never stored."""

import functools
import ipaddress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID

from epdg_client.base.net import parse_ip
from epdg_client.ike.wire.constants import AuthMethod
from epdg_client.ike.wire.payloads import Auth

LIFETIME = timedelta(days=366)
WRONG_NAME = "other.example"

# The AlgorithmIdentifiers of RFC 7427 A.1.2, A.3.2 and A.4.3, all with SHA-256.
_PKCS1 = bytes.fromhex("300d 06092a864886f70d01010b 0500")
_ECDSA = bytes.fromhex("300a 06082a8648ce3d040302")
_PSS = bytes.fromhex(
    "3041 06092a864886f70d01010a 3034 a00f 300d 0609608648016503040201 0500"
    "a11c 301a 06092a864886f70d010108 300d 0609608648016503040201 0500 a203 020120"
)

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


class _Holder(NamedTuple):
    key: Key
    certificate: x509.Certificate


class Credentials(NamedTuple):
    """`chain` is the ePDG's certificate and then the intermediate CAs, in DER."""

    key: Key
    chain: tuple[bytes, ...]

    def sign(self, octets: bytes, scheme: str) -> Auth:
        """`scheme` is rfc7427, pss, or classic or sha1, which differ only in the hash of RSA."""
        sha256 = hashes.SHA256()
        if isinstance(self.key, ec.EllipticCurvePrivateKey):
            identifier, signature = _ECDSA, self.key.sign(octets, ec.ECDSA(sha256))
            if scheme in ("classic", "sha1"):
                r, s = utils.decode_dss_signature(signature)
                return Auth(AuthMethod.ECDSA_256, r.to_bytes(32) + s.to_bytes(32))
        elif scheme == "sha1":
            return Auth(AuthMethod.RSA, self.key.sign(octets, padding.PKCS1v15(), hashes.SHA1()))
        elif scheme == "pss":
            pss = padding.PSS(padding.MGF1(sha256), sha256.digest_size)
            identifier, signature = _PSS, self.key.sign(octets, pss, sha256)
        else:
            identifier, signature = _PKCS1, self.key.sign(octets, padding.PKCS1v15(), sha256)
            if scheme == "classic":  # With SHA-256, as TS 33.310 6.2.1b has it.
                return Auth(AuthMethod.RSA, signature)
        data = bytes((len(identifier),)) + identifier + signature
        return Auth(AuthMethod.DIGITAL_SIGNATURE, data)


def start_of_validity(epoch: float) -> datetime:
    """Return the start of the day before, so that labs of one day share certificates."""
    return datetime.fromtimestamp((epoch // 86400 - 1) * 86400, UTC)


def root_der(start: datetime) -> bytes:
    return _authority(start, 0, True).certificate.public_bytes(Encoding.DER)


def root_pem(start: datetime) -> bytes:
    return _authority(start, 0, True).certificate.public_bytes(Encoding.PEM)


@functools.lru_cache(maxsize=256)
def credentials(
    start: datetime,
    names: tuple[str, ...],
    kind: str,
    intermediates: int,
    *,
    trusted: bool,
    expired: bool,
    key_id: bytes = b"",
) -> Credentials:
    """`names` holds domain names and addresses; `kind` is rsa, short-rsa or ecdsa.

    `key_id` becomes the subjectKeyIdentifier, by which strongSwan finds an ID_KEY_ID's certificate.
    """
    # A client that caches certificates must not find a sound one for a faulty one's key.
    key = _key(kind, "ePDG" if trusted and not expired else "faulty ePDG")
    alternatives = [
        x509.IPAddress(ipaddress.ip_address(name)) if parse_ip(name) else x509.DNSName(name)
        for name in names
    ]
    issuers = [_authority(start, depth, trusted) for depth in range(intermediates, -1, -1)]
    since = start - LIFETIME if expired else start
    held = x509.SubjectAlternativeName(alternatives)
    leaf = _issue("Lab ePDG", key, issuers[0], since, held, key_id)
    chain = [leaf, *(each.certificate for each in issuers[:-1])]
    return Credentials(key, tuple(each.public_bytes(Encoding.DER) for each in chain))


@functools.cache
def _key(kind: str, holder: str) -> Key:
    if kind in ("rsa", "short-rsa"):
        return rsa.generate_private_key(65537, 2048 if kind == "rsa" else 1024)
    return ec.generate_private_key(ec.SECP256R1())


@functools.lru_cache(maxsize=64)
def _authority(start: datetime, depth: int, trusted: bool) -> _Holder:
    name = ("Lab CA" if trusted else "Stranger CA") + (f" {depth}" if depth else "")
    issuer = _authority(start, depth - 1, trusted) if depth else None
    key = _key("ecdsa", name)
    return _Holder(key, _issue(name, key, issuer, start))


def _issue(
    name: str,
    key: Key,
    issuer: _Holder | None,
    since: datetime,
    alternatives: x509.SubjectAlternativeName | None = None,
    key_id: bytes = b"",
) -> x509.Certificate:
    """Without `alternatives` it is a CA's, and without `issuer` a root's."""
    is_ca = alternatives is None
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    signer = issuer.key if issuer else key
    usage = x509.KeyUsage(not is_ca, False, False, False, False, is_ca, is_ca, False, False)
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer.certificate.subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(since)
        .not_valid_after(since + LIFETIME)
        .add_extension(usage, critical=True)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
    )
    if alternatives is None:
        identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        builder = builder.add_extension(x509.BasicConstraints(True, None), critical=True)
        builder = builder.add_extension(identifier, critical=False)
    else:
        builder = builder.add_extension(alternatives, critical=False)
    if key_id:
        builder = builder.add_extension(x509.SubjectKeyIdentifier(key_id), critical=False)
    return builder.sign(signer, hashes.SHA256())

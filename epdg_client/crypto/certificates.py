"""Checks of an ePDG's certificate: its path to a root (RFC 5280) and its name (TS 33.402 8.2.4.3).

Each check raises an EpdgError that says what is wrong.
"""

import functools
import hashlib
import ipaddress
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509 import verification

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import parse_ip
from epdg_client.base.text import printable

MAX_CERTIFICATES = 16

_DAMAGED = (
    ValueError,
    TypeError,
    KeyError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)
_CA_HINT = "Give the ePDG's root certificate with --ca, or skip the check with --insecure."


@functools.lru_cache(maxsize=64)
def load_certificate(der: bytes) -> x509.Certificate:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Well-known roots have serial number 0.
            certificate = x509.load_der_x509_certificate(der)
            # These are parsed on first use; do it here, where damage is expected.
            _ = certificate.subject, certificate.issuer, certificate.extensions
        _ = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        certificate.public_key()
    except _DAMAGED as error:
        raise EpdgError(
            "certificate-invalid",
            f"A certificate cannot be read: {printable(str(error))}.",
            "Look at it in a capture made with --record.",
        ) from None
    return certificate


@functools.lru_cache(maxsize=16)
def _readable(roots: tuple[bytes, ...]) -> tuple[x509.Certificate, ...]:
    """One odd root in a bundle does not spoil the others."""
    found = []
    for root in roots:
        with suppress(EpdgError):
            found.append(load_certificate(root))
    return tuple(found)


@functools.lru_cache(maxsize=16)
def authority_hashes(roots: tuple[bytes, ...]) -> bytes:
    """Return the Certification Authority field of CERTREQ (RFC 7296 3.7)."""
    keys = (root.public_key() for root in _readable(roots))
    infos = (key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) for key in keys)
    return b"".join(hashlib.sha1(info).digest() for info in infos)


def _signs(_: object, __: object, usage: x509.KeyUsage | None) -> None:
    if usage and not (usage.digital_signature or usage.content_commitment):  # RFC 4945 5.1.3.2
        raise ValueError("its key usage does not allow signatures")


def _issues(_: object, __: object, usage: x509.KeyUsage | None) -> None:
    if usage and not usage.key_cert_sign:
        raise ValueError("a CA's key usage does not allow signing certificates")


@functools.lru_cache(maxsize=16)
def _policy(roots: tuple[bytes, ...]) -> verification.PolicyBuilder:
    """The Web's rules on key identifiers and extended key usage do not bind an ePDG."""
    either = verification.Criticality.AGNOSTIC
    anything = verification.ExtensionPolicy.permit_all()
    leaf = anything.may_be_present(x509.KeyUsage, either, _signs)
    for known in (x509.SubjectAlternativeName, x509.ExtendedKeyUsage, x509.BasicConstraints):
        leaf = leaf.may_be_present(known, either, None)
    authority = anything.require_present(x509.BasicConstraints, either, None)
    authority = authority.may_be_present(x509.KeyUsage, either, _issues)
    authority = authority.may_be_present(x509.NameConstraints, either, None)
    return (
        verification.PolicyBuilder()
        .store(verification.Store(list(_readable(roots))))
        .max_chain_depth(MAX_CERTIFICATES)
        .extension_policies(ca_policy=authority, ee_policy=leaf)
    )


def _label(name: x509.Name) -> str:
    return printable(name.rfc4514_string()[:200]) or "no subject"


def verify_chain(chain: Sequence[x509.Certificate], roots: tuple[bytes, ...], now: float) -> None:
    """`chain` is the ePDG's certificate and then others, in any order. `now` is Unix time."""
    moment, anchors = datetime.fromtimestamp(now, UTC), _readable(roots)
    reason = "there is no root"
    # Given several that sign each other, the library may try them in every order.
    path = _find_path(chain, anchors, moment) if len(chain) > 2 else chain
    if anchors and not _weak_key(chain[0]):  # The library judges only the keys of CAs.
        try:
            _policy(roots).time(moment).build_client_verifier().verify(path[0], list(path[1:]))
            return
        except (verification.VerificationError, *_DAMAGED) as error:
            text = str(error).partition(" (encountered")[0]
            reason = printable(text.rpartition("candidates exhausted: ")[2])
    raise _explain(_find_path(chain, anchors, moment), anchors, moment, reason)


def _find_path(
    chain: Sequence[x509.Certificate], roots: Sequence[x509.Certificate], moment: datetime
) -> list[x509.Certificate]:
    """Follow signatures to a root, or as far as they go. Each certificate is visited once."""
    unseen = sorted((*roots, *chain[1:]), key=lambda each: not _in_date(each, moment))
    longest, paths = [chain[0]], [[chain[0]]]
    while paths:
        path = paths.pop()
        if path[-1] in roots:
            return path
        longest = max(longest, path, key=len)
        issuers = [each for each in unseen if _signed(each, path[-1])]
        unseen = [each for each in unseen if each not in issuers]
        paths += ([*path, each] for each in reversed(issuers))
    return longest


def _signed(issuer: x509.Certificate, certificate: x509.Certificate) -> bool:
    if issuer.subject != certificate.issuer:
        return False
    try:
        certificate.verify_directly_issued_by(issuer)
    except (InvalidSignature, *_DAMAGED):
        return _weak_hash(certificate) is not None  # The library will not even try those.
    return True


def _in_date(certificate: x509.Certificate, moment: datetime) -> bool:
    return certificate.not_valid_before_utc <= moment <= certificate.not_valid_after_utc


def _weak_key(certificate: x509.Certificate) -> str | None:
    """TS 33.310 6.1.1."""
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < 2048:
        return f"{key.key_size}-bit RSA"
    if isinstance(key, ec.EllipticCurvePublicKey) and key.key_size < 256:
        return key.curve.name
    return None


def _weak_hash(certificate: x509.Certificate) -> str | None:
    try:
        algorithm = certificate.signature_hash_algorithm
    except _DAMAGED:
        return None
    return algorithm.name if algorithm and algorithm.name in ("md5", "sha1") else None


def _flaws(path: Sequence[x509.Certificate]) -> Iterator[str]:
    for each in path:
        name, extensions = _label(each.subject), [extension.value for extension in each.extensions]
        if key := _weak_key(each):
            yield f"{name} has a {key} key, which is too weak"
        if each is not path[-1] and (digest := _weak_hash(each)):
            yield f"{name} is signed with {digest}, which is too weak"
        is_ca = any(isinstance(value, x509.BasicConstraints) and value.ca for value in extensions)
        if each is not path[0] and not is_ca:
            yield f"{name} is not marked as a CA in basicConstraints"


def _explain(
    path: list[x509.Certificate], roots: Sequence[x509.Certificate], moment: datetime, reason: str
) -> EpdgError:
    """Say what failed, more plainly than the library does."""
    if path[-1] not in roots:
        issuer = path[-1].issuer
        message = f"The ePDG's certificate leads to {_label(issuer)}, an untrusted CA."
        if any(root.subject == issuer for root in roots):
            message = (
                f"The ePDG's certificate names the CA {_label(issuer)}, "
                "but the trusted CA of that name did not sign it."
            )
        return EpdgError("untrusted-ca", message, _CA_HINT)
    for each in path:
        if not _in_date(each, moment):
            start, end = each.not_valid_before_utc, each.not_valid_after_utc
            return EpdgError(
                "certificate-expired",
                f"The certificate of {_label(each.subject)} is valid only from "
                f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC.",
                "Renew it, or correct this machine's clock.",
            )
    return EpdgError(
        "certificate-invalid",
        f"The ePDG's certificate chain is not acceptable: {next(_flaws(path), reason)}.",
        "Issue it as TS 33.310 6.1 asks, or skip the check with --insecure.",
    )


def names_in(certificate: x509.Certificate) -> list[str]:
    """Return the DNS names and addresses of subjectAltName."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    addresses = [
        parse_ip(str(each)) or ""
        for each in names.get_values_for_type(x509.IPAddress)
        if isinstance(each, ipaddress.IPv4Address | ipaddress.IPv6Address)
    ]
    return [*names.get_values_for_type(x509.DNSName), *addresses]


def verify_name(certificate: x509.Certificate, wanted: Sequence[str]) -> None:
    """One of `wanted` must equal a name in the certificate. IKE has no wildcards (RFC 4945)."""
    names = names_in(certificate)
    if not {name.lower().rstrip(".") for name in names} & {name.lower() for name in wanted}:
        listing = printable(", ".join(names[:8])) or "no subjectAltName"
        raise EpdgError(
            "wrong-name",
            f"The ePDG's certificate is not for {printable(' or '.join(wanted))}; "
            f"it holds {listing}.",
            "If this is the right ePDG, give one of its names with --server-name.",
        )

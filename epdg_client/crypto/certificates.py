"""Checks of an ePDG's certificate: its path to a root (RFC 5280), its use (RFC 4945) and its name.

Each check raises an EpdgError that says what is wrong.
"""

import functools
import hashlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import parse_ip
from epdg_client.base.text import printable
from epdg_client.crypto.x509 import Certificate

if TYPE_CHECKING:
    from epdg_client.crypto.openssl_path import Refusal

MAX_CERTIFICATES = 16
MAX_PATHS = 32  # Tried among CAs that share a name.
WEAK_DIGESTS = ("md2", "md4", "md5", "sha1")

_SIGNS, _ISSUES = 0xC0, 0x04  # digitalSignature or nonRepudiation; keyCertSign.
# RFC 4945 5.1.3.12 has only any and ipsecIKE. Gateways in use also have serverAuth,
# iKEIntermediate, ipsecEndSystem or ipsecTunnel.
_PURPOSES = {"2.5.29.37.0", "1.3.6.1.5.5.8.2.2", *(f"1.3.6.1.5.5.7.3.{n}" for n in (17, 1, 5, 6))}
# OpenSSL's X509_V_ERR_ codes.
_NO_ISSUER, _BAD_SIGNATURE, _OUT_OF_DATE = (2, 18, 19, 20, 21), 7, (9, 10)
_BAD_CA, _UNKNOWN_CRITICAL, _OUTSIDE_SUBTREES = (24, 32, 79), 34, (47, 48)
_OUTSIDE = "a name of {} breaks a name constraint of a CA above it"
_DOMAIN = re.compile(r"\w+(-+\w+)*(\.\w+(-+\w+)*)+", re.ASCII)
_CA_HINT = "Give the ePDG's root certificate with --ca, or skip the check with --insecure."


@functools.lru_cache(maxsize=64)
def load_certificate(der: bytes) -> Certificate:
    try:
        found = Certificate(der)
        # These are parsed on first use; do it here, where damage is expected.
        _ = found.key, found.digest, found.is_ca, found.key_usage, found.purposes, found.names
        _ = found.domains
    except MalformedError as why:
        raise EpdgError(
            "certificate-invalid",
            f"A certificate cannot be read: {why}.",
            "Look at it in a capture made with --record.",
        ) from None
    return found


@functools.lru_cache(maxsize=16)
def readable(roots: tuple[bytes, ...]) -> tuple[Certificate, ...]:
    """One odd root in a bundle does not spoil the others."""
    found = []
    for root in roots:
        with suppress(EpdgError):
            found.append(load_certificate(root))
    return tuple(found)


@functools.lru_cache(maxsize=16)
def authority_hashes(roots: tuple[bytes, ...]) -> bytes:
    """Return the Certification Authority field of CERTREQ (RFC 7296 3.7)."""
    keys = (root.key for root in readable(roots))
    infos = (key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) for key in keys)
    return b"".join(hashlib.sha1(info).digest() for info in infos)


def verify_chain(chain: Sequence[Certificate], roots: tuple[bytes, ...], now: float) -> None:
    """`chain` is the ePDG's certificate and then others, in any order. `now` is Unix time."""
    anchors = readable(roots)
    # The verdict changes only when a certificate starts or ends, so one serves until the next.
    changes = [each.not_before.timestamp() for each in (*chain, *anchors)]
    changes += [each.not_after.timestamp() + 1 for each in (*chain, *anchors)]
    _verify(tuple(chain), anchors, max((each for each in changes if each <= now), default=now))


@functools.lru_cache(maxsize=64)
def _verify(chain: tuple[Certificate, ...], roots: tuple[Certificate, ...], now: float) -> None:
    from epdg_client.crypto.openssl_path import Refusal, validate

    errors = []
    for others, anchors in _choices(chain[1:], roots):
        verdict = validate(chain[0], others, anchors, datetime.fromtimestamp(now, UTC))
        if isinstance(verdict, Refusal):
            errors.append(_explain(verdict, roots))
        elif flaw := next(_flaws(verdict), None):
            errors.append(_invalid(flaw))
        else:
            return
    raise min(errors, key=lambda error: error.code == "untrusted-ca")


def _choices(
    others: Sequence[Certificate], roots: Sequence[Certificate]
) -> Iterator[tuple[Sequence[Certificate], Sequence[Certificate]]]:
    """OpenSSL follows the first CA of a name, and never turns back. So then offer each alone."""
    yield others, roots
    namesakes: dict[object, dict[bytes, Certificate]] = {}
    for each in (*others, *roots):
        namesakes.setdefault(each.subject.folded, {})[each.der] = each
    if any(len(group) > 1 for group in namesakes.values()):
        choices = itertools.product(*(group.values() for group in namesakes.values()))
        for chosen in itertools.islice(choices, MAX_PATHS):
            yield [c for c in chosen if c not in roots], [c for c in chosen if c in roots]


def _flaws(path: Sequence[Certificate]) -> Iterator[str]:
    """What TS 33.310 6.1.1 and RFC 4945 5.1.3.2 ask of a valid path."""
    for each in path:
        key, bits = each.key, getattr(each.key, "key_size", math.inf)  # EdDSA has no weak size.
        if isinstance(key, ec.EllipticCurvePublicKey) and bits < 256:
            yield f"{each.subject} has a {key.curve.name} key, which is too weak"
        if not isinstance(key, ec.EllipticCurvePublicKey) and bits < 2048:
            kind = "RSA" if isinstance(key, rsa.RSAPublicKey) else "DSA"
            yield f"{each.subject} has a {bits}-bit {kind} key, which is too weak"
        if each is not path[-1] and each.digest in WEAK_DIGESTS:
            yield f"{each.subject} is signed with {each.digest}, which is too weak"
    if not _allows(path[0], _SIGNS):
        yield f"the key usage of {path[0].subject} does not allow signatures"
    # A common name that stands in for a DNS name is constrained like one. Only OpenSSL 3 checks.
    if all(map(parse_ip, path[0].names)):
        for name in filter(_DOMAIN.fullmatch, path[0].subject.common):
            if not all(_may_name(ca, name.lower()) for ca in path[1:]):
                yield _OUTSIDE.format(path[0].subject)


def _may_name(ca: Certificate, name: str) -> bool:
    """RFC 5280 4.2.1.10."""

    def within(domain: str) -> bool:
        return domain in ("", name) or name.endswith("." + domain.removeprefix("."))

    permitted, excluded = ca.domains
    return any(map(within, permitted or [""])) and not any(map(within, excluded))


def _allows(certificate: Certificate, usage: int) -> bool:
    return certificate.key_usage is None or bool(certificate.key_usage & usage)


def _explain(refusal: "Refusal", roots: Sequence[Certificate]) -> EpdgError:
    code, reason, culprit = refusal
    name, issuer = culprit.subject, culprit.issuer
    if code in (*_NO_ISSUER, _BAD_SIGNATURE):
        message = f"The ePDG's certificate leads to {issuer}, an untrusted CA."
        trusted = any(root.subject.folded == issuer.folded for root in roots)
        if trusted or code == _BAD_SIGNATURE:
            message = (
                f"The certificate of {name} names the CA {issuer}, but the "
                f"{'trusted ' * trusted}CA of that name did not sign it."
            )
        return EpdgError("untrusted-ca", message, _CA_HINT)
    if code in _OUT_OF_DATE:
        return EpdgError(
            "certificate-expired",
            f"The certificate of {name} is valid only from "
            f"{culprit.not_before:%Y-%m-%d %H:%M} to {culprit.not_after:%Y-%m-%d %H:%M} UTC.",
            "Renew it, or correct this machine's clock.",
        )
    if code in _BAD_CA and not culprit.is_ca:
        return _invalid(f"{name} is not marked as a CA in basicConstraints")
    if code in _BAD_CA and not _allows(culprit, _ISSUES):
        return _invalid(f"the key usage of {name} does not allow signing certificates")
    if code == _UNKNOWN_CRITICAL:
        listing = ", ".join(culprit.critical[:8])
        return _invalid(f"{name} has a critical extension that is not understood, among {listing}")
    if code in _OUTSIDE_SUBTREES:
        return _invalid(_OUTSIDE.format(name))
    return _invalid(f"{reason} ({name})")


def _invalid(flaw: str) -> EpdgError:
    return EpdgError(
        "certificate-invalid",
        f"The ePDG's certificate chain is not acceptable: {flaw}.",
        "Issue it as TS 33.310 6.1 asks, or skip the check with --insecure.",
    )


def verify_purpose(leaf: Certificate) -> None:
    """An extended key usage binds whether or not it is critical (RFC 5280 4.2.1.12)."""
    if leaf.purposes is not None and _PURPOSES.isdisjoint(leaf.purposes):
        listing = ", ".join(leaf.purposes[:8]) or "nothing"
        raise _invalid(
            f"the extended key usage of {leaf.subject} allows {listing}, "
            "and neither ipsecIKE nor serverAuth"
        )


def verify_name(leaf: Certificate, wanted: Sequence[str], *, given: bool = False) -> None:
    """One of `wanted` must equal a name in it: a wildcard stands only for itself (RFC 4945 3.1.2).

    For a name that the user has `given`, the common name serves if there is no other.
    """
    common = [] if leaf.names else leaf.subject.common
    held = {name.lower().rstrip(".") for name in leaf.names + (common if given else [])}
    if not held.isdisjoint(name.lower() for name in wanted):
        return
    listing = ", ".join(leaf.names[:8]) or "no subjectAltName"
    if common:
        listing += f", only the common name {common[-1][:200]}"
    hint = "Issue it with the ePDG's name in subjectAltName, or skip the check with --insecure."
    if any(re.fullmatch(r"(\*\.)?[\w.:-]+", name, re.ASCII) for name in leaf.names + common):
        hint = "If this is the right ePDG, give one of its names, as it is, with --server-name."
    raise EpdgError(
        "wrong-name",
        f"The ePDG's certificate is not for {printable(' or '.join(wanted))}; "
        f"it holds {printable(listing)}.",
        hint,
    )

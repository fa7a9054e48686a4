"""Whether the first IKE_AUTH response proves who the ePDG is (TS 33.402 8.2.1, 8.2.4.3)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from epdg_client.base.context import Context, Question
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import parse_ip, unpack_ip
from epdg_client.crypto.certificates import (
    MAX_CERTIFICATES,
    load_certificate,
    readable,
    verify_chain,
    verify_name,
    verify_purpose,
)
from epdg_client.crypto.x509 import Certificate
from epdg_client.ike.exchanges.signatures import verify_signature
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.wire.constants import X509_SIGNATURE, IdType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Auth, Cert, IdR


@dataclass
class RootsQuestion(Question[tuple[bytes, ...]]):
    """Asks for those of the system's roots whose subject is one of these names. All is DER."""

    subjects: tuple[bytes, ...]


def _certificates(response: Message) -> list[bytes]:
    found = [cert.data for cert in response.all(Cert) if cert.encoding == X509_SIGNATURE]
    return found[:MAX_CERTIFICATES]


def roots_question(response: Message) -> RootsQuestion:
    issuers = []
    for der in _certificates(response):
        try:
            issuers.append(load_certificate(der).issuer.der)
        except EpdgError:
            continue
    return RootsQuestion(tuple(issuers))


def verify_epdg(
    ctx: Context,
    options: IkeOptions,
    response: Message,
    octets: bytes,
    address: str,
    hosts: Sequence[str],
    roots: tuple[bytes, ...],
) -> str | None:
    """Return the signature scheme, or None if `insecure` waived the proof. Raises EpdgError.

    `hosts` are the names or addresses under which the ePDG at `address` was selected.
    """
    scheme, error = None, None
    try:
        signers = _signers(options, response, octets)
        if not options.trust.insecure:
            scheme = signers[0][1]
            _check_any(ctx, options, response, [leaf for leaf, _ in signers], hosts, roots)
    except EpdgError as refusal:
        error = refusal
    if error := ctx.review(address, error):
        raise error
    if scheme and scheme.endswith("sha1"):
        ctx.note("The ePDG signs with SHA-1, which TS 33.310 6.2.1b forbids.", warning=True)
    return scheme


def _signers(
    options: IkeOptions, response: Message, octets: bytes
) -> list[tuple[Certificate, str]]:
    """Return each certificate whose key made AUTH, with the scheme."""
    auth, trust = response.need(Auth), options.trust
    if certificates := _certificates(response):
        leaf = load_certificate(certificates[0])
        return [(leaf, verify_signature(auth, leaf.key, octets))]
    found = []
    # With no CERT payload, we may have it out of band (RFC 4945 3.3.6), and its renewal too.
    for each in readable(trust.ca if trust.unsent_pins else ()):
        with suppress(EpdgError):
            found.append((each, verify_signature(auth, each.key, octets)))
    if not (found or trust.insecure):
        raise EpdgError(
            "no-certificate",
            "The ePDG signed its response but sent no certificate to check it with.",
            "It sends one only under a CA that we name: give its root, or its own certificate, "
            "with --ca.",
        )
    return sorted(found, key=lambda signer: signer[0].not_after)


def _check_any(
    ctx: Context,
    options: IkeOptions,
    response: Message,
    leaves: Sequence[Certificate],
    hosts: Sequence[str],
    roots: tuple[bytes, ...],
) -> None:
    """One must be acceptable. If none is, the last says why."""
    wanted = _wanted_names(options, hosts, response.need(IdR))
    given = options.trust.common_name and bool(options.trust.server_name)
    for leaf in leaves:
        try:
            _check_chain(ctx, response, leaf, roots)
            if not options.trust.any_key_purpose:
                verify_purpose(leaf)
            verify_name(leaf, wanted, given=given)
            return
        except EpdgError as refusal:
            error = refusal
    raise error


def _check_chain(
    ctx: Context, response: Message, leaf: Certificate, roots: tuple[bytes, ...]
) -> None:
    chain = [leaf]
    for der in _certificates(response)[1:]:
        try:
            chain.append(load_certificate(der))
        except EpdgError:  # It may be unrelated. If the path needs it, the path fails.
            ctx.drop("ike-certificate")
    try:
        verify_chain(chain, roots, ctx.epoch + ctx.now)
    except EpdgError as error:
        if error.code != "untrusted-ca" or (sent := len(response.all(Cert))) <= MAX_CERTIFICATES:
            raise
        raise EpdgError(
            "certificate-invalid",
            f"The ePDG sent {sent} certificates. Only the first {MAX_CERTIFICATES} are read, and "
            "they lead to no trusted CA.",
            "Shorten its chain, or give one of its intermediate CAs with --ca.",
        ) from None


def _wanted_names(options: IkeOptions, hosts: Sequence[str], idr: IdR) -> list[str]:
    if options.trust.server_name:
        return [options.trust.server_name]
    if not options.trust.ca or not all(map(parse_ip, hosts)):
        return list(hosts)
    # No name is defined for an ePDG that was configured by address, so its own claim will do;
    # but not under the system's roots, where anyone can have a certificate for some name.
    if idr.type == IdType.ID_FQDN:
        return [*hosts, idr.data.decode("ascii", "backslashreplace").rstrip(".")]
    if (idr.type, len(idr.data)) in ((IdType.ID_IPV4_ADDR, 4), (IdType.ID_IPV6_ADDR, 16)):
        return [*hosts, unpack_ip(idr.data)]
    return list(hosts)

"""The path and the name of an ePDG's certificate (RFC 5280, RFC 4945, TS 33.310 6.1)."""

import contextlib
import functools
import ipaddress
import itertools
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from epdg_client import EpdgError
from epdg_client.crypto import certificates as checks
from epdg_client.crypto.certificates import (
    load_certificate,
    verify_chain,
    verify_name,
    verify_purpose,
)
from epdg_client.runtime.system_roots import roots_named
from tests.crypto import chains as c
from tests.ue.wire import fails

NOW = datetime(2026, 1, 1, tzinfo=UTC)
NAME = "sos.epdg.example.org"
IPSEC_IKE = x509.ObjectIdentifier("1.3.6.1.5.5.7.3.17")
_USAGES = ("digital_signature", "content_commitment", "key_encipherment", "data_encipherment")
_USAGES += ("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only")
_serials = itertools.count(1)


class Party(NamedTuple):
    certificate: x509.Certificate
    key: object

    @property
    def der(self):
        return self.certificate.public_bytes(Encoding.DER)


@functools.cache
def rsa_key(bits):
    return rsa.generate_private_key(65537, bits)


def usage(*allowed):
    return x509.KeyUsage(**{each: each in allowed for each in _USAGES})


def issue(subject, issuer, *extensions, key=None, days=(-1, 1), digest=None, pad=None):
    """With no issuer it is self-signed. Every extension is critical."""
    serial = next(_serials)
    key = key or ec.derive_private_key(serial, ec.SECP256R1())
    name = x509.Name.from_rfc4514_string(f"CN={subject}") if subject else x509.Name([])
    start, end = (NOW + timedelta(each) for each in days)
    issuer_name = issuer.certificate.subject if issuer else name
    builder = x509.CertificateBuilder(issuer_name, name, key.public_key(), serial, start, end)
    for each in extensions:
        builder = builder.add_extension(each, critical=True)
    signer = issuer.key if issuer else key
    return Party(builder.sign(signer, digest or hashes.SHA256(), rsa_padding=pad), key)


def authority(subject, issuer=None, *extensions, length=None, **options):
    return issue(subject, issuer, x509.BasicConstraints(True, length), *extensions, **options)


def epdg(issuer, *extensions, subject="ePDG", names=(NAME,), **options):
    names = [x509.DNSName(each) if isinstance(each, str) else each for each in names]
    return issue(subject, issuer, x509.SubjectAlternativeName(names), *extensions, **options)


def verify(chain, *roots):
    certificates = [load_certificate(each.der) for each in chain]
    verify_chain(certificates, tuple(each.der for each in roots), NOW.timestamp())


def refused(code, words, chain, *roots):
    with fails(code) as caught:
        verify(chain, *roots)
    assert words in caught.value.message


ROOT = authority("root")
UPPER = authority("upper", ROOT)
LOWER = authority("lower", UPPER)


def test_only_the_first_certificate_has_a_fixed_place():
    leaf, unrelated = epdg(LOWER), authority("unrelated", days=(-9, -8))
    for others in itertools.permutations([LOWER, UPPER, unrelated, ROOT]):
        verify([leaf, *others], ROOT)


def test_a_trusted_certificate_further_on_does_not_vouch_for_the_first():
    refused("untrusted-ca", "CN=ePDG", [epdg(None), epdg(ROOT, subject="other")], ROOT)


def test_a_missing_intermediate_is_named():
    refused("untrusted-ca", "CN=upper", [epdg(LOWER), LOWER], ROOT)


def test_a_root_that_the_epdg_sends_is_not_trusted_for_that():
    refused("untrusted-ca", "CN=root", [epdg(ROOT), ROOT], authority("ours"))
    refused("untrusted-ca", "CN=root", [epdg(ROOT), ROOT])


@pytest.mark.parametrize("sent", [False, True])
def test_a_ca_with_the_name_of_ours_is_not_ours(sent):
    twin = authority("root")
    refused("untrusted-ca", "did not sign", [epdg(twin), twin][: 1 + sent], ROOT)
    verify([epdg(twin)], ROOT, twin)


def test_authorities_that_sign_each_other_lead_nowhere():
    a, b = authority("a"), authority("b")
    loop = [authority("a", b, key=a.key), authority("b", a, key=b.key)]
    refused("untrusted-ca", "an untrusted CA", [epdg(a), *loop], ROOT)


def test_a_maze_of_certificates_ends():
    first = authority("a")
    maze = [authority("a", key=first.key) for _ in range(checks.MAX_CERTIFICATES - 1)]
    refused("untrusted-ca", "CN=a", [epdg(first), *maze], ROOT)


def test_a_dead_end_or_an_expired_copy_does_not_hide_the_path():
    foreign = authority("upper", authority("foreign"), key=UPPER.key)
    expired = authority("upper", ROOT, key=UPPER.key, days=(-9, -1))
    for others in itertools.permutations([foreign, expired, UPPER]):
        verify([epdg(UPPER), *others], ROOT)


def test_a_root_that_cannot_be_read_does_not_spoil_the_bundle():
    known = x509.UnrecognizedExtension(x509.KeyUsage.oid, b"\5\0")
    odd = authority("odd", None, known)
    verify([epdg(ROOT)], odd, ROOT)
    assert checks.authority_hashes((odd.der, ROOT.der)) == checks.authority_hashes((ROOT.der,))


@pytest.mark.parametrize("limited", ["root", "upper"])
def test_path_length(limited):
    def path(spare):
        root = authority("root", length=2 + spare if limited == "root" else None)
        upper = authority("upper", root, length=1 + spare if limited == "upper" else None)
        lower = authority("lower", upper, length=0)
        return [epdg(lower), lower, upper], root

    verify(*path(0))
    refused("certificate-invalid", "path length", *path(-1))


@pytest.mark.parametrize("constraints", [[], [x509.BasicConstraints(False, None)]])
def test_only_a_ca_may_issue(constraints):
    customer = issue("customer", ROOT, *constraints)
    for chain, root in (([epdg(customer), customer], ROOT), ([epdg(customer)], customer)):
        refused("certificate-invalid", "CN=customer is not marked as a CA", chain, root)


def test_key_usage():
    verify([epdg(ROOT, usage("digital_signature"))], ROOT)
    verify([epdg(ROOT, usage("content_commitment"))], ROOT)
    refused("certificate-invalid", "key usage", [epdg(ROOT, usage("key_agreement"))], ROOT)
    good, bad = (authority("ca", ROOT, usage(each)) for each in ("key_cert_sign", "crl_sign"))
    verify([epdg(good), good], ROOT)
    refused("certificate-invalid", "key usage", [epdg(bad), bad], ROOT)


@pytest.mark.parametrize("purpose", [ExtendedKeyUsageOID.SERVER_AUTH, IPSEC_IKE])
def test_extended_key_usage_need_not_be_that_of_the_web(purpose):
    ca = authority("ca", ROOT, x509.ExtendedKeyUsage([purpose]))
    verify([epdg(ca, x509.ExtendedKeyUsage([purpose])), ca], ROOT)


@pytest.mark.parametrize("critical", [False, True])
@pytest.mark.parametrize(
    ("purposes", "good"), [([3], False), ([2, 4], False), ([3, 17], True), ([1], True), ([], False)]
)
def test_the_extended_key_usage_must_allow_ike(purposes, good, critical):
    value = c.seq(*(c.oid(f"1.3.6.1.5.5.7.3.{each}") for each in purposes))
    leaf = load_certificate(by_hand([], [c.extension(37, value, critical)])[0])
    with contextlib.nullcontext() if good else fails("certificate-invalid"):
        verify_purpose(leaf)


def by_hand(of_root, of_leaf=(), subject=None, issuer=None):
    """Return a leaf and its root, with these extensions and names."""
    name, key = c.name("root"), c.key("p256", 0)
    root = c.certificate(name, key, name, key, [c.extension(19, c.basic_constraints()), *of_root])
    subject = subject or c.name("ePDG")
    return c.certificate(subject, c.key("p256", 1), issuer or name, key, of_leaf), root


def verify_by_hand(*arguments, **names):
    leaf, root = by_hand(*arguments, **names)
    verify_chain([load_certificate(leaf)], (root,), c.NOW)


def test_critical_policy_extensions_are_valid():
    policies = x509.CertificatePolicies([x509.PolicyInformation(IPSEC_IKE, None)])
    ca = authority("ca", ROOT, policies, x509.PolicyConstraints(0, 0), x509.InhibitAnyPolicy(0))
    verify([epdg(ca, policies), ca], ROOT)


@pytest.mark.parametrize(("kind", "good", "bad"), [("permit", "A", "B"), ("exclude", "B", "A")])
def test_directory_name_constraints(kind, good, bad):
    constraint = [c.extension(30, c.subtree(kind, c.der(0xA4, c.name("", "A"))))]
    verify_by_hand(constraint, subject=c.name("ePDG", good))
    with fails("certificate-invalid") as caught:
        verify_by_hand(constraint, subject=c.name("ePDG", bad))
    assert f"a name of CN=ePDG,O={bad},C=ZZ breaks a name constraint" in caught.value.message


@pytest.mark.parametrize("kind", ["permit", "exclude"])
@pytest.mark.parametrize(
    ("domain", "within"),
    [("B.org", True), (".b.org", True), ("a.b.org", True), (".a.b.org", False), ("rg", False)],
)
def test_a_lone_common_name_is_constrained_as_a_dns_name(kind, domain, within):
    constraint = [c.extension(30, c.subtree(kind, c.der(0x82, domain.encode())))]
    with contextlib.nullcontext() if within == (kind == "permit") else fails("certificate-invalid"):
        verify_by_hand(constraint, subject=c.name("A.b.org"))
    verify_by_hand(constraint, subject=c.name("Not a domain"))


@pytest.mark.parametrize("spelling", c.SPELLINGS.values(), ids=c.SPELLINGS)
def test_an_issuer_may_be_spelt_otherwise(spelling, tmp_path, monkeypatch):
    leaf, root = by_hand([], issuer=c.name("root", **spelling))
    (tmp_path / "roots").write_text(c.pem(ROOT.der) + c.pem(root))
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots"))
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path))
    assert roots_named([load_certificate(leaf).issuer.der]) == (root,)
    verify_chain([load_certificate(leaf)], (root,), c.NOW)


def test_a_name_that_breaks_its_string_type_is_read():
    verify_by_hand([], subject=c.name("R&D_1", tag=c.PRINTABLE, country="ZZZ"))


def test_a_verdict_is_kept_only_while_it_holds():
    chain, day = [load_certificate(epdg(ROOT).der)], 86400
    for after, good in ((0, True), (day, True), (day + 1, False), (-day, True), (-day - 1, False)):
        with contextlib.nullcontext() if good else fails("certificate-expired"):
            verify_chain(chain, (ROOT.der,), NOW.timestamp() + after)


def test_the_validator_is_imported_at_the_start_only_if_a_chain_will_be_judged():
    code = """
import sys
from epdg_client.config.place import TrustOptions
from epdg_client.runtime.driver import warm_up
for ca, insecure in ((), False), ((b"",), True), ((b"",), False):
    warm_up.attach(TrustOptions(ca, insecure=insecure))
    print("OpenSSL" in sys.modules, "cryptography.x509" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
    assert printed.split() == ["False"] * 4 + ["True"] * 2


def test_an_unknown_critical_extension_is_refused():
    unknown = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), b"\5\0")
    refused("certificate-invalid", "2.999.1", [epdg(ROOT, unknown)], ROOT)


@pytest.mark.parametrize(
    ("permitted", "excluded", "good"),
    [("example.org", None, True), ("example.net", None, False), (None, "example.org", False)],
)
def test_name_constraints(permitted, excluded, good):
    subtrees = (each and [x509.DNSName(each)] for each in (permitted, excluded))
    ca = authority("ca", ROOT, x509.NameConstraints(*subtrees))
    for chain, root in (([epdg(ca), ca], ROOT), ([epdg(ca)], ca)):
        if good:
            verify(chain, root)
        else:
            refused("certificate-invalid", "name constraint", chain, root)


@pytest.mark.parametrize("days", [(-9, -1), (1, 9)])
@pytest.mark.parametrize("which", ["root", "ca", "ePDG"])
def test_dates(which, days):
    dates = {"root": (-1, 1), "ca": (-1, 1), "ePDG": (-1, 1)} | {which: days}
    root = authority("root", days=dates["root"])
    ca = authority("ca", root, days=dates["ca"])
    chain = [epdg(ca, days=dates["ePDG"]), ca]
    refused("certificate-expired", f"CN={which} is valid only", chain, root)


def test_a_renewed_root_serves_beside_its_expired_self():
    old = authority("root", key=ROOT.key, days=(-9, -1))
    verify([epdg(ROOT)], old, ROOT)
    refused("certificate-invalid", "key usage", [epdg(ROOT, usage("key_agreement"))], old, ROOT)


def test_rsa_with_either_padding():
    root = authority("root", key=rsa_key(2048))
    for pad in (None, padding.PSS(padding.MGF1(hashes.SHA256()), 32)):
        verify([epdg(root, key=rsa_key(2048), pad=pad)], root)


@pytest.mark.parametrize("kind", ["1024-bit RSA", "secp192r1"])
def test_weak_keys(kind):
    key = rsa_key(1024) if "RSA" in kind else ec.derive_private_key(7, ec.SECP192R1())
    ca, pinned = authority("ca", ROOT, key=key), epdg(None, key=key)
    refused("certificate-invalid", f"CN=ca has a {kind} key", [epdg(ca), ca], ROOT)
    refused("certificate-invalid", f"CN=ePDG has a {kind} key", [epdg(ROOT, key=key)], ROOT)
    refused("certificate-invalid", f"CN=ePDG has a {kind} key", [pinned], pinned)


def with_sha1(party, signer):
    """The library no longer signs a certificate with SHA-1, so do that by hand."""
    sha256, sha1 = (bytes.fromhex("2a864886f70d0101" + last) for last in ("0b", "05"))
    signed = party.certificate.tbs_certificate_bytes.replace(sha256, sha1)
    signature = signer.key.sign(signed, padding.PKCS1v15(), hashes.SHA1())
    der = party.der.replace(sha256, sha1).replace(party.certificate.signature, signature)
    return Party(x509.load_der_x509_certificate(der), party.key)


def test_sha1_is_refused_but_for_the_signature_of_a_root_on_itself():
    root = authority("root", key=rsa_key(2048))
    verify([epdg(root)], with_sha1(root, root))
    leaf = with_sha1(epdg(root), root)
    refused("certificate-invalid", "CN=ePDG is signed with sha1", [leaf], root)


@pytest.mark.parametrize("constraints", [[], [x509.BasicConstraints(True, None)]])
def test_a_self_signed_certificate_may_be_given_as_the_ca(constraints):
    own = epdg(None, *constraints)
    verify([own], own)
    refused("untrusted-ca", "CN=ePDG", [own], ROOT)
    refused("untrusted-ca", "CN=ePDG", [epdg(None, *constraints)], own)


def test_the_epdgs_own_certificate_may_be_pinned():
    own, expired = epdg(LOWER), epdg(LOWER, days=(-9, -1))
    verify([own], own)
    refused("untrusted-ca", "CN=lower", [epdg(LOWER)], own)
    refused("certificate-expired", "CN=ePDG", [expired], expired)


def test_an_intermediate_may_be_given_as_the_ca():
    verify([epdg(LOWER), LOWER], UPPER)
    verify([epdg(LOWER)], LOWER)
    refused("untrusted-ca", "CN=root", [epdg(ROOT)], UPPER)


def test_the_subject_may_be_empty():
    verify([epdg(ROOT, subject="")], ROOT)


def test_names():
    address = x509.IPAddress(ipaddress.ip_address("2001:db8::10"))
    certificate = load_certificate(epdg(ROOT, names=[NAME.upper(), "*.example.net", address]).der)
    for name in (NAME, "2001:db8::10", "*.example.net"):
        verify_name(certificate, ["other.example", name])
    for name in ("epdg.example.org", "sos.example.net", "2001:db8::11", "ePDG"):
        with fails("wrong-name"):
            verify_name(certificate, [name], given=True)


def test_the_common_name_counts_only_if_the_user_gives_it():
    leaf = issue(NAME, ROOT)
    verify([leaf], ROOT)
    with fails("wrong-name") as caught:
        verify_name(load_certificate(leaf.der), [NAME])
    assert f"no subjectAltName, only the common name {NAME}." in caught.value.message
    assert "--server-name" in caught.value.hint
    verify_name(load_certificate(leaf.der), [NAME], given=True)


def test_no_name_is_suggested_where_none_can_be_given():
    with fails("wrong-name") as caught:
        verify_name(load_certificate(issue("Our gateway", ROOT).der), [NAME])
    assert "--server-name" not in caught.value.hint


def test_a_damaged_certificate_raises_only_our_error():
    der = epdg(ROOT, usage("digital_signature")).der
    for position in range(len(der)):
        damaged = der[:position] + bytes((der[position] ^ 0x10,)) + der[position + 1 :]
        with pytest.raises(EpdgError):
            verify_chain([load_certificate(damaged)], (ROOT.der,), NOW.timestamp())

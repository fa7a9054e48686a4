"""Seeded certificate chains, written as DER by hand, since libraries refuse to make odd ones.

A seed fixes every choice. Only the RSA keys and the signatures' nonces differ between runs.
"""

import base64
import functools
import random

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

NOW = 1767225600  # 2026-01-01.
PRINTABLE, UTF8, TELETEX, BMP = 0x13, 0x0C, 0x14, 0x1E
NULL = b"\5\0"


def der(tag, *parts):
    size = len(body := b"".join(parts))
    digits = size.to_bytes((size.bit_length() + 7) // 8)
    return bytes((tag, size) if size < 128 else (tag, 0x80 + len(digits), *digits)) + body


def seq(*parts):
    return der(0x30, *parts)


def integer(number):
    return der(2, number.to_bytes(number.bit_length() // 8 + 1, signed=True))


def oid(text):
    first, second, *rest = map(int, text.split("."))
    body = b""
    for arc in (40 * first + second, *rest):
        body += bytes(arc >> n & 0x7F | 0x80 for n in (21, 14, 7) if arc >> n) + bytes((arc & 127,))
    return der(6, body)


def pem(data):
    body = base64.encodebytes(data).decode()
    return f"-----BEGIN CERTIFICATE-----\n{body}-----END CERTIFICATE-----\n"


def name(common, organisation="Operator", *, tag=UTF8, spell=str, country="ZZ"):
    codec = {BMP: "utf-16-be", TELETEX: "latin-1"}.get(tag, "utf-8")
    parts = [(6, der(PRINTABLE, country.encode()))]
    parts += [
        (n, der(tag, spell(s).encode(codec))) for n, s in ((10, organisation), (3, common)) if s
    ]
    return seq(*(der(0x31, seq(oid(f"2.5.4.{kind}"), value)) for kind, value in parts))


def extension(arc, value, critical=True):
    """`critical=None` spells out the default, which DER forbids."""
    flag = {True: der(1, b"\xff"), False: b"", None: der(1, b"\0")}[critical]
    return seq(oid(arc if isinstance(arc, str) else f"2.5.29.{arc}"), flag, der(4, value))


def basic_constraints(*length):
    return seq(der(1, b"\xff"), *map(integer, length))


def subtree(kind, general_name):
    return seq(der({"permit": 0xA0, "exclude": 0xA1}[kind], seq(general_name)))


KEYS = {
    "p256": ec.SECP256R1(),
    "p384": ec.SECP384R1(),
    "p521": ec.SECP521R1(),
    "brainpool": ec.BrainpoolP256R1(),
    "p192": ec.SECP192R1(),
    "rsa2048": 2048,
    "rsa1024": 1024,
    "ed25519": None,
    "ed448": None,
}
# The last arcs of the hash's own OID, and of RSA and ECDSA with it.
HASHES = {"SHA1": (0, 5, "1"), "SHA224": (4, 14, "3.1"), "SHA256": (1, 11, "3.2")}
HASHES |= {"SHA384": (2, 12, "3.3"), "SHA512": (3, 13, "3.4")}


@functools.cache
def key(kind, number):
    if kind == "ed25519":
        return ed25519.Ed25519PrivateKey.from_private_bytes(bytes((number,)) * 32)
    if kind == "ed448":
        return ed448.Ed448PrivateKey.from_private_bytes(bytes((number,)) * 57)
    if kind.startswith("rsa"):
        return rsa.generate_private_key(65537, KEYS[kind])
    return ec.derive_private_key(1000 + number, KEYS[kind])


def _scheme(signer, digest, pss):
    """Return the AlgorithmIdentifier, and the arguments of `sign`."""
    (own, with_rsa, with_ecdsa), function = HASHES[digest], getattr(hashes, digest)()
    if isinstance(signer, ec.EllipticCurvePrivateKey):
        return seq(oid(f"1.2.840.10045.4.{with_ecdsa}")), [ec.ECDSA(function)]
    if not isinstance(signer, rsa.RSAPrivateKey):
        return seq(oid(f"1.3.101.{112 + isinstance(signer, ed448.Ed448PrivateKey)}")), []
    if not pss:
        return seq(oid(f"1.2.840.113549.1.1.{with_rsa}"), NULL), [padding.PKCS1v15(), function]
    named = seq(oid(f"2.16.840.1.101.3.4.2.{own}"), NULL)
    mask = seq(oid("1.2.840.113549.1.1.8"), named)
    parameters = seq(der(0xA0, named), der(0xA1, mask)) if own else seq()
    scheme = padding.PSS(padding.MGF1(function), 20)
    return seq(oid("1.2.840.113549.1.1.10"), parameters), [scheme, function]


VALID = (b"250101000000Z", b"270101000000Z")


def certificate(
    subject, own, issuer, signer, extensions, *, dates=VALID, digest="SHA256", pss=False, serial=1
):
    """With no extensions it is of version 1."""
    algorithm, arguments = _scheme(signer, digest, pss)
    signed = seq(
        der(0xA0, integer(2)) if extensions else b"",
        integer(serial),
        algorithm,
        issuer,
        seq(*(der(0x17 if len(each) == 13 else 0x18, each) for each in dates)),
        subject,
        own.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo),
        der(0xA3, seq(*extensions)) if extensions else b"",
    )
    return seq(signed, algorithm, der(3, b"\0", signer.sign(signed, *arguments)))


POLICY, ANY_POLICY = oid("2.999.1"), oid("2.5.29.32.0")
DNS_NAME = der(0x82, b"sos.epdg.example.org")
SUBTREES = {
    "our organisation": der(0xA4, name("")),
    "our organisation, respelt": der(0xA4, name("", tag=PRINTABLE, spell=str.upper)),
    "another organisation": der(0xA4, name("", "Other")),
    "our domain": der(0x82, b"example.org"),
    "our domain, with a dot": der(0x82, b".example.org"),
    "another domain": der(0x82, b"example.net"),
    "our network": der(0x87, bytes((192, 0, 2, 0, 255, 255, 255, 0))),
    "another network": der(0x87, bytes((198, 51, 100, 0, 255, 255, 255, 0))),
    "mail": der(0x81, b"example.org"),
    "URIs": der(0x86, b".example.net"),
}
# Each is a choice of values for one extension; None leaves it out.
FOR_ALL = {
    32: {"a policy": seq(seq(POLICY)), "any policy": seq(seq(ANY_POLICY))},
    31: {"a CRL": seq(seq(der(0xA0, der(0xA0, der(0x86, b"http://crl.example/1")))))},
    37: {"ipsecIKE": seq(oid("1.3.6.1.5.5.7.3.17")), "serverAuth": seq(oid("1.3.6.1.5.5.7.3.1"))},
    "2.999.2": {"an unknown extension": NULL},
}
FOR_CAS = {
    19: {"no basicConstraints": None, "no CA": seq()}
    | {f"length {n}": basic_constraints(n) for n in (0, 1, 2)},
    15: {"keyCertSign": der(3, b"\1\6"), "only cRLSign": der(3, b"\1\2")},
    30: {
        f"{k} {what}": subtree(k, v) for what, v in SUBTREES.items() for k in ("permit", "exclude")
    },
    33: {"a mapping": seq(seq(POLICY, oid("2.999.3")))},
    36: {"explicit policy": seq(der(0x80, b"\0")), "no mapping": seq(der(0x81, b"\0"))},
    54: {"inhibitAnyPolicy": integer(0)},
}
FOR_LEAVES = {
    19: {"no CA": seq(), "a CA": basic_constraints()},
    15: {"digitalSignature": der(3, b"\7\x80"), "nonRepudiation": der(3, b"\6\x40")},
    17: {
        "no subjectAltName": None,
        "an address": seq(DNS_NAME, der(0x87, bytes((192, 0, 2, 1)))),
        "a wildcard": seq(der(0x82, b"*.epdg.example.org")),
        "an underscore": seq(der(0x82, b"epdg_1.example.org")),
        "mail and a URI": seq(DNS_NAME, der(0x81, b"a@example.org"), der(0x86, b"sip://a.example")),
        "an EDI party": seq(DNS_NAME, der(0xA5, der(0xA1, der(UTF8, b"party")))),
    },
}
SPELLINGS = {
    "PrintableString": {"tag": PRINTABLE},
    "TeletexString": {"tag": TELETEX},
    "BMPString": {"tag": BMP},
    "upper case": {"spell": str.upper},
    "spaces": {"spell": lambda text: text and f" {text.replace(' ', '  ')} "},
}
DATES = {
    "expired": (b"200101000000Z", b"251231235959Z"),
    "not yet valid": (b"260101000001Z", b"270101000000Z"),
    "endless": (b"500101000000Z", b"99991231235959Z"),
}


def generate(seed):
    """Return what the ePDG sends, what is trusted, and what is odd about them."""
    rng, oddities, chain = random.Random(seed), [], []

    def pick(chance, choices, usual):
        if rng.random() >= chance:
            return usual
        what = rng.choice(list(choices))
        oddities.append(f"{len(chain)}: {what}")
        return choices[what] if isinstance(choices, dict) else what

    depth, above = rng.randint(2, 4), None
    for level in range(depth):
        is_leaf = level == depth - 1
        common = "sos.epdg.example.org" if is_leaf else f"The CA {level}"
        common = pick(0.1, [f"R&D_{level}", f"Télécom {level}", str(level) * 70], common)
        own = key(pick(0.3, list(KEYS), "p256"), level)
        issuer, signer = above or (common, own)
        subject = name(common, **pick(0.2, SPELLINGS, {}))
        issuer = name(issuer, **pick(0.2, SPELLINGS, {})) if above else subject
        if above:
            signer = pick(0.03, {"forged": key("p256", 9)}, signer)
        usual = {17: seq(DNS_NAME)} if is_leaf else {19: basic_constraints()}
        extensions = []
        for arc, values in (FOR_ALL | (FOR_LEAVES if is_leaf else FOR_CAS)).items():
            chance = {30: 0.3, 17: 0.4, "2.999.2": 0.04}.get(arc, 0.15)
            if value := pick(chance, values, usual.get(arc)):
                extensions.append(extension(arc, value, rng.choice([True, True, False, None])))
        made = certificate(
            *(subject, own, issuer, signer, extensions),
            dates=pick(0.05, DATES, VALID),
            digest=pick(0.2, list(HASHES), "SHA256"),
            pss=rng.random() < 0.5,
            serial=pick(0.1, [0, -5, 1 << 170], level + 1),
        )
        chain.append(made)
        above = common, own
    trusted = pick(0.15, range(depth), 0)
    others = [each for each in chain[rng.randint(0, 1) : -1] if not pick(0.03, ["one unsent"], "")]
    rng.shuffle(others)
    return [chain[-1], *others], [chain[trusted]], oddities

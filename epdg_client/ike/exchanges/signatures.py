"""Verifying a signature in an AUTH payload (RFC 7296 3.8, RFC 4754, RFC 7427)."""

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.wire import Reader
from epdg_client.ike.wire.constants import AuthMethod, name_of
from epdg_client.ike.wire.payloads import Auth

SIGNATURE_HASHES = bytes.fromhex("0002 0003 0004")  # SHA2-256, -384 and -512 (RFC 7427 7).

_SHA2 = (hashes.SHA256(), hashes.SHA384(), hashes.SHA512())
_CLASSIC_ECDSA = {
    AuthMethod.ECDSA_256.value: ("secp256r1", hashes.SHA256()),
    AuthMethod.ECDSA_384.value: ("secp384r1", hashes.SHA384()),
    AuthMethod.ECDSA_521.value: ("secp521r1", hashes.SHA512()),
}


def _by_oid(prefix: str, first: int) -> dict[bytes, hashes.HashAlgorithm]:
    return {bytes.fromhex(prefix) + bytes((first + n,)): each for n, each in enumerate(_SHA2)}


_PKCS1 = _by_oid("2a864886f70d0101", 11)
_ECDSA = _by_oid("2a8648ce3d0403", 2)
_HASHES = _by_oid("6086480165030402", 1)
_PSS = bytes.fromhex("2a864886f70d01010a")
_MGF1 = bytes.fromhex("2a864886f70d010108")
_ED25519 = bytes.fromhex("2b6570")


def verify_signature(auth: Auth, key: object, octets: bytes) -> str:
    """Return the name of the scheme, such as `rsa-pss-sha256`. Raises EpdgError."""
    try:
        if auth.method == AuthMethod.DIGITAL_SIGNATURE:
            return _verify_rfc7427(auth.data, key, octets)
        if auth.method == AuthMethod.RSA and isinstance(key, rsa.RSAPublicKey):
            return _verify_classic_rsa(auth.data, key, octets)
        if auth.method in _CLASSIC_ECDSA and isinstance(key, ec.EllipticCurvePublicKey):
            curve, algorithm = _CLASSIC_ECDSA[auth.method]
            size = (key.curve.key_size + 7) // 8
            if key.curve.name == curve and len(auth.data) == 2 * size:
                r, s = int.from_bytes(auth.data[:size]), int.from_bytes(auth.data[size:])
                key.verify(utils.encode_dss_signature(r, s), octets, ec.ECDSA(algorithm))
                return f"ecdsa-{algorithm.name}"
        reason = f"method {name_of(AuthMethod, auth.method)} does not fit the certificate's key"
    except InvalidSignature:
        reason = "it was not made over this exchange with the certificate's key"
    except (MalformedError, ValueError, OverflowError, UnsupportedAlgorithm) as error:
        reason = str(error)
    raise EpdgError(
        "bad-signature",
        f"The ePDG's signature is not valid: {reason}.",
        "Check that the ePDG's private key matches its certificate, and that nothing on the "
        "path changes IKE messages.",
    )


def _verify_classic_rsa(signature: bytes, key: rsa.RSAPublicKey, octets: bytes) -> str:
    # The method names no hash: TS 33.310 6.2.1b has SHA-256, RFC 7296 3.8 SHA-1.
    for algorithm in (*_SHA2, hashes.SHA1()):
        try:
            key.verify(signature, octets, padding.PKCS1v15(), algorithm)
        except InvalidSignature:
            continue
        return f"rsa-{algorithm.name}"
    raise InvalidSignature


def _verify_rfc7427(data: bytes, key: object, octets: bytes) -> str:
    reader = Reader(data, "the signature")
    oid, parameters = _algorithm_identifier(reader.take(reader.number(1)))
    signature = reader.rest()
    if oid in _PKCS1 and isinstance(key, rsa.RSAPublicKey):
        key.verify(signature, octets, padding.PKCS1v15(), _PKCS1[oid])
        return f"rsa-{_PKCS1[oid].name}"
    if oid == _PSS and isinstance(key, rsa.RSAPublicKey):
        scheme, algorithm = _pss_parameters(parameters)
        key.verify(signature, octets, scheme, algorithm)
        return f"rsa-pss-{algorithm.name}"
    if oid in _ECDSA and isinstance(key, ec.EllipticCurvePublicKey):
        key.verify(signature, octets, ec.ECDSA(_ECDSA[oid]))
        return f"ecdsa-{_ECDSA[oid].name}"
    if oid == _ED25519 and isinstance(key, ed25519.Ed25519PublicKey):
        key.verify(signature, octets)
        return "ed25519"
    raise MalformedError("its algorithm was not offered or does not fit the certificate's key")


def _element(reader: Reader, tag: int) -> bytes:
    """Read one DER element. None in an AlgorithmIdentifier reaches 128 octets."""
    if reader.number(1) != tag:
        raise MalformedError("its algorithm identifier is malformed")
    return reader.take(reader.number(1))


def _algorithm_identifier(der: bytes) -> tuple[bytes, bytes]:
    what = "its algorithm identifier"
    reader = Reader(_element(Reader(der, what), 0x30), what)
    return _element(reader, 0x06), reader.rest()


def _pss_parameters(der: bytes) -> tuple[padding.PSS, hashes.HashAlgorithm]:
    """RFC 4055 3.1. An absent hash would be SHA-1, which we do not offer."""
    what = "its PSS parameters"
    reader = Reader(_element(Reader(der, what), 0x30), what)
    fields = {}
    while reader.remaining:
        tag = reader.number(1)
        fields[tag] = reader.take(reader.number(1))
    if 0xA0 in fields and 0xA1 in fields:
        algorithm = _HASHES.get(_algorithm_identifier(fields[0xA0])[0])
        mask, mask_parameters = _algorithm_identifier(fields[0xA1])
        mask_hash = _HASHES.get(_algorithm_identifier(mask_parameters)[0])
        salt = _element(Reader(fields.get(0xA2, b"\2\1\x14"), what), 0x02)
        if algorithm and mask_hash and mask == _MGF1 and len(salt) <= 2:
            return padding.PSS(padding.MGF1(mask_hash), int.from_bytes(salt)), algorithm
    raise MalformedError("its PSS parameters name no SHA-2 hash")

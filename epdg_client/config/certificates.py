"""CA files as people have them: PEM, DER or bare base64; one, a bundle or PKCS#7."""

import base64
import re

from epdg_client.base.errors import MalformedError
from epdg_client.base.files import decode_text, read_bytes
from epdg_client.crypto.x509 import Certificate

_BLOCK = r"-----BEGIN (?:X509 )?(?:CERTIFICATE|PKCS7|CMS)-----([^-]*)(-----END )?"


def load_certificates(source: str | bytes) -> list[bytes]:
    """Return the certificates in a file, or in its content, in DER. Raises ValueError."""
    data = source if isinstance(source, bytes) else read_bytes(source, "CA file")
    if found := _from_der(data):
        return found
    try:
        text = decode_text(data)
    except ValueError:
        text = data.decode("latin-1")  # Only the ASCII between the markers matters.
    for number, (body, end) in enumerate(re.findall(_BLOCK, text), 1):
        certificates = _from_base64(body) if end else []
        if not certificates:
            raise ValueError(f"certificate {number} in it is damaged or cut short")
        found += certificates
    if found := found or _from_base64(text):
        return found
    if "PRIVATE KEY-----" in text:
        raise ValueError("it holds a private key, not the CA's certificate")
    if "BEGIN TRUSTED CERTIFICATE" in text:
        raise ValueError("it is in OpenSSL's trusted form; convert it with openssl x509 -in FILE")
    raise ValueError("it holds no certificate in PEM, DER or PKCS#7")


def _from_base64(text: str) -> list[bytes]:
    try:
        return _from_der(base64.b64decode("".join(text.split()), validate=True))
    except ValueError:
        return []


def _from_der(data: bytes) -> list[bytes]:
    if not data.startswith(b"\x30"):
        return []
    try:
        Certificate(data)
    except MalformedError:
        return _from_pkcs7(data)
    return [data]


def _from_pkcs7(data: bytes) -> list[bytes]:
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.serialization import Encoding, pkcs7
    from cryptography.x509 import InvalidVersion

    try:
        found = [
            each.public_bytes(Encoding.DER) for each in pkcs7.load_der_pkcs7_certificates(data)
        ]
        return [Certificate(each).der for each in found]
    except (ValueError, MalformedError, UnsupportedAlgorithm, InvalidVersion):
        return []

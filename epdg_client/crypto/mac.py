"""The keyed functions behind integrity algorithms and PRFs."""

import hmac

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from epdg_client.crypto.algorithms import XCBC

_ZERO = bytes(16)
_CONSTANTS = b"\1" * 16 + b"\2" * 16 + b"\3" * 16


def mac(key: bytes, data: bytes, function: str) -> bytes:
    """`function` is XCBC, or the hash of an HMAC."""
    return _xcbc(key, data) if function == XCBC else hmac.digest(key, data, function)


def _xcbc(key: bytes, data: bytes) -> bytes:
    """RFC 3566 4, with a key of any size as in RFC 4434 2."""
    key = _xcbc(_ZERO, key) if len(key) > 16 else key.ljust(16, b"\0")
    keys = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(_CONSTANTS)
    mask = keys[16:32]
    if not data or len(data) % 16:
        data, mask = data + b"\x80" + bytes(-(len(data) + 1) % 16), keys[32:]
    last = (int.from_bytes(data[-16:]) ^ int.from_bytes(mask)).to_bytes(16)
    chain = Cipher(algorithms.AES(keys[:16]), modes.CBC(_ZERO)).encryptor()
    return chain.update(data[:-16] + last)[-16:]

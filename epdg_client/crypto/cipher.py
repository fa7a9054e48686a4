"""Encryption and integrity of one direction of an SA. IKE and ESP share the layout:

header (authenticated, in the clear) | IV | ciphertext | ICV
"""

import hmac
from abc import ABC, abstractmethod

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import ciphers
from cryptography.hazmat.primitives.ciphers import aead, algorithms, modes

from epdg_client.base.errors import IntegrityError, MalformedError
from epdg_client.crypto.algorithms import CipherKeys
from epdg_client.crypto.mac import mac


class Cipher(ABC):
    """Make one with `new_cipher`. Padding is the caller's job."""

    def __init__(self, keys: CipherKeys) -> None:
        encryption = keys.encryption
        self.iv_size = encryption.iv_size
        self.block_size = encryption.block_size
        self.icv_size = keys.integrity.icv_size if keys.integrity else encryption.icv_size
        self.random_iv = self.block_size > 1  # CBC needs random IVs; the rest, unique ones.
        self._key = keys.encryption_key[: encryption.key_size]
        self._salt = keys.encryption_key[encryption.key_size :]

    @abstractmethod
    def seal(self, header: bytes, iv: bytes, plaintext: bytes) -> bytes:
        """Return the whole packet, header included."""

    @abstractmethod
    def open(self, packet: bytes, header_size: int) -> bytes:
        """Return the plaintext. Raises IntegrityError or MalformedError."""

    def _check_size(self, packet: bytes, header_size: int) -> None:
        size = len(packet) - header_size - self.iv_size - self.icv_size
        if size < 0 or size % self.block_size:
            raise MalformedError("the ciphertext has an impossible length")


class _Aead(Cipher):
    """AES-GCM with a whole tag, and AES-CCM (RFC 4106, RFC 4309, RFC 5282)."""

    def __init__(self, keys: CipherKeys) -> None:
        super().__init__(keys)
        ccm = keys.encryption.mode == "ccm"
        self._aead = aead.AESCCM(self._key, self.icv_size) if ccm else aead.AESGCM(self._key)

    def seal(self, header: bytes, iv: bytes, plaintext: bytes) -> bytes:
        return header + iv + self._aead.encrypt(self._salt + iv, plaintext, header)

    def open(self, packet: bytes, header_size: int) -> bytes:
        start = header_size + 8
        if len(packet) < start + self.icv_size:  # Tested here first, to spare ESP a call.
            self._check_size(packet, header_size)
        nonce = self._salt + packet[header_size:start]
        try:
            return self._aead.decrypt(nonce, packet[start:], packet[:header_size])
        except InvalidTag:
            raise IntegrityError("the integrity check failed") from None


class _ShortGcm(_Aead):
    """AES-GCM with a tag of 8 or 12 octets."""

    def seal(self, header: bytes, iv: bytes, plaintext: bytes) -> bytes:
        return super().seal(header, iv, plaintext)[: self.icv_size - 16]

    def open(self, packet: bytes, header_size: int) -> bytes:
        self._check_size(packet, header_size)
        start, end = header_size + 8, len(packet) - self.icv_size
        mode = modes.GCM(self._salt + packet[header_size:start], packet[end:], self.icv_size)
        context = ciphers.Cipher(algorithms.AES(self._key), mode).decryptor()
        context.authenticate_additional_data(packet[:header_size])
        try:
            return context.update(packet[start:end]) + context.finalize()
        except InvalidTag:
            raise IntegrityError("the integrity check failed") from None


class _Gmac(_Aead):
    """Integrity alone (RFC 4543): all of the packet is associated data."""

    def seal(self, header: bytes, iv: bytes, plaintext: bytes) -> bytes:
        covered = header + iv + plaintext
        return covered + self._aead.encrypt(self._salt + iv, b"", covered)

    def open(self, packet: bytes, header_size: int) -> bytes:
        self._check_size(packet, header_size)
        start = header_size + 8
        try:
            self._aead.decrypt(self._salt + packet[header_size:start], packet[-16:], packet[:-16])
        except InvalidTag:
            raise IntegrityError("the integrity check failed") from None
        return packet[start:-16]


class _EncryptThenMac(Cipher):
    """CBC, CTR (RFC 3686) or NULL under an HMAC or AES-XCBC."""

    def __init__(self, keys: CipherKeys) -> None:
        super().__init__(keys)
        if keys.integrity is None:
            raise ValueError(f"{keys.encryption.name} needs an integrity algorithm")
        self._mode = keys.encryption.mode
        self._mac_key = keys.integrity_key
        self._hash = keys.integrity.hash

    def _cipher(self, iv: bytes) -> ciphers.Cipher[modes.CBC | modes.CTR]:
        if self._mode == "ctr":
            counter = self._salt + iv + b"\0\0\0\1"
            return ciphers.Cipher(algorithms.AES(self._key), modes.CTR(counter))
        if self._mode == "3des":
            from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES

            return ciphers.Cipher(TripleDES(self._key), modes.CBC(iv))
        return ciphers.Cipher(algorithms.AES(self._key), modes.CBC(iv))

    def _mac(self, covered: bytes) -> bytes:
        return mac(self._mac_key, covered, self._hash)[: self.icv_size]

    def seal(self, header: bytes, iv: bytes, plaintext: bytes) -> bytes:
        body = plaintext if self._mode == "null" else self._cipher(iv).encryptor().update(plaintext)
        covered = header + iv + body
        return covered + self._mac(covered)

    def open(self, packet: bytes, header_size: int) -> bytes:
        self._check_size(packet, header_size)
        start, end = header_size + self.iv_size, len(packet) - self.icv_size
        if not hmac.compare_digest(self._mac(packet[:end]), packet[end:]):
            raise IntegrityError("the integrity check failed")
        if self._mode == "null":
            return packet[start:end]
        return self._cipher(packet[header_size:start]).decryptor().update(packet[start:end])


def new_cipher(keys: CipherKeys) -> Cipher:
    encryption = keys.encryption
    if encryption.mode == "gmac":
        return _Gmac(keys)
    if encryption.mode == "gcm" and encryption.icv_size < 16:
        return _ShortGcm(keys)
    return _Aead(keys) if encryption.icv_size else _EncryptThenMac(keys)

"""Turns the algorithm names and keys of a row of Wireshark's tables into a cipher."""

import hmac
import re
from functools import cached_property
from typing import NamedTuple

from epdg_client.base.errors import IntegrityError
from epdg_client.base.text import printable
from epdg_client.crypto.algorithms import (
    ENCRYPTIONS,
    INTEGRITIES,
    CipherKeys,
    Encryption,
    Integrity,
)
from epdg_client.crypto.cipher import Cipher, new_cipher
from epdg_client.recording import wireshark_keys as names


def _plain(name: str) -> str:
    """Drop what differs between Wireshark's versions and tables: case, dashes and the RFC."""
    return re.sub(r"\[.*|[^a-z0-9]", "", name.lower())


def _by_name(pairs: list[tuple[str | None, Encryption]]) -> dict[str, list[Encryption]]:
    table: dict[str, list[Encryption]] = {}
    for name, encryption in pairs:
        if name:
            table.setdefault(_plain(name), []).append(encryption)
    return table


IKE_CIPHERS = _by_name([(names.ike_cipher_name(e), e) for e in ENCRYPTIONS.values()])
ESP_CIPHERS = _by_name([(names.esp_cipher_name(e), e) for e in ENCRYPTIONS.values()])
MACS = {
    _plain(theirs): INTEGRITIES[ours] if ours else None
    for table in (names.IKE_INTEGRITIES, names.ESP_INTEGRITIES)
    for ours, theirs in table.items()
}


class RowCipher:
    """One direction of an SA. `problem` says why it cannot be used, if so."""

    def __init__(self, where: str) -> None:
        self.where = where
        self.problem = ""
        self.checked = True  # False if the row has no integrity key to tell a wrong key by.
        self.proved = False  # It has turned a packet into something sound.
        self.keys: CipherKeys | None = None
        self.sequence_high = b""

    @cached_property
    def cipher(self) -> Cipher:
        assert self.keys is not None
        if not self.checked:
            return _Unchecked(self.keys)
        if self.sequence_high:
            return _Extended(self.keys, self.sequence_high)
        return new_cipher(self.keys)


class IkeRow(NamedTuple):
    initiator: RowCipher
    responder: RowCipher


class _Unchecked(Cipher):
    """Decrypts whatever the ICV holds."""

    def __init__(self, keys: CipherKeys) -> None:
        super().__init__(keys)
        self._inner = new_cipher(keys._replace(integrity=_any_icv(0)))

    def seal(self, header: bytes, iv: bytes, plaintext: bytes) -> bytes:
        raise TypeError("a capture is only read")

    def open(self, packet: bytes, header_size: int) -> bytes:
        return self._inner.open(packet[: max(0, len(packet) - self.icv_size)], header_size)


class _Extended(_Unchecked):
    """ESP whose ICV also covers the high half of the sequence number (RFC 4303 2.2.1)."""

    def __init__(self, keys: CipherKeys, high: bytes) -> None:
        super().__init__(keys)
        self._keys, self._high = keys, high
        if keys.integrity is None:
            self._inner = new_cipher(keys)

    def open(self, packet: bytes, header_size: int) -> bytes:
        if self._keys.integrity is None:  # RFC 4106 5
            return self._inner.open(packet[:4] + self._high + packet[4:], header_size + 4)
        covered, icv = packet[: -self.icv_size], packet[-self.icv_size :]
        mac = hmac.digest(self._keys.integrity_key, covered + self._high, self._keys.integrity.hash)
        if mac[: self.icv_size] != icv:
            raise IntegrityError("the integrity check failed")
        return super().open(packet, header_size)


def _any_icv(size: int) -> Integrity:
    return Integrity("any", 0, "sha1", 0, size)


def _unchecked_size(mac_name: str) -> int | None:
    """Return the ICV's size in a name such as "ANY 96 bit authentication [no checking]"."""
    match = re.match(r"any(\d{2,3})bit", _plain(mac_name))
    return int(match[1]) // 8 if match else None


def _make(
    where: str,
    table: dict[str, list[Encryption]],
    name: str,
    key: bytes,
    mac_name: str,
    mac_key: bytes,
) -> RowCipher:
    row = RowCipher(where)
    choices = table.get(_plain(name), [])
    fitting = [e for e in choices if e.material_size == len(key) or e.mode == "null"]
    any_size = _unchecked_size(mac_name)
    if not choices or (any_size is None and _plain(mac_name) not in MACS):
        unknown = mac_name if choices else name
        # A key in the wrong column must not be shown.
        shown = (
            "an algorithm" if re.search(r"[0-9a-fA-F]{12}", unknown) else printable(unknown[:60])
        )
        row.problem = f"{where} names {shown or 'no algorithm'}, which is not supported"
    elif not fitting:
        sizes = " or ".join(str(e.material_size) for e in choices)
        row.problem = f"the encryption key in {where} has {len(key)} octets, not {sizes}"
    elif fitting[0].icv_size:
        row.keys = CipherKeys(fitting[0], None, key)
    else:
        integrity = MACS.get(_plain(mac_name))
        row.checked = integrity is not None and bool(mac_key)
        row.keys = CipherKeys(fitting[0], integrity or _any_icv(any_size or 0), key, mac_key)
    return row


def ike_cipher(where: str, name: str, key: bytes, mac_name: str, mac_key: bytes) -> RowCipher:
    return _make(where, IKE_CIPHERS, name, key, mac_name, mac_key)


def esp_cipher(
    where: str, name: str, key: bytes, mac_name: str, mac_key: bytes, sequence_high: bytes
) -> RowCipher:
    if _plain(name) == "aesgcm":  # Older tables give the ICV's size as the authentication.
        name = f"AES-GCM with {_unchecked_size(mac_name) or 16} octet ICV"
    row = _make(where, ESP_CIPHERS, name, key, mac_name, mac_key)
    row.sequence_high = sequence_high
    return row

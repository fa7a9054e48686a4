"""Rows for Wireshark's tables of keys and ports, spelt as tshark 4.0 needs them."""

from epdg_client.base.net import ip_version
from epdg_client.config.settings import Settings
from epdg_client.crypto.algorithms import XCBC, Encryption
from epdg_client.crypto.keylog import EspKeysMade, IkeKeysMade

IKE_TABLE = "ikev2_decryption_table"
ESP_TABLE = "esp_sa"
PORT_TABLE = "decode_as_entries"

_USUAL_PORTS = ((53, "DNS"), (500, "ISAKMP"), (4500, "UDPENCAP"))

# By our name for the algorithm; None goes with an AEAD cipher.
IKE_INTEGRITIES = {
    None: "NONE [RFC4306]",
    "md5": "HMAC_MD5_96 [RFC2403]",
    "sha1": "HMAC_SHA1_96 [RFC2404]",
    "md5_128": "HMAC_MD5_128 [RFC4595]",
    "sha1_160": "HMAC_SHA1_160 [RFC4595]",
    "sha256": "HMAC_SHA2_256_128 [RFC4868]",
    "sha384": "HMAC_SHA2_384_192 [RFC4868]",
    "sha512": "HMAC_SHA2_512_256 [RFC4868]",
}
ESP_INTEGRITIES = {
    None: "NULL",
    "md5": "HMAC-MD5-96 [RFC2403]",
    "sha1": "HMAC-SHA-1-96 [RFC2404]",
    "sha256": "HMAC-SHA-256-128 [RFC4868]",
    "sha384": "HMAC-SHA-384-192 [RFC4868]",
    "sha512": "HMAC-SHA-512-256 [RFC4868]",
}


def ike_cipher_name(encryption: Encryption) -> str | None:
    bits, icv = encryption.key_bits, encryption.icv_size
    return {
        "null": "NULL [RFC2410]",
        "3des": "3DES [RFC2451]",
        "cbc": f"AES-CBC-{bits} [RFC3602]",
        "ctr": f"AES-CTR-{bits} [RFC5930]",
        "gcm": f"AES-GCM-{bits} with {icv} octet ICV [RFC5282]",
        "ccm": f"AES-CCM-{bits} with {icv} octet ICV [RFC5282]",
    }.get(encryption.mode)


def esp_cipher_name(encryption: Encryption) -> str | None:
    return {
        "null": "NULL",
        "3des": "TripleDES-CBC [RFC2451]",
        "cbc": "AES-CBC [RFC3602]",
        "ctr": "AES-CTR [RFC3686]",
        "gcm": f"AES-GCM with {encryption.icv_size} octet ICV [RFC4106]",
    }.get(encryption.mode)


def ike_line(made: IkeKeysMade) -> str | None:
    """Return the row, newline included, or None if Wireshark lacks the algorithm."""
    i, r = made.initiator, made.responder
    cipher = ike_cipher_name(i.encryption)
    integrity = IKE_INTEGRITIES.get(i.integrity.name if i.integrity else None)
    if i.integrity and i.integrity.hash == XCBC:  # Wireshark can only pass over its ICV.
        integrity = "ANY 96-bits of Authentication [No Checking]"
        i, r = i._replace(integrity_key=b""), r._replace(integrity_key=b"")
    if cipher is None or integrity is None:
        return None
    return (
        f"{made.spi_i.hex()},{made.spi_r.hex()},"
        f'{i.encryption_key.hex()},{r.encryption_key.hex()},"{cipher}",'
        f'{i.integrity_key.hex()},{r.integrity_key.hex()},"{integrity}"\n'
    )


def esp_line(made: EspKeysMade) -> str | None:
    """Return the rows, newlines included, or None if Wireshark lacks the algorithm.

    An SA outlives its outer addresses and even their family (RFC 4555). So the addresses are
    wildcards and, as Wireshark 4.0 has none for the family, each family gets a row.
    """
    keys = made.keys
    cipher = esp_cipher_name(keys.encryption)
    integrity = ESP_INTEGRITIES.get(keys.integrity.name if keys.integrity else None)
    if keys.integrity and keys.integrity.hash == XCBC:
        integrity = "ANY 96 bit authentication [no checking]"
    if cipher is None or integrity is None:
        return None
    rest = (
        f'"*","*","0x{made.spi:08x}","{cipher}","{_esp_key(keys.encryption_key)}",'
        f'"{integrity}","{_esp_key(keys.integrity_key)}"\n'
    )
    versions = (4, 6) if ip_version(made.source) == 4 else (6, 4)
    return "".join(f'"IPv{version}",{rest}' for version in versions)


def port_lines(settings: Settings) -> str:
    """Wireshark knows these protocols by their ports, which a lab's are not."""
    ports = {server.port: "DNS" for server in settings.selection.dns}
    ports |= {settings.network.ike_port: "ISAKMP", settings.network.nat_port: "UDPENCAP"}
    unusual = (pair for pair in ports.items() if pair not in _USUAL_PORTS)
    return "".join(f"decode_as_entry: udp.port,{port},(none),{name}\n" for port, name in unusual)


def _esp_key(key: bytes) -> str:
    return f"0x{key.hex()}" if key else ""

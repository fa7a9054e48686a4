"""The MSK of an unauthenticated emergency attach (TS 33.402 A.4)."""

import hmac

from epdg_client.base.identities import encode_tbcd


def imei_msk(imei: str, reading: str = "ascii") -> bytes:
    """Derive the MSK from the 15 digits sent. A.4 leaves open how they become key octets."""
    key = {
        "ascii": imei.encode(),
        "spare-zero": imei[:14].encode() + b"0",
        "14-digits": imei[:14].encode(),
        "tbcd": encode_tbcd(imei),
        "misprint": imei.encode(),
    }[reading]
    # The hex listing of A.4 lacks the hyphen, yet its length is still given as 11.
    label = b"unauthemer" if reading == "misprint" else b"unauth-emer"
    return hmac.digest(key, b"\x22" + label + b"\x00\x0b", "sha256")

"""What a peer checks before it takes a challenge to the card (RFC 9048 3.1 to 3.3, and 4)."""

from collections.abc import Mapping

from epdg_client.base.errors import MalformedError
from epdg_client.eap import attributes as at

KDF = b"\0\1"  # With CK' and IK'. No other is defined.
SEPARATION_BIT = 0x80  # In the first octet of the AMF (TS 33.102 annex H).
PREFERS_PRIME = b"\x80\0"  # The D bit of AT_BIDDING.


class KdfNegotiation:
    def __init__(self) -> None:
        self._expected: bytes | None = None  # The list that each later challenge must have.

    def objection(self, attributes: Mapping[int, bytes]) -> str | None:
        """Say why a challenge counts as one with a wrong AUTN. Raises MalformedError."""
        listed = attributes.get(at.AT_KDF, b"")
        kdfs = at.split_kdfs(listed)
        if self._expected is None:
            if KDF not in kdfs:
                return "its challenge offers no key derivation function that is known (AT_KDF)"
            if len(set(kdfs)) < len(kdfs):
                return "its challenge lists a key derivation function twice"
            self._expected = listed if kdfs[0] == KDF else KDF + listed
        elif listed != self._expected:
            raise MalformedError("it changed its list of AT_KDF otherwise than was asked")
        if kdfs[0] != KDF:  # The rest may mean something else under that function.
            return None
        if not attributes.get(at.AT_KDF_INPUT):
            return "its challenge names no network (AT_KDF_INPUT)"
        if not attributes[at.AT_AUTN][6] & SEPARATION_BIT:
            return "the separation bit of the AMF in its AUTN is 0"
        return None


def prefers_prime(attributes: Mapping[int, bytes]) -> bool:
    return bool(attributes.get(at.AT_BIDDING, b"\0")[0] & PREFERS_PRIME[0])

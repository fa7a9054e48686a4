"""What an EAP-AKA peer keeps from one authentication to the next (RFC 4187 4.1.1, 5)."""

from __future__ import annotations

from typing import Any

from epdg_client.eap.attributes import MAX_IDENTITY
from epdg_client.eap.keys import AkaKeys
from epdg_client.eap.packet import METHODS, TYPE_AKA, TYPE_AKA_PRIME

MAX_COUNTER = 0xFFFF
_KEY_SIZES = {TYPE_AKA: (20, 16, 16), TYPE_AKA_PRIME: (32, 16, 32)}


def usable_identity(text: object) -> bool:
    """Tell whether a temporary identity can be sent, stored and shown as it is."""
    return (
        isinstance(text, str)
        and 0 < len(text) <= MAX_IDENTITY
        and text.isascii()
        and text.isprintable()
    )


class AkaMemory:
    """`keys` and `counter` (the last one accepted) belong to `reauth_identity`; all to `method`."""

    __slots__ = ("counter", "keys", "method", "pseudonym", "reauth_identity")

    def __init__(self) -> None:
        self.method = TYPE_AKA
        self.pseudonym: str | None = None
        self.reauth_identity: str | None = None
        self.keys: AkaKeys | None = None
        self.counter = 0

    def forget(self) -> None:
        self.method, self.pseudonym = TYPE_AKA, None
        self.forget_reauthentication()

    def forget_reauthentication(self) -> None:
        self.reauth_identity, self.keys, self.counter = None, None, 0

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON data. It holds keys: store it with mode 0600."""
        reauth = None
        if self.reauth_identity is not None and self.keys is not None:
            keys = {name: key.hex() for name, key in self.keys._asdict().items()}
            reauth = {"identity": self.reauth_identity, "counter": self.counter, **keys}
        method = {"method": "aka-prime"} if self.method == TYPE_AKA_PRIME else {}
        return {"pseudonym": self.pseudonym, "reauth": reauth, **method}

    @classmethod
    def from_dict(cls, data: Any) -> AkaMemory:
        """Undo `to_dict`. Raises ValueError if the data is damaged."""
        memory = cls()
        try:
            memory.pseudonym, reauth = data["pseudonym"], data["reauth"]
            memory.method = METHODS[data.get("method", "aka")]
            if reauth is not None:
                memory.reauth_identity, memory.counter = reauth["identity"], reauth["counter"]
                memory.keys = AkaKeys(*(bytes.fromhex(reauth[name]) for name in AkaKeys._fields))
        except (LookupError, TypeError, ValueError):
            raise ValueError("an EAP-AKA field is missing or of the wrong type") from None
        if memory.pseudonym is not None and not usable_identity(memory.pseudonym):
            raise ValueError("the EAP-AKA pseudonym is not an identity")
        if memory.keys is not None and not (
            usable_identity(memory.reauth_identity)
            and type(memory.counter) is int
            and 0 <= memory.counter <= MAX_COUNTER
            and tuple(map(len, memory.keys)) == _KEY_SIZES[memory.method]
        ):
            raise ValueError("the EAP-AKA re-authentication data is damaged")
        return memory

"""Keeps a subscriber's identities out of what a profile copies from a capture."""

import re

from epdg_client.base.identities import Imei, encode_tbcd, luhn_digit
from epdg_client.capture.session import Session

_NUMBER = re.compile("[0-9]{10,}")  # As long as an MSISDN, an IMSI or an IMEI.


class Redaction:
    def __init__(self, session: Session, warnings: list[str]) -> None:
        self._warnings = warnings
        names = [each for each in (session.idi, session.eap_identity) if each]
        self._users = [user for name in names if len(user := name.partition("@")[0]) >= 6]
        # A permanent identity is one digit and the IMSI (TS 23.003 19.3.2).
        self._imsis = [user[1:] for user in self._users if user.isascii() and user.isdigit()]
        imeis = [session.imei, *(user[4:] for user in self._users if user.startswith("imei"))]
        self._imeis = [each for each in imeis if each and re.fullmatch("[0-9]{14,16}", each)]

    def reveals(self, text: str) -> bool:
        plain = re.sub("[-. ]", "", text) if self._imeis or self._imsis else ""
        known = (*self._imsis, *(each[:14] for each in self._imeis))
        return bool(
            _NUMBER.search(text)
            or any(each in text for each in self._users)
            or any(each in plain for each in known)
        )

    def data(self, name: str, data: bytes) -> str:
        """Return hexadecimal, with a field for an IMEI. Data with another identity is zeroed."""
        # By itself or after a length or type, an IMEI is known by its check digit.
        guesses = data[-15:].decode("latin-1"), _nibbles(data[-8:]).removesuffix("f")
        imeis = [Imei(each).imei for each in self._imeis]
        imeis += [each for each in guesses if len(data) <= 20 and self._is_imei(each)]
        for imei in imeis:
            for field, octets in ("{imei}", imei.encode()), ("{imei-tbcd}", encode_tbcd(imei)):
                before, found, after = data.partition(octets)
                if found and not (before[-1:] + after[:1]).isdigit():
                    return self.data(name, before) + field + self.data(name, after)
        packed = (*self._imsis, *(each[:14] for each in self._imeis))
        if (
            self.reveals(data.decode("latin-1"))
            or any(each in form for each in packed for form in (data.hex(), _nibbles(data)))
            or (len(data) == 8 and re.fullmatch("[1-9][0-9]{14}[0-9f]", _nibbles(data)))
        ):
            self._warnings.append(f"The data of {name} is zeroed, as it may hold an identity.")
            return bytes(len(data)).hex()
        return data.hex()

    def _is_imei(self, text: str) -> bool:
        if not re.fullmatch("[0-9]{15}", text) or not int(text) or text in self._imsis:
            return False
        return text[14] == luhn_digit(text[:14])


def _nibbles(data: bytes) -> str:
    return data[::-1].hex()[::-1]

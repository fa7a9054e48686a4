"""Who the phones of a load run are: a range of IMSIs or IMEIs, or the rows of a file."""

import ipaddress
from typing import NamedTuple, Protocol

from epdg_client.base.errors import InputError
from epdg_client.base.identities import Imei, Plmn, luhn_digit
from epdg_client.config.settings import Settings

SERIALS = 10**6  # Under one type allocation code (TS 23.003 6.2.1).


class Identity(NamedTuple):
    """The fields of Settings that differ between phones."""

    imei: Imei
    plmn: Plmn | None
    imsi: str | None
    k: bytes | None
    opc: bytes | None
    op: bytes | None
    sqn: int

    def __repr__(self) -> str:  # Never the keys.
        return f"IMSI {self.imsi}" if self.imsi else f"IMEI {self.imei.digits}"

    def applied_to(self, settings: Settings) -> Settings:
        return settings.changed(**self._asdict())


class Identities(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Identity: ...


def imei_after(first: Imei, steps: int) -> Imei:
    """Count the serial number up. The type allocation code and the software version stay."""
    if steps == 0:
        return first
    digits = first.digits
    body = f"{digits[:8]}{(int(digits[8:14]) + steps) % SERIALS:06}"
    return Imei(body + (luhn_digit(body) if len(digits) == 15 else digits[14:]))


class IdentityRange:
    """From the settings' IMSI to the end of its PLMN, or from their IMEI to that of its TAC."""

    def __init__(self, first: Settings) -> None:
        self._first = first.identity

    def __len__(self) -> int:
        first = self._first
        if first.imsi and first.plmn:
            msin = first.imsi.removeprefix("".join(first.plmn))
            return int("9" * len(msin) or 0) - int(msin or 0) + 1
        return SERIALS - int(first.imei.digits[8:14])

    def __getitem__(self, index: int, /) -> Identity:
        first = self._first
        imsi = first.imsi and str(int(first.imsi) + index).zfill(len(first.imsi))
        imei = imei_after(first.imei, index)
        return Identity(imei, first.plmn, imsi, first.k, first.opc, first.op, first.sqn)


def address_after(first: str, steps: int) -> str:
    """Count up IPv4 addresses, or the prefixes of ADDRESS/LENGTH. Raises ValueError at the end."""
    held = ipaddress.ip_interface(first)
    address = held.ip + steps * held.network.num_addresses
    return f"{address}/{held.network.prefixlen}" if held.version == 6 else str(address)


def check_enough(identities: Identities, needed: int) -> None:
    """No two phones share one: the ePDG would take that for a restart, and drop a tunnel."""
    if needed > len(identities):
        where, remedy = "the subscriber file has", "add rows"
        if isinstance(identities, IdentityRange):
            where, remedy = f"from {identities[0]!r} on there are", "begin the range earlier"
        raise InputError(
            "too-few-identities",
            f"{needed} attaches need as many identities, but {where} only {len(identities)}.",
            f"Lower --attaches, or {remedy}.",
        )

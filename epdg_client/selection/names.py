"""The ePDG names of TS 23.003 19.4.2.9 and, with `sos`, of 19.4.2.9A."""

import re

from epdg_client.base.countries import mnc_length
from epdg_client.base.identities import Plmn

PUBLIC_DOMAIN = "pub.3gppnetwork.org"
_OPERATOR_NAME = r"(?:sos\.)?epdg\.epc\.mnc([0-9]{3})\.mcc([0-9]{3})\.pub\.3gppnetwork\.org\.?"


def operator_name(plmn: Plmn, *, sos: bool) -> str:
    return f"{'sos.' if sos else ''}epdg.epc.{plmn.labels}.{PUBLIC_DOMAIN}"


def visited_country_name(mcc: str, *, sos: bool) -> str:
    return f"{'sos.' if sos else ''}epdg.epc.mcc{mcc}.visited-country.{PUBLIC_DOMAIN}"


def area_labels(tac: int | None, tac_5gs: int | None, lac: int | None) -> str | None:
    """Return what goes before the operator name, for the first area that is known."""
    if tac is not None:
        return f"tac-lb{tac & 255:02x}.tac-hb{tac >> 8:02x}.tac"
    if tac_5gs is not None:
        high, middle, low = tac_5gs.to_bytes(3)
        return f"tac-lb{low:02x}.tac-mb{middle:02x}.tac-hb{high:02x}.5gstac"
    return None if lac is None else f"lac{lac:04x}"


def plmn_of(name: str) -> Plmn | None:
    """Return the PLMN of an operator name of either form, or None if it is no such name."""
    match = re.fullmatch(_OPERATOR_NAME, name.lower())
    if match is None:
        return None
    mnc, mcc = match.groups()
    padded = mnc[0] == "0" and mnc_length(mcc) != 3
    return Plmn(mcc, mnc[1:] if padded else mnc)

"""The guard that keeps calls and load away from an operator's live network."""

import ipaddress
from collections.abc import Iterable
from typing import Literal

from epdg_client.base.errors import InputError
from epdg_client.base.identities import Plmn

TEST_MCCS = ("001", "002", "999")  # Test networks (TS 34.108), and private ones (ITU-T E.212).
# A proxy in "fake IP" mode answers every name from here, and forwards to the real host.
_STAND_INS = ipaddress.ip_network("198.18.0.0/15")
_NAT64 = ipaddress.ip_network("64:ff9b:1::/48")  # Local, but leads to the Internet (RFC 8215).
_RISKS = {
    "call": "the call may reach a real emergency centre",
    "load": "the load may hit a real operator's network",
}

Use = Literal["call", "load"]


def _parse(ip: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    address = ipaddress.ip_address(ip)
    return getattr(address, "ipv4_mapped", None) or address


def is_live(ip: str) -> bool:
    """Tell whether an address is globally routable, and so may be a real operator's."""
    address = _parse(ip)
    return address.is_global or address in _NAT64


def why_live(address: str, resolved: Iterable[str] = ()) -> str | None:
    """Say why an ePDG may be live. `resolved` is all that DNS gave for its name, if it has one."""
    if is_live(address):
        return f"The ePDG at {address} has a globally routable address"
    if stand_in := next((ip for ip in resolved if _parse(ip) in _STAND_INS), None):
        return (
            f"DNS gave {stand_in} for the ePDG. A proxy in fake IP mode answers every name from "
            f"{_STAND_INS} and forwards to the real host"
        )
    return None


def check_guard(
    use: Use,
    address: str,
    resolved: Iterable[str] = (),
    plmns: Iterable[Plmn | None] = (),
    *,
    waived: bool,
) -> str | None:
    """Raise InputError if the ePDG may be live. Else return a warning, if there is any doubt."""
    why, risk, flag = why_live(address, resolved), _RISKS[use], f"--allow-live-{use}"
    if why and not waived:
        hint = f"If the operator has agreed to the test, add {flag}."
        if not is_live(address):
            hint += " If a lab really has that address, give it as --epdg in place of the name."
        code = "live-call" if use == "call" else "live-load"
        raise InputError(code, f"{why}, so {risk}.", hint)
    if waived:
        return f"{flag} has turned the guard off. {why or 'Nothing checks the ePDG'}, so {risk}."
    if real := next((plmn for plmn in plmns if plmn and plmn.mcc not in TEST_MCCS), None):
        return (
            f"PLMN {real} is not a test network. The ePDG's address {address} is private, but if "
            f"it leads to the live network, {risk}."
        )
    return None


def check_cellular_guard(interface: str, *, waived: bool) -> str:
    """Raise InputError for a call over a real 3GPP interface. If that is waived, warn."""
    why = f"Nothing shows where the interface {interface} leads, so {_RISKS['call']}."
    if not waived:
        hint = "If it is a test network, or the operator has agreed, add --allow-live-call."
        raise InputError("live-call", why, hint)
    return f"--allow-live-call has turned the guard off. {why}"

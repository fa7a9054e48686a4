"""Who the phone is to the IMS (TS 23.003 13.2 to 13.4B)."""

from typing import NamedTuple

from epdg_client.base.identities import Plmn


class ImsIdentity(NamedTuple):
    domain: str
    impi: str  # The private identity, which is the digest's username.
    impu: str  # The public identity that is registered.
    temporary: bool  # `impu` is made up for REGISTER, and calls avoid it (TS 24.229 5.1.1.1A).


def ims_identity(
    imsi: str,
    home: Plmn,
    domain: str | None = None,
    impi: str | None = None,
    impu: str | None = None,
) -> ImsIdentity:
    """Derive what is not given: from what is, and otherwise from the IMSI."""
    user, _, realm = (impi or imsi).partition("@")
    domain = domain or realm or f"ims.{home.labels}.3gppnetwork.org"
    derived = f"{user}@{realm or domain}"
    return ImsIdentity(domain, impi or derived, impu or f"sip:{derived}", temporary=not impu)

"""Who the phone is to the IMS (TS 23.003 13.2 to 13.4B)."""

from typing import NamedTuple

from epdg_client.base.identities import Plmn
from epdg_client.sim.usim import Isim


class ImsIdentity(NamedTuple):
    domain: str
    impi: str  # The private identity, which is the digest's username.
    impu: str  # The public identity that is registered.
    temporary: bool  # `impu` is made up for REGISTER, and calls avoid it (TS 24.229 5.1.1.1A).
    on_isim: bool = False  # Challenges go to the ISIM, and not to the USIM.


def ims_identity(
    imsi: str,
    home: Plmn,
    domain: str | None = None,
    impi: str | None = None,
    impu: str | None = None,
    isim: Isim | None = None,
) -> ImsIdentity:
    """What is not given is the ISIM's. Derive the rest: from those, and otherwise from the IMSI."""
    # Many an ISIM holds the identity that is derived from the IMSI, which is as temporary there.
    temporary = not impu and not (isim and isim.impu and not isim.impu.startswith(f"sip:{imsi}@"))
    if isim:
        domain, impi, impu = domain or isim.domain, impi or isim.impi, impu or isim.impu
    user, _, realm = (impi or imsi).partition("@")
    domain = domain or realm or f"ims.{home.labels}.3gppnetwork.org"
    derived = f"{user}@{realm or domain}"
    return ImsIdentity(domain, impi or derived, impu or f"sip:{derived}", temporary, bool(isim))

"""What `handsets = true` admits: all that real phones are known to send."""

import re

from epdg_client.crypto.algorithms import ENCRYPTIONS, GROUPS, INTEGRITIES, NO_GROUP, PRFS, Offer

_APN_FQDN = re.compile(  # TS 23.003 9.1.2 and 19.4.2.2
    r"(.+?)(?:\.apn\.epc)?\.mnc[0-9]{3}\.mcc[0-9]{3}\.(?:gprs|(?:pub\.)?3gppnetwork\.org)\.?"
)


def _every(*, ike: bool) -> tuple[Offer, ...]:
    ciphers = [
        each for each in ENCRYPTIONS.values() if not ike or each.mode not in ("null", "gmac")
    ]
    prfs = tuple(PRFS.values()) if ike else ()
    groups = tuple(each for each in GROUPS.values() if not ike or each is not NO_GROUP)
    plain = tuple(each for each in ciphers if not each.icv_size)
    aead = tuple(each for each in ciphers if each.icv_size)
    return Offer(aead, (), prfs, groups), Offer(plain, tuple(INTEGRITIES.values()), prfs, groups)


EVERY_IKE, EVERY_ESP = _every(ike=True), _every(ike=False)
# In place of the defaults of [[epdg]].
DEFAULTS = {
    "ike": EVERY_IKE,
    "esp": EVERY_ESP,
    "emergency_idrs": ("EMERGENCY", "sos"),
    "pcscf_attributes": (20, 21, 16389, 16390, 16384, 16386),
    "certificate": "rsa",
    "eap_only": "yes",  # A phone cannot easily be made to trust the lab's CA.
}


def network_identifier(idr: str) -> str:
    """Return the APN in lower case, without the operator's part."""
    match = _APN_FQDN.fullmatch(idr.lower())
    return match[1] if match else idr.lower()

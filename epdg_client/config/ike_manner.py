"""The phone's manner towards an ePDG."""

from functools import partial
from typing import Annotated, NamedTuple

from epdg_client.config import ike_lists as lists
from epdg_client.config import values as v
from epdg_client.config.options import Option, choice, flag, seconds, stored
from epdg_client.crypto.algorithms import GROUPS, Offer
from epdg_client.crypto.offers import DEFAULT_ESP, DEFAULT_IKE

# A caller in an emergency cannot wait, so the back-off starts short and grows slowly.
_WAITS = (0.4, *(0.5 * 1.25**n for n in range(11)))


# fmt: off
class IkeManner(NamedTuple):
    ike: Annotated[tuple[Offer, ...], Option("PROPOSALS", partial(v.parse_proposals, ike=True),
        "IKE proposals as strongSwan spells them: aes128-sha256-modp2048.")] = DEFAULT_IKE
    esp: Annotated[tuple[Offer, ...], Option("PROPOSALS", partial(v.parse_proposals, ike=False),
        "ESP proposals, likewise: aes128gcm16,aes128-sha256.")] = DEFAULT_ESP
    idr: Annotated[str, Option("[keyid:]TEXT", lists.parse_idr,
        "IDr of an emergency attach. With keyid:, this and any APN go as ID_KEY_ID.")] = "EMERGENCY"
    plain_realm: Annotated[bool, flag("Leave 'sos.' out of the realm of the NAI.")] = False
    imei_key: Annotated[str, choice("ascii|spare-zero|14-digits|tbcd|misprint",
        "How the key of an IMEI-only attach is derived.")] = "ascii"
    eap: Annotated[tuple[str, ...], Option("METHODS", lists.parse_eap_methods,
        "EAP methods to accept, best first. Default: aka,aka-prime.")] = ("aka", "aka-prime")
    pseudonyms: Annotated[bool,
        flag("Use the network's pseudonyms and re-authentication identities.")] = True
    eap_only: Annotated[str, choice("auto|yes|no",
        "Offer EAP-only authentication. Default: auto, with a USIM and no --ca.")] = "auto"
    pcscf_attributes: Annotated[tuple[int, ...], Option("V4,V6[,...]", v.parse_attribute_pairs,
        "Attribute types that ask for a P-CSCF. Default: 20,21,16389,16390.",
    )] = (20, 21, 16389, 16390)
    mobike: Annotated[bool, flag("Offer MOBIKE.")] = True
    child_rekey: Annotated[float, seconds(0.01, "Time between rekeys of the child SA.")] = 3600.0
    ike_rekey: Annotated[float, seconds(0.01, "Time between rekeys of the IKE SA.")] = 14400.0
    liveness: Annotated[float, seconds(0, "Idle time before a liveness check; 0: never.")] = 60.0
    keepalive: Annotated[float, seconds(0.01, "Time between NAT keepalives.")] = 20.0
    esp_after_delete: Annotated[bool, stored(v.parse_flag)] = False
    # Off, as in release 1.0.0, the phone lacks most ways out of a peer's faults.
    resilient: Annotated[bool, stored(v.parse_flag)] = True
    # docs/profiles.md describes the rest.
    ke_group: Annotated[str | None,
        stored(partial(v.parse_choice, choices=list(GROUPS)[1:]))] = None
    narrow_proposals: Annotated[bool, stored(v.parse_flag)] = False
    nonce_size: Annotated[int, stored(partial(v.parse_integer, low=16, high=256))] = 32
    idi: Annotated[str, stored(lists.parse_idi)] = "{user}@{realm}"
    fast_reauth: Annotated[bool, stored(v.parse_flag)] = True
    sa_init_payloads: Annotated[tuple[str, ...], stored(lists.parse_sa_init)] = (
        "SA", "KE", "Nonce", "NAT_DETECTION_SOURCE_IP", "NAT_DETECTION_DESTINATION_IP",
        "IKEV2_FRAGMENTATION_SUPPORTED", "SIGNATURE_HASH_ALGORITHMS", "REDIRECT_SUPPORTED")
    auth_payloads: Annotated[tuple[str, ...], stored(lists.parse_auth)] = (
        "IDi", "CERTREQ", "IDr", "CP", "SA", "TSi", "TSr", "INITIAL_CONTACT", "MOBIKE_SUPPORTED",
        "EAP_ONLY_AUTHENTICATION", "P_CSCF_RESELECTION_SUPPORT", "EMERGENCY_CALL_NUMBERS")
    cfg_attributes: Annotated[tuple[str, ...], stored(lists.parse_attributes)] = (
        "INTERNAL_IP4_ADDRESS", "INTERNAL_IP6_ADDRESS", "INTERNAL_IP4_DNS", "P_CSCF_V4",
        "INTERNAL_IP6_DNS", "P_CSCF_V6", "TIMEOUT_PERIOD_FOR_LIVENESS_CHECK")
    retransmit: Annotated[tuple[float, ...], stored(lists.parse_waits)] = _WAITS[:9]  # 10 s.
    # 22 s, since IKE_AUTH waits for the home network.
    retransmit_auth: Annotated[tuple[float, ...], stored(lists.parse_waits)] = _WAITS

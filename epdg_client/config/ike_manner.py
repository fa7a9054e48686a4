"""The phone's manner towards an ePDG."""

from functools import partial
from typing import Annotated, NamedTuple

from epdg_client.config import values as v
from epdg_client.config.options import Option, choice, flag, seconds, stored
from epdg_client.crypto.algorithms import Offer
from epdg_client.crypto.offers import DEFAULT_ESP, DEFAULT_IKE


# fmt: off
class IkeManner(NamedTuple):
    ike: Annotated[tuple[Offer, ...], Option("PROPOSALS", partial(v.parse_proposals, ike=True),
        "IKE proposals as strongSwan spells them: aes128-sha256-modp2048.")] = DEFAULT_IKE
    esp: Annotated[tuple[Offer, ...], Option("PROPOSALS", partial(v.parse_proposals, ike=False),
        "ESP proposals, likewise: aes128gcm16,aes128-sha256.")] = DEFAULT_ESP
    idr: Annotated[str, Option("TEXT", v.parse_label, "IDr of an emergency attach.")] = "EMERGENCY"
    plain_realm: Annotated[bool, flag("Leave 'sos.' out of the realm of the NAI.")] = False
    imei_key: Annotated[str, choice("ascii|spare-zero|14-digits|tbcd|misprint",
        "How the key of an IMEI-only attach is derived.")] = "ascii"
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

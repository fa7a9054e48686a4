"""All that IKE is told of the phone's options."""

from typing import NamedTuple

from epdg_client.base.identities import Imei
from epdg_client.config.ike_manner import IkeManner
from epdg_client.config.place import NetworkOptions, TrustOptions


class IkeOptions(NamedTuple):
    imei: Imei
    network: NetworkOptions
    trust: TrustOptions
    manner: IkeManner
    bssid: str

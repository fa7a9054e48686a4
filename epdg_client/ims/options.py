"""All that the IMS client is told of the phone's options."""

from typing import NamedTuple

from epdg_client.base.identities import Imei
from epdg_client.config.ims_manner import ImsManner
from epdg_client.config.place import Whereabouts


class ImsOptions(NamedTuple):
    imei: Imei
    whereabouts: Whereabouts
    manner: ImsManner

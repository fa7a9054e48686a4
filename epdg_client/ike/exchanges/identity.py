"""Who the phone says it is, to the ePDG."""

from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.identities import Imei, Plmn
from epdg_client.config.ike_lists import typed_identity
from epdg_client.eap.memory import AkaMemory
from epdg_client.ike.options import IkeOptions
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.notify3gpp import IMEI, IMEISV, DeviceIdentity
from epdg_client.ike.wire.payloads import IdI, Notify


class Subscriber(NamedTuple):
    imsi: str
    home: Plmn
    memory: AkaMemory


def initiator_id(nai: str, options: IkeOptions) -> IdI:
    kind, form = typed_identity(options.manner.idi, "rfc822")
    user, at, realm = nai.partition("@")
    bssid = bytes.fromhex(options.bssid).hex("-").upper()
    form = form if at else form.replace("@{realm}", "")  # A temporary identity may have none.
    return IdI.of(kind, form.format(user=user, realm=realm, bssid=bssid).encode())


def asks_device_identity(message: Message) -> bool:
    notify = message.notify(NotifyType.DEVICE_IDENTITY)
    try:
        return notify is not None and not (
            notify.data and DeviceIdentity.decode(notify.data).digits
        )
    except MalformedError:
        return False


def device_identity(imei: Imei, *, for_key: bool = False) -> Notify:
    """The IMEISV if there is one, whichever was asked for (TS 24.302 7.2.6).

    The key of an unauthenticated attach comes from the IMEI, so that must be sent for it.
    """
    if imei.imeisv and not for_key:
        return DeviceIdentity(IMEISV, imei.imeisv).notify()
    return DeviceIdentity(IMEI, imei.imei).notify()

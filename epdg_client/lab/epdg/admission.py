"""Who may attach: the limited-service categories of TS 23.401 4.3.12.1, on TS 24.302 7.4.4."""

import re
from dataclasses import dataclass

from epdg_client.ike.wire.constants import IdType, NotifyType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import IdI, IdR
from epdg_client.lab.core.core import Core
from epdg_client.lab.epdg.reasons import setting
from epdg_client.lab.handsets import network_identifier
from epdg_client.lab.spec import EpdgSpec
from epdg_client.selection.names import operator_name

_IMEI_NAI = re.compile(r"imei([0-9]{15})@sos\.invalid")


@dataclass(slots=True)
class Ue:
    """What an ePDG has learnt of a phone."""

    idi: str
    emergency: bool
    apn: str | None  # None in an emergency.
    imsi: str | None
    imei: str | None  # From the IDi or from DEVICE_IDENTITY, which may give an IMEISV.
    auth: str = "eap-aka"  # Or imei.
    idr: str | None = None  # As it was sent.

    @property
    def owner(self) -> str:
        """Whose PDN connection it is. The IDi stays the same where there is no IMSI."""
        return self.imsi or self.idi

    @property
    def kinds(self) -> tuple[str, str]:
        by_imei = _IMEI_NAI.fullmatch(self.idi)
        return "emergency" if self.emergency else "normal", "imei" if by_imei else "imsi"


def identify(spec: EpdgSpec, core: Core, request: Message) -> Ue:
    idi = request.need(IdI).data.decode(errors="replace")
    idr = request.find(IdR)
    asked = idr.data.decode(errors="replace") if idr else next(iter(spec.apns), "")
    emergency, apn = idr is not None and asked in spec.emergency_idrs, asked.lower()
    if spec.handsets and not emergency and apn not in spec.apns:
        apn = network_identifier(asked)
        emergency = idr is not None and apn in map(str.lower, spec.emergency_idrs)
    imei = _IMEI_NAI.fullmatch(idi)
    identity = core.aaa.imsi_of(idi), imei[1] if imei else None
    return Ue(idi, emergency, None if emergency else apn, *identity, idr=asked if idr else None)


def responder_id(spec: EpdgSpec, ue: Ue, request: Message) -> IdR:
    """A client such as strongSwan takes only the IDr that it asked for, in type and text."""
    asked = request.find(IdR)
    served = ue.emergency or ue.apn in spec.apns
    if asked and served and spec.idr in (None, ue.idr):
        return IdR.of(asked.type, asked.data)
    name = spec.idr or (ue.apn if served else None) or operator_name(spec.plmn, sos=False)
    return IdR.of(IdType.ID_FQDN, name.encode())


def takes_unauthenticated(spec: EpdgSpec, ue: Ue) -> bool:
    """Tell whether an IMSI that cannot be authenticated may go on with its IMEI."""
    return ue.emergency and spec.regulation in ("imsi-present", "all")


def objection(spec: EpdgSpec, core: Core, ue: Ue) -> tuple[int, str] | None:
    """Return the notify that refuses this UE and the reason, if there is one."""
    if not ue.emergency and ue.apn not in spec.apns:
        return NotifyType.NO_APN_SUBSCRIPTION, _unknown_idr(spec, ue.idr)
    if "imei" in ue.kinds:
        if not ue.emergency and "normal-by-imei" not in spec.faults:
            why = f"it asked for the APN {ue.apn} with an IMEI alone; as an emergency, "
            return NotifyType.USER_UNKNOWN, why + _as_emergency(spec, ue.idr)
        why = f"it gave an IMEI alone; {setting('regulation', 'all')}"
        return None if spec.regulation == "all" else (NotifyType.IMEI_NOT_ACCEPTED, why)
    if ue.imsi is None:
        return None  # EAP-AKA will ask for the permanent identity.
    entry = core.hss.entry(ue.imsi)
    if entry is None:
        if takes_unauthenticated(spec, ue):
            return None
        why = f"the IMSI is unknown; a [[subscriber]] with its keys and {setting('imsi', ue.imsi)}"
        if not ue.emergency:
            return NotifyType.USER_UNKNOWN, why
        why += ', and so would regulation = "imsi-present"'
        return NotifyType.UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED, why
    if entry.status != "barred" or (ue.emergency and spec.regulation != "normal-only"):
        return None
    mend = ("regulation", "valid-imsi") if ue.emergency else ("status", "valid")
    return entry.notify, f"the subscriber {ue.imsi} is barred; {setting(*mend)}"


def _as_emergency(spec: EpdgSpec, idr: str | None) -> str:
    if idr is None:
        return "it would need an IDr"
    return setting("emergency_idrs", [*spec.emergency_idrs, idr])


def _unknown_idr(spec: EpdgSpec, idr: str | None) -> str:
    if idr is None:
        return f"it sent no IDr, and there is no default APN; {setting('apns', 'ims')}"
    name = network_identifier(idr)
    usual = ["sos"] if spec.emergency_idrs == EpdgSpec().emergency_idrs else []
    if not spec.handsets and name in (*spec.apns, *usual, *map(str.lower, spec.emergency_idrs)):
        return f"it sent the IDr {idr}; {setting('handsets', True)}"
    as_apn = setting("apns", [*spec.apns, name if spec.handsets else idr.lower()])
    return f"it sent the IDr {idr}; {as_apn}; as an emergency, {_as_emergency(spec, idr)}"

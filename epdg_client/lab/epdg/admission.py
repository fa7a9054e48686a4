"""Who may attach: the limited-service categories of TS 23.401 4.3.12.1, on TS 24.302 7.4.4."""

import re
from dataclasses import dataclass

from epdg_client.ike.wire.constants import NotifyType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import IdI, IdR
from epdg_client.lab.core.core import Core
from epdg_client.lab.spec import EpdgSpec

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
    emergency = idr is not None and asked in spec.emergency_idrs
    imei = _IMEI_NAI.fullmatch(idi)
    apn = None if emergency else asked.lower()
    return Ue(idi, emergency, apn, core.aaa.imsi_of(idi), imei[1] if imei else None)


def takes_unauthenticated(spec: EpdgSpec, ue: Ue) -> bool:
    """Tell whether an IMSI that cannot be authenticated may go on with its IMEI."""
    return ue.emergency and spec.regulation in ("imsi-present", "all")


def objection(spec: EpdgSpec, core: Core, ue: Ue) -> int | None:
    """Return the notify that refuses this UE, if any."""
    if not ue.emergency and ue.apn not in spec.apns:
        return NotifyType.NO_APN_SUBSCRIPTION
    if "imei" in ue.kinds:
        if not ue.emergency:
            return NotifyType.USER_UNKNOWN
        return None if spec.regulation == "all" else NotifyType.IMEI_NOT_ACCEPTED
    if ue.imsi is None:
        return None  # EAP-AKA will ask for the permanent identity.
    entry = core.hss.entry(ue.imsi)
    if entry is None and not ue.emergency:
        return NotifyType.USER_UNKNOWN
    if entry is None:
        refusal = NotifyType.UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED
        return None if takes_unauthenticated(spec, ue) else refusal
    exempt = ue.emergency and spec.regulation != "normal-only"
    return entry.notify if entry.status == "barred" and not exempt else None

"""What each refusal forbids afterwards (TS 24.302 6.5.2.2.1, 7.2.2.2, 7.2.5)."""

import math
from typing import NamedTuple

from epdg_client.base.identities import Plmn
from epdg_client.base.net import unpack_ip
from epdg_client.ike.exchanges.outcomes import Failure
from epdg_client.ike.wire.constants import NotifyType, name_of
from epdg_client.ue.memory import Bar

OWN_BACKOFF = 30.0  # After NETWORK_FAILURE with no timer. The clause leaves it to the UE.
_NOT_SUBSCRIBED = 1031  # RFC 4187 10.19
_ABOUT_THE_PLMN = (
    NotifyType.NON_3GPP_ACCESS_TO_EPC_NOT_ALLOWED,
    NotifyType.USER_UNKNOWN,
    NotifyType.AUTHORIZATION_REJECTED,
    NotifyType.ILLEGAL_ME,
    NotifyType.RAT_TYPE_NOT_ALLOWED,
    NotifyType.PLMN_NOT_ALLOWED,
)


class Refused(NamedTuple):
    """The circumstances of a refusal."""

    plmn: Plmn | None
    epdg: str
    apn: str | None
    at_home: bool  # The ePDG belongs to the HPLMN.
    connected_apns: list[str | None]  # On this ePDG.
    now: float  # Unix time.


def leaves_plmn(failure: Failure) -> bool:
    """Tell whether this search must pass over the PLMN's other ePDGs, even with no lasting bar."""
    notify = failure.notify
    return notify is not None and failure.authenticated and notify.type in _ABOUT_THE_PLMN


def bar_for(failure: Failure, case: Refused, *, forget_unauthenticated: bool) -> Bar | None:
    emergency, notify = case.apn is None, failure.notify
    if failure.aka_notification == _NOT_SUBSCRIBED:
        return Bar(f"AKA-Notification {_NOT_SUBSCRIBED}", True, emergency, epdg=case.epdg)
    if notify is None or (forget_unauthenticated and not failure.authenticated):
        return None
    on_epdg = Bar(
        name_of(NotifyType, notify.type), failure.authenticated, emergency, epdg=case.epdg
    )
    on_plmn = on_epdg._replace(plmn=case.plmn, epdg=None) if case.plmn else on_epdg
    apn = (case.apn or "").lower()

    # For these two the text does not ask that the network be authenticated first.
    if notify.type == NotifyType.IMEI_NOT_ACCEPTED:
        return on_plmn
    if notify.type == NotifyType.PDN_CONNECTION_REJECTION and len(notify.data) in (4, 16, 17):
        return on_epdg._replace(address=unpack_ip(notify.data[:16]), lifted_by="other-epdg")

    if not failure.authenticated:
        return None
    if notify.type in _ABOUT_THE_PLMN:
        return on_plmn if case.at_home else None
    if notify.type == NotifyType.NETWORK_FAILURE:
        return _timed(on_epdg, OWN_BACKOFF if failure.backoff is None else failure.backoff, case)
    if notify.type == NotifyType.NO_APN_SUBSCRIPTION:
        backoff = math.inf if failure.backoff is None else failure.backoff
        return _timed(on_plmn._replace(apn=apn), backoff, case)
    if notify.type == NotifyType.PDN_CONNECTION_REJECTION:
        first = case.apn not in case.connected_apns
        return on_epdg._replace(apn=apn, lifted_by="other-epdg" if first else "release")
    if notify.type == NotifyType.MAX_CONNECTION_REACHED and case.connected_apns:
        return on_epdg._replace(lifted_by="release")
    return None


def _timed(bar: Bar, seconds: float, case: Refused) -> Bar | None:
    if seconds == math.inf:
        return bar
    return bar._replace(until=case.now + seconds) if seconds else None

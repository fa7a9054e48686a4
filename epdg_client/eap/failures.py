"""The ways in which EAP-AKA fails, in the user's words."""

from collections.abc import Sequence

from epdg_client.base.errors import EpdgError
from epdg_client.eap.describe import method_name
from epdg_client.eap.message import NOTIFICATION_NAMES, NOTIFY_BEFORE_AUTHENTICATION
from epdg_client.eap.packet import METHODS

_CHECK_SUBSCRIBER = "Check that the network knows this IMSI and allows it Wi-Fi calling."
_CHECK_RES = (
    "Its challenge was right, so it has the card's keys. Check that it allows the subscriber "
    "Wi-Fi calling, and that it expects a RES of this length (--res-length)."
)


def key_mismatch() -> EpdgError:
    return EpdgError(
        "sim-key-mismatch",
        "The USIM's K or OPc does not match the network's: the MAC in AUTN is wrong.",
        "Check the subscriber's record against --k and --opc, or against the card's keys, and "
        "that an OP was not given as OPc.",
    )


def resync_failed() -> EpdgError:
    return EpdgError(
        "sim-resync-failed",
        "The USIM's sequence number is ahead of the network's, which did not resynchronise.",
        "Check that the AAA server passes AUTS to the HSS, or raise the subscriber's SQN there.",
    )


def card_failed(reason: str) -> EpdgError:
    return EpdgError(
        "card-failed",
        f"The card could not answer the network's challenge: {reason.rstrip('.')}.",
        "Check the card and its reader or modem, then try again.",
    )


def bad_mac() -> EpdgError:
    return EpdgError(
        "eap-bad-mac",
        "The network's EAP-AKA message has a wrong AT_MAC.",
        "It was altered, or the AAA server derived its keys from another identity than the one "
        "sent. If the server rewrites the sos realm, try --plain-realm.",
    )


def protocol_error(why: object) -> EpdgError:
    return EpdgError(
        "eap-protocol-error",
        f"The network broke the rules of EAP-AKA: {why}.",
        "Record the attach with --record and compare it with the AAA server's log.",
    )


def refused(notification: int | None, *, after_res: bool = False) -> EpdgError:
    how = "EAP-Failure"
    if notification is not None:
        meaning = NOTIFICATION_NAMES.get(notification, "a code with no known meaning")
        how = f"AKA-Notification {notification} ({meaning})"
    general = notification in (None, NOTIFY_BEFORE_AUTHENTICATION)
    hint = _CHECK_RES if after_res and general else _CHECK_SUBSCRIBER
    return EpdgError("eap-refused", f"The network refused the subscriber with {how}.", hint)


def wrong_method(offered: int, ours: Sequence[int]) -> EpdgError:
    wanted = " or ".join(f"EAP-{method_name(each)}" for each in ours)
    hint = f"Enable {wanted} on the ePDG or its AAA server"
    known = [name for name, each in METHODS.items() if each == offered]
    return EpdgError(
        "eap-wrong-method",
        f"The network asked for EAP {method_name(offered)} and would not change to {wanted}.",
        f"{hint}, or try --eap {known[0]}." if known else f"{hint} (TS 33.402 8.2.2).",
    )


def unusable_challenge(why: str) -> EpdgError:
    return EpdgError(
        "eap-protocol-error",
        f"The network broke the rules of EAP-AKA': {why}.",
        "Check that the HSS and the AAA server are set up for EAP-AKA', or try --eap aka.",
    )


def bid_down() -> EpdgError:
    return EpdgError(
        "eap-bidding-down",
        "The network ran EAP-AKA, yet says under AT_MAC that it prefers EAP-AKA', as the phone "
        "does: something between them may have forced the weaker method (RFC 9048 4).",
        "Check the ePDG and any AAA proxy, or try --eap aka-prime to insist.",
    )

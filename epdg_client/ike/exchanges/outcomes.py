"""How IKE_SA_INIT or IKE_AUTH can end without a tunnel, and each refusal in plain words."""

from typing import Literal, NamedTuple

from epdg_client.base.errors import EpdgError
from epdg_client.config.ike_lists import entries
from epdg_client.config.ike_manner import IkeManner
from epdg_client.ike.wire.constants import NotifyType, name_of
from epdg_client.ike.wire.payloads import Notify

Outcome = Literal["connected", "rejected", "no-response", "untrusted", "barred", "failed", "unused"]


class Failure(NamedTuple):
    outcome: Outcome
    error: EpdgError
    notify: Notify | None = None
    authenticated: bool = False  # The refusal is proved to come from the ePDG.
    backoff: float | None = None  # BACKOFF_TIMER; infinity is "deactivated".
    aka_notification: int | None = None  # One that carried a valid AT_MAC.
    temporary_id: bool = False  # The cause may be our temporary identity, which is now forgotten.


class Redirect(NamedTuple):
    gateway: str  # An address or a name (RFC 5685).
    authenticated: bool


def unoffered_redirect(manner: IkeManner) -> str | None:
    """Say so if this phone cannot be redirected."""
    offered = (each.number for each in entries(manner.sa_init_payloads) if each.kind == "notify")
    if NotifyType.REDIRECT_SUPPORTED in offered:
        return None
    return "it redirects a phone that did not send REDIRECT_SUPPORTED (RFC 5685 3)"


def bad_response(exchange: str, fault: object, hint: str | None = None) -> Failure:
    message = f"The ePDG's {exchange} response is not acceptable: {fault}."
    hint = hint or "Record the attach with --record and read it with `epdg-client decode`."
    return Failure("failed", EpdgError("bad-response", message, hint))


def disputed(address: str) -> Failure:
    error = EpdgError(
        "sa-init-disputed",
        f"Two different responses to IKE_SA_INIT came from {address}, and the first led nowhere.",
        "Something on the path may damage or forge packets: record the attach with --record.",
    )
    return Failure("failed", error)


_SUBSCRIPTION = "Check the subscriber's record in the HSS."
_LOG = "The ePDG's log should say why."

# The code, what the notify means (TS 24.302 8.1.2.2, RFC 7296 3.10.1), and the next step.
REFUSALS: dict[int, tuple[str, str, str]] = {
    NotifyType.IMEI_NOT_ACCEPTED: (
        "imei-not-accepted",
        "this network takes no emergency attach by IMEI",
        "Use a USIM or another PLMN.",
    ),
    NotifyType.UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED: (
        "unauthenticated-emergency-refused",
        "it could not authenticate the IMSI and takes no emergency attach without that",
        "Use a USIM that the network knows, or another ePDG.",
    ),
    NotifyType.NON_3GPP_ACCESS_TO_EPC_NOT_ALLOWED: (
        "non-3gpp-access-not-allowed",
        "the subscriber may not use Wi-Fi access",
        _SUBSCRIPTION,
    ),
    NotifyType.USER_UNKNOWN: ("user-unknown", "the network does not know the IMSI", _SUBSCRIPTION),
    NotifyType.NO_APN_SUBSCRIPTION: (
        "no-apn-subscription",
        "the subscription does not include this APN",
        "Check --apn against the subscriber's record or, for an emergency, --idr.",
    ),
    NotifyType.AUTHORIZATION_REJECTED: (
        "authorization-rejected",
        "the subscriber is barred from Wi-Fi access or from this APN",
        _SUBSCRIPTION,
    ),
    NotifyType.ILLEGAL_ME: (
        "illegal-me",
        "the network does not admit this IMEI",
        "Give an IMEI that its equipment register allows, with --imei.",
    ),
    NotifyType.NETWORK_FAILURE: (
        "network-failure",
        "something behind the ePDG failed",
        "Check its AAA server and PDN gateway, or try later.",
    ),
    NotifyType.RAT_TYPE_NOT_ALLOWED: (
        "rat-type-not-allowed",
        "the subscriber may not use this type of access",
        _SUBSCRIPTION,
    ),
    NotifyType.PLMN_NOT_ALLOWED: (
        "plmn-not-allowed",
        "the subscriber may not roam in this PLMN",
        "Check the roaming agreement, or use a home ePDG.",
    ),
    NotifyType.PDN_CONNECTION_REJECTION: (
        "pdn-connection-rejected",
        "it will not make this PDN connection",
        "After a handover request, check that the addresses are those held on 3GPP access.",
    ),
    NotifyType.MAX_CONNECTION_REACHED: (
        "max-connections-reached",
        "the subscriber has as many PDN connections as are allowed",
        "Release one first.",
    ),
    NotifyType.NO_PROPOSAL_CHOSEN: (
        "no-esp-proposal",
        "it accepts none of the ESP proposals, though IKE's were agreed",
        "Offer its ESP algorithms with --esp, such as --esp aes128-sha1.",
    ),
    NotifyType.INTERNAL_ADDRESS_FAILURE: (
        "no-inner-address",
        "it has no address to give",
        "Check its address pools, or ask for another family with --ip.",
    ),
    NotifyType.TS_UNACCEPTABLE: (
        "selectors-refused",
        "it accepts none of the traffic selectors",
        "Ask for another family with --ip.",
    ),
    NotifyType.AUTHENTICATION_FAILED: (
        "authentication-failed",
        "it did not accept the phone's identity or its proof",
        _LOG,
    ),
}


def refusal(notify: Notify, hint: str | None = None) -> EpdgError:
    """Explain an error notify in an IKE_AUTH response."""
    name = name_of(NotifyType, notify.type)
    if notify.type not in REFUSALS:
        name = f"the error notify {name}" if name.isdigit() else name
        return EpdgError("refused", f"The ePDG refused the attach with {name}.", _LOG)
    code, meaning, usual_hint = REFUSALS[notify.type]
    return EpdgError(code, f"The ePDG answered {name}: {meaning}.", hint or usual_hint)


def auth_silence(address: str, request: int, nak: EpdgError | None = None) -> Failure:
    if nak:
        message = f"The ePDG at {address} stopped answering after our EAP Nak. {nak.message}"
        return Failure("no-response", EpdgError("auth-silent", message, nak.hint))
    if request > 1:  # The path works, since the first was answered.
        message = f"The ePDG at {address} stopped answering at IKE_AUTH request {request}."
        hint = "Check its AAA server and PDN gateway. On a slow or lossy path, raise --timeout."
        return Failure("no-response", EpdgError("auth-silent", message, hint))
    error = EpdgError(
        "auth-silent",
        f"The ePDG at {address} answered IKE_SA_INIT but gave no response to IKE_AUTH.",
        "Check that its NAT-T port (usually UDP 4500) gets through and that its AAA server is up, "
        "or lower --mtu.",
    )
    return Failure("no-response", error)


def no_inner_address() -> Failure:
    code, _, hint = REFUSALS[NotifyType.INTERNAL_ADDRESS_FAILURE]
    message = "The ePDG gave no inner address of a family that was asked for."
    return Failure("failed", EpdgError(code, message, hint))


def may_be_the_identity(failure: Failure, *, challenged: bool) -> bool:
    """Tell whether the IMSI might succeed where a temporary identity has failed."""
    if not challenged:  # An ePDG that we distrust must not draw out the IMSI.
        return failure.outcome != "untrusted" and failure.error.code != "card-failed"
    # The AAA server has read it, but the ePDG or the gateway may not.
    vague = ("authentication-failed", "user-unknown", "eap-refused", "auth-silent", "refused")
    return failure.error.code in vague and not failure.aka_notification


def unproved() -> EpdgError:
    return EpdgError(
        "no-certificate",
        "The ePDG showed no certificate, and nothing else can prove it in an attach by IMEI, "
        "whose key anyone can compute.",
        "Give its root with --ca so that it sends one, or accept the risk with --insecure.",
    )


def unsigned() -> EpdgError:
    return EpdgError(
        "no-certificate",
        "The ePDG showed no certificate or signature, and EAP-only authentication was not offered.",
        "If it authenticates by EAP alone, add --eap-only yes or leave out --ca.",
    )

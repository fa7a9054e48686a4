"""How the lab's P-CSCF and PSAP behave: the `[ims]` table of a lab file. Times are in seconds."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class ImsBehaviour:
    """The defaults give IMS AKA, a security agreement and a PSAP that echoes at once."""

    # aka: challenge. accept: 200 with no challenge. reject: 403. silent: no answer.
    # 403-anonymous, 420-anonymous: refuse, with a body that orders an anonymous call.
    # 420: refuse sec-agree, then challenge. 423: demand a longer lifetime, then challenge.
    registration: Literal[
        "aka", "accept", "reject", "silent", "403-anonymous", "420-anonymous", "420", "423"
    ] = "aka"
    # The home network's domain. A REGISTER for another gets 403. Empty: any.
    domain: str = ""
    # What the home network takes over each REGISTER. IMS AKA needs two.
    home_delay: float = 0.0
    # The digest algorithm of the challenge.
    aka_algorithm: Literal["AKAv1-MD5", "AKAv2-MD5", "AKAv2-SHA-256"] = "AKAv1-MD5"
    # The lifetime granted to a registration.
    expires: int = 3600
    # False: ignore the security agreement.
    sec_agree: bool = True
    # The algorithms of the agreement: HMAC-SHA-1-96 with aes-cbc or null, GCM or GMAC alone,
    # or HMAC-MD5-96 with aes-cbc or null.
    sec_algorithm: Literal["aes-cbc", "null", "aes-gcm", "aes-gmac", "md5-aes-cbc", "md5-null"] = (
        "aes-cbc"
    )
    # False: reset TCP connections, so that a large request must fall back to UDP.
    tcp: bool = True
    # What the first P-CSCF of each family does with every request: serve, drop or answer 503.
    first_pcscf: Literal["up", "silent", "503"] = "up"

    # An INVITE that arrives while its sender's registration is pending. refuse: 403.
    parallel: Literal["accept", "refuse"] = "accept"
    # An INVITE from a phone that is not registered. refuse: 403. ignore: no answer.
    anonymous: Literal["accept", "refuse", "ignore"] = "accept"
    # Answer 380 to each call for another service URN than this one. Empty: never.
    redirect_urn: str = ""
    # Answer 380, with this action in the body, to the first INVITE of each registered call.
    redirect_action: Literal["none", "emergency-registration", "anonymous-emergencycall"] = "none"
    # Answer 424 to an INVITE that carries a location.
    refuse_location: bool = False

    # silent: only 100 Trying. busy: 486. announce: 183 with a tone for `ring_time`, then 480.
    psap: Literal["answer", "silent", "busy", "announce"] = "answer"
    # Send the SDP answer in a reliable 183, and wait for its PRACK (RFC 3262).
    reliable_provisional: bool = False
    # accept: ring once the phone's are met (RFC 3312). require: also answer 421 to a phone that
    # offers none, and always answer in a reliable 183. ignore: know nothing of them.
    preconditions: Literal["accept", "require", "ignore"] = "accept"
    # The only codec that it takes. any: G.711 if that is offered, or else the phone's first.
    codec: Literal["any", "amr-wb", "amr", "pcmu", "pcma"] = "any"
    # False: do without RTCP, refuse DTMF events, or refuse real-time text.
    rtcp: bool = True
    dtmf: bool = True
    text: bool = True
    # From ringing to the answer.
    ring_time: float = 0.0
    # From the answer until the PSAP sends BYE, a re-INVITE or an UPDATE. 0: never.
    hang_up_after: float = 0.0
    reinvite_after: float = 0.0
    update_after: float = 0.0
    # From the answer until it puts the call on hold by a re-INVITE, and until it resumes. 0: never.
    hold_after: float = 0.0
    resume_after: float = 0.0
    # The SIP status that its BYE gives as the Reason. 0: none.
    hang_up_cause: int = 0
    # The session interval within which the phone must refresh the call (RFC 4028). 0: none.
    session_expires: int = 0
    # The number that the home network vouches for, as a tel URI holds it.
    callback_number: str = "+15555550100"

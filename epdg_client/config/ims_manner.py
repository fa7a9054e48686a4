"""The phone's manner towards the IMS."""

from functools import partial
from typing import Annotated, Literal, NamedTuple

from epdg_client.config import values as v
from epdg_client.config.options import Option, choice, flag, many, seconds, stored
from epdg_client.config.sip_lists import parse_headers

CODECS = ("amr-wb", "amr", "pcmu", "pcma")  # Wider bands first, as a handset has them.
EMERG_REG_RANGES = {"r14": (2, 15), "r18": (8, 20)}  # TS 24.229 table 7.8.1.
# MD5 is neither first nor last, as some P-CSCFs take the entry that is.
SEC_ALGORITHMS = ("aes-cbc", "aes-gcm", "aes-gmac", "md5-aes-cbc", "md5-null", "null")


def _parse_sip_port(value: object) -> int | str:
    try:
        return "random" if str(value).strip().lower() == "random" else v.parse_port(value)
    except ValueError:
        raise ValueError("it must be a port from 1 to 65535, or random") from None


def _parse_sec_algorithms(value: object) -> tuple[str, ...]:
    words = [word for each in v.as_list(value) for word in v.parse_text(each).split(",")]
    if not words:
        raise ValueError("it names no algorithm; --no-sec-agree offers none")
    return tuple(dict.fromkeys(v.parse_choice(word, SEC_ALGORITHMS) for word in words))


# fmt: off
class ImsManner(NamedTuple):
    emerg_reg: Annotated[float, seconds(0,
        "Wait for registration, then call anonymously: 2-15 (r18: 8-20).")] = 10.0
    emerg_reg_rule: Annotated[str, choice("r14|r18",
        "Start emerg-reg at the REGISTER (r14) or the decision to call (r18).")] = "r14"
    emerg_request: Annotated[float, seconds(5, "Wait for ringing or an answer: 5-15.", 15)] = 10.0
    parallel_after: Annotated[float | None, seconds(0,
        "Send the INVITE after this long while registration goes on. Default: off.")] = None
    anonymous: Annotated[bool, flag("Do not register, even with a USIM.")] = False
    sec_agree: Annotated[bool, flag("Offer the ipsec-3gpp security agreement.")] = True
    sec_algorithm: Annotated[tuple[str, ...], Option("NAME", _parse_sec_algorithms,
        f"Algorithm to offer in it. Repeatable. Default: {', '.join(SEC_ALGORITHMS)}.",
        "repeatable")] = SEC_ALGORITHMS
    sip_port: Annotated[int | str, Option("PORT|random", _parse_sip_port,
        "The phone's unprotected SIP port.")] = 5060
    sip_transport: Annotated[Literal["auto", "udp", "tcp"], choice("auto|udp|tcp",
        "Transport of SIP. Default: auto, TCP for large requests.")] = "auto"
    retransmission_allowed: Annotated[str, choice("no|yes|omit",
        "Whether the location may be passed on to others.")] = "no"
    codec: Annotated[tuple[str, ...], many("|".join(CODECS),
        partial(v.parse_choice, choices=CODECS),
        "Codec to offer. Repeatable, best first. Default: all that are installed.")] = ()
    amr_packing: Annotated[str, choice("both|bandwidth-efficient|octet-aligned",
        "Payload formats in which AMR and AMR-WB are offered.")] = "both"
    telephone_event: Annotated[bool, flag("Offer and accept DTMF events.")] = True
    preconditions: Annotated[bool, flag("Offer preconditions before a 421 demands them.")] = True
    rtcp: Annotated[bool, flag("Send and receive RTCP.")] = True
    session_bandwidth: Annotated[bool, stored(v.parse_flag)] = True  # b=AS for the session too.
    early_dialogs: Annotated[bool, stored(v.parse_flag)] = True  # Each has media of its own.
    rtp_from_anywhere: Annotated[bool, stored(v.parse_flag)] = True  # Not only as the SDP names.
    ignore_bye_cause: Annotated[bool, flag(
        "Do not fail a call that is ended with an abnormal cause.")] = False
    sip_headers: Annotated[tuple[str, ...], stored(parse_headers)] = ()  # See docs/profiles.md.
    register_headers: Annotated[tuple[str, ...], stored(parse_headers)] = ()
    invite_headers: Annotated[tuple[str, ...], stored(parse_headers)] = ()
    persevere: Annotated[bool, stored(v.parse_flag)] = True  # Try each transport and P-CSCF.

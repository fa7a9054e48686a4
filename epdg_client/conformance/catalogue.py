"""Every check, in the order in which they run. Their names are permanent."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from epdg_client.config.profile import SHIPPED
from epdg_client.conformance import admission, aka, security, upkeep
from epdg_client.conformance.bench import Bench


class Check(NamedTuple):
    """`judge` returns the evidence for a pass, or raises a Finding."""

    name: str
    clause: str
    rule: str
    judge: Callable[[Bench], Awaitable[str]]


CHECKS = (
    Check(
        "emergency-name",
        "TS 23.003 19.4.2.9A",
        "The operator's emergency name has an address in DNS.",
        admission.emergency_name,
    ),
    Check(
        "emergency-attach",
        "TS 24.302 7.2.5, 7.4.4",
        "An emergency attach gives a tunnel.",
        admission.emergency_attach,
    ),
    Check(
        "emergency-idr",
        "TS 24.302 7.4.4",
        "The IDr EMERGENCY is understood.",
        admission.emergency_idr,
    ),
    Check(
        "emergency-support",
        "TS 24.302 7.4.1.1",
        "An IKE_AUTH response holds EMERGENCY_SUPPORT.",
        admission.emergency_support,
    ),
    Check(
        "certificate",
        "TS 33.402 8.2.1, 8.2.4.3",
        "The ePDG signs with a trusted, current certificate for its name.",
        security.certificate,
    ),
    Check(
        "certificate-algorithms",
        "TS 33.310 6.1.1",
        "No certificate has a short key, or is signed with MD5 or SHA-1.",
        security.certificate_algorithms,
    ),
    Check(
        "signature-hash",
        "TS 33.310 6.2.1b",
        "AUTH is not signed with SHA-1.",
        security.signature_hash,
    ),
    Check(
        "ike-mandatory",
        "TS 33.210 5.4.2",
        "IKE works with AES-128-GCM, HMAC-SHA2-256 and group 19.",
        security.ike_mandatory,
    ),
    Check(
        "ike-forbidden",
        "TS 33.210 5.4.2",
        "Diffie-Hellman groups 1, 2 and 5 are refused.",
        security.ike_forbidden,
    ),
    Check(
        "esp-mandatory",
        "TS 33.210 5.3.3, 5.3.4",
        "ESP is agreed with AES-GCM, and with AES-CBC and SHA2-256 or SHA-1.",
        partial(security.esp_mandatory, suites=security.MANDATORY_ESP),
    ),
    Check(
        "esp-integrity-only",
        "TS 33.210 5.3.3, 5.3.4",
        "ESP is agreed with NULL encryption, and with AES-128-GMAC.",
        partial(security.esp_mandatory, suites=security.INTEGRITY_ONLY_ESP),
    ),
    Check(
        "esp-forbidden",
        "TS 33.210 5.3.4",
        "ESP with HMAC-MD5 is refused.",
        security.esp_forbidden,
    ),
    Check(
        "ipv4",
        "TS 24.302 7.4.1.1",
        "A phone that asks only for IPv4 gets an address.",
        partial(admission.family, version="4"),
    ),
    Check(
        "ipv6",
        "TS 24.302 7.4.1.1",
        "A phone that asks only for IPv6 gets a prefix.",
        partial(admission.family, version="6"),
    ),
    Check("pcscf", "TS 24.302 7.4.1.1", "CFG_REPLY names a P-CSCF.", admission.pcscf),
    Check(
        "handover",
        "TS 24.302 7.4.4",
        "A handover keeps the IPv4 address and the IPv6 prefix.",
        admission.handover,
    ),
    Check(
        "retransmission",
        "RFC 7296 2.1",
        "A repeated request gets the same response.",
        upkeep.retransmission,
    ),
    Check(
        "ike-fragments",
        "RFC 7383 2.4, 2.6",
        "An ePDG that announces IKE fragments takes a request in them.",
        upkeep.fragments,
    ),
    Check("traffic", "TS 33.402 8.2.2", "The tunnel carries packets both ways.", upkeep.traffic),
    Check(
        "child-rekey",
        "RFC 7296 1.3.3, 2.8",
        "The phone can rekey the child SA.",
        partial(upkeep.rekey, ike=False),
    ),
    Check(
        "ike-rekey",
        "RFC 7296 1.3.2, 2.18",
        "The phone can rekey the IKE SA.",
        partial(upkeep.rekey, ike=True),
    ),
    Check(
        "mobike",
        "RFC 4555 3.5",
        "An ePDG that announces MOBIKE follows a move.",
        upkeep.mobike,
    ),
    Check(
        "liveness",
        "RFC 7296 1.4, 2.4",
        "An empty INFORMATIONAL request is answered.",
        upkeep.liveness,
    ),
    Check("delete", "RFC 7296 1.4.1", "A Delete of the IKE SA is answered.", upkeep.delete),
    *(
        Check(
            f"profile-{name}",
            "TS 24.302 7.4.4",
            f"A phone with the profile {name} gets an emergency tunnel.",
            partial(admission.profile, name=name),
        )
        for name in SHIPPED
    ),
    Check(
        "resynchronisation",
        "RFC 4187 6.3.1; TS 33.102 6.3.5",
        "After AUTS the network sends a fresh challenge.",
        aka.resynchronisation,
    ),
    # The last that needs the USIM, since a network may bar it for a while afterwards.
    Check("wrong-res", "RFC 4187 6.3.2, 9.4", "A wrong RES is refused.", aka.wrong_res),
    # These take the card out. They come last, so that a real one is opened only once.
    Check(
        "imei-only",
        "TS 33.402 13.3; TS 24.302 7.4.4",
        "A phone with no USIM is admitted, or refused with 11005, as the regulation says.",
        admission.imei_only,
    ),
    Check(
        "imei-normal",
        "TS 33.402 8.2.2, 13.3",
        "A phone with no USIM gets no normal attach.",
        admission.imei_normal,
    ),
    Check(
        "unknown-imsi",
        "TS 33.402 13.3; TS 24.302 7.4.4",
        "An unknown IMSI is admitted, or refused with 11055, as the regulation says.",
        admission.unknown_imsi,
    ),
)
NAMES = tuple(check.name for check in CHECKS)

"""The keys of a profile that the phone's REGISTER and INVITE show."""

from collections.abc import Iterator
from typing import Any

from epdg_client.base.errors import MalformedError
from epdg_client.base.text import printable
from epdg_client.capture.facts import begins_call, is_anonymous
from epdg_client.capture.profiling.redaction import Redaction
from epdg_client.capture.session import Seen, Session
from epdg_client.config.ims_manner import CODECS
from epdg_client.config.sip_lists import OURS, OWNED
from epdg_client.ims.agent import MMTEL
from epdg_client.ims.agreement import ALGORITHMS
from epdg_client.ims.media.sdp import parse_sdp
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.bodies import SDP, find_body
from epdg_client.ims.sip.message import SipMessage
from epdg_client.ims.sip.transport import MAX_UDP_REQUEST

# Only these are copied with their values, as they describe the software and not its user.
_COPIED = {
    *("accept", "accept-contact", "accept-encoding", "accept-language", "allow", "allow-events"),
    *("content-disposition", "max-forwards", "mime-version", "min-se", "p-early-media"),
    *("p-preferred-service", "priority", "recv-info", "reject-contact", "request-disposition"),
    *("resource-priority", "session-expires", "supported", "user-agent"),
}
# We make these from the options, so only their place is copied.
_MADE = {
    *OWNED,
    *("cellular-network-info", "geolocation", "geolocation-routing", "p-access-network-info"),
    *("p-preferred-identity", "privacy", "proxy-require", "require"),
}
# Feature tags (RFC 3840 9, TS 24.229 7.9) whose values describe the software.
_COPIED_TAGS = {
    *("class", "duplex", "events", "extensions", "methods", "mobility", "schemes"),
    *("+g.3gpp.accesstype", "+g.3gpp.iari-ref", "+g.3gpp.icsi-ref", "+g.gsma.rcs.telephony"),
}
_INSTANCE = "+sip.instance"
# What we send unasked, and a phone may do without.
_OPTIONAL = {
    "REGISTER": ("Supported", "P-Access-Network-Info"),
    "INVITE": (
        *("Allow", "Supported", "Accept", "P-Early-Media"),
        *("P-Access-Network-Info", "P-Preferred-Identity"),
    ),
}


def sip_keys(session: Session, redaction: Redaction, warnings: list[str]) -> dict[str, Any]:
    requests = [each for each in session.sip if each.from_ue and not each.message.status]
    registers = [each.message for each in requests if each.message.method == "REGISTER"]
    invite = next((each.message for each in requests if begins_call(each.message)), None)
    keys = dict(_transport(requests))
    if registers:
        keys.update(_agreement(registers[0], warnings))
        fullest = max(registers, key=lambda each: len(each.headers))
        keys["register_headers"] = list(_headers(fullest, redaction, warnings))
    if invite:
        keys["invite_headers"] = list(_headers(invite, redaction, warnings))
        keys.update(_offer(invite, warnings))
        if not registers and is_anonymous(invite):
            keys["anonymous"] = True
    return keys


def _transport(requests: list[Seen[SipMessage]]) -> Iterator[tuple[str, object]]:
    """A phone that goes by the size, as RFC 3261 18.1.1 says, needs no key."""
    sizes = [len(each.message.encode()) for each in requests]
    used = {each.transport for each in requests}
    if used == {"udp"} and max(sizes) > MAX_UDP_REQUEST:
        yield "sip_transport", "udp"
    elif used == {"tcp"} and sizes[0] <= MAX_UDP_REQUEST:
        yield "sip_transport", "tcp"


def _agreement(register: SipMessage, warnings: list[str]) -> Iterator[tuple[str, object]]:
    offers = [fields.with_parameters(each.lower()) for each in register.values("Security-Client")]
    pairs = [(found.get("alg"), found.get("ealg", "null")) for _, found in offers]
    names = [name for pair in pairs for name, ours in ALGORITHMS.items() if ours == pair]
    yield "sec_agree", any(mechanism == "ipsec-3gpp" for mechanism, _ in offers)
    if lacking := len(pairs) - len(names):
        warnings.append(f"{lacking} offers in Security-Client are of kinds that this client lacks.")
    if names:
        yield "sec_algorithm", list(dict.fromkeys(names))


def _headers(request: SipMessage, redaction: Redaction, warnings: list[str]) -> Iterator[str]:
    left_out = []
    for name in {name.lower(): name for name, _ in request.headers}.values():
        value = ", ".join(request.lines(name))
        plain = value.isascii() and value.isprintable() and not redaction.reveals(value)
        if name.lower() == "contact":
            tags = "".join(f";{each}" for each in _feature_tags(request, redaction, warnings))
            yield f"{name}: {OURS}{tags}" if tags else name
        elif name.lower() in _MADE:
            yield name
        elif name.lower() in _COPIED and value and plain:
            yield f"{name}: {value}"
        else:
            left_out.append(name[:40])
    yield from (f"{name}:" for name in _OPTIONAL[request.method] if not request.lines(name))
    if left_out:
        warnings.append(
            f"These headers of the {request.method} are not copied, as they may hold an "
            f"identity: {', '.join(left_out)}."
        )


def _feature_tags(request: SipMessage, redaction: Redaction, warnings: list[str]) -> list[str]:
    """Return the parameters to add to our Contact. Those that it has can only stay."""
    ours = fields.parameters([MMTEL, "audio", _INSTANCE])
    if request.method == "INVITE":
        anonymous = is_anonymous(request)
        ours = {name: value for name, value in ours.items() if (name == _INSTANCE) == anonymous}
    copied, left_out, seen = [], [], set()
    for tag in fields.split(next(iter(request.values("Contact")), ""), ";")[1:]:
        ((name, value),) = fields.parameters([tag]).items()
        seen.add(name)
        if name == "expires" or (name in ours and ours[name] in ("", value)):
            continue
        plain = tag.isascii() and tag.isprintable() and not redaction.reveals(tag)
        if plain and name not in ours and (not value or name in _COPIED_TAGS):
            copied.append(tag)
        else:
            left_out.append("one that names the user" if redaction.reveals(name) else name[:40])
    contact = f"the {request.method}'s Contact"
    if left_out:
        warnings.append(
            f"These parameters of {contact} are not copied, as they may hold an identity or "
            f"clash with ours: {printable(', '.join(left_out)[:300])}."
        )
    if more := [name for name in ours if name not in seen]:
        warnings.append(f"Unlike the phone's, {contact} will also have {', '.join(more)}.")
    return copied


def _offer(invite: SipMessage, warnings: list[str]) -> Iterator[tuple[str, object]]:
    body = find_body(invite, SDP) or b""
    try:
        formats = next((each.formats for each in parse_sdp(body) if each.kind == "audio"), ())
    except MalformedError as fault:
        warnings.append(f"The INVITE's offer is not copied: {fault}.")
        return
    names = [each.encoding.partition("/")[0].lower() for each in formats]
    if known := [each for each in dict.fromkeys(names) if each in CODECS]:
        yield "codec", known
    if lacking := [each for each in names if each not in (*CODECS, "", "telephone-event")]:
        warnings.append(f"These codecs are not offered: {', '.join(dict.fromkeys(lacking))[:200]}.")
    amr = (each for each in formats if each.encoding.upper().startswith("AMR"))
    if len(aligned := {"octet-align=1" in each.parameters for each in amr}) == 1:
        yield "amr_packing", "octet-aligned" if True in aligned else "bandwidth-efficient"
    yield "telephone_event", "telephone-event" in names
    yield "preconditions", b"\na=des:qos" in body
    yield "rtcp", not {b"b=RS:0", b"b=RR:0"} <= {*body.split()}
    yield "session_bandwidth", b"\nb=AS:" in body.partition(b"\nm=")[0]

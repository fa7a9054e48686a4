"""What an emergency REGISTER must hold (TS 24.229 5.1.6.2, which builds on 5.1.1)."""

from epdg_client.capture.rules.findings import Ruling
from epdg_client.capture.session import Seen
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import SipMessage

EXPIRES = 600_000


def _digest(line: str) -> dict[str, str]:
    return fields.parameters(fields.split(line.partition(" ")[2], ","))


def _mechanisms(message: SipMessage, name: str) -> list[tuple[str, dict[str, str]]]:
    return [fields.with_parameters(each.lower()) for each in message.values(name)]


def _in_uri(contact: fields.Address) -> bool:
    return "sos" in fields.with_parameters(contact.uri)[1]


def mentions_sos(message: SipMessage) -> bool:
    return any(_in_uri(each) or "sos" in each.parameters for each in message.addresses("Contact"))


def expiry(message: SipMessage) -> int | None:
    asked = [each.parameters.get("expires") for each in message.addresses("Contact")]
    return fields.number(next(filter(None, asked), message.get("Expires")))


def judge_sos(message: SipMessage) -> Ruling:
    if any(map(_in_uri, message.addresses("Contact"))):
        return "pass", "The Contact URI has the sos parameter."
    if mentions_sos(message):
        return "fail", "sos is a parameter of the Contact header; it belongs inside the URI's <>."
    return "fail", "A REGISTER on an emergency connection has no sos parameter in its Contact URI."


def judge_fields(seen: Seen[SipMessage], least: int) -> Ruling:
    """`least` is the Min-Expires of a 423, or 0. The SAs, once made, fix the ports."""
    message = seen.message
    sender, addressee = (fields.address(message.get(name)).uri for name in ("From", "To"))
    asked, via = expiry(message) or 0, message.via
    contacts = message.addresses("Contact")
    needs = {
        "the same identity in From and To": sender.lower() == addressee.lower(),
        "+sip.instance in Contact": any("+sip.instance" in each.parameters for each in contacts),
        f"an expiry of {least or EXPIRES} s": asked >= least if least else asked == EXPIRES,
        "path in Supported": message.has("Supported", "path"),
        "rport in Via": via.transport != "UDP" or seen.protected or "rport" in via.parameters,
    }
    if lacking := [what for what, met in needs.items() if not met]:
        return "fail", f"The REGISTER lacks {', '.join(lacking)}."
    return "pass", "The REGISTER has its identity, instance ID, expiry, path and Via right."


def judge_answer(seen: Seen[SipMessage], challenge: SipMessage) -> Ruling | None:
    """Return None for a REGISTER that starts anew, or that refuses the challenge."""
    message, answer = seen.message, _digest(seen.message.get("Authorization"))
    if not answer.get("response") or "auts" in answer:
        return None
    nonces = [_digest(each).get("nonce") for each in challenge.lines("WWW-Authenticate")]
    needs = {
        "the challenge's Call-ID": message.call_id == challenge.call_id,
        "the challenge's nonce": answer.get("nonce") in nonces,
    }
    offers = _mechanisms(challenge, "Security-Server")
    if ports := [found.get("port-s") for name, found in offers if name == "ipsec-3gpp"]:
        needs["a Security-Verify that repeats Security-Server"] = (
            _mechanisms(message, "Security-Verify") == offers
        )
        needs["the P-CSCF's protected port"] = str(seen.destination.port) in ports
    if lacking := [what for what, met in needs.items() if not met]:
        return "fail", f"The answer to the 401 does not use {', nor '.join(lacking)}."
    return "pass", f"The answer to the 401 uses {', '.join(needs)}."

"""The line for a SIP message, and which end is the phone when no tunnel tells."""

from collections.abc import Iterator

from epdg_client.base.context import Context
from epdg_client.base.errors import MalformedError
from epdg_client.base.text import printable
from epdg_client.capture.frame import Inner, Recent
from epdg_client.capture.tracker import starts_at_a_phone
from epdg_client.ims.alternative import read_alternative
from epdg_client.ims.media.sdp import Stream, parse_sdp
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.bodies import SDP, find_body
from epdg_client.ims.sip.message import SipMessage, describe

MAX_DETAIL = 100  # Characters.


class Sides:
    """The first to register or call is a phone, and the one it speaks to never is."""

    def __init__(self) -> None:
        self._is_phone: Recent[object, bool] = Recent()

    def from_phone(self, inner: Inner) -> bool:
        ends: tuple[object, object] = inner.source.ip, inner.destination.ip
        if ends[0] == ends[1]:  # Loopback.
            ends = inner.source, inner.destination
        source, destination = map(self._is_phone.get, ends)
        if source is None and not destination and starts_at_a_phone(inner.sip[0]):
            source = True
        if source:
            self._is_phone[ends[0]], self._is_phone[ends[1]] = True, False
        return bool(source)


def explain_sip(message: SipMessage) -> tuple[str, list[Stream]]:
    """Return a printable line, and the streams in the message's SDP."""
    details, streams = list(_details(message)), []
    if body := find_body(message, SDP):
        try:
            streams = parse_sdp(body)
        except MalformedError as error:
            details.append(str(error))
    text = "; ".join(printable(each[:MAX_DETAIL]) for each in (*details, *map(_stream, streams)))
    return f"SIP {describe(message)}" + (f" [{text}]" if text else ""), streams


def _details(message: SipMessage) -> Iterator[str]:
    """Never a nonce or a key: a P-CSCF can forget to take CK and IK out of a challenge."""
    if challenge := message.get("WWW-Authenticate"):
        found = fields.parameters(fields.split(challenge.partition(" ")[2], ","))
        yield f"challenge {found.get('algorithm', 'MD5')}"
    for name in ("Security-Client", "Security-Server", "Security-Verify"):
        if offers := [fields.with_parameters(each) for each in message.values(name)]:
            mechanism, found = offers[0]
            words = [name, mechanism, *(found[key] for key in ("alg", "ealg") if key in found)]
            yield " ".join(words) + (f" and {len(offers) - 1} more" if offers[1:] else "")
    if message.status and (other := read_alternative(Context(b"", 0.0), message)):
        yield f"alternative service: emergency {other.action}".rstrip()
    for name in ("P-Access-Network-Info", "Reason", "Retry-After"):
        if value := message.get(name):
            yield f"{name} {value}"


def _stream(stream: Stream) -> str:
    if not stream.port:
        return f"{stream.kind} refused"
    names = dict.fromkeys(each.encoding.partition("/")[0] for each in stream.formats)
    words = [stream.kind, f"port {stream.port}", *filter(None, names)]
    return " ".join(words if stream.direction == "sendrecv" else [*words, stream.direction])

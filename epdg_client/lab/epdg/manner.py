"""An ePDG's manner, as a capture shows it: what it answers to each kind of request, and when.

The lab still does the work. A captured response is the pattern in which it lays out its own.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.net import pack_ip
from epdg_client.eap import message as aka
from epdg_client.eap import packet as eap
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Attribute, Exchange, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.redirect import encode_gateway

# The stages of an attach, each named after its request. Their number varies with the phone's state.
INIT, FIRST, IDENTITY, RESYNC, CHALLENGE = "IKE_SA_INIT", "first", "identity", "resync", "challenge"
REJECT, CLIENT_ERROR, NOTIFICATION, IMEI, LAST = "reject", "error", "notification", "imei", "last"
# Those of a tunnel.
CHILD_REKEY, IKE_REKEY, NEW_CHILD = "child SA rekey", "IKE SA rekey", "further child SA"
DELETE, CHILD_DELETE, LIVENESS, OTHER = "Delete", "child SA Delete", "liveness check", "request"

REDIRECT_TARGET = "redirect-target"  # An ePDG of the lab: the captured one may be an operator's.
NAT_DETECTION = (NotifyType.NAT_DETECTION_SOURCE_IP, NotifyType.NAT_DETECTION_DESTINATION_IP)
ADDRESSES = (Attribute.INTERNAL_IP4_ADDRESS, Attribute.INTERNAL_IP6_ADDRESS)
_OWN_ADDRESS = (NotifyType.ADDITIONAL_IP4_ADDRESS, NotifyType.ADDITIONAL_IP6_ADDRESS)
_ASSIGNED = (*ADDRESSES, Attribute.INTERNAL_IP6_SUBNET)
_TIMEOUT = Attribute.TIMEOUT_PERIOD_FOR_LIVENESS_CHECK
_LOOPBACK = {4: pack_ip("127.0.0.1"), 16: pack_ip("::1")}
_COPIED = (p.Notify, p.VendorId, p.CertReq, p.Unknown)  # These depend on no key.
_AKA_STAGES = {
    aka.IDENTITY: IDENTITY,
    aka.SYNCHRONIZATION_FAILURE: RESYNC,
    aka.AUTHENTICATION_REJECT: REJECT,
    aka.CLIENT_ERROR: CLIENT_ERROR,
    aka.NOTIFICATION: NOTIFICATION,
}


def stage_of(request: Message) -> str:
    exchange = request.header.exchange
    if exchange == Exchange.IKE_SA_INIT:
        return INIT
    if exchange == Exchange.IKE_AUTH:
        if request.find(p.IdI):
            return FIRST
        if request.find(p.Auth):
            return LAST
        return _eap_stage(payload.data) if (payload := request.find(p.Eap)) else IMEI
    if sa := request.find(p.Sa):
        if sa.proposals[0].protocol == Protocol.IKE:
            return IKE_REKEY
        return CHILD_REKEY if request.notify(NotifyType.REKEY_SA) else NEW_CHILD
    if deletes := request.all(p.Delete):
        return DELETE if any(each.protocol == Protocol.IKE for each in deletes) else CHILD_DELETE
    idle = all(isinstance(e, p.Notify) and e.type in NAT_DETECTION for e in request.payloads)
    return LIVENESS if idle else OTHER


def _eap_stage(packet: bytes) -> str:
    try:
        parsed = eap.parse_eap(packet)
    except MalformedError:
        return CLIENT_ERROR
    if parsed.type in eap.METHODS.values() and parsed.data:
        return _AKA_STAGES.get(parsed.data[0], CHALLENGE)
    return IDENTITY if parsed.type == eap.TYPE_IDENTITY else CHALLENGE


class Answer(NamedTuple):
    """`asked` is the request, or for the last IKE_AUTH response the first request."""

    asked: Message
    payloads: Sequence[p.Payload] | None  # None: silence.
    delay: float = 0.0
    refuses: bool = False  # The lab sends it in place of doing the work.


class Manner(NamedTuple):
    answers: Mapping[tuple[str, int], Answer] = {}  # By the stage, and how often it came before.
    group: int = 0  # What INVALID_KE_PAYLOAD asked for, if no choice followed.
    requests: Sequence[tuple[float, str, Message]] = ()  # Its own, by seconds after the attach.
    unanswered_pings: frozenset[bytes] = frozenset()


class Imitation:
    """Follows the requests of one phone."""

    __slots__ = ("_counts", "_last", "_locate", "_manner")

    def __init__(self, manner: Manner, locate: Callable[[], tuple[str, str]]) -> None:
        """`locate` gives the ePDG's own address, and that to which it redirects."""
        self._manner = manner
        self._locate = locate
        self._counts: Counter[str] = Counter()
        self._last: tuple[object, Answer | None] = None, None

    def answer_to(self, request: Message) -> Answer | None:
        """A request that comes again gets the same. So does one that the capture has no more of."""
        answers = self._manner.answers
        if answers and request.header != self._last[0]:
            stage = stage_of(request)
            answer = answers.get((stage, self._counts[stage]))
            self._counts[stage] += (stage, self._counts[stage] + 1) in answers
            self._last = request.header, answer
        return self._last[1]

    def lay_out(
        self, answer: Answer | None, made: Sequence[p.Payload], asked: Message
    ) -> list[p.Payload]:
        """Return the lab's payloads in the captured order, among the captured notifies."""
        if answer is None or answer.payloads is None:
            return list(made)
        if not answer.refuses and Message(asked.header, made).error():
            return list(made)  # This phone has done what the captured one did not.
        left, laid = list(made), list[p.Payload]()
        for pattern in answer.payloads:
            ours = [each for each in left if _kind(each) == _kind(pattern)]
            left = [each for each in left if each not in ours]
            if isinstance(pattern, p.Notify):
                laid += self._notify(pattern, ours, answer, asked)
            elif isinstance(pattern, _COPIED):
                laid.append(pattern)
            elif isinstance(pattern, p.Eap) and answer.refuses:
                laid.append(_following(pattern, asked))
            else:
                laid += [_shaped(each, pattern, answer.asked, asked) for each in ours]
        if answer.refuses:
            return laid
        needed = (each for each in left if not isinstance(each, p.Notify) or _is_vital(each, made))
        return [*laid, *needed]

    def _notify(
        self, pattern: p.Notify, ours: list[p.Payload], answer: Answer, asked: Message
    ) -> list[p.Payload]:
        if pattern.type in NAT_DETECTION:
            return [e._replace(protocol=pattern.protocol) for e in ours if isinstance(e, p.Notify)]
        if answer.asked.notify(pattern.type) and not asked.notify(pattern.type):
            return []  # It agreed to an offer that this phone has not made.
        if pattern.type == NotifyType.REDIRECT:
            nonce = asked.nonce() if asked.header.exchange == Exchange.IKE_SA_INIT else b""
            return [pattern._replace(data=encode_gateway(self._locate()[1], nonce))]
        if pattern.type in _OWN_ADDRESS:  # Never send a phone to the captured ePDG.
            own = pack_ip(self._locate()[0])
            stand_in = own if len(own) == len(pattern.data) else _LOOPBACK.get(len(pattern.data))
            return [pattern._replace(data=stand_in or b"")]
        return [pattern]


def _kind(payload: p.Payload) -> object:
    return payload.type if isinstance(payload, p.Notify) else type(payload)


def _is_vital(notify: p.Notify, made: Sequence[p.Payload]) -> bool:
    """An attach by IMEI cannot go on without the request for it."""
    has_eap = any(isinstance(each, p.Eap) for each in made)
    return notify.type == NotifyType.DEVICE_IDENTITY and not has_eap


def _following(pattern: p.Eap, request: Message) -> p.Eap:
    """Give a captured EAP packet the identifier that is due (RFC 3748 4)."""
    last = (request.find(p.Eap) or pattern).data[1:2]
    identifier = (int.from_bytes(last) + (pattern.data[:1] == bytes((eap.REQUEST,)))) % 256
    return p.Eap(pattern.data[:1] + bytes((identifier,)) + pattern.data[2:])


def _shaped(ours: p.Payload, pattern: p.Payload, captured: Message, asked: Message) -> p.Payload:
    if isinstance(ours, p.Sa) and isinstance(pattern, p.Sa):
        place = {each.type: n for n, each in enumerate(pattern.proposals[0].transforms)}
        chosen = ours.proposals[0]
        transforms = sorted(chosen.transforms, key=lambda each: place.get(each.type, len(place)))
        return p.Sa((chosen._replace(transforms=tuple(transforms)),))
    if isinstance(ours, p.Config) and isinstance(pattern, p.Config):
        return _attributes(ours, pattern, captured.find(p.Config) or p.Config(0, ()))
    return ours


def _attributes(ours: p.Config, pattern: p.Config, wanted: p.Config) -> p.Config:
    """The addresses are the lab's. So is a family for which the captured phone did not ask."""
    own = {kind: value for kind, value in ours.attributes if kind in _ASSIGNED}
    attributes = [
        (kind, own.get(kind, value))
        for kind, value in pattern.attributes
        if kind in own or kind not in ADDRESSES
    ]
    sizes = [size for size, kind in zip((4, 16), ADDRESSES, strict=True) if not wanted.values(kind)]
    attributes += [
        (kind, value)
        for kind, value in ours.attributes
        if not pattern.values(kind) and min(len(value), 16) in sizes and kind != _TIMEOUT
    ]
    return ours._replace(attributes=tuple(attributes))

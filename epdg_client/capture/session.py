"""One attach in a capture, with all that followed in its tunnel."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint
from epdg_client.eap.describe import method_name
from epdg_client.ike.exchanges.outcomes import Outcome
from epdg_client.ike.wire.constants import NotifyType, name_of
from epdg_client.ike.wire.message import Message
from epdg_client.ims.sip.message import SipMessage

M = TypeVar("M")
SILENCE = 1.0  # Seconds. A request that is nearer to the end may have had its answer.
_LOSSES = ("capture-cut-short", "packets-snapped", "fragments-missing")


@dataclass(slots=True)
class Seen(Generic[M]):
    """A whole message, decrypted, where it first appeared. `repeats` has its later times."""

    frame: int
    time: float  # Seconds since the capture's first packet.
    from_ue: bool
    message: M
    source: Endpoint  # For SIP, the inner ends.
    destination: Endpoint
    transport: str = "udp"
    protected: bool = False  # IKE: encrypted. SIP: in the ESP of a security agreement.
    fragments: int = 1  # Of RFC 7383.
    repeats: list[float] = field(default_factory=list)


@dataclass(slots=True)
class Pings:
    """A run of the phone's echo requests to one address."""

    frame: int
    time: float
    address: str
    last: float  # When the last one left.
    sent: int = 0
    received: int = 0


@dataclass(slots=True)
class Call:
    """The phone's last INVITE that began a dialog."""

    frame: int
    time: float
    urn: str
    anonymous: bool
    call_id: str
    invites: int = 1
    status: int | None = None
    answered: float | None = None
    ended: float | None = None
    ended_by: str | None = None


@dataclass(slots=True, eq=False)
class Session:
    """`ike`, `sip` and `pings` are filled only on request, since they grow with the capture.

    SIP whose attach is not in the capture makes a session with no `epdg`.
    """

    number: int  # From 1.
    frame: int
    time: float
    ue: Endpoint
    epdg: Endpoint | None
    names: list[str] = field(default_factory=list)  # By which this phone found the ePDG in DNS.
    outcome: Outcome | None = None  # None if the capture does not show it.
    notify: int | None = None
    idi: str | None = None
    idr: str | None = None
    eap_identity: str | None = None
    imei: str | None = None
    eap_method: int | None = None  # The last that the network asked for.
    ike_suite: str | None = None
    esp_suite: str | None = None
    ip4: str | None = None
    ip6: str | None = None
    dns: tuple[str, ...] = ()
    pcscf: tuple[str, ...] = ()
    emergency_support: bool = False
    answered: bool = False  # The ePDG has sent something.
    opened: float | None = None  # When IKE_SA_INIT was accepted.
    decided: float | None = None  # When the outcome was plain.
    last_frame: int = 0
    last_time: float = 0.0
    last_new: float = 0.0  # The time of the last message that was no retransmission.
    ended_by: str | None = None  # Who deleted the IKE SA: phone or network.
    child_rekeys: int = 0
    ike_rekeys: int = 0
    registration: int | None = None  # The last final status of a REGISTER.
    call: Call | None = None
    bounced: bool = False  # An ICMP error or a TCP reset came to the phone.
    first_syn: float | None = None
    unread: tuple[int, str] | None = None  # The first frame that could not be read, and why.
    ike: list[Seen[Message]] = field(default_factory=list)
    sip: list[Seen[SipMessage]] = field(default_factory=list)
    pings: list[Pings] = field(default_factory=list)
    flaws: list[EpdgError] = field(default_factory=list)  # The whole capture's warnings.

    def gaps(self, consequence: str) -> list[str]:
        """Return a warning for each way in which the capture may lack a part of the session."""
        found = [each.message for each in self.flaws if each.code in _LOSSES]
        if self.unread:
            found.append("Frame {} cannot be read ({}).".format(*self.unread))
        return [f"{each} What is missing {consequence}." for each in found]

    def exchanges(
        self, kind: int | None = None
    ) -> list[tuple[Seen[Message], Seen[Message] | None]]:
        """Return each IKE request of either side, in order, with its response if one came."""
        requests: list[Seen[Message]] = []
        responses: dict[int, Seen[Message]] = {}
        waiting: dict[tuple[bytes, int, bool], int] = {}
        for seen in self.ike:
            header = seen.message.header
            key = header.spi_i, header.message_id, seen.from_ue != header.response
            if not header.response and kind in (None, header.exchange):
                waiting[key] = len(requests)
                requests.append(seen)
            elif header.response and key in waiting:
                responses[waiting.pop(key)] = seen
        return [(request, responses.get(index)) for index, request in enumerate(requests)]

    def as_dict(self) -> dict[str, object]:
        """Return an item of the JSON result's `sessions`."""
        call = self.call
        attached = self.decided if self.outcome == "connected" else None
        return {
            "number": self.number,
            "first_frame": self.frame,
            "last_frame": self.last_frame,
            "start": round(self.time, 6),
            "end": round(self.last_time, 6),
            "ue": self.ue.ip,
            "epdg": self.epdg and self.epdg.ip,
            "name": self.names[-1] if self.names else None,
            "idi": self.idi,
            "idr": self.idr,
            "eap_identity": self.eap_identity,
            "imei": self.imei,
            "eap_method": None if self.eap_method is None else method_name(self.eap_method),
            "ike": self.ike_suite,
            "esp": self.esp_suite,
            "outcome": self.outcome,
            "notify": self.notify and name_of(NotifyType, self.notify),
            "ip4": self.ip4,
            "ip6": self.ip6,
            "dns": list(self.dns),
            "pcscf": list(self.pcscf),
            "child_rekeys": self.child_rekeys,
            "ike_rekeys": self.ike_rekeys,
            "ended_by": self.ended_by,
            "timings_ms": {
                "ike_sa_init": _ms(self.time, self.opened),
                "ike_auth": _ms(self.opened, attached),
                "attach": _ms(self.time, attached),
                "total": _ms(self.time, self.decided),
            },
            "registration": self.registration,
            "call": call
            and {
                "frame": call.frame,
                "urn": call.urn,
                "mode": "anonymous" if call.anonymous else "registered",
                "invites": call.invites,
                "status": call.status,
                "answered": call.answered is not None,
                "ended_by": call.ended_by,
                "time_to_answer_ms": _ms(call.time, call.answered),
                "duration_ms": _ms(call.answered, call.ended),
            },
            "problem": self.unread and "Frame {}: {}".format(*self.unread),
        }


def _ms(start: float | None, end: float | None) -> float | None:
    return None if start is None or end is None else round(1000 * (end - start), 3)

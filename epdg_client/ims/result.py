"""How an emergency call went."""

from dataclasses import dataclass, field, fields
from typing import Literal

from epdg_client.base.errors import EpdgError
from epdg_client.ims.media.arrivals import Arrivals

Mode = Literal["registered", "anonymous", "parallel"]
RegistrationOutcome = Literal["registered", "reused", "pending", "refused", "timeout", "failed"]


@dataclass(frozen=True, slots=True)
class CallResult:
    """What concerns an INVITE is of the last one, and None if none was sent. See docs/calls.md."""

    urn: str
    error: EpdgError | None = None
    mode: Mode | None = None
    answered: bool = False
    status: int | None = None  # Of the final response to the INVITE.
    ended_by: Literal["phone", "network"] | None = None  # Who sent BYE.
    reasons: list[dict[str, object]] = field(default_factory=list)  # Of each refusal and BYE.
    invites: int = 0
    registration: RegistrationOutcome | None = None  # None: not tried.
    identity: str | None = None  # The public identity that was registered.
    pcscf: str | None = None
    transport: Literal["udp", "tcp"] | None = None
    protected: bool = False  # By the end, the call's signalling was on the security association.
    security: str | None = None  # Its algorithm: a name of --sec-algorithm.
    location_sent: bool = False
    codec: str | None = None
    rtp_sent: int = 0
    rtp_received: int = 0
    rtp_lost: int = 0
    jitter_ms: float = 0.0
    timings_ms: dict[str, float] = field(default_factory=dict)
    audio: bytes = field(default=b"", repr=False)  # What came back: 8 kHz mono, 16-bit LE.
    earlier_audio: bytes = field(default=b"", repr=False)  # Likewise, before the last INVITE.
    rtcp_sent: int = 0
    rtcp_received: int = 0
    peer_rtp_lost: int | None = None  # These two are of our packets, as the peer last reported.
    peer_jitter_ms: float | None = None
    dtmf_sent: str = ""
    dtmf_received: str = ""
    text_sent: str | None = None  # These two are None unless a text stream was agreed.
    text_received: str | None = None
    audio_gap_ms: float | None = None
    round_trip_ms: float | None = None
    mos: float | None = None  # An estimate (ITU-T G.107).
    arrivals: Arrivals = field(default_factory=Arrivals, repr=False, compare=False)

    def as_dict(self) -> dict[str, object]:
        """Return the `call` object of the JSON result, beside which `error` and timings stand."""
        apart = ("error", "timings_ms", "audio", "earlier_audio", "arrivals")
        found = {each.name: getattr(self, each.name) for each in fields(self)}
        shown = {name: value for name, value in found.items() if name not in apart}
        return shown | {"time_to_answer_ms": self.timings_ms.get("time_to_answer")}

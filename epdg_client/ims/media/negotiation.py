"""Offer and answer (RFC 3264) in one dialog. A description that is refused changes nothing."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint, ip_version
from epdg_client.base.text import printable
from epdg_client.config.ims_manner import ImsManner
from epdg_client.ims.media import dtmf, preconditions, text
from epdg_client.ims.media.codecs import G711, Codec, offered_formats, recognise, usable_codecs
from epdg_client.ims.media.sdp import INVALID, UNSPECIFIED, Format, Stream, build_sdp, parse_sdp
from epdg_client.ims.media.stream import Peer

_MIRROR = {"sendonly": "recvonly", "recvonly": "sendonly"}
_HOLDING = {"sendrecv": "sendonly", "recvonly": "inactive"}
_RTCP_BANDWIDTH = {"audio": 2000, "text": 500}  # TS 26.114 A.14.1, A.5.1.


class Audio(NamedTuple):
    """What we send, and where."""

    peer: Peer
    codec: Codec
    payload_type: int
    events: Format | None  # The peer's telephone-event.


class Text(NamedTuple):
    peer: Peer
    formats: text.Formats


class Negotiation:
    """`ports` has ours for "audio" and perhaps "text". `on_agreed` follows each exchange."""

    def __init__(
        self,
        manner: ImsManner,
        ip: str,
        ports: Mapping[str, int],
        session_id: int,
        on_agreed: Callable[[Negotiation], None],
    ) -> None:
        self.audio: Audio | None = None
        self.text: Text | None = None
        self.preferred: Sequence[str] = ()  # Codecs that an answer picks before the peer's first.
        self.holding = False  # We have put the peer on hold.
        self.confirmation_due = False  # The peer waits for an offer that says so (RFC 3312 7).
        self._confirmed = False
        self._manner = manner
        self._names = tuple(dict.fromkeys(manner.codec or usable_codecs()))
        self._ip = ip
        self._ports = ports
        self._session_id = session_id
        self._on_agreed = on_agreed
        formats = self._with_events(offered_formats(self._names, manner.amr_packing))
        self._streams = [self._stream("audio", formats)]
        if "text" in ports:
            self._streams.append(self._stream("text", text.OFFERED))
        self._status = dict.fromkeys(ports, preconditions.OFFERED) if manner.preconditions else {}
        self._described: list[Stream] = []
        self._version = 0
        # What may arrive, by payload type.
        self.codecs = _codecs(formats)
        self.events = dtmf.event_types(formats)
        self.text_types = text.types(text.OFFERED)

    def fork(self) -> Negotiation:
        """Return a copy for another dialog of the same INVITE (RFC 3261 13.2.1)."""
        return copy.copy(self)  # Its lists and tables are replaced, never changed.

    @property
    def uses_preconditions(self) -> bool:
        return any(each.desired for each in self._status.values())

    @property
    def preconditions_met(self) -> bool:
        return not any(each.unmet for each in self._status.values())

    def offer(self) -> bytes:
        """Return our offer. Whatever we last answered does not make it a hold (RFC 6337 5.3)."""
        self._confirmed |= self.confirmation_due
        self.confirmation_due = False
        direction = "sendonly" if self.holding else "sendrecv"
        streams = [
            self._stream(each.kind, each.formats)._replace(direction=direction)
            if each.port
            else each
            for each in self._streams
        ]
        return self._describe(streams, answering=False)

    def widen(self) -> None:
        """Offer G.711 again, as a peer that asks for an offer may be a new one (RFC 3261 14.2).

        AMR is not added, as the peer may have given its payload type another meaning.
        """
        ours = self._ours("audio")
        used = {each.payload_type for each in ours}
        fixed = offered_formats((name for name in self._names if name in G711), "both")
        formats = [*ours, *(each for each in fixed if each.payload_type not in used)]
        wide = self._stream("audio", self._with_events(formats))
        self._streams = [wide if s.port and s.kind == "audio" else s for s in self._streams]

    def take_answer(self, sdp: bytes) -> None:
        offered, streams = _codecs(self._ours("audio")), parse_sdp(sdp)
        audio, shared = self._choose(streams, [codec.name for codec in offered.values()])
        # The peer should send with our numbers (RFC 3264 5.1), but some use their own.
        by_name = {codec.name: codec for codec in reversed(shared.values())}
        by_packing = {(c.name, c.octet_aligned): c for c in reversed(shared.values())}
        self.codecs = {
            number: by_packing.get((c.name, c.octet_aligned)) or by_name.get(c.name, c)
            for number, c in offered.items()
        } | shared
        typed = self._text_stream(streams) if self._ours("text") else None
        self._agree(audio, next(iter(shared)), typed)
        self.events |= dtmf.event_types(self._ours("audio"))
        self.text_types = text.types(self._ours("text")) | self.text_types
        self.confirmation_due = not self._confirmed and any(
            each.to_confirm and each.to_confirm <= each.current for each in self._status.values()
        )
        self._on_agreed(self)

    def answer(self, offer_sdp: bytes) -> bytes:
        streams = parse_sdp(offer_sdp)
        audio, shared = self._choose(streams, self._names)
        typed = self._text_stream(streams) if "text" in self._ports else None
        if self._manner.preconditions:
            preconditions.check_offer(audio.preconditions + (typed.preconditions if typed else ()))
        number = min(shared, key=lambda each: shared[each].name not in self.preferred)
        # What it leaves out may be on its way (RFC 3264 8.3.2), or come from another dialog.
        earlier = self.codecs if self._described and self._manner.rtp_from_anywhere else {}
        named = {each.payload_type for each in audio.formats}
        self.codecs = shared | {n: codec for n, codec in earlier.items() if n not in named}
        agreed = self._agree(audio, number, typed)
        formats = [agreed.codec.format(number)]
        if events := agreed.events:
            formats.append(dtmf.event_format(dtmf.rate_of(events), events.payload_type))
        self._streams = []
        for theirs in streams:
            ours = Stream(theirs.kind, 0, theirs.protocol, theirs.tokens[:1])
            if theirs is audio:
                ours = self._stream("audio", formats)
            elif theirs is typed and self.text:
                ours = self._stream("text", self.text.formats.answer())
            if ours.port and theirs.rtcp_bandwidth == 0:  # TS 26.114 7.3.1.
                ours = ours._replace(rtcp_bandwidth=0)
            direction = _MIRROR.get(theirs.direction, theirs.direction)
            if self.holding:
                direction = _HOLDING.get(direction, direction)
            self._streams.append(ours._replace(direction=direction) if ours.port else ours)
        self._on_agreed(self)
        return self._describe(self._streams, answering=True)

    # Our description.

    def _ours(self, kind: str) -> tuple[Format, ...]:
        return next((each.formats for each in self._streams if each.port and each.kind == kind), ())

    def _with_events(self, formats: list[Format]) -> list[Format]:
        """Add a telephone-event for each clock rate that lacks one (TS 26.114 G.3)."""
        used = {each.payload_type for each in formats}
        rates = dict.fromkeys(codec.rate for codec in _codecs(formats).values())
        events = (dtmf.event_format(rate) for rate in rates if not dtmf.find(formats, rate))
        free = [each for each in events if each.payload_type not in used]
        return formats + free if self._manner.telephone_event else formats

    def _stream(self, kind: str, formats: Sequence[Format]) -> Stream:
        six = ip_version(self._ip) == 6
        bandwidth = text.BANDWIDTH + six
        if kind == "audio":
            bandwidth = max(each.bandwidth for each in _codecs(formats).values()) + 8 * six
        tokens = tuple(str(each.payload_type) for each in formats)
        stream = Stream(kind, self._ports[kind], "RTP/AVP", tokens, tuple(formats))
        rtcp = _RTCP_BANDWIDTH[kind] if self._manner.rtcp else 0
        return stream._replace(bandwidth=bandwidth, rtcp_bandwidth=rtcp)

    def _describe(self, streams: list[Stream], *, answering: bool) -> bytes:
        lines = {kind: each.lines(answering=answering) for kind, each in self._status.items()}
        streams = [each._replace(preconditions=lines.get(each.kind, ())) for each in streams]
        if streams != self._described:
            self._described = streams
            self._version += 1
        total = self._manner.session_bandwidth
        return build_sdp(self._ip, self._session_id, self._version, streams, total=total)

    # The peer's.

    def _choose(
        self, streams: list[Stream], names: Sequence[str]
    ) -> tuple[Stream, dict[int, Codec]]:
        """Return the first audio that we can use, and the codecs that we share, theirs first."""
        why = "has no open audio stream over RTP/AVP"
        for stream in streams:
            if stream.address is None or stream.kind != "audio":
                continue
            shared = {n: c for n, c in _codecs(stream.formats).items() if c.name in names}
            if not self._reaches(stream.address):
                why = f"wants audio at {stream.address}, which {self._ip} cannot reach"
            elif shared:
                return stream, shared
            else:
                theirs = (each.encoding[:24] or str(each.payload_type) for each in stream.formats)
                ours = ", ".join(dict.fromkeys(names))
                why = f"has {printable(', '.join(theirs)[:200])}, and we have {ours}"
        raise EpdgError(
            "no-common-codec",
            f"No audio can be agreed: the peer's SDP {why}.",
            "Check --codec and --ip. AMR and AMR-WB need their libraries.",
        )

    def _text_stream(self, streams: list[Stream]) -> Stream | None:
        usable = (each for each in streams if each.kind == "text" and text.Formats.of(each.formats))
        return next((each for each in usable if self._reaches(each.address)), None)

    def _reaches(self, address: str | None) -> bool:
        if address in UNSPECIFIED and self._manner.persevere:  # A hold, in either family.
            return True
        return (
            address is not None
            and address != INVALID
            and ip_version(address) == ip_version(self._ip)
        )

    def _agree(self, audio: Stream, number: int, typed: Stream | None) -> Audio:
        codec, events = self.codecs[number], audio.formats if self._manner.telephone_event else ()
        peer = self._peer(audio, self.audio.peer if self.audio else None)
        self.audio = Audio(peer, codec, number, dtmf.choose(events, codec.rate))
        self.events = dtmf.event_types(events)
        self.text, self.text_types = None, {}
        if typed and (formats := text.Formats.of(typed.formats)):
            self.text = Text(self._peer(typed, None), formats)
            self.text_types = text.types(typed.formats)
        if self._manner.preconditions:
            self._status = {
                each.kind: self._status.get(each.kind, preconditions.NONE).after(each.preconditions)
                for each in filter(None, (audio, typed))
            }
        return self.audio

    def _peer(self, theirs: Stream, before: Peer | None) -> Peer:
        assert theirs.address is not None
        rtp = Endpoint(theirs.address, theirs.port)
        if theirs.address in UNSPECIFIED:  # The old form of hold (RFC 3264 8.4).
            return Peer(before.rtp if before else rtp, sending=False, held=True)
        rtcp = theirs.rtcp or rtp._replace(port=rtp.port + 1)
        reports = theirs.rtcp_bandwidth != 0 and 0 < rtcp.port <= 0xFFFF and self._reaches(rtcp.ip)
        sending = theirs.direction in ("sendrecv", "recvonly")
        held = theirs.direction != "sendrecv"
        return Peer(rtp, sending, rtcp if reports else None, theirs.rtcp_bandwidth, held)


def _codecs(formats: Sequence[Format]) -> dict[int, Codec]:
    return {each.payload_type: codec for each in formats if (codec := recognise(each))}

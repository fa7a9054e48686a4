"""The audio of one call: offer and answer (RFC 3264), then RTP in both directions."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.base.context import Context, Timer
from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint, ip_version
from epdg_client.base.text import printable
from epdg_client.ims.media.arrivals import PACKET_TIME, Arrivals
from epdg_client.ims.media.codecs import OFFERED, Codec, Coder, recognise, usable_codecs
from epdg_client.ims.media.rtp import RATE, Reception, RtpPacket, build_rtp, parse_rtp
from epdg_client.ims.media.sdp import Stream, audio_stream, build_sdp, parse_sdp
from epdg_client.inner.stack import IpStack, UdpSocket

SAMPLES = 160
MAX_CATCH_UP = 10.0  # After a longer stall, such as a suspend, we skip ahead and send no burst.
MAX_PORT_TRIES = 64
MAX_UNECHOED = 250  # Packets whose time of sending we keep.

_PORTS = range(61000, 65534, 2)  # Even (RFC 3550 11), and above those that Linux picks.
_TONE_HZ = 400  # Whole cycles in a packet.
_TONE = struct.pack(
    f"<{SAMPLES}h",
    *(round(8000 * math.sin(math.tau * _TONE_HZ * n / RATE)) for n in range(SAMPLES)),
)
_AFTER = 1e-7  # A packet that is due just as the call ends is not part of it.
_MIRROR = {"sendonly": "recvonly", "recvonly": "sendonly"}


class MediaResult(NamedTuple):
    codec: str | None  # None if none was agreed.
    rtp_sent: int
    rtp_received: int
    rtp_lost: int
    jitter_ms: float
    audio: bytes  # 8 kHz, mono, 16-bit little-endian.
    arrivals: Arrivals
    audio_gap_ms: float | None
    round_trip_ms: float | None
    mos: float | None


class _Agreement(NamedTuple):
    codec: Codec
    payload_type: int
    remote: Endpoint
    sending: bool


class MediaSession:
    """Plays `audio` (PCM as in MediaResult) and then silence, or a tone if it is None.

    With `echo` it returns what arrives instead, and keeps no audio.
    """

    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        local_ip: str,
        *,
        codecs: Sequence[str],
        audio: bytes | None,
        echo: bool = False,
    ) -> None:
        self._ctx = ctx
        self._names = usable_codecs(codecs, ctx.has_amr)
        self._audio = audio
        self._echo = echo
        self._socket = self._open(stack, local_ip)
        self.local = self._socket.local
        numbers = struct.unpack("!IIIH", ctx.random(14, "rtp-identifiers"))
        self._session_id, self._ssrc, self._first_timestamp, self._sequence = numbers
        self._streams = [audio_stream(self.local.port, [OFFERED[name] for name in self._names])]
        self._described: list[Stream] = []
        self._version = 0
        self._agreement: _Agreement | None = None
        self._incoming: dict[int, Codec] = {}
        self._coders: dict[Codec, Coder] = {}
        self._reception = Reception()
        self._arrivals = Arrivals()
        self._unechoed: dict[tuple[int, int], float] = {}  # By sequence number and timestamp.
        self._timer = Timer()
        self._started: float | None = None
        self._ticks = self._sent = 0
        self._talking = False
        self._result: MediaResult | None = None

    def _open(self, stack: IpStack, local_ip: str) -> UdpSocket:
        def open_port() -> UdpSocket:
            port = _PORTS[int(self._ctx.fraction("rtp-port") * len(_PORTS))]
            return stack.open_udp(Endpoint(local_ip, port), self._receive)

        for _ in range(MAX_PORT_TRIES - 1):
            try:
                return open_port()
            except EpdgError:
                continue
        return open_port()

    # Offer and answer. A description that is refused changes nothing.

    def offer(self) -> bytes:
        """Return our offer. It never asks for hold, whatever we last answered (RFC 6337 5.3)."""
        return self._describe([each._replace(direction="sendrecv") for each in self._streams])

    def widen(self) -> None:
        """Offer G.711 again, as a peer that asks for an offer may be a new one (RFC 3261 14.2).

        AMR is not added, as the peer may have given its payload type another meaning.
        """
        index, ours = next(each for each in enumerate(self._streams) if each[1].port)
        used = {each.payload_type for each in ours.formats}
        fixed = (OFFERED[name] for name in self._names if name != "amr")
        formats = [*ours.formats, *(each for each in fixed if each.payload_type not in used)]
        self._streams = self._streams.copy()
        self._streams[index] = audio_stream(ours.port, formats)

    def take_answer(self, sdp: bytes) -> None:
        ours = next(each for each in self._streams if each.port)
        offered = {each.payload_type: c for each in ours.formats if (c := recognise(each))}
        streams = parse_sdp(sdp)
        index, shared = self._choose(streams, [codec.name for codec in offered.values()])
        # The peer should send with our numbers (RFC 3264 5.1), but some use their own.
        by_name = {codec.name: codec for codec in reversed(shared.values())}
        incoming = {number: by_name.get(codec.name, codec) for number, codec in offered.items()}
        self._agree(streams[index], shared, incoming | shared)

    def answer(self, offer_sdp: bytes) -> bytes:
        streams = parse_sdp(offer_sdp)
        index, shared = self._choose(streams, self._names)
        number, codec = next(iter(shared.items()))
        theirs = streams[index]
        self._agree(theirs, shared, shared)
        direction = _MIRROR.get(theirs.direction, theirs.direction)
        self._streams = [Stream(each.kind, 0, each.protocol, each.tokens[:1]) for each in streams]
        self._streams[index] = audio_stream(self.local.port, [codec.format(number)], direction)
        return self._describe(self._streams)

    def _describe(self, streams: list[Stream]) -> bytes:
        if streams != self._described:
            self._described = streams
            self._version += 1
        return build_sdp(self.local.ip, self._session_id, self._version, streams)

    def _choose(self, streams: list[Stream], names: Sequence[str]) -> tuple[int, dict[int, Codec]]:
        """Return the first stream that we can use, and the codecs that we share, theirs first."""
        why = "has no open audio stream over RTP/AVP"
        for index, stream in enumerate(streams):
            if stream.address is None:
                continue
            found = ((each.payload_type, recognise(each)) for each in stream.formats)
            shared = {number: codec for number, codec in found if codec and codec.name in names}
            if ip_version(stream.address) != ip_version(self.local.ip):
                why = f"wants audio at {stream.address}, which {self.local.ip} cannot reach"
            elif shared:
                return index, shared
            else:
                theirs = (each.encoding[:24] or str(each.payload_type) for each in stream.formats)
                why = f"has {printable(', '.join(theirs)[:200])}, and we have {', '.join(names)}"
        raise EpdgError(
            "no-common-codec",
            f"No audio can be agreed: the peer's SDP {why}.",
            "Check --codec and --ip. AMR needs the opencore-amr library (libopencore-amrnb0).",
        )

    def _agree(self, theirs: Stream, shared: dict[int, Codec], incoming: dict[int, Codec]) -> None:
        assert theirs.address is not None
        number, codec = next(iter(shared.items()))
        held = theirs.address in ("0.0.0.0", "::")  # The old form of hold (RFC 3264 8.4).
        remote = Endpoint(theirs.address, theirs.port)
        if held and self._agreement is not None:
            remote = self._agreement.remote
        sending = not held and theirs.direction in ("sendrecv", "recvonly")
        self._agreement = _Agreement(codec, number, remote, sending)
        self._incoming = incoming
        self._coders = {c: coder for c, coder in self._coders.items() if c in incoming.values()}

    def _coder(self, codec: Codec) -> Coder:
        if codec not in self._coders:
            self._coders[codec] = codec.coder()
        return self._coders[codec]

    # RTP.

    def start(self) -> None:
        """Begin to send. Early media is taken from the first answer on, before this."""
        if self._started is None and self._result is None:
            self._started = self._ctx.now
            if not self._echo:
                self._tick()

    def stop_sending(self) -> None:
        """Go on listening, for what is still on its way back."""
        self._timer.cancel()
        self._arrivals.ended = self._arrivals.ended or self._ctx.now

    def stop(self) -> MediaResult:
        if self._result is None:
            self.stop_sending()
            self._socket.close()
            self._coders.clear()
            heard, codec = self._reception, self._agreement.codec.name if self._agreement else None
            self._result = MediaResult(
                codec,
                self._sent,
                heard.received,
                heard.lost,
                round(heard.jitter_ms, 3),
                bytes(heard.audio),
                self._arrivals,
                *self._arrivals.quality(codec),
            )
            heard.audio.clear()
        return self._result

    def _tick(self) -> None:
        assert self._started is not None
        elapsed = self._ctx.now - self._started
        if elapsed - self._ticks * PACKET_TIME > MAX_CATCH_UP:
            self._ticks, self._talking = int(elapsed / PACKET_TIME), False
        tick, agreed = self._ticks, self._agreement
        self._ticks += 1
        # When we are late the delay is negative, which keeps this in order with other timers.
        delay = self._ticks * PACKET_TIME + _AFTER - elapsed
        self._timer = self._ctx.call_later(delay, self._tick)
        if agreed is None or not agreed.sending:
            self._talking = False
            return
        size = 2 * SAMPLES
        pcm = _TONE if self._audio is None else self._audio[tick * size : (tick + 1) * size]
        payload = self._coder(agreed.codec).encode(pcm.ljust(size, b"\0"))
        numbers = self._sequence + self._sent, self._first_timestamp + tick * SAMPLES, self._ssrc
        marker, self._talking = not self._talking, True
        self._unechoed[numbers[0] % 2**16, numbers[1] % 2**32] = self._ctx.now
        if len(self._unechoed) > MAX_UNECHOED:
            del self._unechoed[next(iter(self._unechoed))]
        self._send(RtpPacket(agreed.payload_type, *numbers, payload, marker), agreed.remote)

    def _send(self, packet: RtpPacket, remote: Endpoint) -> None:
        self._sent += 1
        self._socket.send(build_rtp(packet), remote)

    def _measure(self, packet: RtpPacket) -> None:
        """A peer that echoes our packets with their numbers shows the round trip."""
        now = self._ctx.now
        self._arrivals.add(now, self._reception.lost)
        if (sent := self._unechoed.pop((packet.sequence, packet.timestamp), None)) is not None:
            self._arrivals.add_round_trip(now, now - sent)

    def _receive(self, data: bytes, remote: Endpoint) -> None:
        ctx, agreed = self._ctx, self._agreement
        if agreed is None or remote.ip != agreed.remote.ip:
            ctx.drop("rtp-stranger", f"no SDP names {remote.ip}")
            return
        try:
            packet = parse_rtp(data)
            codec = self._incoming.get(packet.payload_type)
            if codec is None:
                self._reception.skip(packet)
                ctx.drop("rtp-payload-type", f"payload type {packet.payload_type} was not agreed")
                return
            if fault := self._reception.admit(packet, ctx.now):
                ctx.drop(fault, f"sequence number {packet.sequence}")
            elif not self._echo:
                self._measure(packet)
                self._reception.place(packet, self._coder(codec).decode(packet.payload), ctx.now)
            elif self._started is not None and agreed.sending:
                # The numbers stay, so that the caller sees the loss of both directions.
                self._send(packet._replace(ssrc=self._ssrc), agreed.remote)
        except MalformedError as error:
            ctx.drop("rtp-malformed", error)

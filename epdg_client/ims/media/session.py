"""The media of one call: audio, keys and text in both directions, as a dialog has agreed them."""

import math
import struct
from collections.abc import Callable, Collection
from typing import NamedTuple

from epdg_client.base.context import Context, Timer
from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.config.ims_manner import ImsManner
from epdg_client.ims.media import dtmf, text
from epdg_client.ims.media.arrivals import PACKET_TIME, Arrivals
from epdg_client.ims.media.codecs import Codec, Coder
from epdg_client.ims.media.negotiation import Negotiation
from epdg_client.ims.media.rtp import RATE, RtpPacket, is_keep_alive, parse_rtp
from epdg_client.ims.media.sdp import Format
from epdg_client.ims.media.stream import RtpStream
from epdg_client.inner.stack import IpStack

PACKETS_A_SECOND = 50
SAMPLES = 160
MAX_CATCH_UP = 10.0  # After a longer stall, such as a suspend, we skip ahead and send no burst.

_TONE_HZ = 400  # Whole cycles in a packet.
_TONE = struct.pack(
    f"<{SAMPLES}h",
    *(round(8000 * math.sin(math.tau * _TONE_HZ * n / RATE)) for n in range(SAMPLES)),
)
_AFTER = 1e-7  # A packet that is due just as the call ends is not part of it.


class Content(NamedTuple):
    """What is sent once the call is answered."""

    audio: bytes | None = None  # PCM as in MediaResult, then silence. None: a tone.
    dtmf: str = ""
    text: str | None = None  # None: no text stream.
    keep_audio: bool = True  # False: what comes back is measured, but not decoded.


class MediaResult(NamedTuple):
    """See CallResult."""

    codec: str | None
    rtp_sent: int
    rtp_received: int
    rtp_lost: int
    jitter_ms: float
    audio: bytes  # 8 kHz, mono, 16-bit little-endian.
    rtcp_sent: int
    rtcp_received: int
    peer_rtp_lost: int | None
    peer_jitter_ms: float | None
    arrivals: Arrivals
    audio_gap_ms: float | None
    round_trip_ms: float | None
    mos: float | None
    dtmf_sent: str
    dtmf_received: str
    text_sent: str | None
    text_received: str | None


class MediaSession:
    """It follows `negotiation`, until it is told to follow a fork of that.

    With `echo` it returns what arrives in place of `content`, and keeps no audio.
    """

    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        local_ip: str,
        manner: ImsManner,
        content: Content,
        *,
        echo: bool = False,
    ) -> None:
        def open_stream(on_rtp: Callable[[bytes, Endpoint], None]) -> RtpStream:
            return RtpStream(ctx, stack, local_ip, on_rtp, rtcp=manner.rtcp, prompt=echo)

        self._ctx = ctx
        self._content = content
        self._echo = echo
        self._keeps_audio = content.keep_audio and not echo
        self._from_anywhere = manner.rtp_from_anywhere
        self._audio = open_stream(self._receive)
        self._text = None if content.text is None else open_stream(self._receive_text)
        self._streams = {"audio": self._audio} | ({"text": self._text} if self._text else {})
        self._audio.reception.counts_outages = manner.persevere
        self.local = self._audio.local
        ports = {kind: each.local.port for kind, each in self._streams.items()}
        self.negotiation = self._followed = Negotiation(
            manner, local_ip, ports, self._audio.session_id, self._agreed
        )
        self._ignored: Collection[Endpoint] = ()
        self._coders: dict[Codec, Coder] = {}
        self._timer = self._text_timer = Timer()
        self._started: float | None = None
        self._answered: int | None = None  # The tick at which the content begins.
        self._ticks = self._sent_early = 0
        self._timestamp = self._audio.first_timestamp  # Of tick 0, had the rate always been this.
        self._talking = self._typing = False
        self._steps = dtmf.steps(filter(self._peer_takes, content.dtmf))
        self._pressed, self._pressed_at, self._keys = "", 0, dtmf.Listener()
        self._step: dtmf.Step | None = None  # The last that was sent.
        self._typist, self._transcript = text.Typist(content.text or ""), text.Transcript()
        self._had_text = False
        self._result: MediaResult | None = None

    def follow(self, negotiation: Negotiation, ignoring: Collection[Endpoint] = ()) -> None:
        """Send and receive as this dialog agrees, now and later, and take no audio from some."""
        self._followed, self._ignored = negotiation, ignoring
        self._agreed(negotiation)

    def _agreed(self, negotiation: Negotiation) -> None:
        if negotiation is not self._followed:
            return
        audio, stream = negotiation.audio, self._audio
        stream.peer = audio.peer if audio else None
        if audio:
            self._ignored = {*self._ignored} - {audio.peer.rtp}
            stream.arrivals.hold(self._ctx.now, held=audio.peer.held)
            self._timestamp += self._ticks * (stream.rate - audio.codec.rate) // PACKETS_A_SECOND
            stream.rate = audio.codec.rate
        wanted = negotiation.codecs.values()
        self._coders = {codec: coder for codec, coder in self._coders.items() if codec in wanted}
        if self._text:
            self._text.peer = negotiation.text.peer if negotiation.text else None
            self._text.rate = text.RATE
            self._had_text |= negotiation.text is not None

    def _coder(self, codec: Codec) -> Coder:
        if codec not in self._coders:
            self._coders[codec] = codec.coder()
        return self._coders[codec]

    # Its life. It listens from the offer on.

    def start(self, *, early: bool = False) -> None:
        """Begin to send: `early` only audio, and at the answer all the content from its start."""
        if self._result is not None or self._answered is not None:
            return
        if self._started is None:
            self._started = self._ctx.now
        elif not self._timer.running:
            self._skip_to(self._ctx.now - self._started)
        if not early:
            self._answered, self._sent_early = self._ticks, self._audio.sent
            self._audio.arrivals.begin(self._ctx.now)
        if not self._echo and not self._timer.running:
            self._tick()
        if self._text and not early:
            self._type()
        for stream in self._streams.values():
            stream.start_reports()

    def pause(self) -> None:
        """Send no more early media, until `start`."""
        if self._answered is None:
            self._timer.cancel()

    def stop_sending(self) -> None:
        """Take leave, but go on listening for what is still on its way back."""
        if self._timer.running:
            self._release_key()
        self._timer.cancel()
        self._text_timer.cancel()
        for stream in self._streams.values():
            stream.leave()

    def stop(self) -> MediaResult:
        if self._result is None:
            self._timer.cancel()
            for stream in self._streams.values():
                stream.close()
            self.stop_sending()
            self._coders.clear()
            if self._answered is not None:
                self._warn_of_silence()
                self._warn_of_what_is_unsent()
            agreed, stream, heard = self._followed.audio, self._audio, self._audio.reception
            codec = agreed.codec.name if agreed else None
            self._result = MediaResult(
                codec=codec,
                rtp_sent=stream.sent,
                rtp_received=heard.received,
                rtp_lost=heard.lost,
                jitter_ms=round(heard.jitter_ms, 3),
                audio=bytes(heard.audio),
                rtcp_sent=stream.reports_sent,
                rtcp_received=stream.reports_received,
                peer_rtp_lost=stream.peer_lost,
                peer_jitter_ms=stream.peer_jitter_ms,
                arrivals=stream.arrivals,
                **stream.arrivals.quality(codec)._asdict(),
                dtmf_sent=self._pressed,
                dtmf_received=self._keys.keys,
                text_sent=self._typist.typed if self._had_text else None,
                text_received=self._transcript.text if self._had_text else None,
            )
            heard.audio.clear()
        return self._result

    def _warn_of_silence(self) -> None:
        """An announcement before the answer does not count."""
        stream = self._audio
        if self._ticks - (self._answered or 0) <= 1:
            return
        if stream.sent == self._sent_early:
            why = "the peer's SDP never asked for any"
            self._ctx.note(f"the call was answered, but no audio was sent: {why}", warning=True)
        if not stream.arrivals.heard:
            why = ": what came could not be decoded" if stream.undecodable else ""
            self._ctx.note(f"the call was answered, but no audio came back{why}", warning=True)

    def _warn_of_what_is_unsent(self) -> None:
        keys, agreed, short = self._content.dtmf, self._followed, "the call was too short, or held"
        if self._pressed != keys:
            why = short if all(map(self._peer_takes, keys)) else "the peer does not take them all"
            if not (agreed.audio and agreed.audio.events):
                why = "no telephone-event was agreed"
            note = f"{len(self._pressed)} of {len(keys)} DTMF keys were sent: {why}"
            self._ctx.note(note, warning=True)
        if not self._typist.done:
            why = short if agreed.text else "the peer takes no real-time text"
            self._ctx.note(f"not all of the text was sent: {why}", warning=True)

    # Sending.

    def _skip_to(self, elapsed: float) -> None:
        self._ticks, self._talking = max(self._ticks, int(elapsed / PACKET_TIME)), False

    def _tick(self) -> None:
        assert self._started is not None
        elapsed = self._ctx.now - self._started
        if elapsed - self._ticks * PACKET_TIME > MAX_CATCH_UP:
            self._skip_to(elapsed)
        tick, agreed, stream = self._ticks, self._followed.audio, self._audio
        self._ticks += 1
        # When we are late the delay is negative, which keeps this in order with other timers.
        delay = self._ticks * PACKET_TIME + _AFTER - elapsed
        self._timer = self._ctx.call_later(delay, self._tick)
        if agreed is None or not agreed.peer.sending:
            self._talking = False
            return
        timestamp = self._timestamp + tick * stream.rate // PACKETS_A_SECOND
        if agreed.events and self._answered is not None and (step := next(self._steps, None)):
            self._press(step, agreed.events, timestamp)
            return
        pcm, size = _TONE, 2 * SAMPLES
        if self._content.audio is not None:
            start = (tick - (self._answered or 0)) * size
            pcm = self._content.audio[start : start + size].ljust(size, b"\0")
        payload = self._coder(agreed.codec).encode(pcm)
        marker, self._talking = not self._talking, True
        stream.send(agreed.payload_type, timestamp, payload, marker=marker)

    def _peer_takes(self, key: str) -> bool:
        agreed = self._followed.audio
        return bool(agreed and agreed.events and dtmf.takes(agreed.events, key))

    def _press(self, step: dtmf.Step, events: Format, timestamp: int) -> None:
        if step.age == 0:
            self._pressed, self._pressed_at = self._pressed + step.key, timestamp
        self._step, payload = step, step.payload(dtmf.rate_of(events) // PACKETS_A_SECOND)
        self._audio.send(events.payload_type, self._pressed_at, payload, marker=step.age == 0)

    def _release_key(self) -> None:
        """The last packet of a key has the end bit (RFC 4733 2.5.1.2)."""
        step, agreed = self._step, self._followed.audio
        if step and not step.ends and agreed and agreed.events and agreed.peer.sending:
            payload = step.payload(dtmf.rate_of(agreed.events) // PACKETS_A_SECOND, cut_short=True)
            self._audio.send(agreed.events.payload_type, self._pressed_at, payload, marker=False)

    def _type(self) -> None:
        assert self._text is not None and self._started is not None
        agreed, wait = self._followed.text, text.INTERVAL
        if agreed and agreed.peer.sending:
            elapsed = round((self._ctx.now - self._started) * text.RATE)
            if (found := self._typist.payload(agreed.formats, elapsed)) is None:
                return
            payload_type, payload, wait = found
            timestamp = self._text.first_timestamp + elapsed
            self._text.send(payload_type, timestamp, payload, marker=not self._typing)
        self._typing = bool(agreed and agreed.peer.sending)
        self._text_timer = self._ctx.call_later(wait, self._type)

    # Receiving. RTP may come before the answer, and from any address (RFC 3264 5.1).

    def _receive(self, data: bytes, remote: Endpoint) -> None:
        ctx, agreed, stream = self._ctx, self._followed, self._audio
        if not self._from_anywhere and (stream.peer is None or remote.ip != stream.peer.rtp.ip):
            ctx.drop("rtp-stranger", f"no SDP names {remote.ip}")
            return
        if self._ignored and remote in self._ignored:
            ctx.drop("rtp-stranger", f"the dialog of {remote} has ended")
            return
        try:
            packet = parse_rtp(data)
            if codec := agreed.codecs.get(packet.payload_type):
                self._admit(stream, packet, codec.rate, codec)
            elif packet.payload_type not in agreed.events:
                self._refuse(stream, packet)
            elif self._admit(stream, packet, None):
                self._keys.take(packet)
        except MalformedError as error:
            self._unreadable(data, error)

    def _receive_text(self, data: bytes, remote: Endpoint) -> None:
        assert self._text is not None
        try:
            packet = parse_rtp(data)
            redundant = self._followed.text_types.get(packet.payload_type)
            if redundant is None:
                self._refuse(self._text, packet)
            elif self._admit(self._text, packet, text.RATE):
                self._transcript.take(packet, redundant=redundant)
        except MalformedError as error:
            self._unreadable(data, error)

    def _unreadable(self, data: bytes, error: MalformedError) -> None:
        if not (self._from_anywhere and is_keep_alive(data)):  # Else all but RTP is counted.
            self._ctx.drop("rtp-malformed", error)

    def _refuse(self, stream: RtpStream, packet: RtpPacket) -> None:
        stream.reception.skip(packet)
        self._ctx.drop("rtp-payload-type", f"payload type {packet.payload_type} was not agreed")

    def _play(self, packet: RtpPacket, codec: Codec) -> None:
        if self._keeps_audio:
            try:
                pcm = self._coder(codec).decode(packet.payload, packet.ssrc, packet.timestamp)
            except MalformedError:
                self._audio.undecodable += 1
                raise
            self._audio.reception.place(packet, pcm, self._ctx.now)
        # A mode request is for our encoder, whichever packing it came in (RFC 4867 4.3.1).
        agreed = self._followed.audio
        ours = agreed.codec if agreed and self._from_anywhere else codec
        if ours.name == codec.name and (coder := self._coders.get(ours)):
            coder.heed(packet.payload)

    def _admit(
        self, stream: RtpStream, packet: RtpPacket, rate: int | None, codec: Codec | None = None
    ) -> bool:
        """Audio that is kept must be decoded to count as heard."""
        if fault := stream.reception.admit(packet, self._ctx.now, rate):
            self._ctx.drop(fault, f"sequence number {packet.sequence}")
        elif not self._echo:
            if codec:
                self._play(packet, codec)
            stream.note_arrival(packet)
        elif self._started is not None and stream.peer and stream.peer.sending:
            # The numbers stay, so that the caller sees the loss of both directions.
            stream.forward(packet._replace(ssrc=stream.ssrc))
        return not fault

"""Keys as telephone events (RFC 4733)."""

import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.config.call_values import DTMF_KEYS as KEYS
from epdg_client.ims.media.rtp import RtpPacket
from epdg_client.ims.media.sdp import Format

MAX_HEARD = 1024
SEGMENT = 0xFFFF  # The longest duration that one report can state.
TONE = 5  # Packets of 20 ms. A tone and its pause last at least 65 ms each (TS 26.114 G.2).
PAUSE = 5
_END, _VOLUME = 0x80, 10  # -10 dBm0.
_EVENT = struct.Struct("!BBH")
_OFFERED = {16000: 110, 8000: 111}


def event_format(rate: int, payload_type: int | None = None) -> Format:
    number = _OFFERED[rate] if payload_type is None else payload_type
    return Format(number, f"telephone-event/{rate}", "0-15")


def rate_of(events: Format) -> int:
    return int(events.encoding.split("/")[1])


def find(formats: Iterable[Format], rate: int) -> Format | None:
    return next((each for each in formats if each.is_(f"telephone-event/{rate}")), None)


def choose(formats: Sequence[Format], rate: int) -> Format | None:
    """Events should have the codec's rate (2.1), but many peers have them only at 8 kHz."""
    return find(formats, rate) or find(formats, 8000)


def event_types(formats: Iterable[Format]) -> frozenset[int]:
    named = (each for each in formats if each.encoding.lower().startswith("telephone-event/"))
    return frozenset(each.payload_type for each in named)


def takes(events: Format, key: str) -> bool:
    """Only the events that the peer has listed may be sent; with no list, 0-15 (2.5.1.1)."""
    ranges = re.findall("([0-9]{1,3})(?:-([0-9]{1,3}))?", events.parameters or "0-15")
    return any(int(low) <= KEYS.index(key) <= int(high or low) for low, high in ranges)


class Step(NamedTuple):
    """One packet of a key."""

    key: str
    age: int  # Packets since its first.

    @property
    def ends(self) -> bool:
        return self.age >= TONE - 1

    def payload(self, samples: int, *, cut_short: bool = False) -> bytes:
        end = _END if self.ends or cut_short else 0
        return _EVENT.pack(KEYS.index(self.key), end | _VOLUME, min(self.age + 1, TONE) * samples)


def steps(keys: Iterable[str]) -> Iterator[Step | None]:
    """Say what each 20 ms holds; None is audio. The end is sent three times (2.5.1.4)."""
    for key in keys:
        yield from [None] * (PAUSE - 2)
        yield from (Step(key, age) for age in range(TONE + 2))


class Listener:
    def __init__(self) -> None:
        self._heard: dict[tuple[int, int], str] = {}  # All packets of an event bear its start.
        self._unended: dict[tuple[int, int], str] = {}  # By where a next segment would start.

    @property
    def keys(self) -> str:
        return "".join(self._heard.values())

    def take(self, packet: RtpPacket) -> None:
        if len(packet.payload) < _EVENT.size:
            raise MalformedError("the telephone event is cut short")
        start, whole = packet.timestamp, len(packet.payload) // _EVENT.size * _EVENT.size
        for event, flags, duration in _EVENT.iter_unpack(packet.payload[:whole]):  # 2.5.2.4.
            if event < len(KEYS) and len(self._heard) < MAX_HEARD:
                self._hear(packet.ssrc, start, KEYS[event], ended=bool(flags & _END))
            start = (start + duration) % 2**32

    def _hear(self, ssrc: int, start: int, key: str, *, ended: bool) -> None:
        """A key that is held down for long goes on in segments (2.5.2.3)."""
        goes_on = self._unended.get((ssrc, start)) == key
        self._heard.setdefault((ssrc, start), "" if goes_on else key)
        self._unended[ssrc, (start + SEGMENT) % 2**32] = "" if ended else key

"""Putting IP fragments together again, within fixed limits (RFC 791 3.2, RFC 8200 4.5)."""

from epdg_client.base.context import Context, Timer
from epdg_client.base.errors import MalformedError
from epdg_client.inner.ip import Fragment, IpPacket, max_payload, skip_extension_headers

MAX_DATAGRAMS = 32  # Held at once; a new one pushes out the oldest.
MAX_FRAGMENTS = 128  # Of one datagram: enough for the largest at an MTU of 576.
TIMEOUT = 30.0

_Key = tuple[str, str, int, int]


class _Datagram:
    __slots__ = ("end", "originals", "parts", "protocol", "size", "spoiled", "timer")

    def __init__(self, timer: Timer) -> None:
        self.timer = timer
        self.parts: dict[int, bytes] = {}
        self.originals: list[bytes] = []
        self.size = 0
        self.end: int | None = None
        self.protocol = 0
        self.spoiled = False

    def conflict(self, fragment: Fragment, end: int) -> str | None:
        """Say why a fragment that reaches `end` cannot be part of this datagram."""
        if len(self.parts) >= MAX_FRAGMENTS:
            return f"a datagram has over {MAX_FRAGMENTS} fragments"
        if self.end is not None and (end > self.end or not fragment.more):
            return "IP fragments disagree on the length"
        for offset, part in self.parts.items():
            if fragment.offset < offset + len(part) and (offset < end or not fragment.more):
                return "IP fragments overlap"
        return None


class Reassembler:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._held: dict[_Key, _Datagram] = {}

    def add(self, packet: IpPacket, original: bytes = b"") -> tuple[IpPacket, list[bytes]] | None:
        """Return the whole packet, with the `original` of each part, once all have come.

        Raises MalformedError. An overlap spoils the whole datagram (RFC 5722).
        """
        source, destination, protocol, data, fragment = packet
        if fragment is None:
            return packet, [original]
        end = fragment.offset + len(data)
        if not data or end > max_payload(source) or (fragment.more and len(data) % 8):
            raise MalformedError("an IP fragment has an impossible length")
        ipv6 = ":" in source
        key = source, destination, fragment.id, 0 if ipv6 else protocol
        held = self._held.get(key) or self._start(key)
        if held.spoiled:
            raise MalformedError("an earlier fragment of this datagram was wrong")
        if held.parts.get(fragment.offset) == data:
            self._ctx.drop("inner-fragment-duplicate")
            return None
        if conflict := held.conflict(fragment, end):
            held.spoiled = True
            held.parts.clear()
            held.originals.clear()
            raise MalformedError(conflict)
        held.parts[fragment.offset] = data
        held.originals.append(original)
        held.size += len(data)
        if not fragment.offset:
            held.protocol = protocol
        if not fragment.more:
            held.end = end
        if held.size != held.end:
            return None
        self._held.pop(key).timer.cancel()
        payload = b"".join(part for _, part in sorted(held.parts.items()))
        whole = IpPacket(source, destination, held.protocol, payload)
        if ipv6 and (whole := skip_extension_headers(whole)).fragment:
            raise MalformedError("IPv6 fragments are nested")
        return whole, held.originals

    def close(self) -> None:
        for held in self._held.values():
            held.timer.cancel()
        self._held.clear()

    def _start(self, key: _Key) -> _Datagram:
        if len(self._held) >= MAX_DATAGRAMS:
            self._give_up(next(iter(self._held)))
        timer = self._ctx.call_later(TIMEOUT, lambda: self._give_up(key))
        held = self._held[key] = _Datagram(timer)
        return held

    def _give_up(self, key: _Key) -> None:
        self._held.pop(key).timer.cancel()
        self._ctx.drop("inner-fragment-incomplete", f"a datagram from {key[0]} never became whole")

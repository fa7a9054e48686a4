"""A steady stream of ICMP echo requests, and what its replies say about a stretch of time."""

import asyncio
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from itertools import islice, pairwise

from epdg_client.base.errors import MalformedError
from epdg_client.inner.icmp import Echo, build_echo, icmp_protocol, parse_icmp
from epdg_client.inner.ip import build_packet, parse_packet
from epdg_client.scenario.figures import Figures

MAX_PROBES = 500_000  # Of one stream; plan.py refuses a scenario that would need more.
GRACE = 1.0  # Seconds, beyond the slowest round trip so far, that the last replies may take.
DEAD_AFTER = 3  # If so many of the last probes are lost, the traffic has not come back.
RECENT = 50  # The replies that tell what a round trip takes now.
SIZE = 172  # As 20 ms of G.711 in RTP.


class Stream:
    """Starts as soon as `source` gives an address of the phone in the host's family.

    From then on, a probe that has no address to leave from is lost. Times are by `clock`.
    """

    def __init__(
        self,
        ident: int,
        host: str,
        interval: float,
        clock: Callable[[], float],
        source: Callable[[str], str | None],
        send: Callable[[bytes], object],
    ) -> None:
        self.host = host
        self.interval = interval
        self.sent: list[float] = []
        self.replies: dict[int, float] = {}  # By the probe's index, in the order of arrival.
        self.stopped = False
        self._ident = ident
        self._clock = clock
        self._source = source
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._due = self._loop.time()
        self._timer: asyncio.TimerHandle | None = None
        self._complete: asyncio.Future[None] | None = None
        self._tick()

    def _tick(self) -> None:
        index, source = len(self.sent), self._source(self.host)
        if source or index:
            self.sent.append(self._clock())
        # After a stall of this process, go on at the usual pace and send no burst.
        self._due = max(self._due + self.interval, self._loop.time())
        if len(self.sent) < MAX_PROBES:
            self._timer = self._loop.call_at(self._due, self._tick)
        if source:
            echo = Echo(False, self._ident, index & 0xFFFF, index.to_bytes(4).ljust(SIZE, b"\0"))
            message = build_echo(source, self.host, echo)
            protocol = icmp_protocol(source)
            self._send(build_packet(source, self.host, protocol, message, ident=index & 0xFFFF))

    def receive(self, data: bytes) -> None:
        """Take any IP packet. All but the first reply to each probe is ignored."""
        try:
            packet = parse_packet(data)
            echo = parse_icmp(packet) if packet.source == self.host else None
        except MalformedError:
            return
        if not (isinstance(echo, Echo) and echo.reply and echo.id == self._ident):
            return
        index = int.from_bytes(echo.data[:4])
        if len(echo.data) == SIZE and index < len(self.sent):
            self.replies.setdefault(index, self._clock())
            if self._complete and not self._complete.done() and index == len(self.sent) - 1:
                self._complete.set_result(None)

    def stop(self) -> None:
        self.stopped = True
        if self._timer:
            self._timer.cancel()

    def abandon(self) -> None:
        """Stop, and forget the probes whose replies may still be under way: nobody will listen."""
        self.stop()
        sent, replies = self.sent, self.replies
        trips = [at - sent[index] for index, at in islice(reversed(replies.items()), RECENT)]
        young = bisect_left(sent, self._clock() - max(trips, default=0.0) - self.interval)
        first = next((n for n in range(young, len(sent)) if n not in replies), len(sent))
        for index in range(first, len(sent)):
            replies.pop(index, None)
        del sent[first:]
        if self._complete and not self._complete.done():
            self._complete.set_result(None)

    async def drain(self) -> None:
        """Wait for the replies that are still under way."""
        if len(self.replies) == len(self.sent):
            return
        slowest = max((at - self.sent[index] for index, at in self.replies.items()), default=0.0)
        if len(self.sent) - 1 not in self.replies:
            self._complete = self._loop.create_future()
            await asyncio.wait([self._complete], timeout=slowest + GRACE)
        if len(self.replies) < len(self.sent):  # The last one may have overtaken others.
            await asyncio.sleep(slowest)


class Record:
    """What a stream that has ended shows.

    A step can destroy probes that left before it began. So a loss or a silence is dated by when
    the missing reply was one interval overdue.
    """

    def __init__(self, stream: Stream) -> None:
        sent, replies, interval = stream.sent, stream.replies, stream.interval
        self.sent = sent
        # How long after a probe has left its loss may be dated.
        self.lag = max((at - sent[index] for index, at in replies.items()), default=0.0) + interval
        self.first_reply = next(iter(replies.values()), sent[0])
        self.lost: list[float] = []
        self.reordered: list[float] = []
        self.silences: list[tuple[float, float, float]] = []  # Noticed, ended, and its length.
        first_rtt = rtt = next((at - sent[index] for index, at in replies.items()), 0.0)
        for index, at in enumerate(sent):
            if index in replies:
                rtt = replies[index] - at
            else:
                self.lost.append(min(at + rtt + interval, sent[-1]))
        highest = -1
        for index, at in replies.items():
            if index < highest:
                self.reordered.append(min(at, sent[-1]))
            highest = max(highest, index)
        self.dead = len(sent) - 1 - highest >= min(DEAD_AFTER, len(sent))
        # As if a probe before the first and one after the last had been answered.
        arrivals = [sent[0] - interval + first_rtt, *replies.values(), sent[-1] + interval + rtt]
        for before, after in pairwise(arrivals):
            if after - before > interval:
                ended = min(after, sent[-1])
                noticed = min(before + 2 * interval, ended)
                self.silences.append((noticed, ended, after - before - interval))


def measure(records: Iterable[Record], start: float = 0.0, end: float = math.inf) -> Figures:
    """Return the figures from `start` up to `end`, or none if no probe left then."""
    records = list(records)

    def count(times: Iterable[float]) -> int:
        return sum(start <= at < end for at in times)

    if not any(each.sent[0] < end and each.sent[-1] >= start for each in records):
        return {}
    lengths = (
        length
        for each in records
        for noticed, ended, length in each.silences
        if noticed < end and ended >= start
    )
    figures = {
        "interruption_ms": round(max(lengths, default=0.0) * 1e3, 3),
        "sent": sum(count(each.sent) for each in records),
        "lost": sum(count(each.lost) for each in records),
        "reordered": sum(count(each.reordered) for each in records),
    }
    return figures if any(figures.values()) else {}  # All of it lay between two probes.


def unended(records: Iterable[Record], start: float = 0.0, end: float = math.inf) -> bool:
    """Tell whether an interruption of that time outlasted the probes, so that it may be longer."""
    last = (each.silences[-1] for each in records if each.dead and each.silences)
    return any(noticed < end and ended >= start for noticed, ended, _ in last)

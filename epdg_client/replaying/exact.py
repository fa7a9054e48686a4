"""Runs the handset again on the inputs of a recording, and compares all that comes out."""

import zlib
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from epdg_client.base.context import Ask, Context
from epdg_client.base.errors import EpdgError, InputError, MalformedError, MissingLibraryError
from epdg_client.base.events import Note, Trace
from epdg_client.base.net import UDP, Datagram, Endpoint
from epdg_client.base.text import printable
from epdg_client.capture.dissect import Dissector
from epdg_client.capture.packets import read_udp
from epdg_client.crypto.keylog import EspKeysMade, IkeKeysMade
from epdg_client.inner.ip import parse_packet
from epdg_client.recording.journal import OUTCOME, QUESTION, RESULT
from epdg_client.recording.reader import Recording
from epdg_client.recording.recorder import CAPTURE, release
from epdg_client.replaying.difference import (
    NOTHING,
    Difference,
    brief,
    in_fields,
    in_json,
    restore_octet,
)
from epdg_client.replaying.recorded_hook import RecordedHook
from epdg_client.replaying.recorded_verdicts import RecordedVerdicts, without_certificates
from epdg_client.ue.inputs import Answer, Input, Packets, Run, feed
from epdg_client.ue.outputs import CellularPacket, Finished, InnerPacket
from epdg_client.ue.ue import Ue

EARLY = 0.001  # Seconds by which the engine's timer may run before the recorded one.
_PROOFS = ("sent", "unsent", "finished")  # Without one of these lines, a replay shows nothing.

Line = dict[str, Any]


class _DiffersError(Exception):
    """Ends the replay. Its arguments are the message and the hint."""


class Replay:
    """`on_event` gets the ladder."""

    def __init__(
        self, folder: Path, on_event: Callable[[Trace | Note], object] | None = None
    ) -> None:
        self.warnings: list[str] = []
        self._folder = folder
        self._recording = Recording(folder)
        self._hook: RecordedHook | None = None
        self._on_event = on_event
        self._dissector = Dissector()
        self._counts = dict.fromkeys(("sent", "received", "dns"), 0)
        self._complete = self._compared = False
        self._difference: dict[str, object] | None = None
        self._commands: dict[int, str] = {}
        self._answerable: dict[int, int] = {}  # The engine's id of a question, by the recorded.
        # What the engine has given, and the journal has yet to name.
        self._datagrams: deque[Datagram] = deque()
        self._delivered: deque[bytes] = deque()
        self._on_3gpp: deque[bytes] = deque()
        self._asks: deque[Ask] = deque()
        self._finished: deque[Finished] = deque()

    def run(self) -> EpdgError | None:
        """Return the error for the first difference, or for an idle phone. Raises InputError."""
        try:
            for kind, line in self._recording.lines():
                _STEPS[kind](self, line)
                self._compared |= kind in _PROOFS
        except _DiffersError as differs:
            error = EpdgError("replay-differs", *differs.args)
            error.__cause__ = differs.__cause__
            return error
        if not self._compared:
            how = "ends" if self._complete else "stops, as when a run is killed,"
            return EpdgError(
                "nothing-compared",
                f"The recording {how} before the phone has sent a datagram or ended a command.",
                "There is nothing to compare. Record a run that gets further.",
            )
        if not self._complete:
            self.warnings.append(
                f"The recording stops after frame {self._recording.frames} with no end, as when "
                "a run is killed. All before that point was compared."
            )
        return None

    def as_dict(self) -> dict[str, Any]:
        """Return the JSON result, but for `schema`, `ok` and `error`."""
        return {
            "frames": self._recording.frames,
            **self._counts,
            "seconds": round(self._ue.ctx.now, 6),
            "complete": self._complete,
            "difference": self._difference,
            "result": None if self._difference else self._ue.result(),
            "warnings": self.warnings,
        }

    # Inputs.

    def _start(self, line: Line) -> None:
        ctx = Context(line["seed"], line["epoch"], tracing=self._on_event is not None)
        if line["hooked"]:
            ctx.hook = self._hook = RecordedHook(self._folder)
        self._release = printable(line["release"][:40])
        try:
            self._ue = Ue(ctx, line["settings"], line["card"], line["memory"])
        except EpdgError as error:
            raise self._recording.damaged(f"is refused: {error.message.rstrip('.')}") from None
        self._first_version = line["version"] == 1
        if self._first_version:
            ctx.review = RecordedVerdicts(self._folder, self._recording, self._ue, self.warnings)

    def _run(self, line: Line) -> None:
        self._commands[line["id"]] = type(line["command"]).__name__
        self._feed(line["at"], Run(line["id"], line["command"]))

    def _received(self, line: Line) -> None:
        self._expect_no_more()
        self._feed(line["at"], self._frame(line, "received"))

    def _received_3gpp(self, line: Line) -> None:
        self._feed(line["at"], CellularPacket(line["packet"]))

    def _answer(self, line: Line) -> None:
        if line["id"] not in self._answerable:
            raise self._recording.damaged("answers a question that was not asked")
        self._feed(line["at"], Answer(self._answerable.pop(line["id"]), line["answer"]))

    def _timer(self, line: Line) -> None:
        if line["due"] - EARLY > self._ue.ctx.now:
            self._feed(line["due"] - EARLY, None)
        self._expect_no_more()
        self._feed(line["at"], None)

    def _packets(self, line: Line) -> None:
        self._feed(line["at"], Packets(list(line["packets"])))

    def _feed(self, at: float, item: Input) -> None:
        try:
            feed(self._ue, at, item)
        except MissingLibraryError as lack:
            raise InputError(*lack.args) from None
        except Exception as fault:
            found = printable(f"{type(fault).__name__}: {fault}")
            raise self._differs(Difference("exception", NOTHING, found)) from fault
        for output in self._ue.ctx.drain():
            if isinstance(output, Datagram):
                self._datagrams.append(output)
            elif isinstance(output, InnerPacket):
                self._delivered.append(output.data)
            elif isinstance(output, CellularPacket):
                self._on_3gpp.append(output.data)
            elif isinstance(output, Ask):
                self._asks.append(output)
            elif isinstance(output, Finished):
                self._finished.append(output)
            elif isinstance(output, IkeKeysMade | EspKeysMade):
                self._dissector.learn(output)
            elif self._on_event and isinstance(output, Trace | Note):
                self._on_event(output)

    # Outputs.

    def _sent(self, line: Line) -> None:
        recorded = self._frame(line, "sent")
        if not self._datagrams:
            difference = Difference("datagram", self._describe(recorded), self._instead())
            raise self._differs(difference, line["frame"])
        made = self._datagrams.popleft()
        for name in ("protocol", "destination", "source"):
            if (was := getattr(recorded, name)) != (now := getattr(made, name)):
                raise self._differs(Difference(name, str(was), str(now)), line["frame"])
        if made.data != recorded.data:
            protocol = self._dissector.protocol(made.data)
            raise self._differs(self._compare(recorded.data, made.data, protocol), line["frame"])

    def _unsent(self, line: Line) -> None:
        made = self._datagrams.popleft().data if self._datagrams else None
        self._check_bytes("datagram that could not be sent", line, made)

    def _delivery(self, line: Line) -> None:
        made = self._delivered.popleft() if self._delivered else None
        self._check_bytes("packet out of the tunnel", line, made)

    def _sent_3gpp(self, line: Line) -> None:
        made = self._on_3gpp.popleft() if self._on_3gpp else None
        self._check_bytes("packet on 3GPP access", line, made)

    def _edited(self, line: Line) -> None:
        made = self._hook.replaced.pop(line["number"], None) if self._hook else None
        self._check_bytes("message before the hook", line, made)

    def _check_bytes(self, what: str, line: Line, made: bytes | None) -> None:
        recorded = _checksum(line["size"], line["crc"])
        found = NOTHING if made is None else _checksum(len(made), zlib.crc32(made))
        if found != recorded:
            raise self._differs(Difference(what, recorded, found))

    def _asked(self, line: Line) -> None:
        if not self._asks:
            raise self._differs(Difference("question", brief(line["question"]), self._instead()))
        ask = self._asks.popleft()
        self._check_json("question", line["question"], QUESTION.dump(ask.question))
        self._answerable[line["id"]] = ask.id

    def _finish(self, line: Line) -> None:
        name = f"outcome of {self._commands.pop(line['id'], 'a command')}"
        done = next((each for each in self._finished if each.id == line["id"]), None)
        if done is None:
            raise self._differs(Difference(name, brief(line["outcome"]), self._instead()))
        self._finished.remove(done)
        self._check_json(name, line["outcome"], OUTCOME.dump(done.value))

    def _end(self, line: Line) -> None:
        self._expect_no_more()
        self._check_json("result", line["result"], RESULT.dump(self._ue.result()))
        self._complete = True

    def _check_json(self, name: str, recorded: object, found: object) -> None:
        recorded = without_certificates(recorded) if self._first_version else recorded
        if difference := in_json(name, recorded, found):
            raise self._differs(difference)

    def _expect_no_more(self) -> None:
        """The recorded phone had dealt with all its outputs by now."""
        if (found := self._instead()) != NOTHING:
            raise self._differs(Difference("next output", NOTHING, found))

    def _instead(self) -> str:
        if self._datagrams:
            return self._describe(self._datagrams[0])
        if self._finished:
            done = self._finished[0]
            how = done.value.code if isinstance(done.value, EpdgError) else "success"
            return f"the end of {self._commands.get(done.id, 'a command')} ({how})"
        if self._asks:
            return f"the question {brief(QUESTION.dump(self._asks[0].question))}"
        if self._on_3gpp:
            return "a packet on 3GPP access"
        return "a packet out of the tunnel" if self._delivered else NOTHING

    # Frames.

    def _dns(self, line: Line) -> None:
        self._frame(line, "dns")

    def _frame(self, line: Line, kind: str) -> Datagram:
        """Return the datagram of a line, if the capture still holds it as it was written."""
        packet = self._recording.packet(line["frame"])
        split = max(0, len(packet) - line["size"])
        header, data = packet[:split], packet[split:]
        if zlib.crc32(data) != line["crc"]:
            if original := restore_octet(data, line["crc"]):
                known = self._dissector.protocol(original)
                difference = self._compare(original, data, "dns" if kind == "dns" else known)
            else:
                recorded = _checksum(line["size"], line["crc"])
                difference = Difference("payload", recorded, "other octets")
            raise self._differs(difference, line["frame"], altered=True)
        if zlib.crc32(header) != line["header_crc"]:
            original = restore_octet(header, line["header_crc"])
            recorded = original.hex() if original else f"CRC {line['header_crc']:08x}"
            difference = Difference("IP and UDP headers", recorded, header[:64].hex())
            raise self._differs(difference, line["frame"], altered=True)
        try:
            datagram = _datagram(packet)
        except MalformedError as error:
            raise self._recording.damaged(f"names a frame in which {error}") from None
        self._dissector.see(datagram)
        self._counts[kind] += 1
        return datagram

    def _compare(self, recorded: bytes, found: bytes, protocol: str) -> Difference:
        return in_fields(*(self._dissector.fields(each, protocol) for each in (recorded, found)))

    def _describe(self, datagram: Datagram) -> str:
        protocol = self._dissector.protocol(datagram.data).removeprefix("marked-")
        what = "" if protocol == "other" else f" of {protocol.upper()}"
        return f"{len(datagram.data)} octets{what} to {datagram.destination}"

    def _differs(
        self, difference: Difference, frame: int | None = None, *, altered: bool = False
    ) -> _DiffersError:
        field, recorded, found = difference
        line, last = self._recording.line, self._recording.frames
        self._difference = {
            "source": "capture" if altered else "engine",
            "frame": frame,
            "line": line,
            **difference._asdict(),
        }
        if altered:
            return _DiffersError(
                f"Frame {frame} differs in {field}: {recorded} was recorded, "
                f"but the capture now has {found}.",
                f"{CAPTURE} was changed after it was recorded. Restore it, or record again.",
            )
        where = f"Frame {frame}" if frame else f"After frame {last}, line {line} of the journal"
        hint = "If the change is meant, record again."
        if self._release != release():
            hint += f" Release {self._release} made the recording, and this is {release()}."
        return _DiffersError(
            f"{where} differs in {field}: {recorded} was recorded, but the engine gives {found}.",
            hint,
        )


def _checksum(size: int, crc: int) -> str:
    return f"{size} octets with CRC {crc:08x}"


def _datagram(data: bytes) -> Datagram:
    packet = parse_packet(data)
    if packet.protocol == UDP:
        return read_udp(packet)[0]
    ends = Endpoint(packet.source, 0), Endpoint(packet.destination, 0)
    return Datagram(*ends, packet.payload, packet.protocol)


_STEPS: dict[str, Callable[[Replay, Line], None]] = {
    "start": Replay._start,
    "run": Replay._run,
    "received": Replay._received,
    "received-3gpp": Replay._received_3gpp,
    "sent-3gpp": Replay._sent_3gpp,
    "answer": Replay._answer,
    "timer": Replay._timer,
    "packets": Replay._packets,
    "sent": Replay._sent,
    "unsent": Replay._unsent,
    "delivered": Replay._delivery,
    "edited": Replay._edited,
    "asked": Replay._asked,
    "finished": Replay._finish,
    "end": Replay._end,
    "dns": Replay._dns,
}

"""Runs one handset on asyncio: its clock, sockets, DNS, card, state file and recording."""

from __future__ import annotations

import asyncio
import dataclasses
import math
import os
import time
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Self, cast, overload

from epdg_client.base.context import Ask, Context
from epdg_client.base.errors import EpdgError
from epdg_client.base.events import Note, Trace
from epdg_client.base.net import Datagram, Endpoint
from epdg_client.config.settings import Settings
from epdg_client.devices.card_slot import CardSlot
from epdg_client.inner.ping import PingResult
from epdg_client.runtime import warm_up
from epdg_client.runtime.answers import Answers
from epdg_client.runtime.hints import fitted, given_options
from epdg_client.runtime.hooking import Hooking
from epdg_client.runtime.network import Network
from epdg_client.runtime.resolver import Resolver
from epdg_client.runtime.sockets import Sockets
from epdg_client.selection.dns import DnsQuestion
from epdg_client.ue import commands as c
from epdg_client.ue.inputs import Input, Packets, Run, feed
from epdg_client.ue.memory import Memory
from epdg_client.ue.outputs import (
    CellularPacket,
    Finished,
    InnerPacket,
    Remember,
    RouteQuestion,
    TunnelEvent,
)
from epdg_client.ue.tunnel import Tunnel
from epdg_client.ue.ue import Ue

if TYPE_CHECKING:
    from epdg_client.ims.result import CallResult
    from epdg_client.recording.recorder import Recorder
    from epdg_client.runtime.state_file import StateFile

MAX_WARNINGS = 100
_PRELOAD_AFTER = 0.5  # Seconds with a tunnel. A shorter run is spared the cost.

Event = Trace | Note | TunnelEvent


class Driver:
    """Use it with `async with`; leaving detaches.

    `on_event` gets each Event, and turns on the ladder unless `tracing` is False. `on_packet`
    gets the inner packets that the command Share lets through. `seed` and `epoch` are for tests.
    """

    ue: Ue

    def __init__(
        self,
        settings: Settings,
        network: Network,
        *,
        on_event: Callable[[Event], object] | None = None,
        tracing: bool = True,
        seed: bytes | None = None,
        epoch: float | None = None,
    ) -> None:
        self.settings = settings
        self.listeners = [on_event] if on_event else []
        self.on_packet: Callable[[bytes], object] = lambda packet: None
        self.on_cellular: Callable[[bytes], object] = lambda packet: None  # Sent on 3GPP access.
        # Told of each ePDG and resolver before the route to it is looked up.
        self.on_destination: Callable[[str], object] | None = None
        self.on_closed: Callable[[], Awaitable[None]] | None = None  # After the last packet.
        self.hook: Callable[[str, bytes], bytes | None] | None = None  # Set it before entering.
        self.warnings: list[str] = []
        self._network = network
        self._tracing = tracing and on_event is not None
        self._seed = seed or os.urandom(32)
        self._epoch = epoch
        self._sockets = Sockets(network, self._input)
        self._on_packets: Callable[[list[bytes]], object] | None = None  # Set for bulk traffic.
        self._resolver: Resolver | None = None
        self._dns_dropped = 0  # Not in the Context: a replay gets answers, not DNS datagrams.
        self._recorder: Recorder | None = None
        self._state: StateFile | None = None
        self._pending: dict[int, asyncio.Future[Any]] = {}
        self._commands = 0
        self._wake: asyncio.TimerHandle | None = None
        self._wake_at = math.inf
        self._stop_watching: Callable[[], None] | None = None
        self._flushing = self._closed = False
        self._fault: Exception | None = None  # For the next caller, if none was waiting.
        self._file_error: EpdgError | None = None

    async def __aenter__(self) -> Self:
        settings, memory, sqns = self.settings, Memory(), dict[str, int]()
        self._loop = asyncio.get_running_loop()
        if settings.files.state:
            from epdg_client.runtime.state_file import StateFile

            self._state = StateFile(settings.files.state)
            memory, sqns = self._state.load()
        warm_up.attach(settings.trust)
        self.slot = CardSlot(sqns)
        await self.slot.insert(settings)
        try:
            epoch = time.time() if self._epoch is None else self._epoch
            self._ctx = Context(self._seed, epoch, tracing=self._tracing)
            if self.hook:
                self._ctx.hook = Hooking(self.hook, self._record_edit, self._break)
            self._answers = Answers(
                self._sockets, self.slot, self._dns, on_answer=self._input, on_fault=self._break
            )
            self._zero = self._loop.time()
            self.ue = Ue(self._ctx, settings, self.slot.info, memory)
            self._save()  # So that a file that cannot be written shows before any packet.
            if settings.files.record:
                from epdg_client.recording.recorder import Recorder

                self._recorder = Recorder(
                    settings.files.record, self.ue, self._seed, lambda: self.now
                )
        except BaseException:
            await self.slot.close()
            raise
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        try:
            if not self.ue.idle:
                await self.submit(c.Detach())
        finally:
            await self._close()
        if (fault := self._fault or self._file_error) and kind is None:
            raise fault

    @property
    def now(self) -> float:
        """Seconds since the phone was switched on: the time of its events."""
        return self._loop.time() - self._zero

    @property
    def sqns(self) -> dict[str, int]:
        """By IMSI, the highest SQN that each software USIM has seen."""
        return dict(self.slot.sqns)

    @property
    def tunnel(self) -> Tunnel | None:
        return self.ue.wlan.describe() if self.ue.wlan else None

    @overload
    async def run(self, command: c.Attach | c.Move) -> Tunnel: ...
    @overload
    async def run(self, command: c.Ping) -> PingResult: ...
    @overload
    async def run(self, command: c.Call) -> CallResult: ...
    @overload
    async def run(self, command: c.Select) -> c.Selection: ...
    @overload
    async def run(self, command: c.Command) -> object: ...
    async def run(self, command: c.Command) -> object:
        """Return a command's value or raise its EpdgError. Cancelling this does not stop it."""
        if self._fault:
            fault, self._fault = self._fault, None
            raise fault
        if isinstance(command, c.ChangeCard):
            await self.submit(c.Detach())
            await self.slot.insert(command.settings)
            command = command._replace(card=self.slot.info)
        if not isinstance(command, c.ChangeCard | c.Configure):
            return await self.submit(command)
        before, self.settings, self._resolver = self.settings, command.settings, None
        try:
            return await self.submit(command)
        except EpdgError:  # The handset has kept its settings, and what it knows of the card.
            self.settings, self._resolver = before, None
            if isinstance(command, c.ChangeCard):
                await self.slot.insert(before)
            raise

    def submit(self, command: c.Command) -> asyncio.Future[Any]:
        """Start a command at once."""
        if self._closed:
            raise EpdgError("phone-closed", "The phone has been closed.", "Make a new one.")
        self._commands += 1
        future = self._pending[self._commands] = self._loop.create_future()
        self._input(Run(self._commands, command))
        return future

    def expect_bulk(self, on_packets: Callable[[list[bytes]], object]) -> None:
        """Handle traffic by the batch from now on, unless a recording needs each by itself."""
        self.on_packet = lambda packet: on_packets([packet])
        if not self._recorder:
            self._on_packets = on_packets
            self._sockets.receive_in_batches(self._input)

    def send_packets(self, packets: list[bytes]) -> None:
        self._input(Packets(packets))

    def receive_cellular(self, packet: bytes) -> None:
        self._input(CellularPacket(packet))

    def warn(self, text: str) -> None:
        """For the host's own troubles, which no recording holds."""
        if text not in self.warnings:
            self._tell(Note(self.now, text, warning=True))

    def result(self, error: EpdgError | None = None) -> dict[str, Any]:
        """Return the JSON result."""
        head = {"schema": 1, "ok": error is None, "error": error and error.as_dict()}
        fields = self.ue.result()
        if self._dns_dropped:
            fields["dropped"]["dns-unexpected"] = self._dns_dropped
        return head | fields | {"warnings": list(self.warnings)}

    # Into the handset.

    def _input(self, item: Input, not_before: float = 0.0) -> None:
        if self._closed:
            return
        now = max(round(self._loop.time() - self._zero, 6), not_before, self._ctx.now)
        try:
            if self._recorder:
                self._recorder.input(now, item, not_before)
            feed(self.ue, now, item)
            if not self._flushing:
                self._flush()
        except Exception as fault:  # A listener's, or a bug. Nobody must be left waiting.
            self._break(fault)

    def _on_wake(self) -> None:
        due, self._wake, self._wake_at = self._wake_at, None, math.inf
        self._input(None, due)

    def _break(self, fault: Exception) -> None:
        waiting = [future for future in self._pending.values() if not future.done()]
        self._pending.clear()
        for future in waiting:
            future.set_exception(fault)
        self._fault = None if waiting else self._fault or fault

    # Out of it.

    def _flush(self) -> None:
        ctx, self._flushing = self._ctx, True
        try:
            while outputs := ctx.drain():
                if self._on_packets:
                    if (kinds := set(map(type, outputs))) == {Datagram}:
                        self._sockets.send_all(cast("list[Datagram]", outputs))
                        continue
                    if kinds == {InnerPacket}:
                        self._on_packets([each.data for each in cast("list[InnerPacket]", outputs)])
                        continue
                for output in outputs:
                    if type(output) is Datagram:
                        sent = self._sockets.send(output)
                        if self._recorder:
                            self._recorder.datagram(output, sent=sent)
                        continue
                    if self._recorder:
                        self._recorder.output(output)
                    if type(output) is InnerPacket:
                        self.on_packet(output.data)
                    else:
                        self._handle(output)
        finally:
            self._flushing = False
            deadline = ctx.deadline()
            if deadline is not None and deadline < self._wake_at:  # Waking early is harmless.
                if self._wake:
                    self._wake.cancel()
                self._wake_at = deadline
                self._wake = self._loop.call_at(self._zero + deadline, self._on_wake)

    def _handle(self, output: object) -> None:
        if isinstance(output, Ask):
            self._ask(output)
        elif isinstance(output, Finished):
            future = self._pending.pop(output.id, None)
            if future and not future.done():
                if isinstance(value := self._with_fitting_hint(output.value), EpdgError):
                    future.set_exception(value)
                else:
                    future.set_result(value)
        elif isinstance(output, CellularPacket):
            self.on_cellular(output.data)
        elif isinstance(output, Remember):
            self._save_or_defer()
        elif isinstance(output, Event):
            self._tell(output)

    def _with_fitting_hint(self, value: Any) -> object:
        """Return a copy: a recording holds the handset's own outcome."""
        error = value if isinstance(value, EpdgError) else getattr(value, "error", None)
        if not isinstance(error, EpdgError):
            return value
        better = fitted(error, given_options(self.settings))
        if value is error:
            return better
        swap = type(value)._replace if hasattr(value, "_replace") else dataclasses.replace
        return swap(value, error=better)

    def _tell(self, event: Event) -> None:
        if isinstance(event, TunnelEvent) and self._stop_watching is None:
            self._loop.call_later(_PRELOAD_AFTER, warm_up.modp)
            self._stop_watching = self._network.watch(
                lambda: self._input(Run(0, c.NetworkChanged()))
            )
        if isinstance(event, Note) and event.warning and event.text not in self.warnings:
            self.warnings = [*self.warnings, event.text][:MAX_WARNINGS]
        for listener in list(self.listeners):
            try:
                listener(event)
            except Exception as fault:
                self.listeners.remove(listener)
                self._break(fault)

    def _ask(self, ask: Ask) -> None:
        if self.on_destination and isinstance(ask.question, RouteQuestion):
            self.on_destination(ask.question.remote)
        elif self.on_destination and isinstance(ask.question, DnsQuestion):
            for server in self._dns().servers:
                self.on_destination(server.ip)
        self._answers.ask(ask)

    def _dns(self) -> Resolver:
        def trace(sent: bool, server: Endpoint, summary: str) -> None:
            self._tell(Trace(self.now, "dns", sent, server.ip, summary))

        def on_drop() -> None:
            self._dns_dropped += 1

        self._resolver = self._resolver or Resolver(
            self._network,
            self.settings.selection.dns,
            tap=self._recorder.dns if self._recorder else None,
            trace=trace if self._tracing else None,
            on_drop=on_drop,
        )
        return self._resolver

    # Files. When one fails the tunnel goes on, and the error is raised on leaving.

    def _record_edit(self, number: int, shown: bytes, message: bytes | None) -> None:
        if self._recorder:
            self._recorder.edit(number, shown, message)

    def _save(self) -> None:
        if self._state:
            self._state.save(self.ue.handset.memory, self.slot.sqns)

    def _save_or_defer(self) -> None:
        try:
            self._save()
        except EpdgError as error:
            self._file_error = self._file_error or error

    async def _close(self) -> None:
        self._closed = True
        for future in self._pending.values():
            future.cancel()
        if self._wake:
            self._wake.cancel()
        if self._stop_watching:
            self._stop_watching()
        self._sockets.close()
        self._save_or_defer()
        await self._answers.close()
        if self._recorder:
            self._recorder.close()
            self._file_error = self._file_error or self._recorder.error
        if self.on_closed:
            await self.on_closed()
        await self.slot.close()

"""Finds out what the handset asks of its host: DNS, the card, a route and the system's roots."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from epdg_client.base.context import Ask
from epdg_client.devices.card_slot import CardSlot
from epdg_client.ike.exchanges.trust import RootsQuestion
from epdg_client.runtime.resolver import Resolver
from epdg_client.runtime.sockets import Sockets
from epdg_client.selection.dns import DnsQuestion
from epdg_client.sim.usim import AkaChallenge
from epdg_client.ue.inputs import Answer
from epdg_client.ue.outputs import RouteQuestion


class Answers:
    """Each question leads to one call of `on_answer`, or of `on_fault` if there is a bug."""

    def __init__(
        self,
        sockets: Sockets,
        slot: CardSlot,
        resolver: Callable[[], Resolver],
        *,
        on_answer: Callable[[Answer], object],
        on_fault: Callable[[Exception], object],
    ) -> None:
        self._sockets, self._slot, self._resolver = sockets, slot, resolver
        self._on_answer, self._on_fault = on_answer, on_fault
        self._tasks: set[asyncio.Task[Any]] = set()

    def ask(self, ask: Ask) -> None:
        question = ask.question
        if isinstance(question, DnsQuestion):
            self._later(ask, self._resolver().resolve(question))
        elif isinstance(question, AkaChallenge) and self._slot.is_slow:
            self._later(ask, self._slot.answer(question))
        elif isinstance(question, AkaChallenge):
            self._on_answer(Answer(ask.id, self._slot.answer_now(question)))
        elif isinstance(question, RouteQuestion):
            self._on_answer(Answer(ask.id, self._sockets.route(question)))
        elif isinstance(question, RootsQuestion):
            from epdg_client.runtime.system_roots import roots_named

            self._on_answer(Answer(ask.id, roots_named(question.subjects)))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    def _later(self, ask: Ask, work: Coroutine[Any, Any, object]) -> None:
        def done(task: asyncio.Task[Any]) -> None:
            self._tasks.discard(task)
            if task.cancelled():
                return
            if isinstance(fault := task.exception(), Exception):
                self._on_fault(fault)
            else:
                self._on_answer(Answer(ask.id, task.result()))

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(done)

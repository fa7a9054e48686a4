"""A Locust user that attaches and calls as `epdg-client load` does. docs/load.md describes it."""

from __future__ import annotations

import asyncio
import json
import logging
import os
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

try:
    import gevent
    import gevent.lock
    from locust import User
    from locust.exception import StopUser
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        "The Locust user needs Locust: pip install 'epdg-client[locust]'", name=missing.name
    ) from None

from epdg_client.base.errors import EpdgError, handling_secrets
from epdg_client.base.text import printable
from epdg_client.config.load import load_settings
from epdg_client.library.loading import plan_load
from epdg_client.loadtest import events as e
from epdg_client.loadtest import views
from epdg_client.loadtest.engine import Engine, Phone
from epdg_client.loadtest.gevent_loop import run_on_loop
from epdg_client.loadtest.pacing import Starter
from epdg_client.loadtest.plan import KEYS, RATE_KEYS, aim
from epdg_client.loadtest.sockets import raise_descriptor_limit
from epdg_client.loadtest.tally import Tally
from epdg_client.runtime.system_network import SystemNetwork

__all__ = ["EpdgUser"]

_log = logging.getLogger("epdg_client")


class _Share:
    """One class's phones in this process. Worker n has the nth block of `attaches` identities."""

    def __init__(self, user: EpdgUser) -> None:
        self._environment = user.environment
        self._attach_ms = 0.0
        self._starter: Starter | None = None
        self.engine: Engine | None = None
        try:
            with handling_secrets():
                run_on_loop(self._prepare(user))
        except EpdgError as error:
            self._fatal(error)

    async def _prepare(self, user: EpdgUser) -> None:
        options = dict(user.options)
        config = options.pop("config", None)
        if user.host:
            options["epdg"] = user.host
        block = max(getattr(self._environment.runner, "worker_index", 0), 0)
        keys = KEYS + RATE_KEYS * any(key in options for key in RATE_KEYS)  # Else Locust paces.
        read = partial(load_settings, environ=os.environ, config=config, extra=keys)
        plan = plan_load(lambda more: read({**options, **more}), blocks=block + 1)
        first = block * plan.attaches
        raise_descriptor_limit()
        network = SystemNetwork()
        plan = await aim(plan, network)
        for warning in plan.warnings:
            _log.warning("%s", warning)
        self.engine = Engine(plan, network, self._tell)
        self._tally = Tally(plan, start := asyncio.get_running_loop().time())
        self._starter = Starter(self.engine, range(first, first + plan.attaches), start)

    async def next_phone(self) -> Phone | None:
        """None tells that the bound is reached."""
        return await self._starter.next_phone() if self._starter else None

    async def close(self) -> None:
        if self.engine:
            self.engine.stop()
            await self.engine.drain()
            result = self._tally.result()
            if calls := result["calls"]:
                shown = ("answered", "failed", "unpaced", "loss_percent", "mos")
                _log.info("Calls: %s", json.dumps({key: calls[key] for key in shown}))
            if verdict := views.ramp_verdict(result):
                _log.info("%s", verdict)
            if result["generator"]["was_limit"]:
                _log.warning("%s", views.limit_verdict(result))

    def _tell(self, event: e.Event) -> None:
        self._tally.add(event)
        match event:
            case e.Attempted(scheduled, _, ended, attached):
                self._attach_ms = (ended - scheduled) * 1e3  # A failure's Failed comes next.
                if attached:
                    self._report("attach", self._attach_ms)
                if event.address_kept is not None:
                    self._report("handover", None, None if event.address_kept else "not-kept")
            case e.Failed(stage, error, notify):
                took, detail = (
                    self._attach_ms if stage == "attach" else None,
                    notify or event.status,
                )
                self._report(stage, took, f"{error.code} ({detail})" if detail else error.code)
            case e.Called(scheduled, answered):
                self._report("answer", (answered - scheduled) * 1e3, audio=event.audio)
                if not event.paced:
                    self._report("generator", None, "call-not-paced")
            case e.Pinged(sent, rtts_ms) if rtts_ms:
                for rtt in rtts_ms:
                    self._report("ping", rtt)
                for _ in range(sent - len(rtts_ms)):
                    self._report("ping", None, "ping-lost")
            case e.Released(_, how) if how != "lost":
                self._report("detach", None, None if how == "confirmed" else how)
            case e.Warned(text):
                _log.warning("%s", printable(text))
            case e.Broke(error):
                self._fatal(error)

    def _fatal(self, error: EpdgError) -> None:
        """As a failed request it reaches the master, and sets its exit status."""
        _log.error("%s", printable(str(error)))
        self._report("setup", None, printable(f"{error.code}: {error}"))

    def _report(
        self,
        name: str,
        milliseconds: float | None,
        cause: str | None = None,
        audio: e.Audio | None = None,
    ) -> None:
        self._environment.events.request.fire(
            request_type="SWu",
            name=name,
            response_time=milliseconds,
            response_length=0,
            exception=cause and RuntimeError(cause),
            context=audio._asdict() if audio else {},
        )


_shares: dict[type, _Share] = {}
_making = gevent.lock.Semaphore()


def _share_of(user: EpdgUser) -> _Share:
    kind, events = type(user), user.environment.events

    def close(**_: object) -> None:
        if _shares.get(kind) is share:
            run_on_loop(share.close())
            _shares.pop(kind, None)

    with _making:
        if kind not in _shares:
            share = _shares[kind] = _Share(user)
            events.test_stop.add_listener(close)
            events.quitting.add_listener(close)
        return _shares[kind]


def _attach(user: EpdgUser) -> None:
    share = _share_of(user)

    async def live() -> bool:
        user._waiting = asyncio.current_task()
        phone = user._phone = await share.next_phone()
        user._waiting = None
        if phone:
            await phone.task
        return phone is not None

    if not run_on_loop(live()):
        raise StopUser


class EpdgUser(User):  # type: ignore[misc, unused-ignore]
    """Each run of its task is one phone: it attaches, pings, calls, holds and detaches.

    `options` are those of `epdg-client load`, with underscores for dashes.
    `attaches` is the bound of each worker. Locust's `host`, if given, is the ePDG.
    """

    abstract = True
    options: ClassVar[Mapping[str, Any]] = {}
    tasks = [_attach]  # noqa: RUF012 - Locust's own declaration.
    _phone: Phone | None = None
    _waiting: asyncio.Task[Any] | None = None  # For its phone's turn.

    def on_stop(self) -> None:
        """Detach. A subclass that overrides this must call it."""

        async def stop() -> None:
            if self._waiting:
                self._waiting.cancel()
            if self._phone:
                self._phone.stop()
                await self._phone.task

        run_on_loop(stop())

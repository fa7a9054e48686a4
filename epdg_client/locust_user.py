"""A Locust user that attaches as `epdg-client load` does. docs/load.md describes it."""

from __future__ import annotations

import asyncio
import logging
import os
from collections.abc import Mapping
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
from epdg_client.load import events as e
from epdg_client.load.engine import Engine, Phone
from epdg_client.load.gevent_loop import run_on_loop
from epdg_client.load.plan import KEYS, aim, make_plan
from epdg_client.load.sockets import raise_descriptor_limit
from epdg_client.runtime.system_network import SystemNetwork

__all__ = ["EpdgUser"]

_log = logging.getLogger("epdg_client")


class _Share:
    """One class's phones in this process. Worker n has the nth block of `attaches` identities."""

    def __init__(self, user: EpdgUser) -> None:
        self._environment = user.environment
        self._attach_ms = 0.0
        self._indexes = iter(range(0))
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
        loaded = load_settings(options, environ=os.environ, config=config, extra=KEYS)
        plan = make_plan(loaded, blocks=block + 1)
        first = block * plan.attaches
        raise_descriptor_limit()
        network = SystemNetwork()
        plan = await aim(plan, network)
        for warning in plan.warnings:
            _log.warning("%s", warning)
        self.engine = Engine(plan, network, self._tell)
        self._indexes = iter(range(first, first + plan.attaches))

    def next_phone(self) -> Phone | None:
        """Call it on the loop. None tells that the bound is reached."""
        index = next(self._indexes, None)
        if index is None or self.engine is None or self.engine.stopping.is_set():
            return None
        return self.engine.start(index, asyncio.get_running_loop().time())

    async def close(self) -> None:
        if self.engine:
            self.engine.stop()
            await self.engine.drain()

    def _tell(self, event: e.Event) -> None:
        match event:
            case e.Attempted(scheduled, _, ended, attached):
                self._attach_ms = (ended - scheduled) * 1e3  # A failure's Failed comes next.
                if attached:
                    self._report("attach", self._attach_ms)
            case e.Failed(stage, error, notify):
                took = self._attach_ms if stage == "attach" else None
                self._report(stage, took, f"{error.code} ({notify})" if notify else error.code)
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

    def _report(self, name: str, milliseconds: float | None, cause: str | None = None) -> None:
        self._environment.events.request.fire(
            request_type="SWu",
            name=name,
            response_time=milliseconds,
            response_length=0,
            exception=cause and RuntimeError(cause),
            context={},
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
        phone = user._phone = share.next_phone()
        if phone:
            await phone.task
        return phone is not None

    if not run_on_loop(live()):
        raise StopUser


class EpdgUser(User):  # type: ignore[misc, unused-ignore]
    """Each run of its task is one phone: it attaches, pings, holds and detaches.

    `options` are those of `epdg-client load`, with underscores for dashes, but for the pace.
    `attaches` is the bound of each worker. Locust's `host`, if given, is the ePDG.
    """

    abstract = True
    options: ClassVar[Mapping[str, Any]] = {}
    tasks = [_attach]  # noqa: RUF012 - Locust's own declaration.
    _phone: Phone | None = None

    def on_stop(self) -> None:
        """Detach. A subclass that overrides this must call it."""

        async def stop() -> None:
            if self._phone:
                self._phone.stop()
                await self._phone.task

        run_on_loop(stop())

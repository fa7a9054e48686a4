"""The library's phone, for programs that use asyncio. docs/library.md describes it."""

import logging
import os
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeVar

from epdg_client.base.errors import EpdgError, handling_secrets
from epdg_client.base.events import Note
from epdg_client.config import values
from epdg_client.config.load import load_settings, update_settings
from epdg_client.config.tables import parsed
from epdg_client.runtime.driver import Driver, Event
from epdg_client.runtime.ladder import ladder_line
from epdg_client.runtime.network import Network
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.ue import commands as c
from epdg_client.ue.report import candidate_as_dict, ping_as_dict
from epdg_client.ue.tunnel import Tunnel

T = TypeVar("T")
_log = logging.getLogger("epdg_client")


class AsyncPhone:
    """A phone. Each keyword is an option of the command, with underscores for its dashes.

    Use it with `async with`: entering switches it on, and leaving detaches. Every method
    raises EpdgError when it fails.
    """

    _network: Callable[[], Network] = SystemNetwork

    def __init__(self, *, config: str | os.PathLike[str] | None = None, **options: Any) -> None:
        try:
            with handling_secrets():
                self._settings, self._warnings, _ = load_settings(options, config=config)
        finally:
            del options  # This frame is in the traceback too.
        self._entered: Driver | None = None
        self._error: EpdgError | None = None

    async def __aenter__(self) -> Self:
        tracing = _log.isEnabledFor(logging.DEBUG)
        driver = Driver(self._settings, self._network(), on_event=_write_log, tracing=tracing)
        for warning in self._warnings:
            _log.warning("%s", warning)
        driver.warnings += self._warnings
        self._entered = await driver.__aenter__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._driver.__aexit__(*exception)

    @property
    def tunnel(self) -> Tunnel | None:
        """The tunnel as it is now, or None."""
        return self._entered.tunnel if self._entered else None

    def result(self) -> dict[str, Any]:
        """Return what the command prints with --json. `error` is that of the last method."""
        return self._driver.result(self._error)

    async def select(self) -> list[dict[str, Any]]:
        """Return the ePDG candidates in order, as `epdg-client select --json` lists them."""
        selection: c.Selection = await self._run(c.Select(self._settings.request.apn is None))
        self._check(selection.error)
        return [candidate_as_dict(each) for each in selection.candidates]

    async def attach(
        self,
        *,
        apn: str | None = None,
        emergency: bool = False,
        handover_ip4: str | None = None,
        handover_ip6: str | None = None,
    ) -> Tunnel:
        """Attach: for emergency, unless there is an `apn` here or among the phone's options.

        `emergency` sets such an APN aside.
        """
        given = {"apn": apn, "handover_ip4": handover_ip4, "handover_ip6": handover_ip6}
        chosen = update_settings(self._settings, given).request
        command = c.Attach(
            None if emergency else chosen.apn, chosen.handover_ip4, chosen.handover_ip6
        )
        tunnel: Tunnel = await self._run(command)
        return tunnel

    async def ping(self, address: str, *, count: int = 3, interval: float = 0.2) -> dict[str, Any]:
        """Send echo requests. Returns the result's `ping`, even if no reply comes."""
        command = c.Ping(
            _parsed("address", address, values.parse_address),
            _parsed("count", count, partial(values.parse_integer, low=1)),
            _parsed("interval", interval, values.parse_seconds),
        )
        return ping_as_dict(await self._run(command))

    async def call(
        self,
        number: str = "112",
        *,
        duration: float | None = None,
        play: str | os.PathLike[str] | None = None,
        save_audio: str | os.PathLike[str] | None = None,
    ) -> dict[str, Any]:
        """Attach for emergency if need be, and call. Returns the result's `call` when it ends."""
        from epdg_client.library.dialling import prepare_call, save_call_audio

        seconds = update_settings(self._settings, {"duration": duration}).call.duration
        result = await self._run(prepare_call(self._settings, number, seconds, play, save_audio))
        save_call_audio(result, save_audio)
        self._check(result.error)
        return dict(result.as_dict())

    async def hang_up(self) -> None:
        """End the call that another task or thread is waiting for."""
        await self._run(c.HangUp())

    async def hold(self, seconds: float) -> None:
        """Wait while the tunnel lasts. Raises EpdgError if there is none, or it is lost."""
        seconds = _parsed("seconds", seconds, partial(values.parse_seconds, infinite=True))
        if self._driver.ue.wlan is None:
            self._check(self._driver.ue.no_tunnel())
        await self._run(c.Hold(seconds))

    async def move(self, local_address: str) -> Tunnel:
        """Carry the tunnel on from another address of this machine."""
        address = _parsed("local_address", local_address, values.parse_address)
        tunnel: Tunnel = await self._run(c.Move(address))
        return tunnel

    async def detach(self) -> None:
        """Delete every tunnel. The phone stays switched on, and keeps its bars."""
        await self._run(c.Detach())

    async def power_cycle(self) -> None:
        """Detach, and forget the bars."""
        await self._run(c.PowerCycle())

    @property
    def _driver(self) -> Driver:
        if self._entered is None:
            raise not_switched_on()
        return self._entered

    async def _run(self, command: c.Command) -> Any:
        self._error = None
        try:
            return await self._driver.run(command)
        except EpdgError as error:
            self._error = error
            raise

    def _check(self, error: EpdgError | None) -> None:
        self._error = error
        if error:
            raise error


def not_switched_on() -> EpdgError:
    hint = "Use it inside `with Phone(...)` or `async with AsyncPhone(...)`."
    return EpdgError("phone-closed", "The phone is not switched on.", hint)


def _parsed(name: str, value: object, parse: Callable[[object], T]) -> T:
    return parsed(name, value, parse, f"the argument {name}")


def _write_log(event: Event) -> None:
    if isinstance(event, Note) and event.warning:
        _log.warning("%s", event.text)
    elif _log.isEnabledFor(logging.DEBUG) and (line := ladder_line(event)):
        _log.debug("%s", line)

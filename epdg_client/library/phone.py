"""The library's phone, for programs that use asyncio. docs/library.md describes it."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self, TypeVar

from epdg_client.base.errors import EpdgError, InputError, handling_secrets
from epdg_client.base.events import Note
from epdg_client.config import values
from epdg_client.config.load import load_settings, update_settings
from epdg_client.config.tables import parsed
from epdg_client.runtime.cellular_bridge import CellularBridge, cellular_request
from epdg_client.runtime.driver import Driver, Event
from epdg_client.runtime.ladder import ladder_line
from epdg_client.runtime.network import Network
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.ue import commands as c
from epdg_client.ue.cellular import not_on_3gpp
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

    def __init__(
        self,
        *,
        config: str | os.PathLike[str] | None = None,
        cellular: str | None = None,
        cellular_hook: str | Sequence[str] | None = None,
        on_send: Callable[[Any], object] | None = None,
        **options: Any,
    ) -> None:
        try:
            with handling_secrets():
                self._settings, self._warnings, _ = load_settings(options, config=config)
        finally:
            del options  # This frame is in the traceback too.
        self._cellular = cellular_request(cellular, cellular_hook)
        self._hook = None
        if on_send is not None:
            from epdg_client.library.editing import message_hook

            self._hook = message_hook(on_send)
        self._bridge: CellularBridge | None = None
        self._entered: Driver | None = None
        self._error: EpdgError | None = None

    async def __aenter__(self) -> Self:
        tracing = _log.isEnabledFor(logging.DEBUG)
        driver = Driver(self._settings, self._network(), on_event=_write_log, tracing=tracing)
        driver.hook = self._hook
        if self._cellular:
            self._cellular.check(self._settings)
            self._bridge = CellularBridge(driver, self._cellular)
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

    async def attach_3gpp(self) -> dict[str, Any]:
        """Take up the `cellular` interface as 3GPP access. Returns the same as `hand_over`."""
        with self._reporting():
            return await self._join_3gpp(None)

    async def hand_over(self, to: str) -> dict[str, Any]:
        """Take the connection, with any call, to "wlan" or to "3gpp".

        Returns `access`, `ip4`, `ip6` and `address_kept`.
        """
        with self._reporting():
            ue = self._driver.ue
            if _parsed("to", to, _parse_access) == "3gpp":
                if ue.wlan is None:
                    raise ue.no_tunnel()
                return await self._join_3gpp(ue.wlan.held)
            if ue.on_3gpp is None:
                raise not_on_3gpp()
            apn = None if ue.in_call else self._settings.request.apn
            tunnel = await self._driver.run(c.Attach(apn, *ue.on_3gpp.held))
        return _position("wlan", tunnel.ip4, tunnel.ip6, tunnel.address_kept)

    async def _join_3gpp(self, held: tuple[str | None, str | None] | None) -> dict[str, Any]:
        ue = self._driver.ue
        if self._bridge is None:
            message = "The phone has no 3GPP interface."
            raise InputError("cellular-unavailable", message, 'Name one, as in cellular="wwan0".')
        tunnel_gone = await self._bridge.join(handover=held is not None)
        await tunnel_gone
        assert ue.cellular
        return _position("3gpp", *ue.cellular.held, held and ue.cellular.keeps(held))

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
        over: str = "wlan",
        duration: float | None = None,
        play: str | os.PathLike[str] | None = None,
        save_audio: str | os.PathLike[str] | None = None,
        dtmf: str | None = None,
        text: str | None = None,
    ) -> dict[str, Any]:
        """Attach for emergency if need be, and call. Returns the result's `call` when it ends."""
        from epdg_client.library.dialling import prepare_call, save_call_audio

        given = {"duration": duration, "dtmf": dtmf, "text": text}
        command = prepare_call(update_settings(self._settings, given), number, play, save_audio)
        result = await self._run(command._replace(over=_parsed("over", over, _parse_access)))
        save_call_audio(result, save_audio)
        self._check(result.error)
        return dict(result.as_dict())

    async def hang_up(self) -> None:
        """End the call that another task or thread is waiting for."""
        await self._run(c.HangUp())

    async def hold(self, seconds: float) -> None:
        """Wait while the tunnel, or else 3GPP access, lasts. Fails if it is lost or absent."""
        seconds = _parsed("seconds", seconds, partial(values.parse_seconds, infinite=True))
        if not self._driver.ue.connections:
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
        with self._reporting():
            return await self._driver.run(command)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        self._error = None
        try:
            yield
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


def _position(access: str, ip4: str | None, ip6: str | None, kept: bool | None) -> dict[str, Any]:
    return {"access": access, "ip4": ip4, "ip6": ip6, "address_kept": kept}


def _parse_access(value: object) -> str:
    return values.parse_choice(value, ("wlan", "3gpp"))


def _parsed(name: str, value: object, parse: Callable[[object], T]) -> T:
    return parsed(name, value, parse, f"the argument {name}")


def _write_log(event: Event) -> None:
    if isinstance(event, Note) and event.warning:
        _log.warning("%s", event.text)
    elif _log.isEnabledFor(logging.DEBUG) and (line := ladder_line(event)):
        _log.debug("%s", line)

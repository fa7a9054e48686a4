"""The library's phone, for programs that use asyncio. docs/library.md describes it."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Coroutine, Sequence
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar, Unpack, cast

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.config import values
from epdg_client.config.load import load_settings, update_settings
from epdg_client.config.tables import parsed
from epdg_client.library import results as r
from epdg_client.library.boundary import naming_keywords, taking, with_worded_errors
from epdg_client.library.events import Event, ladder_is_read, listener, log_warning
from epdg_client.library.keywords import PhoneKeywords
from epdg_client.runtime.cellular_bridge import CellularBridge, cellular_request
from epdg_client.runtime.driver import Driver
from epdg_client.runtime.network import Network
from epdg_client.runtime.system_network import SystemNetwork
from epdg_client.ue import commands as c
from epdg_client.ue.cellular import not_on_3gpp
from epdg_client.ue.report import candidate_as_dict, ping_as_dict
from epdg_client.ue.tunnel import Tunnel

if TYPE_CHECKING:
    from epdg_client.library.lab_bridge import LabBridge

P = ParamSpec("P")
T = TypeVar("T")


def _reported(
    method: Callable[Concatenate[AsyncPhone, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate[AsyncPhone, P], Coroutine[Any, Any, T]]:
    """Word a method's error for a program, and keep it for `result`."""

    @wraps(method)
    async def reported(self: AsyncPhone, /, *args: P.args, **kwargs: P.kwargs) -> T:
        self._error = None
        try:
            with naming_keywords():
                return await method(self, *args, **kwargs)
        except EpdgError as error:
            self._error = error
            raise

    return reported


class AsyncPhone:
    """A phone. Each keyword is an option of the command, with underscores for its dashes.

    Use it with `async with`: entering switches it on, and leaving detaches. Every method
    raises EpdgError when it fails.
    """

    _network: Callable[[], Network] = SystemNetwork
    _stand_in: Callable[[Driver], LabBridge] | None = None  # For the lack of an interface.

    def __init__(self, **options: Unpack[PhoneKeywords]) -> None:
        with taking(options):
            self._configure(**options)

    def _configure(
        self,
        *,
        config: str | os.PathLike[str] | None = None,
        cellular: str | None = None,
        cellular_hook: str | Sequence[str] | None = None,
        on_send: Callable[[Any], object] | None = None,
        on_event: Callable[[Event], object] | None = None,
        **options: object,
    ) -> None:
        self._settings, self._warnings, _ = load_settings(options, config=config)
        self._cellular = cellular_request(cellular, cellular_hook)
        for name, given in ("on_send", on_send), ("on_event", on_event):
            if given is not None and (not callable(given) or inspect.iscoroutinefunction(given)):
                message = f"{name} is not a plain function."
                raise InputError("bad-value", message, "Give one made with def.")
        self._on_event = on_event
        self._hook = None
        if on_send is not None:
            from epdg_client.library.editing import message_hook

            self._hook = message_hook(on_send)
        self._bridge: CellularBridge | LabBridge | None = None
        self._entered: Driver | None = None
        self._error: EpdgError | None = None

    async def __aenter__(self) -> Self:
        tracing = self._on_event is not None or ladder_is_read()
        hear = listener(self._on_event)
        driver = Driver(self._settings, self._network(), on_event=hear, tracing=tracing)
        driver.hook = self._hook
        for warning in self._warnings:
            log_warning(warning)
        driver.warnings += self._warnings
        with naming_keywords():
            if self._cellular:
                self._cellular.check(self._settings)
                self._bridge = CellularBridge(driver, self._cellular)
            elif self._stand_in:
                self._bridge = self._stand_in(driver)
            self._entered = await driver.__aenter__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        with naming_keywords():
            await self._driver.__aexit__(*exception)

    @property
    def tunnel(self) -> Tunnel | None:
        """The tunnel as it is now, or None."""
        return self._entered.tunnel if self._entered else None

    def result(self) -> r.PhoneResult:
        """Return what the command prints with --json. `error` is that of the last method."""
        return cast(r.PhoneResult, with_worded_errors(self._driver.result(self._error)))

    @_reported
    async def select(self) -> list[r.Candidate]:
        """Return the ePDG candidates in order, as `epdg-client select --json` lists them."""
        selection = await self._driver.run(c.Select(self._settings.request.apn is None))
        if selection.error:
            raise selection.error
        return [cast(r.Candidate, candidate_as_dict(each)) for each in selection.candidates]

    @_reported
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
        return await self._driver.run(command)

    @_reported
    async def attach_3gpp(self) -> r.Position:
        """Take up the `cellular` interface, or a Lab's, as 3GPP access. Returns as `hand_over`."""
        return await self._join_3gpp(None)

    @_reported
    async def hand_over(self, to: str) -> r.Position:
        """Take the connection, with any call, to "wlan" or to "3gpp".

        Returns `access`, `ip4`, `ip6` and `address_kept`.
        """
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

    async def _join_3gpp(self, held: tuple[str | None, str | None] | None) -> r.Position:
        ue = self._driver.ue
        if self._bridge is None:
            message = "The phone has no 3GPP interface."
            raise InputError("cellular-unavailable", message, 'Name one, as in cellular="wwan0".')
        tunnel_gone = await self._bridge.join(handover=held is not None)
        await tunnel_gone
        assert ue.cellular
        return _position("3gpp", *ue.cellular.held, held and ue.cellular.keeps(held))

    @_reported
    async def ping(self, address: str, *, count: int = 3, interval: float = 0.2) -> r.Ping:
        """Send echo requests. Returns the result's `ping`, even if no reply comes."""
        command = c.Ping(
            _parsed("address", address, values.parse_address),
            _parsed("count", count, partial(values.parse_integer, low=1)),
            _parsed("interval", interval, values.parse_seconds),
        )
        return cast(r.Ping, ping_as_dict(await self._driver.run(command)))

    @_reported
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
    ) -> r.Call:
        """Attach for emergency if need be, and call. Returns the result's `call` when it ends."""
        from epdg_client.library.dialling import prepare_call, save_call_audio

        given = {"duration": duration, "dtmf": dtmf, "text": text}
        command = prepare_call(update_settings(self._settings, given), number, play, save_audio)
        result = await self._driver.run(command._replace(over=_parsed("over", over, _parse_access)))
        save_call_audio(result, save_audio)
        if result.error:
            raise result.error
        return cast(r.Call, result.as_dict())

    @_reported
    async def hang_up(self) -> None:
        """End the call that another task or thread is waiting for."""
        await self._driver.run(c.HangUp())

    @_reported
    async def hold(self, seconds: float) -> None:
        """Wait while the tunnel, or else 3GPP access, lasts. Fails if it is lost or absent."""
        seconds = _parsed("seconds", seconds, partial(values.parse_seconds, infinite=True))
        if not self._driver.ue.connections:
            raise self._driver.ue.no_tunnel()
        await self._driver.run(c.Hold(seconds))

    @_reported
    async def move(self, local_address: str) -> Tunnel:
        """Carry the tunnel on from another address of this machine."""
        address = _parsed("local_address", local_address, values.parse_address)
        return await self._driver.run(c.Move(address))

    @_reported
    async def rekey(self, *, ike: bool = False) -> Tunnel:
        """Replace the tunnel's child SA now, or else its IKE SA."""
        await self._driver.run(c.Rekey(_parsed("ike", ike, values.parse_flag)))
        if (tunnel := self.tunnel) is None:
            raise self._driver.ue.no_tunnel()
        return tunnel

    @_reported
    async def detach(self) -> None:
        """Delete every tunnel. The phone stays switched on, and keeps its bars."""
        await self._driver.run(c.Detach())

    @_reported
    async def power_cycle(self) -> None:
        """Detach, and forget the bars."""
        await self._driver.run(c.PowerCycle())

    @property
    def _driver(self) -> Driver:
        if self._entered is None:
            raise not_switched_on()
        return self._entered


def not_switched_on() -> EpdgError:
    hint = "Use it inside `with Phone(...)` or `async with AsyncPhone(...)`."
    return EpdgError("phone-closed", "The phone is not switched on.", hint)


def _position(access: str, ip4: str | None, ip6: str | None, kept: bool | None) -> r.Position:
    return {"access": access, "ip4": ip4, "ip6": ip6, "address_kept": kept}


def _parse_access(value: object) -> str:
    return values.parse_choice(value, ("wlan", "3gpp"))


def _parsed(name: str, value: object, parse: Callable[[object], T]) -> T:
    return parsed(name, value, parse, f"the argument {name}")

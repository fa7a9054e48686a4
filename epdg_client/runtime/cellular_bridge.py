"""Joins a phone to a real 3GPP interface, and tells the user's hook when it comes and goes."""

import asyncio
import contextlib
import os
import re
import shlex
import shutil
import signal
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.text import printable
from epdg_client.config.settings import Settings
from epdg_client.config.tables import bad_value
from epdg_client.devices.cellular import CellularDevice, check_privilege, read_addresses
from epdg_client.runtime.driver import Driver
from epdg_client.ue.cellular import already_on_3gpp, not_on_3gpp
from epdg_client.ue.commands import Expect3gpp, Join3gpp
from epdg_client.ue.guard import check_cellular_guard

HOOK_TIMEOUT = 60.0
RELEASE_WAIT = 1.0  # Seconds for the ePDG to delete its tunnel, once a hook has told the modem.


class CellularRequest(NamedTuple):
    interface: str
    hook: tuple[str, ...] = ()

    def check(self, settings: Settings) -> None:
        """Raise InputError for what is sure to go wrong. A hook may make the interface later."""
        if settings.request.handover_ip4 or settings.request.handover_ip6:
            message = "With --cellular, the addresses to hand over are those of the interface."
            hint = "Leave out --handover-ip4 and --handover-ip6."
            raise InputError("option-conflict", message, hint)
        check_privilege()
        if not self.hook:
            read_addresses(self.interface, settings.request.ip)


def cellular_request(interface: object, hook: object) -> CellularRequest | None:
    """Check the user's values. `hook` is a command line, or a list of its words."""
    if interface is None:
        if hook is not None:
            raise InputError("option-conflict", "--cellular-hook needs --cellular.", "Add it.")
        return None
    if not (isinstance(interface, str) and re.fullmatch(r"[\w.@-]{1,15}", interface, re.ASCII)):
        reason = ValueError("it must be the name of an interface, such as wwan0")
        raise bad_value("cellular", interface, "--cellular", reason)
    if hook is None:
        return CellularRequest(interface)
    try:
        if isinstance(hook, str):
            words = shlex.split(hook)
        else:
            words = [str(each) for each in (hook if isinstance(hook, Sequence) else [hook])]
        if not (words and shutil.which(words[0])):
            raise ValueError("it must begin with a program that can be run")
    except ValueError as reason:
        raise bad_value("cellular_hook", hook, "--cellular-hook", reason) from None
    return CellularRequest(interface, tuple(words))


class CellularBridge:
    """It closes with the driver."""

    def __init__(self, driver: Driver, request: CellularRequest) -> None:
        self._driver = driver
        self._request = request
        self._device: CellularDevice | None = None  # It outlasts a stay, for late packets.
        self._is_up = False  # As far as the hook has been told.
        self._leaving: asyncio.Task[None] | None = None
        driver.on_cellular, driver.on_closed = self._send, self._close

    async def join(self, *, handover: bool) -> asyncio.Future[None]:
        """Take up the interface's addresses: for a new connection, or for that of the tunnel.

        Returns once the phone sends there, with what to await for the tunnel's end.
        """
        driver, (name, hook) = self._driver, self._request
        if self._leaving:
            await asyncio.shield(self._leaving)
        if self._is_up:
            raise already_on_3gpp()
        if handover and driver.ue.in_call:  # Before the modem is told.
            check_cellular_guard(name, waived=driver.settings.call.allow_live_call)
        self._is_up = True
        try:
            device = await self._bring_up(handover=handover)
            mtu, release = device.connect(), RELEASE_WAIT if hook else 0.0
            joined = driver.submit(
                Join3gpp(*device.held, mtu=mtu, handover=handover, release=release, interface=name)
            )
            cellular = driver.ue.on_3gpp
            if cellular is None or cellular.expected:  # A detach or a call has come between.
                await joined
                raise not_on_3gpp()
        except BaseException:
            if driver.ue.on_3gpp:
                driver.submit(Expect3gpp(on=False))
            self._leave()
            raise
        self._claim()
        cellular.closed.then(lambda _: self._leave())
        return joined

    async def _bring_up(self, *, handover: bool) -> CellularDevice:
        driver, (name, hook), early = self._driver, self._request, None
        if handover and hook:  # The network may move the connection before the hook has ended.
            await driver.run(Expect3gpp())
            assert driver.ue.cellular
            early = self._open(driver.ue.cellular.held)
            self._claim()
        await self._run_hook("up")
        held = read_addresses(name, driver.settings.request.ip)
        return early if early and early.held == held else self._open(held)

    async def _close(self) -> None:
        self._leave()
        if self._device:
            self._device.close()
        if self._leaving:
            await self._leaving

    def _open(self, held: tuple[str | None, str | None]) -> CellularDevice:
        if self._device:
            self._device.close()
        self._device = CellularDevice(self._request.interface, held, self._driver.receive_cellular)
        return self._device

    def _claim(self) -> None:
        if self._device and (access := self._driver.ue.cellular):
            self._device.claim(access.connection.stack.ports)

    def _send(self, packet: bytes) -> None:
        self._claim()  # The peer learns of a port only from a packet of ours.
        try:
            if self._device:
                self._device.send(packet)
        except EpdgError as error:
            self._driver.warn(error.message)

    def _leave(self) -> None:
        async def tell() -> None:
            try:
                await self._run_hook("down")
            except EpdgError as error:
                self._driver.warn(error.message)

        if self._is_up:
            self._is_up, self._leaving = False, asyncio.create_task(tell())

    async def _run_hook(self, word: str) -> None:
        if self._request.hook and (why := await _run([*self._request.hook, word])):
            message = f"The hook `{printable(shlex.join(self._request.hook))} {word}` {why}."
            raise EpdgError("cellular-hook-failed", message, "Try that command by hand.")


async def _run(words: Sequence[str]) -> str | None:
    """Return what went wrong, if anything."""
    with tempfile.TemporaryFile() as output:  # A daemon that it starts would hold a pipe open.
        try:
            process = await asyncio.create_subprocess_exec(
                *words,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        except OSError as error:
            return f"could not be started: {error.strerror}"
        try:
            status = await asyncio.wait_for(process.wait(), HOOK_TIMEOUT)
        except TimeoutError:
            return f"did not end within {HOOK_TIMEOUT:g} s"
        finally:
            if process.returncode is None:
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
                    await process.wait()
        output.seek(max(output.tell() - 300, 0))
        said = printable(" ".join(output.read().decode(errors="replace").split())).rstrip(".")
    return f"ended with status {status}{said and f': {said}'}" if status else None

"""The phones of one process. Each attaches, pings, calls, holds and detaches, come what may."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from typing import Any

from epdg_client.base.errors import EpdgError
from epdg_client.loadtest import events as e
from epdg_client.loadtest.calls import Pulse, audio_of, no_audio
from epdg_client.loadtest.plan import Plan
from epdg_client.loadtest.sockets import StillNetwork
from epdg_client.runtime.driver import Driver
from epdg_client.runtime.network import Network
from epdg_client.ue import commands as c

# After a stop, an attach that is under way may end first, so that it leaves no half-open SA.
GRACE = 2.0
# Thousands of Deletes at once would overrun the ePDG's socket, and leave SAs behind.
MAX_DETACHING = 32
DETACH_TURN = 0.1  # Seconds after which an unanswered Delete no longer holds up the next,
ANSWERING = 1.0  # unless the ePDG has answered another this recently: then it is only slow.
MAX_WARNINGS = 20


class Engine:
    def __init__(self, plan: Plan, network: Network, tell: Callable[[e.Event], object]) -> None:
        self.plan = plan
        self.network = StillNetwork(network)
        self.tell = tell
        self.stopping = asyncio.Event()
        self.detach_turns = asyncio.Semaphore(MAX_DETACHING)
        self.last_confirmed = -math.inf
        self.pulse = Pulse()
        self.started = 0
        self._phones: dict[Phone, None] = {}
        self._warnings: set[str] = set()

    @property
    def on(self) -> int:
        return len(self._phones)

    def start(self, index: int, scheduled: float) -> Phone:
        """Switch on the phone that has identity number `index`."""
        phone = Phone(self, index, scheduled)
        self._phones[phone] = None
        self.started += 1
        phone.task.add_done_callback(lambda _: self._phones.pop(phone))
        return phone

    def stop(self) -> None:
        """Make every phone detach."""
        self.stopping.set()
        for phone in self._phones:
            phone.stop()

    async def drain(self) -> None:
        """Wait until every phone is off."""
        while self._phones:
            await asyncio.wait([phone.task for phone in self._phones])

    def warn(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < MAX_WARNINGS:
            self._warnings.add(text)
            self.tell(e.Warned(text))


class Phone:
    """`attempted` is done when the attach has ended, `called` when the call has, `task` at last."""

    def __init__(self, engine: Engine, index: int, scheduled: float) -> None:
        self._engine = engine
        self._loop = asyncio.get_running_loop()
        self._identity = engine.plan.identities[index]
        self._index = index
        self._profile = engine.plan.profile_of(index)
        self._scheduled = scheduled
        self._stopped = False
        self._command: asyncio.Future[Any] | None = None
        self._calling: Driver | None = None
        self._call_failure: str | None = None  # A lost tunnel that ends a call counts once.
        self.attempted: asyncio.Future[None] = self._loop.create_future()
        self.called: asyncio.Future[None] = self._loop.create_future()
        self.task = self._loop.create_task(self._live())

    def stop(self) -> None:
        if self._calling and not self._stopped:
            self._hang_up()
            self._loop.call_later(GRACE, self._hang_up)  # That ends the wait for the BYE's answer.
        elif self._command and not self._stopped:
            self._loop.call_later(0 if self.attempted.done() else GRACE, self._command.cancel)
        self._stopped = True

    def _hang_up(self) -> None:
        if self._calling:
            self._calling.submit(c.HangUp())

    async def _live(self) -> None:
        engine, started = self._engine, self._loop.time()
        network: Any = engine.network
        settings = engine.plan.profiles[self._profile] if self._profile else engine.plan.settings
        try:
            async with Driver(self._identity.applied_to(settings), network) as driver:
                if await self._attach(driver, started):
                    self.attempted.set_result(None)
                    await self._use(driver)
                    await self._detach(driver)
            for warning in driver.warnings:
                engine.warn(warning)
        except Exception as fault:  # Leaving the Driver has detached this one.
            engine.tell(e.Broke(as_error(fault)))
            engine.stop()
        finally:
            for step in self.attempted, self.called:
                if not step.done():
                    step.set_result(None)

    async def _run(self, driver: Driver, command: c.Command) -> Any:
        """Return a command's value or its EpdgError; or None, if the phone is stopped first."""
        if self._stopped:
            return None
        self._command = future = driver.submit(command)
        shortage = self._engine.network.shortage  # An attach opens its socket within `submit`.
        await asyncio.wait([future])
        try:
            return None if future.cancelled() else future.result()
        except EpdgError as error:
            return shortage if shortage and error.code == "no-route" else error

    async def _attach(self, driver: Driver, started: float) -> bool:
        result = await self._run(driver, self._engine.plan.attach_of(self._index))
        if result is None:
            return False
        attached = not isinstance(result, EpdgError)
        times, kept = (self._scheduled, started, self._loop.time()), None
        if attached:
            kept = result.address_kept
        self._engine.tell(e.Attempted(*times, attached, self._profile, kept))
        if not attached:
            attempts = driver.result()["attempts"]
            self._fail("attach", result, attempts[-1]["notify"] if attempts else None)
        return attached

    async def _use(self, driver: Driver) -> None:
        plan = self._engine.plan
        if plan.ping and (result := await self._run(driver, plan.ping)) and not driver.ue.lost:
            if isinstance(result, EpdgError):
                self._fail("ping", result)
            else:
                self._engine.tell(e.Pinged(result.sent, result.rtts_ms))
                if not result.received:
                    message = f"The tunnel is up, but no ping to {result.address} came back."
                    hint = "An emergency APN often reaches only the P-CSCF: ping that."
                    if plan.settings.request.apn or (
                        driver.tunnel and result.address in driver.tunnel.pcscf
                    ):
                        hint = "Check that this host answers pings, and that the ePDG forwards ESP."
                    self._fail("ping", EpdgError("ping-failed", message, hint))
        if plan.call:
            await self._call(driver, plan.call)
            self.called.set_result(None)
        if plan.hold:
            await self._run(driver, c.Hold(plan.hold))
            if self._stopped and plan.hold < math.inf:
                self._engine.warn(f"The hold of {plan.hold:g} s was cut short.")

    async def _call(self, driver: Driver, call: c.Call) -> None:
        engine, began = self._engine, self._loop.time()
        if not driver.ue.wlan:  # The command would attach again, past the guard of a load.
            self._fail("call", driver.ue.no_tunnel())
            return
        self._calling = driver
        with engine.pulse:
            result = await self._run(driver, call)
        self._calling = None
        error = result if isinstance(result, EpdgError) else result and result.error
        if result is None or (error and error.code == "call-cancelled"):
            engine.tell(e.Unfinished())
        elif result is error or not result.answered:
            self._fail("call", error, status=getattr(result, "status", None))
        else:
            answered = began + result.timings_ms["time_to_answer"] / 1e3
            ended = answered + result.timings_ms["talk"] / 1e3
            paced = engine.pulse.last_stall <= answered
            audio = audio_of(result) if paced else None
            times = self._scheduled, answered, ended
            engine.tell(e.Called(*times, result.mode, paced, audio, self._profile))
            if error := error or (paced and no_audio(result)):
                self._fail("call", error)
            if self._stopped and call.duration != math.inf:
                engine.warn(f"Calls of {call.duration:g} s were cut short.")

    async def _detach(self, driver: Driver) -> None:
        engine, now = self._engine, self._loop.time
        async with engine.detach_turns:
            lost = driver.ue.lost
            detach = driver.submit(c.Detach())
            await asyncio.wait([detach], timeout=DETACH_TURN)
            while not detach.done() and now() < engine.last_confirmed + ANSWERING:
                await asyncio.wait([detach], timeout=DETACH_TURN)
        confirmed = await detach
        if lost:
            if lost.code != self._call_failure:
                self._fail("hold", lost)
        elif confirmed:
            engine.last_confirmed = now()
        elif engine.plan.hold and not self._stopped:  # An ePDG that died is otherwise unnoticed.
            message = "The ePDG did not answer the Delete, so nothing shows that the tunnel lasted."
            hint = "See whether the ePDG is still up. A short --liveness tells when it fell silent."
            self._fail("hold", EpdgError("hold-unconfirmed", message, hint))
        how: e.Release = "lost" if lost else "confirmed" if confirmed else "unconfirmed"
        engine.tell(e.Released(now(), how))

    def _fail(
        self, stage: e.Stage, error: EpdgError, notify: str | None = None, status: int | None = None
    ) -> None:
        if stage == "call":
            self._call_failure = error.code
        who = repr(self._identity)
        self._engine.tell(e.Failed(stage, error, notify, who, self._scheduled, status))


def as_error(fault: BaseException) -> EpdgError:
    if isinstance(fault, EpdgError):
        return fault
    message = f"epdg-client has a bug: {type(fault).__name__}: {fault}."
    return EpdgError("internal-error", message, "Please report it.")

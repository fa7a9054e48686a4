"""Plays a captured phone at an ePDG, or at the lab in the captured ePDG's manner.

The run is recorded and then decoded, so that both sides of the comparison are read alike.
"""

import asyncio
import contextlib
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.identities import TEST_IMEI
from epdg_client.capture.decode import read_sessions
from epdg_client.capture.profiling.profile import profile_of
from epdg_client.capture.session import Session
from epdg_client.config.load import Loaded, load_settings
from epdg_client.config.values import MAX_SECONDS
from epdg_client.ike.wire.payloads import Cert
from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.lab.epdg import manner as m
from epdg_client.lab.lab import Lab
from epdg_client.lab.network.memory_network import MemoryNetwork
from epdg_client.lab.network.virtual_time import run_in_virtual_time
from epdg_client.lab.spec import LabSpec
from epdg_client.recording.recorder import CAPTURE
from epdg_client.recording.wireshark_keys import ESP_TABLE, IKE_TABLE
from epdg_client.replaying import actions
from epdg_client.replaying.captured import choose_session, gaps, rounds
from epdg_client.replaying.meaning import Difference, compare, parse_ignored, to_ignore
from epdg_client.replaying.network import lab_like
from epdg_client.runtime.driver import Driver, Event
from epdg_client.runtime.network import Network
from epdg_client.ue import commands as c

_OFFLINE_SEED = b"a capture against itself"
_WHERE = "the captured phone"


class Play:
    """Raises InputError if the capture cannot be played. `on_event` gets the ladder."""

    def __init__(
        self,
        capture: Path,
        keys: Path | None = None,
        session: int | None = None,
        ignore: Iterable[str] = (),
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        self._ignored = parse_ignored(ignore)
        self.session, self.warnings = choose_session(capture, keys, session, self._ignored)
        self._profile = profile_of(self.session)
        self._actions, left_out = actions.actions_of(self.session)
        self.warnings += self._profile.warnings + left_out
        folder = capture if capture.is_dir() else capture.parent
        table = keys and keys.name in (IKE_TABLE, ESP_TABLE)
        sources = folder, keys.parent if keys and table else keys
        self._inputs = [each.resolve() for each in sources if each]
        self._on_event = on_event
        self._offline = False
        self._compared = 0
        self._differences: list[Difference] = []
        self._played: Session | None = None
        self._result: dict[str, Any] | None = None

    def load(self, given: Mapping[str, object], **sources: Any) -> Loaded:
        """Lay options over the captured phone. It does nothing by its own clock."""
        session, (apn, ip4, ip6, _) = self.session, actions.attach_of(self.session)
        idle = {"child_rekey": MAX_SECONDS, "ike_rekey": MAX_SECONDS, "liveness": 0}
        waited = (session.decided or session.last_time) - session.time
        job: dict[str, object] = {
            "apn": apn,
            "handover_ip4": ip4,
            "handover_ip6": ip6,
            "reattach": False,
        }
        job |= {"linger": MAX_SECONDS, "timeout": min(max(30, waited + 10), MAX_SECONDS)}
        profile = _WHERE, self._profile.keys | idle
        return load_settings(given, beneath=[(_WHERE, job)], profile=profile, **sources)

    def offline(self, options: Mapping[str, object]) -> EpdgError | None:
        """Play both sides in simulated time. Returns the error of a difference."""
        spec = lab_like(self.session, LabSpec())

        async def run() -> EpdgError | None:
            network = MemoryNetwork(raw_esp=True)
            async with await Lab.start(spec, network, seed=_OFFLINE_SEED, tracing=False) as lab:
                loaded = self.load(self._stand_in(lab) | dict(options))
                return await self.at(loaded, network, _OFFLINE_SEED)

        self._offline = True
        return run_in_virtual_time(run())

    async def at(
        self, loaded: Loaded, network: Network, seed: bytes | None = None
    ) -> EpdgError | None:
        """Play the phone. Returns the error of a difference, or that which stopped the phone."""
        record = loaded.settings.files.record
        if record and Path(record).expanduser().resolve() in self._inputs:
            message = "--record names the folder of the capture that is played, or of its keys."
            raise InputError("option-conflict", message, "Give it a directory of its own.")
        if any(isinstance(each.command, c.Call) for each in self._actions):
            usable_codecs(loaded.settings.ims_manner.codec)
        with contextlib.ExitStack() as stack:
            folder = record or stack.enter_context(tempfile.TemporaryDirectory(prefix="epdg-"))
            settings = loaded.settings.changed(record=folder)
            driver = Driver(settings, network, on_event=self._on_event, seed=seed)
            async with driver:
                error = await self._act(driver)
            self._result = driver.ue.result()
            self.warnings = list(dict.fromkeys(self.warnings + loaded.warnings + driver.warnings))
            try:
                played = read_sessions(Path(folder, CAPTURE).expanduser(), None)
            except InputError as nothing_sent:
                return error or nothing_sent
        heard = (e for e in played if e.outcome != "unused" and not all(s.from_ue for s in e.ike))
        self._played = next(heard, played[0])
        return self._judge(self._played, error)

    def as_dict(self) -> dict[str, Any]:
        """Return the JSON result, but for `schema`, `ok` and `error`."""
        differences = [each._asdict() | {"source": "network"} for each in self._differences]
        return {
            "offline": self._offline,
            "session": self.session.as_dict(),
            "played": self._played and self._played.as_dict(),
            "actions": ["attach", *(each.name for each in self._actions)],
            "complete": not gaps(self.session),
            "compared": self._compared,
            "ignored": sorted(self._ignored),
            "difference": next(iter(differences), None),
            "differences": differences,
            "result": self._result,
            "warnings": self.warnings,
        }

    def _stand_in(self, lab: Lab) -> dict[str, Any]:
        """Return a phone for the lab, with a card that fares as the captured one did."""
        session = self.session
        stages = {each.stage: each for each in rounds(session)}
        options = lab.options() | {"imei": TEST_IMEI.digits, "epdg": lab.epdgs["epdg1"].address}
        if not (session.idi or "").startswith("imei"):
            unknown = m.IMEI in stages and m.REJECT not in stages
            options |= lab.card("unknown" if unknown else "valid")
        if m.REJECT in stages:
            options["k"] = "00" * 16
        if m.RESYNC in stages:
            options["sqn"] = 1 << 20
        first = stages[m.FIRST].answer if m.FIRST in stages else None
        by_eap = session.eap_method is not None and self._profile.keys.get("auth_payloads", ())
        eap_only = by_eap and "EAP_ONLY_AUTHENTICATION" in by_eap
        if first and not (first.find(Cert) or eap_only) and session.outcome == "connected":
            options["insecure"] = True  # As the captured phone took what it could not verify.
        return options

    async def _act(self, driver: Driver) -> EpdgError | None:
        """Attach, and begin each action at its time, once those that had ended by then have."""
        request = driver.settings.request
        try:
            tunnel = await driver.run(
                c.Attach(request.apn, request.handover_ip4, request.handover_ip6)
            )
        except InputError:
            raise
        except EpdgError as error:
            return error
        session, zero = self.session, driver.now
        servers = (*tunnel.dns, *tunnel.pcscf)
        hosts = {actions.role(each, tunnel.pcscf, tunnel.dns): each for each in reversed(servers)}
        running: list[tuple[float, asyncio.Future[Any]]] = []
        errors: list[EpdgError] = []

        async def finish(until: float) -> None:
            for each in [each for each in running if each[0] <= until]:
                running.remove(each)
                try:
                    error = getattr(await each[1], "error", None)
                except EpdgError as failure:
                    error = failure
                if isinstance(error, InputError):  # Such as the guard's.
                    raise error
                errors.extend(filter(None, [error]))

        try:
            for action in self._actions:
                await finish(action.start)
                running.append(
                    (0.0, driver.submit(c.Hold(max(zero + action.start - driver.now, 0))))
                )
                await finish(action.start)
                if driver.tunnel is None:
                    break
                command = action.command
                if isinstance(command, c.Ping):
                    name = actions.role(command.address, session.pcscf, session.dns)
                    command = command._replace(address=hosts.get(name, command.address))
                running.append((action.end, driver.submit(command)))
            await finish(float("inf"))
        finally:
            for _, future in running:
                if not future.cancel() and not future.cancelled():
                    future.exception()
        return next(iter(errors), None)

    def _judge(self, played: Session, error: EpdgError | None) -> EpdgError | None:
        self._compared, self._differences = compare(self.session, played, self._ignored)
        if not self._compared:
            return EpdgError(
                "nothing-compared",
                f"Session {self.session.number} holds no answer that is left to compare.",
                "Ignore less, or play a capture that gets further.",
            )
        if not self._differences:
            return None
        first, *others = self._differences
        message = str(first)
        if outcome := next((each for each in others if each.field == "outcome"), None):
            message += f" The outcome was {outcome.recorded}, and is now {outcome.found}."
        if outcome or first.field == "outcome":  # Ignoring that would leave no test.
            hint = "If the ePDG is not at fault, check the subscriber, its keys and the trust."
        else:
            hint = f"If no difference matters, add --ignore {to_ignore(self._differences)}."
        if error:
            hint = f"The phone reports {error.code}: {error.message} {hint}"
        return EpdgError("replay-differs", message, hint)

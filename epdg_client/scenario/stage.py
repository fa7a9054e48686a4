"""One phone during one run: its accesses, its probes, and what each kind of step does."""

import asyncio
import math
from collections.abc import Awaitable, Callable

from epdg_client.base.errors import EpdgError
from epdg_client.base.net import ip_version
from epdg_client.inner.stack import IpStack
from epdg_client.lab.core.core import PCSCFS
from epdg_client.lab.lab import Lab
from epdg_client.lab.network.memory_network import CLIENT_ADDRESSES, MemoryNetwork
from epdg_client.runtime.cellular_bridge import CellularBridge
from epdg_client.runtime.driver import Driver
from epdg_client.runtime.network import Network
from epdg_client.scenario.calls import CallRecord
from epdg_client.scenario.fading import fade, wait_until
from epdg_client.scenario.figures import CALL, PHASES, TUNNEL, Figures
from epdg_client.scenario.plan import call_duration, held_on_3gpp, new_card
from epdg_client.scenario.probes import Stream
from epdg_client.scenario.steps import Step
from epdg_client.ue import commands as c
from epdg_client.ue.cellular import not_on_3gpp

NEW_PATH = ("move", "handover")  # The steps after which packets go another way.
SECOND_WLAN = ("192.0.2.11", "2001:db8:1::11")

Addresses = tuple[str | None, str | None]  # IPv4, and IPv6 with its length.


class Stage:
    """Each action fills in the figures that only it can know, and raises EpdgError if it fails."""

    def __init__(self, driver: Driver, network: Network, lab: Lab | None) -> None:
        self.driver = driver
        self.streams: list[Stream] = []
        self.stays: list[tuple[float, float | None]] = []  # On 3GPP access.
        self.calls: list[CallRecord] = []
        self.audio = b""  # What the calls heard, one after another.
        self.in_lab = lab is not None
        self._network = network
        self._lab = lab
        self._settings = driver.settings
        self._bridge: CellularBridge | None = None
        self._prefers_3gpp = False
        self._running: list[Stream] = []
        self._postponed: Step | None = None  # Probes that wait for a tunnel.
        self._given_up: object = None  # The stack that the phone last left after a call.
        self._path_changed = -math.inf
        driver.on_packet = self._receive

    async def perform(self, step: Step, figures: Figures) -> None:
        if self._stack not in (None, self._given_up):  # It has attached again.
            self._given_up = None
        try:
            await _ACTIONS[step.do](self, step, figures)
            if step.do in NEW_PATH:
                self._path_changed = self.driver.now
        except EpdgError as error:
            if self._given_up and error.code == "not-attached":
                message = "The phone had detached, as its call had ended."
                hint = "Make the call longer, or set linger in [phone] to stay attached."
                raise EpdgError(error.code, message, hint) from None
            raise

    @property
    def _on_3gpp(self) -> bool:
        """Traffic goes there, even if there is a tunnel too."""
        return self._prefers_3gpp and self.driver.ue.on_3gpp is not None

    @property
    def assumed(self) -> bool:
        """The phone is on a 3GPP access that carries nothing, as without a lab or --cellular."""
        return self._on_3gpp and not (self._lab or self._bridge)

    @property
    def blind(self) -> bool:
        """Probes are wanted, but cannot go over the access that the phone is on."""
        return self.assumed and bool(self._postponed or self._running)

    def state(self) -> Figures:
        """Return the figures that describe the phone now."""
        tunnel, wlan = self.driver.tunnel, self.driver.ue.wlan
        found: Figures = {"access": "none"}
        if tunnel and wlan and wlan.up:
            found = {"access": "wlan", "ip4": tunnel.ip4, "ip6": tunnel.ip6}
            found |= {name: getattr(tunnel, name) for name in TUNNEL}
            for name, epdg in self._lab.epdgs.items() if self._lab else ():
                if tunnel.epdg in epdg.addresses:
                    found["epdg"] = name
        if (cellular := self.driver.ue.on_3gpp) and (self._prefers_3gpp or not tunnel):
            found |= {"access": "3gpp", "ip4": cellular.held[0], "ip6": cellular.held[1]}
        handset = self.driver.ue.handset
        return found | {"barred_plmns": sorted(handset.memory.barred_plmns(handset.unix_time))}

    # The two accesses.

    async def _attach(self, step: Step, figures: Figures) -> None:
        await self.driver.run(c.Attach(step.keys["apn"]))
        await self._use_wlan()

    async def _handover(self, step: Step, figures: Figures) -> None:
        ue = self.driver.ue
        if step.keys["to"] == "3gpp":
            if (wlan := ue.wlan) is None:
                raise ue.no_tunnel()
            await self._join_3gpp(step, figures, wlan.held)
            figures["address_kept"] = ue.cellular and ue.cellular.keeps(wlan.held)
        elif ue.on_3gpp:
            tunnel = await self.driver.run(c.Attach(step.keys["apn"], *ue.on_3gpp.held))
            figures["address_kept"] = tunnel.address_kept
            await self._use_wlan()
        else:
            raise not_on_3gpp()

    async def _join_3gpp(self, step: Step, figures: Figures, held: Addresses | None = None) -> None:
        """`held` are the addresses of the tunnel, in a handover."""
        driver, delay, handover = self.driver, step.keys["delay"], held is not None
        began, leg = driver.now, None
        if request := step.keys.get("cellular"):
            self._bridge = self._bridge or CellularBridge(driver, request)
            joined = await self._bridge.join(handover=handover)
        else:
            ip4, ip6 = held or held_on_3gpp(step, self._settings)
            if self._lab:
                ip = self._settings.request.ip
                leg = self._lab.pgw.attach_3gpp(ip=ip, ip4=ip4, ip6=ip6, delay=delay)
                leg.on_packet, driver.on_cellular = driver.receive_cellular, leg.send
                ip4, ip6 = leg.ip4, leg.ip6
            pcscf = () if handover else PCSCFS
            joined = driver.submit(c.Join3gpp(ip4, ip6, pcscf, after=delay, handover=handover))
        self._prefers_3gpp, stay = True, len(self.stays)
        self.stays.append((began, None))

        def left(_: None) -> None:
            self.stays[stay] = began, driver.now
            if leg:
                leg.release()

        assert driver.ue.cellular
        driver.ue.cellular.closed.then(left)
        await joined

    async def _use_wlan(self) -> None:
        self._prefers_3gpp = False
        if step := self._postponed:
            self._postponed = None
            await self._probe(step, {})

    async def _move(self, step: Step, figures: Figures) -> None:
        address, network = step.keys["address"], self._network
        if (tunnel := self.driver.tunnel) is None:
            raise self.driver.ue.no_tunnel()
        old = tunnel.local_address
        if isinstance(network, MemoryNetwork):
            others = CLIENT_ADDRESSES if old in SECOND_WLAN else SECOND_WLAN
            address = address or others[ip_version(old) == 6]
            if step.keys["outage"] is None:
                network.set_client_addresses([old, address])
            else:
                network.set_client_addresses([])
                await asyncio.sleep(step.keys["outage"])
                network.set_client_addresses([address])
        moved = await self.driver.run(c.Move(address))
        figures["address_kept"] = (moved.ip4, moved.ip6) == (tunnel.ip4, tunnel.ip6)

    # Probes.

    async def _probe(self, step: Step, figures: Figures) -> None:
        if self.assumed:
            self._postponed = step
            return
        hosts = step.keys["host"] or [h for h in (Lab.host4, Lab.host6) if self._source(h)]
        if not hosts:
            raise self.driver.ue.no_tunnel()
        for host in hosts:
            if self._source(host) is None:
                message = f"The phone has no IPv{ip_version(host)} address to probe {host} from."
                raise EpdgError("ping-no-address", message, "Probe a host of the other family.")
        await self.driver.run(c.Share())
        for host in hosts:
            self._running.append(self._stream(host, step.keys["interval"]))

    def _stream(self, host: str, interval: float) -> Stream:
        ident = len(self.streams) + 1
        stream = Stream(ident, host, interval, lambda: self.driver.now, self._source, self._send)
        self.streams.append(stream)
        return stream

    def _on_inactivity(self, stack: object) -> None:
        """That detach is no fault of the network, so the probes pause until the next attach."""
        if stack is self._stack:
            self._given_up = stack
            for index, stream in enumerate(self._running):
                if not stream.stopped:
                    self._running[index] = self._stream(stream.host, stream.interval)
                stream.abandon()

    async def probe_new_path(self) -> None:
        """Only a probe that leaves after a move or a handover can show when that was over."""
        for stream in self._running:
            if stream.sent and stream.sent[-1] <= self._path_changed:
                await asyncio.sleep(stream.interval)

    async def end_probes(self) -> None:
        self._postponed = None
        self.stop_probes()
        for stream in self._running:
            await stream.drain()
        self._running = []

    def stop_probes(self) -> None:
        for stream in self._running:
            stream.stop()

    @property
    def _stack(self) -> IpStack | None:
        """That of the connection which the probes use."""
        connections = self.driver.ue.connections
        return connections[-1 if self._on_3gpp else 0].stack if connections else None

    def _source(self, host: str) -> str | None:
        stack = self._stack
        return stack.source_for(host) if stack and stack is not self._given_up else None

    def _send(self, packet: bytes) -> None:
        self.driver.send_packets([packet])

    def _receive(self, packet: bytes) -> None:
        for stream in self._running:
            stream.receive(packet)

    # The rest.

    async def _wait(self, step: Step, figures: Figures) -> None:
        if until := step.keys.get("until"):
            waited = await wait_until(until, step.keys["seconds"], self._running, self.driver.now)
            figures["trigger_ms"] = round(waited * 1e3, 3)
        else:
            await asyncio.sleep(step.keys["seconds"])

    async def _fade(self, step: Step, figures: Figures) -> None:
        assert self._lab  # Plan.check has seen to it.
        fade(self._lab.link, step.keys)

    async def _call(self, step: Step, figures: Figures) -> None:
        duration, dialled = call_duration(step, self._settings), self.driver.now
        keys = {name: step.keys[name] for name in ("over", "dtmf", "text")}
        self.driver.ue.handset.on_inactivity = self._on_inactivity
        result = await self.driver.run(c.Call(step.keys["number"], duration, **keys))
        self.audio += result.earlier_audio + result.audio
        if result.answered:
            self.calls.append(CallRecord(dialled, result))
            figures |= self.calls[-1].measure()
        figures |= {name: getattr(result, name) for name in CALL} | phases(result.timings_ms)
        if not result.rtp_received:  # Losses show only between packets that came.
            figures |= {"rtp_lost": None, "rtp_received": 0 if result.answered else None}
        if result.error:
            raise result.error

    async def _rekey(self, step: Step, figures: Figures) -> None:
        await self.driver.run(c.Rekey(step.keys["sa"] == "ike"))

    async def _end(self, step: Step, figures: Figures) -> None:
        if step.do == "change-card":
            await self.driver.run(c.ChangeCard(new_card(step, self._settings, self._lab)))
        else:
            await self.driver.run(c.Detach() if step.do == "detach" else c.PowerCycle())

    async def _act_in_lab(self, step: Step, figures: Figures) -> None:
        lab, network, keys = self._lab, self._network, step.keys
        assert lab and isinstance(network, MemoryNetwork)  # Plan.check has seen to it.
        name = keys["epdg"] or self.state().get("epdg") or next(iter(lab.epdgs))
        epdg = lab.epdgs[name]
        match keys["action"]:
            case "kill":
                epdg.kill()
            case "revive":
                for each in [epdg] if keys["epdg"] else lab.epdgs.values():
                    each.revive()
            case "change":
                epdg.change(**keys["set"])
            case "rebind-nat":
                network.rebind()
            case "delete":
                await epdg.delete(reactivate=keys["reactivate"])
            case "redirect":
                await epdg.redirect(keys["to"])
            case action:
                await getattr(epdg, action.replace("-", "_"))()


def phases(timings_ms: dict[str, float]) -> Figures:
    return {f"{name}_ms": round(ms, 3) for name, ms in timings_ms.items() if f"{name}_ms" in PHASES}


_ACTIONS: dict[str, Callable[[Stage, Step, Figures], Awaitable[None]]] = {
    "attach": Stage._attach,
    "attach-3gpp": Stage._join_3gpp,
    "handover": Stage._handover,
    "move": Stage._move,
    "probe": Stage._probe,
    "wait": Stage._wait,
    "fade": Stage._fade,
    "call": Stage._call,
    "rekey": Stage._rekey,
    "power-cycle": Stage._end,
    "change-card": Stage._end,
    "detach": Stage._end,
    "lab": Stage._act_in_lab,
}

"""The network behind the ePDGs: subscribers, the PDN gateway and the hosts that it leads to."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from epdg_client.base.context import Context
from epdg_client.base.net import Endpoint, pack_ip
from epdg_client.inner.stack import IpStack
from epdg_client.lab.core.aaa import Aaa
from epdg_client.lab.core.hss import Hss
from epdg_client.lab.core.pgw import Pgw
from epdg_client.lab.spec import LabSpec

if TYPE_CHECKING:
    from epdg_client.lab.ims.core import LabIms

HOSTS = ("203.0.113.10", "2001:db8:3::10")
PCSCFS = ("203.0.113.20", "203.0.113.21", "2001:db8:3::20", "2001:db8:3::21")
SPARE_PCSCFS = ("203.0.113.22", "2001:db8:3::22")  # Handed out only by a restoration.
PSAPS = ("203.0.113.30", "2001:db8:3::30")
RESOLVERS = ("203.0.113.53", "2001:db8:3::53")
ECHO_PORT = 7

_MTU = 1280
_TUNNEL_OVERHEAD = 124  # The most that IPv6, UDP and ESP add.


class Core:
    def __init__(self, ctx: Context, spec: LabSpec) -> None:
        self.hss = Hss(spec.subscribers)
        self.aaa = Aaa(ctx, self.hss.find)
        self.pgw = Pgw(ctx)
        mtu = min(_MTU, spec.network.mtu - _TUNNEL_OVERHEAD) if spec.network.mtu else _MTU
        captured = spec.captured
        self.resolvers = tuple(dict.fromkeys(RESOLVERS + captured.resolvers))
        self._pcscfs = tuple(dict.fromkeys(PCSCFS + SPARE_PCSCFS + captured.pcscfs))
        self._packed_pcscfs = frozenset(map(pack_ip, self._pcscfs))
        self._sip_script = captured.sip
        addresses = (*HOSTS, *self._pcscfs, *PSAPS, *self.resolvers, *captured.hosts)
        addresses = tuple(dict.fromkeys(addresses))
        for address in (*captured.pcscfs, *captured.resolvers, *captured.hosts):
            self.pgw.connect("core", [pack_ip(address)])  # So that no pool gives it to a phone.
        self.stack = IpStack(ctx, addresses, self.pgw.downlink, mtu)
        self.pgw.to_core = self._receive
        self._ctx = ctx
        self._ims_behaviour = spec.ims
        for host in HOSTS:
            self.serve(Endpoint(host, ECHO_PORT), lambda data: data)

    @cached_property
    def ims(self) -> LabIms:
        """Started by its first packet, as most labs never see a call."""
        from epdg_client.lab.core.scripted_ims import ScriptedIms

        self.pgw.to_core = self.stack.receive
        return ScriptedIms(
            self._sip_script,
            self._ctx,
            self.stack,
            self.aaa,
            pcscf_addresses=self._pcscfs,
            psap_addresses=PSAPS,
            behaviour=self._ims_behaviour,
        )

    def _receive(self, packet: bytes) -> None:
        if (packet[24:40] if packet[0] >> 4 == 6 else packet[16:20]) in self._packed_pcscfs:
            _ = self.ims
        self.stack.receive(packet)

    def serve(self, local: Endpoint, answer: Callable[[bytes], bytes | None]) -> None:
        """Answer UDP datagrams inside the tunnel."""

        def receive(data: bytes, remote: Endpoint) -> None:
            if (reply := answer(data)) is not None:
                socket.send(reply, remote)

        socket = self.stack.open_udp(local, receive)

"""What the phone's registration and calls share: its ports, its P-CSCFs and its headers."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from epdg_client.base.context import Context
from epdg_client.base.net import Endpoint
from epdg_client.ims.options import ImsOptions
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.endpoint import SipEndpoint
from epdg_client.ims.sip.layout import lay_out
from epdg_client.ims.sip.message import Header
from epdg_client.ims.sip.transactions import T1, ServerTransaction
from epdg_client.ims.sip.transport import Link
from epdg_client.inner.stack import IpStack

CAPACITY = 64  # Connections, and requests from the network that are remembered.
MMTEL = '+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel"'
_PORTS = range(61001, 65536, 2)  # RTP has the even ones.


def silence_limit(timer: float) -> float:
    """Return how much of a timer a mute P-CSCF gets, when there is another to try."""
    return max(timer / 2, T1 + 1)


def blames_the_way(status: int) -> bool:
    """Tell whether a refusal is one that another P-CSCF might not give."""
    return status in (305, 408, 480) or 500 <= status < 600


class Agent:
    def __init__(
        self,
        ctx: Context,
        stack: IpStack,
        options: ImsOptions,
        on_request: Callable[[ServerTransaction], None],
    ) -> None:
        self.ctx = ctx
        self.stack = stack
        self.options = options
        self.endpoint = SipEndpoint(
            ctx, stack, on_request, capacity=CAPACITY, choice=options.manner.sip_transport
        )
        self.endpoint.transport.lay_out = partial(lay_out, options.manner)
        self.endpoint.transport.perseveres = options.manner.persevere
        self.pcscfs: list[Endpoint] = []  # Best first.
        self.on_3gpp = False
        self.local_addresses: set[str] = set()  # Those that it has spoken from.
        self.instance = f'+sip.instance="<{options.imei.urn}>"'
        self._spoken_to: set[str] = set()
        self.endpoint.transport.admits = self._spoken_to.__contains__
        self._port_index = int(ctx.fraction("sip-port") * len(_PORTS))
        port = options.manner.sip_port
        self._port = port if isinstance(port, int) else _PORTS[self._port_index]

    def set_pcscfs(self, pcscfs: Sequence[Endpoint]) -> None:
        self.pcscfs = list(dict.fromkeys(self.options.whereabouts.pcscf or pcscfs))

    def next_pcscf(self, tried: Collection[Endpoint] = ()) -> Endpoint | None:
        reachable = (each for each in self.pcscfs if self.stack.source_for(each.ip))
        return next((each for each in reachable if each not in tried), None)

    def avoid(self, pcscf: Endpoint) -> None:
        """Put a P-CSCF that has failed us last."""
        self.pcscfs.sort(key=lambda each: each == pcscf)

    def link(self, pcscf: Endpoint) -> Link:
        """Return the unprotected way to a P-CSCF that `next_pcscf` gave."""
        ip = self.stack.source_for(pcscf.ip)
        assert ip is not None
        local = Endpoint(ip, self._port)
        if not self.endpoint.transport.is_open(local):
            self.endpoint.transport.open(local)
        self._spoken_to.add(pcscf.ip)
        self.local_addresses.add(ip)
        return Link(local, pcscf, local)

    def new_port(self, ip: str) -> int:
        """Return a port for a security association."""
        while True:  # Only a handful are ever open.
            self._port_index += 1
            port = _PORTS[self._port_index % len(_PORTS)]
            if port != self._port and not self.endpoint.transport.is_open(Endpoint(ip, port)):
                return port

    def access_headers(self) -> list[Header]:
        """Say where the phone is (TS 24.229 7.2A.4, 7.2.15)."""
        cell = self.options.whereabouts.cell
        lte = "3GPP-E-UTRAN-FDD"
        lte += f";utran-cell-id-3gpp={fields.token_or_quoted(cell)}" if cell else ""
        if self.on_3gpp:
            return [("P-Access-Network-Info", lte)]
        node = fields.token_or_quoted(self.options.whereabouts.bssid)
        headers = [("P-Access-Network-Info", f"IEEE-802.11;i-wlan-node-id={node}")]
        if cell:
            age = f"cell-info-age={int(self.ctx.now)}"  # It was last seen at power-on.
            headers.append(("Cellular-Network-Info", f"{lte};{age}"))
        return headers

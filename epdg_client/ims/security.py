"""The phone's side of the security agreement, through one registration (TS 33.203 7)."""

from epdg_client.base.context import Timer
from epdg_client.base.errors import MalformedError
from epdg_client.ims import agreement
from epdg_client.ims.agent import Agent
from epdg_client.ims.agreement import Associations, Side
from epdg_client.ims.failures import SetbackError
from epdg_client.ims.sip.message import Header
from epdg_client.ims.sip.transactions import LIFETIME
from epdg_client.ims.sip.transport import SIP_PORT, Link


class Security:
    """A challenge makes `temporary` associations, and the 200 makes them `established`."""

    plain: Link  # The unprotected way to the P-CSCF, from `begin` on.

    def __init__(self, agent: Agent) -> None:
        self.offer: Side | None = None  # None: SIP goes unprotected.
        self.algorithms = agent.options.manner.sec_algorithm
        self.rinstance = ""  # For the Contact of a REGISTER.
        self.temporary: Associations | None = None
        self.established: Associations | None = None
        self._agent = agent
        self._retired: Associations | None = None
        self._retirement = Timer()

    @property
    def newest(self) -> Associations | None:
        return self.temporary or self.established

    @property
    def may_go_plain(self) -> bool:
        return self.offer is not None and self.newest is None

    def begin(self, plain: Link) -> None:
        self.plain = plain
        if self._agent.options.manner.sec_agree:
            self._new_offer(self._agent.new_port(plain.source.ip))

    def renew_offer(self) -> None:
        if self.offer is not None:
            self._new_offer(self.offer.port_s)  # Only this stays (TS 33.203 7.4).

    def _new_offer(self, port_s: int) -> None:
        port_c = self._agent.new_port(self.plain.source.ip)
        self.offer = agreement.new_side(self._agent.ctx, port_c, port_s)
        # Kamailio 5.6 clings to the first offer from an address's port 5060, unless this differs.
        if self.established is None and self.plain.source.port == SIP_PORT:
            self.rinstance = f";rinstance={self.offer.spi_c:08x}"

    def register_headers(self) -> list[Header]:
        headers = []
        if self.offer is not None:
            offers = (agreement.mechanism(each, self.offer) for each in self.algorithms)
            headers += [*agreement.REQUIRE, ("Security-Client", ", ".join(offers))]
        return [*headers, self.newest.verify] if self.newest else headers

    def choose(self, entries: list[str], *, may_restart: bool) -> tuple[str, Side] | None:
        """Return the entry of Security-Server to use, or None if there is no agreement."""
        if not entries and self.may_go_plain:
            self.go_plain("ignores")
        if self.offer is None:
            return None
        try:
            chosen = agreement.choose(entries, self.algorithms)
            strong = tuple(each for each in self.algorithms if each not in agreement.WEAK)
            better = chosen and chosen[0] not in strong and agreement.choose(entries, strong)
        except MalformedError as error:
            why = f"its Security-Server is of no use: {error}"
            raise SetbackError("failed", why, "again") from None
        if chosen is None:
            why = "the P-CSCF has no security algorithm that we offer (--sec-algorithm)"
            raise SetbackError("failed", why)
        if better and may_restart:
            self.algorithms = strong  # It installs what it ranks first, so MD5 must be withdrawn.
            raise SetbackError("failed", "the P-CSCF prefers HMAC-MD5", "again")
        return chosen

    def install(self, chosen: tuple[str, Side], entries: list[str], ck: bytes, ik: bytes) -> None:
        assert self.offer is not None
        algorithm, theirs = chosen
        keys, transport = agreement.esp_keys(algorithm, ck, ik), self._agent.endpoint.transport
        self.temporary = Associations(transport, self.plain, (self.offer, theirs), algorithm, keys)
        self.temporary.verify = "Security-Verify", ", ".join(entries)

    def granted(self) -> None:
        if self.temporary is not None:
            self._retire(self.established)
            self.established, self.temporary = self.temporary, None
        elif self.may_go_plain:
            self.go_plain("ignores")

    def go_plain(self, verb: str) -> None:
        self.offer = None
        below = "the 3GPP access" if self._agent.on_3gpp else "the tunnel"
        text = f"the P-CSCF {verb} the security agreement, so SIP is protected only by {below}"
        self._agent.ctx.note(text, warning=True)

    def drop_temporary(self) -> None:
        if self.temporary is not None:
            self.temporary.close()
        self.temporary = None

    def close(self) -> None:
        self.drop_temporary()
        self._retire(self.established)
        self._retire(None)
        self.established = None

    def _retire(self, associations: Associations | None) -> None:
        """Keep the old SAs for the transactions that are still on them (TS 33.203 7.4.1a)."""
        self._retirement.cancel()
        if self._retired is not None:
            self._retired.close()
        self._retired = associations
        if associations is not None:
            self._retirement = self._agent.ctx.call_later(LIFETIME, lambda: self._retire(None))

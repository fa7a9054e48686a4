"""An established tunnel at the ePDG, and what the ePDG can start on it."""

from collections.abc import Callable, Sequence
from functools import partial

from epdg_client.base.errors import EpdgError, MalformedError
from epdg_client.base.net import Endpoint, pack_ip
from epdg_client.ike.exchanges.liveness import CheckLiveness
from epdg_client.ike.exchanges.procedure import Inform
from epdg_client.ike.exchanges.rekey_child import RekeyChild
from epdg_client.ike.exchanges.rekey_ike import RekeyIke
from epdg_client.ike.sa.association import Done
from epdg_client.ike.session import Ending, Session
from epdg_client.ike.wire.constants import ConfigType, NotifyType, Protocol
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.notify3gpp import IMEI, DeviceIdentity
from epdg_client.ike.wire.payloads import Config, Delete, Notify, Payload
from epdg_client.ike.wire.redirect import encode_gateway
from epdg_client.inner.ip import ICMP, ICMPV6
from epdg_client.lab.core.core import SPARE_PCSCFS
from epdg_client.lab.core.pgw import Connection
from epdg_client.lab.epdg import manner
from epdg_client.lab.epdg.admission import Ue
from epdg_client.lab.epdg.gateway import Gateway

_ASK_IDENTITY_AFTER = 0.01  # The last IKE_AUTH response must get there first.


def device_identity(message: Message) -> str | None:
    """Return the digits of a DEVICE_IDENTITY, if the message has one."""
    notify = message.notify(NotifyType.DEVICE_IDENTITY)
    return (DeviceIdentity.decode(notify.data).digits or None) if notify else None


def server_attributes(
    types: Sequence[int], servers: Sequence[str], held: Sequence[bytes]
) -> list[tuple[int, bytes]]:
    """List the servers that a UE can reach. `types` holds pairs for IPv4 and IPv6."""
    sizes = [len(address) for address in held]
    packed = [server for server in map(pack_ip, servers) if len(server) in sizes]
    pairs = zip(types[::2], types[1::2], strict=True)
    return [(pair[len(server) == 16], server) for pair in pairs for server in packed]


def _pinged(packet: bytes) -> bytes | None:
    if packet[:1] >= b"\x60":
        return packet[24:40] if packet[6:7] == bytes((ICMPV6,)) else None
    return packet[16:20] if packet[9:10] == bytes((ICMP,)) else None


class LabTunnel:
    """Each action calls `done` once, with None if the UE played its part."""

    __slots__ = ("_connection", "_deleted", "_gateway", "on_gone", "session", "ue")

    def __init__(self, gateway: Gateway, session: Session, ue: Ue, connection: Connection) -> None:
        self.session = session
        self.ue = ue
        self.on_gone: Callable[[LabTunnel], object] = bool
        self._gateway = gateway
        self._connection = connection
        self._deleted: list[Done] = []
        session.children.on_packet = self._uplink
        session.on_closed = self._closed
        connection.downlink = self._downlink
        connection.on_taken = session.delete
        addresses = " ".join(filter(None, (self.ip4, self.ip6)))
        gateway.ctx.note(f"{ue.idi} attached to {ue.apn or 'emergency'} with {addresses}")
        if gateway.spec.device_identity == "informational":
            gateway.ctx.call_later(_ASK_IDENTITY_AFTER, lambda: self.ask_device_identity(bool))
        if delay := gateway.spec.replace_pcscf_after:
            gateway.ctx.call_later(delay, lambda: self.restore_pcscf(bool, SPARE_PCSCFS))
        for delay, stage, request in gateway.spec.manner.requests:
            gateway.ctx.call_later(_ASK_IDENTITY_AFTER + delay, partial(self._ask, stage, request))

    @property
    def ip4(self) -> str | None:
        return self._connection.ip4

    @property
    def ip6(self) -> str | None:
        return self._connection.ip6

    @property
    def remote(self) -> Endpoint:
        """The UE's outer address, as the ePDG sees it."""
        return self.session.path.remote

    def forget(self) -> None:
        self.session.close(Ending(None))

    def delete(self, done: Done, *, reactivate: bool = False, child: bool = False) -> None:
        """TS 24.302 7.4.3.1. With `child` the Delete names the ESP SA, and not the IKE SA."""
        extra = [Notify(NotifyType.REACTIVATION_REQUESTED_CAUSE)] if reactivate else []
        self._deleted.append(done)
        if child:
            spis = tuple(each.inbound.spi for each in self.session.children.live)
            self._inform([Delete(Protocol.ESP, spis), *extra], lambda _: self.session.delete())
        else:
            self.session.delete(extra)

    def rekey_child(self, done: Done) -> None:
        self.session.run(RekeyChild(self.session, done))

    def rekey_ike(self, done: Done) -> None:
        self.session.run(RekeyIke(self.session, done))

    def check_liveness(self, done: Done) -> None:
        self.session.run(CheckLiveness(self.session, done))

    def restore_pcscf(self, done: Done, addresses: Sequence[str]) -> None:
        """TS 24.302 7.4.2.1."""
        types = self._gateway.spec.pcscf_attributes
        attributes = server_attributes(types, addresses, self._connection.addresses)
        request = Config(ConfigType.CFG_REQUEST, tuple(attributes))
        self._inform([request], done, lambda response: response.need(Config))

    def ask_device_identity(self, done: Done) -> None:
        """TS 24.302 7.4.5. The answer goes to `ue.imei`."""

        def learn(response: Message) -> None:
            if (digits := device_identity(response)) is None:
                raise MalformedError("it holds no identity")
            self.ue.imei = digits

        self._inform([DeviceIdentity(IMEI).notify()], done, learn)

    def redirect(self, done: Done, target: str) -> None:
        """RFC 5685 5. It is then for the UE to delete the tunnel."""
        host = self._gateway.locate(target, self.session.path.local.ip)
        self._inform([Notify(NotifyType.REDIRECT, encode_gateway(host))], done)

    def _ask(self, stage: str, like: Message) -> None:
        """Make a request that the captured ePDG made."""
        if self.session.closed or self.session.deleting:
            return
        actions = {
            manner.CHILD_REKEY: self.rekey_child,
            manner.IKE_REKEY: self.rekey_ike,
            manner.LIVENESS: self.check_liveness,
        }
        if stage in actions:
            actions[stage](bool)
        elif stage in (manner.DELETE, manner.CHILD_DELETE):
            reactivate = like.notify(NotifyType.REACTIVATION_REQUESTED_CAUSE) is not None
            self.delete(bool, reactivate=reactivate, child=stage == manner.CHILD_DELETE)
        elif like.notify(NotifyType.REDIRECT):
            self.redirect(bool, manner.REDIRECT_TARGET)
        elif like.find(Config) or like.notify(NotifyType.DEVICE_IDENTITY):
            self._inform(list(like.payloads), bool)

    def _inform(
        self, payloads: list[Payload], done: Done, read: Callable[[Message], object] = bool
    ) -> None:
        def finished(error: EpdgError | None) -> None:
            try:
                if procedure.response:
                    read(procedure.response)
            except MalformedError as fault:
                error = EpdgError("bad-response", f"The answer is not acceptable: {fault}.")
            done(error)

        procedure = Inform(self.session, payloads, finished)
        self.session.run(procedure)

    def _uplink(self, packet: bytes) -> None:
        spec = self._gateway.spec
        if spec.manner.unanswered_pings and _pinged(packet) in spec.manner.unanswered_pings:
            return
        if "drop-traffic" not in spec.faults:
            self._gateway.core.pgw.uplink(self._connection, packet)

    def _downlink(self, packet: bytes) -> None:
        if "drop-traffic" not in self._gateway.spec.faults:
            self.session.send(packet)

    def _closed(self, ending: Ending) -> None:
        self._gateway.core.pgw.release(self._connection)
        self.on_gone(self)
        self._gateway.ctx.note(f"{self.ue.idi} {'detached' if ending.request else 'was released'}")
        heard = ending.confirmed or ending.request
        for done in self._deleted:
            done(None if heard else EpdgError("no-response", "The Delete was not answered."))


class Tunnels:
    def __init__(self) -> None:
        self.attaches = 0
        self.standing: dict[LabTunnel, None] = {}  # Oldest first.
        self._by_owner: dict[str, list[LabTunnel]] = {}

    def add(self, tunnel: LabTunnel, *, initial_contact: bool) -> None:
        if initial_contact:  # The UE has restarted, so its other SAs are stale (RFC 7296 2.4).
            for stale in list(self._by_owner.get(tunnel.ue.owner, ())):
                stale.forget()
        self.attaches += 1
        self.standing[tunnel] = None
        self._by_owner.setdefault(tunnel.ue.owner, []).append(tunnel)
        tunnel.on_gone = self._remove

    def _remove(self, tunnel: LabTunnel) -> None:
        del self.standing[tunnel]
        siblings = self._by_owner[tunnel.ue.owner]
        siblings.remove(tunnel)
        if not siblings:
            del self._by_owner[tunnel.ue.owner]

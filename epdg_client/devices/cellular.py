"""An existing Linux interface as 3GPP access, shared with the kernel that owns its addresses.

A packet socket gives us a copy of what arrives. So that the kernel does not refuse its own copy,
each of our ports is held by a socket that drops everything. No setting of the machine is changed,
so nothing is left behind, however the process ends.
"""

import asyncio
import contextlib
import ctypes
import errno
import ipaddress
import socket
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from epdg_client.base.errors import EpdgError, InputError, MalformedError
from epdg_client.base.net import ESP, UDP, ip_version, unpack_ip
from epdg_client.inner.ip import ICMP, ICMPV6, TCP, parse_packet, transport_checksum

BATCH = 64  # Packets read at a time.
MAX_CLAIMS = 64  # Ports stay ours after they close, for the packets that are still under way.

_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}
_ETH_P_ALL, _ARPHRD_ETHER, _IFF_UP = 3, 1, 1
_SIOCGIFFLAGS, _SIOCGIFADDR, _SIOCGIFMTU = 0x8913, 0x8915, 0x8921
_SOL_PACKET, _PACKET_AUXDATA, _TP_STATUS_CSUMNOTREADY = 263, 8, 8
_SO_ATTACH_FILTER, _IP_FREEBIND = 26, 15
_DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))  # BPF: return 0.
_TEMPORARY, _UNUSABLE = 0x01, 0x68  # Of an IPv6 address: a duplicate, deprecated or tentative.
_CHECKSUM_AT = {TCP: 16, UDP: 6}
_ECHO_REQUESTS = ((ICMP, b"\x08"), (ICMPV6, b"\x80"))


def check_privilege() -> None:
    if sys.platform != "linux":
        raise InputError("cellular-unavailable", "--cellular needs Linux.", "Leave it out.")
    try:
        socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW).close()
    except PermissionError:
        hint = "Run with sudo, or grant that capability (in a container, add NET_RAW)."
        message = "Using an interface as 3GPP access needs CAP_NET_RAW."
        raise InputError("cellular-needs-root", message, hint) from None


def read_addresses(name: str, families: str) -> tuple[str | None, str | None]:
    """Return the interface's IPv4 address and its IPv6 one as ADDRESS/64, or raise EpdgError."""
    if not int.from_bytes(_ask(name, _SIOCGIFFLAGS)[:2], sys.byteorder) & _IFF_UP:
        raise _unavailable(name, "it is down")
    packed = _ask(name, _SIOCGIFADDR)[4:8] if families != "6" else b""
    ip4 = unpack_ip(packed) if packed else None
    ip6 = _read_ip6(name) if families != "4" else None
    if not (ip4 or ip6):
        kind = "IP" if families == "both" else f"IPv{families}"
        raise _unavailable(name, f"it has no {kind} address")
    return ip4, ip6


def _read_ip6(name: str) -> str | None:
    found = []
    with contextlib.suppress(FileNotFoundError):  # IPv6 is off.
        for line in Path("/proc/thread-self/net/if_inet6").read_text().splitlines():
            address, _, _, scope, flags, owner = line.split()
            if owner == name and scope == "00" and not int(flags, 16) & _UNUSABLE:
                found.append((int(flags, 16) & _TEMPORARY, int(address, 16)))
    # A PDN connection always has a /64 (TS 23.401 5.3.1.2.2), whatever the interface is told.
    return f"{ipaddress.IPv6Address(min(found)[1])}/64" if found else None


def _ask(name: str, request: int) -> bytes:
    """Return the value in a struct ifreq, which is empty if there is no such address."""
    import fcntl

    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            return fcntl.ioctl(probe, request, struct.pack("16s24x", name.encode()))[16:]
        except OSError as error:
            if error.errno == errno.EADDRNOTAVAIL:
                return b""
            raise _unavailable(name, "there is no such interface") from None


def _unavailable(name: str, why: str) -> InputError:
    hint = "Attach the modem first and check `ip address`, or give a --cellular-hook that does."
    return InputError("cellular-unavailable", f"{name} cannot be 3GPP access: {why}.", hint)


class CellularDevice:
    """Make it inside the running loop. `on_packet` gets only what may be for the claimed ports.

    It receives at once, even if the interface or the addresses are yet to come. `connect` to send.
    """

    def __init__(
        self, name: str, held: tuple[str | None, str | None], on_packet: Callable[[bytes], object]
    ) -> None:
        self.name = name
        self.held = held
        self._addresses = [each.partition("/")[0] for each in held if each]
        self._on_packet = on_packet
        self._sockets = contextlib.ExitStack()
        self._claims: dict[int, contextlib.ExitStack] = {}
        self._routed: dict[int, socket.socket] = {}
        self._foreign: tuple[str, int] | None = None  # Another program's datagram in fragments.
        with self._opening():
            every = socket.htons(_ETH_P_ALL)
            self._link = _open(self._sockets, socket.AF_PACKET, socket.SOCK_DGRAM, every)
            self._link.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
            for version in map(ip_version, self._addresses):  # For ipsec-3gpp.
                _deafen(_open(self._sockets, _FAMILIES[version], socket.SOCK_RAW, ESP))
        loop = asyncio.get_running_loop()
        loop.add_reader(self._link, self._read)
        self._sockets.callback(loop.remove_reader, self._link)

    def connect(self) -> int:
        """Return the interface's MTU, or raise EpdgError."""
        with self._opening():
            self._link.bind((self.name, _ETH_P_ALL))
            if self._link.getsockname()[3] == _ARPHRD_ETHER:  # The kernel must find the next hop.
                for version in map(ip_version, self._addresses):
                    raw = _FAMILIES[version], socket.SOCK_RAW, socket.IPPROTO_RAW
                    sender = self._routed[version] = _open(self._sockets, *raw)
                    sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.name.encode())
        return int.from_bytes(_ask(self.name, _SIOCGIFMTU)[:4], sys.byteorder)

    @contextlib.contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.close()
            raise _unavailable(self.name, error.strerror or str(error)) from None

    def claim(self, ports: Iterable[int]) -> None:
        for port in ports:
            held = self._claims.pop(port) if port in self._claims else self._hold(port)
            self._claims[port] = held
        while len(self._claims) > MAX_CLAIMS:
            self._claims.pop(next(iter(self._claims))).close()

    def _hold(self, port: int) -> contextlib.ExitStack:
        held = contextlib.ExitStack()
        for address in self._addresses:
            for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
                with contextlib.suppress(OSError):  # Another program has it, which serves too.
                    holder = _open(held, _FAMILIES[ip_version(address)], kind)
                    _deafen(holder)
                    holder.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
                    holder.bind((address, port))
                    if kind == socket.SOCK_STREAM:
                        holder.listen()
        return held

    def send(self, packet: bytes) -> None:
        """Raises EpdgError."""
        version = packet[0] >> 4
        try:
            if sender := self._routed.get(version):
                destination = packet[16:20] if version == 4 else packet[24:40]
                sender.sendto(packet, (unpack_ip(destination), 0))
            else:
                self._link.sendto(packet, (self.name, _ETHERTYPES[version]))
        except OSError as error:
            message = f"A packet could not be sent on {self.name}: {error.strerror}."
            raise EpdgError("cellular-unavailable", message) from None

    def close(self) -> None:
        while self._claims:
            self._claims.popitem()[1].close()
        self._sockets.close()

    def _read(self) -> None:
        for _ in range(BATCH):
            try:
                data, extra, _, (name, ethertype, way, *_) = self._link.recvmsg(65535, 64)
            except OSError:  # There is no more, or the interface has gone down.
                return
            if (name, way) != (
                self.name,
                socket.PACKET_HOST,
            ) or ethertype not in _ETHERTYPES.values():
                continue
            offloaded = int.from_bytes(extra[0][2][:4], sys.byteorder) & _TP_STATUS_CSUMNOTREADY
            if packet := self._ours(data, offloaded=bool(offloaded)):
                self._on_packet(packet)

    def _ours(self, data: bytes, *, offloaded: bool) -> bytes | None:
        """Other programs' traffic must be neither refused by our stack nor recorded."""
        try:
            source, destination, protocol, payload, fragment = parse_packet(data)
        except MalformedError:
            return None
        if destination not in self._addresses or (protocol, payload[:1]) in _ECHO_REQUESTS:
            return None
        if fragment and fragment.offset:  # Only the first one has the port.
            return None if self._foreign == (source, fragment.id) else data
        if protocol in (ESP, ICMP, ICMPV6):
            return data
        if protocol not in _CHECKSUM_AT or int.from_bytes(payload[2:4]) not in self._claims:
            self._foreign = (source, fragment.id) if fragment else self._foreign
            return None
        if fragment or not offloaded:
            return data
        at = _CHECKSUM_AT[protocol]  # A virtual link, or GRO, leaves the checksum unfinished.
        before, after = payload[:at], payload[at + 2 :]
        total = transport_checksum(source, destination, protocol, before + bytes(2) + after)
        return data[: data.rindex(payload)] + before + (total or 0xFFFF).to_bytes(2) + after


def _open(owner: contextlib.ExitStack, family: int, kind: int, protocol: int = 0) -> socket.socket:
    return owner.enter_context(socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol))


def _deafen(holder: socket.socket) -> None:
    program = struct.pack("HP", 1, ctypes.addressof(_DROP_ALL))
    holder.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

"""A Linux TUN interface, through which other programs use the tunnel."""

from __future__ import annotations

import asyncio
import errno
import io
import os
import struct
import sys
from collections.abc import Callable, Sequence

from epdg_client.base.errors import InputError
from epdg_client.devices.tun_config import InterfaceConfig, check_request, find_ip, name_taken
from epdg_client.devices.tun_offload import PLAIN, joined

BATCH = 64  # Packets read at a time, after which timers and sockets get their turn.

_MAX_PACKET = 65535
_TUNSETIFF = 0x400454CA
_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR, _IFF_TUN_EXCL = 0x0001, 0x1000, 0x4000, 0x8000
_IFREQ = struct.Struct("16sH22x")


class TunDevice:
    """Make one with `open`. `dropped` counts the packets that the kernel would not take."""

    def __init__(
        self, name: str, fd: int, config: InterfaceConfig, on_packets: Callable[[list[bytes]], None]
    ) -> None:
        self.name = name
        self.dropped = 0
        self._fd = fd
        self._file = io.FileIO(fd, closefd=False)  # It tells of an empty queue with no exception.
        self._buffer = memoryview(bytearray(len(PLAIN) + _MAX_PACKET))
        self._config = config
        self._on_packets = on_packets
        self._loop = asyncio.get_running_loop()

    @staticmethod
    def check(name: str, *, routes: Sequence[str] = (), netns: str | None = None) -> None:
        """Raise InputError for what would stop `open`, as far as it shows before an attach."""
        check_request(name, routes, netns, ())
        os.close(_create(name, netns)[0])

    @classmethod
    def open(
        cls,
        name: str,
        *,
        addresses: Sequence[str],
        mtu: int,
        routes: Sequence[str],
        netns: str | None,
        dns: Sequence[str] = (),
        keep_outside: Sequence[str] = (),
        on_packets: Callable[[list[bytes]], None],
    ) -> TunDevice:
        """Create the interface, inside the running loop. A failure leaves nothing behind.

        `addresses` are ADDRESS/LEN. A route is added only while its family has an address.
        `keep_outside` lists addresses, such as the ePDG's, that no route of ours may capture.
        """
        check_request(name, routes, netns, dns)
        loop = asyncio.get_running_loop()
        config = InterfaceConfig(name, netns, routes)
        fd, created_as = _create(name, netns)
        device = cls(name, fd, config, on_packets)
        try:
            config.enter_namespace()
            config.bring_up(created_as, mtu)
            config.keep_outside(keep_outside)
            config.set_addresses(addresses)
            if dns:
                config.write_resolv_conf(dns)
            loop.add_reader(fd, device._read)
        except BaseException:
            device.close()
            raise
        return device

    def write(self, packet: bytes) -> None:
        """Give an IP packet to the kernel. Never raises."""
        self.write_all([packet])

    def write_all(self, packets: list[bytes]) -> None:
        for data in joined(packets):
            try:
                os.write(self._fd, data)
            except OSError:
                self.dropped += 1

    def set_addresses(self, addresses: Sequence[str]) -> None:
        if self._fd >= 0:
            self._config.set_addresses(addresses)

    def set_hints(self, routes: Sequence[str]) -> None:
        """Replace the routes that are added only where the machine has no such route."""
        if self._fd >= 0:
            self._config.set_hints(routes)

    def keep_outside(self, addresses: Sequence[str]) -> None:
        """Replace the list given to `open`. Call it also when the machine's network has changed."""
        if self._fd >= 0:
            self._config.keep_outside(addresses)

    def set_mtu(self, mtu: int) -> None:
        """The interface stays at 1280 or more while it has an IPv6 address."""
        if self._fd >= 0:
            self._config.set_mtu(mtu)

    def close(self) -> None:
        """Remove the interface and all that came with it. Closing twice is harmless."""
        fd, self._fd = self._fd, -1
        if fd >= 0:
            self._loop.remove_reader(fd)
            os.close(fd)
            self._config.undo()

    def _read(self) -> None:
        """We ask for no offload, so each packet is whole and its virtio_net_hdr says nothing."""
        packets: list[bytes] = []
        read, buffer, start = self._file.readinto, self._buffer, len(PLAIN)
        try:
            while len(packets) < BATCH and (size := read(buffer)):
                packets.append(buffer[start:size].tobytes())
        except OSError:  # Someone deleted the interface; the file would stay readable for ever.
            self._loop.remove_reader(self._fd)
        if packets:
            self._on_packets(packets)


def _create(name: str, netns: str | None) -> tuple[int, str]:
    """Return the file and the name of a new interface, which lasts as long as the file."""
    if sys.platform != "linux":
        raise _unavailable("it needs Linux", "Run without --tun: pings and calls do not need it.")
    import fcntl

    if find_ip() is None:
        raise _unavailable("the ip command is missing", "Install the iproute2 package.")
    # One that is bound for a namespace must not clash with the names here.
    first_name = name if netns is None else "epdg%d"
    request = _IFREQ.pack(
        first_name.encode(), _IFF_TUN | _IFF_NO_PI | _IFF_VNET_HDR | _IFF_TUN_EXCL
    )
    fd = -1
    try:
        fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        return fd, fcntl.ioctl(fd, _TUNSETIFF, request)[:16].rstrip(b"\0").decode()
    except OSError as error:
        if fd >= 0:
            os.close(fd)
        if error.errno == errno.EBUSY:
            raise name_taken(name) from None
        if isinstance(error, PermissionError):
            raise InputError(
                "tun-needs-root",
                "Creating a TUN interface needs root.",
                "Run with sudo (in a container, add NET_ADMIN), or without --tun.",
            ) from None
        hint = "Load the tun module, or pass /dev/net/tun into the container."
        raise _unavailable(f"/dev/net/tun gives: {error.strerror}", hint) from None


def _unavailable(cause: str, hint: str) -> InputError:
    return InputError("tun-unavailable", f"Cannot create a TUN interface: {cause}.", hint)

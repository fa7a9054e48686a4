"""Addresses and datagrams. An address is its canonical text, as sockets give it."""

import functools
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import NamedTuple

UDP = 17
ESP = 50


class Endpoint(NamedTuple):
    ip: str
    port: int

    def __str__(self) -> str:
        return f"[{self.ip}]:{self.port}" if ":" in self.ip else f"{self.ip}:{self.port}"


class Datagram(NamedTuple):
    """What crosses the access network. ESP without UDP has `protocol` ESP and ports 0."""

    source: Endpoint
    destination: Endpoint
    data: bytes
    protocol: int = UDP


def ip_version(ip: str) -> int:
    return 6 if ":" in ip else 4


def pack_ip(ip: str) -> bytes:
    return inet_pton(AF_INET6 if ":" in ip else AF_INET, ip)


@functools.lru_cache(1024)  # Every packet needs two, and a few addresses make most of them.
def unpack_ip(packed: bytes) -> str:
    """Return the text of 4 or 16 octets."""
    return inet_ntop(AF_INET if len(packed) == 4 else AF_INET6, packed)


def parse_ip(text: str) -> str | None:
    """Return the canonical form of an address, or None if `text` is not one."""
    try:
        return unpack_ip(pack_ip(text))
    except (OSError, ValueError):
        return None


def is_loopback(ip: str) -> bool:
    return ip == "::1" or ip.removeprefix("::ffff:").startswith("127.")

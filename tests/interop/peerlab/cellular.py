"""A 3GPP access for a running lab: `cell0` in the UE's namespace, raw IP or Ethernet.

The gateway routes the addresses over this link, except while strongSwan has a tunnel for them. So
the ePDG's namespace anchors a handover, as a PDN gateway does. Give the lab `POOLS`.
"""

import collections
import fcntl
import os
import secrets
import select
import struct
import threading
import time

from .plan import Address
from .system import call

INTERFACE = "cell0"
HELD = Address("203.0.113.200", "2001:db8:4::1")
POOLS = "--pool4", f"{HELD.v4}/32", "--pool6", f"{HELD.v6}/128"

_CORE = Address("203.0.113.0/25", "2001:db8:3::/64")
_TUNSETIFF, _IFF_TUN, _IFF_TAP, _IFF_NO_PI = 0x400454CA, 0x0001, 0x0002, 0x1000


class CellularLink:
    """Use it with `with`. `delay` is one way; `sent` has the packets or frames of the UE."""

    def __init__(self, env: dict, *, delay: float = 0.0, ethernet: bool = False) -> None:
        self.sent: list[bytes] = []
        self._delay = delay
        self._closing = False
        via4, via6 = ("via 203.0.113.1 onlink", "via fe80::1") if ethernet else ("", "")
        self._phone = _interface(
            env["ue_netns"],
            INTERFACE,
            ethernet,
            f"address add {HELD.v4}/32",
            f"address add {HELD.v6}/64 nodad",
            f"route add {_CORE.v4} {via4}",
            f"route add {_CORE.v6} {via6}",
        )
        self._gateway = _interface(
            env["epdg_netns"],
            "gtp0",
            ethernet,
            "address add fe80::1/64 nodad",
            *(f"route add {each}" for each in HELD),
        )
        self._thread = threading.Thread(target=self._carry)

    def __enter__(self) -> "CellularLink":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._thread.join()
        os.close(self._phone)
        os.close(self._gateway)

    def _carry(self) -> None:
        other = {self._phone: self._gateway, self._gateway: self._phone}
        flying: collections.deque[tuple[float, int, bytes]] = collections.deque()
        while not self._closing:
            wait = max(flying[0][0] - time.monotonic(), 0) if flying else 0.05
            for end in select.select(list(other), [], [], wait)[0]:
                packet = os.read(end, 65535)
                flying.append((time.monotonic() + self._delay, other[end], packet))
                if end == self._phone:
                    self.sent.append(packet)
            while flying and flying[0][0] <= time.monotonic():
                os.write(*flying.popleft()[1:])


def _interface(netns: str, name: str, ethernet: bool, *commands: str) -> int:
    """Make it under a name of its own, then move it into the namespace."""
    end, unique = os.open("/dev/net/tun", os.O_RDWR), f"cell-{secrets.token_hex(4)}"
    flags = (_IFF_TAP if ethernet else _IFF_TUN) | _IFF_NO_PI
    fcntl.ioctl(end, _TUNSETIFF, struct.pack("16sH", unique.encode(), flags))
    call("ip", "link", "set", unique, "netns", netns, "name", name)
    batch = "".join(f"{each} dev {name}\n" for each in ("link set up", *commands))
    call("ip", "-netns", netns, "-batch", "-", stdin=batch)
    return end

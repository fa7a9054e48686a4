"""The network of many phones in one process. Each phone has a UDP socket of its own."""

import contextlib
import errno
import math
import resource
from collections.abc import Callable
from typing import Any

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import Endpoint
from epdg_client.loadtest.plan import Plan
from epdg_client.runtime.network import Network, Receiver, Socket

SPARE_DESCRIPTORS = 32
MAX_DESCRIPTORS = 2**20
OUT_OF_SOCKETS = "out-of-sockets"

_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.EADDRINUSE, errno.ENOBUFS, errno.ENOMEM)
_HINT = "Raise `ulimit -Hn` or net.ipv4.ip_local_port_range, or add --workers."


class StillNetwork:
    """A Network whose phones never move, so that an address change costs nothing per tunnel."""

    def __init__(self, inner: Network) -> None:
        self._inner = inner
        self.shortage: EpdgError | None = None  # Why the last socket did not open.
        self._sources: dict[str, str | None] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def source_for(self, remote_ip: str) -> str | None:
        """One look-up serves all phones, until a socket fails to open."""
        if not self._sources.get(remote_ip):
            self._sources = {remote_ip: self._inner.source_for(remote_ip)}
        return self._sources[remote_ip]

    def open_udp(self, local: Endpoint, receiver: Receiver) -> Socket:
        self.shortage = None
        try:
            return self._inner.open_udp(local, receiver)
        except OSError as error:
            self._sources.clear()
            if error.errno in _EXHAUSTED:
                message = f"This machine has no socket left for a phone ({error.strerror})."
                self.shortage = EpdgError(OUT_OF_SOCKETS, message, _HINT)
            raise

    def watch(self, on_change: Callable[[], object]) -> Callable[[], None]:
        return lambda: None


def raise_descriptor_limit() -> int:
    """Raise the soft limit as far as the hard one allows, and return it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_DESCRIPTORS if hard == resource.RLIM_INFINITY else hard
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def check_descriptors(plan: Plan, limit: int) -> None:
    """Refuse a run that is sure to need more sockets in a worker than `limit` allows."""
    if plan.stay == math.inf:
        at_once = float(plan.attaches)
    else:
        at_once = min(plan.attaches, plan.concurrency or (plan.rate or 0) * plan.stay)
    needed = math.ceil(at_once / plan.workers) + SPARE_DESCRIPTORS
    if needed > limit:
        message = (
            f"For {math.ceil(at_once)} phones at once each worker needs {needed} open files, "
            f"but the hard limit is {limit}."
        )
        raise InputError(OUT_OF_SOCKETS, message, "Raise `ulimit -Hn`, or add --workers.")

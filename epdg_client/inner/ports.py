"""Choosing local ports."""

from collections.abc import Callable

from epdg_client.base.context import Context
from epdg_client.base.errors import EpdgError
from epdg_client.base.net import Endpoint

# Above Linux's own range of 32768 to 60999, since the kernel may share our addresses.
EPHEMERAL_PORTS = range(61000, 65536)


def bind(ctx: Context, local: Endpoint, taken: Callable[[Endpoint], bool]) -> Endpoint:
    """Return `local` if it is free. Port 0 asks for a random free port (RFC 6056 3.3.1)."""
    if not local.port:
        count = len(EPHEMERAL_PORTS)
        start = int(ctx.fraction("inner-port") * count)
        for index in range(start, start + count):
            candidate = Endpoint(local.ip, EPHEMERAL_PORTS[index % count])
            if not taken(candidate):
                return candidate
    elif not taken(local):
        return local
    what = f"The port {local}" if local.port else f"Every port of {local.ip}"
    raise EpdgError(
        "inner-port-in-use",
        f"{what} is already in use inside the tunnel.",
        "Close what uses it, or choose another port.",
    )

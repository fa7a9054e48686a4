"""The path MTUs that routers have reported (RFC 1191, RFC 8201)."""

from epdg_client.base.net import ip_version

MAX_PATH_MTUS = 64  # A new one pushes out the oldest.
PATH_MTU_LIFETIME = 600.0  # RFC 1191 6.3.
MIN_PATH_MTU = {4: 552, 6: 1280}  # An ICMP error cannot push us below these.


class PathMtus:
    """`ceiling` is the MTU of the tunnel, which may change at any time."""

    __slots__ = ("_reports",)

    def __init__(self) -> None:
        self._reports: dict[str, tuple[int, float]] = {}  # The MTU, and until when it holds.

    def get(self, remote_ip: str, ceiling: int, now: float) -> int:
        mtu, until = self._reports.get(remote_ip, (0, -1.0))
        return min(mtu, ceiling) if now < until else ceiling

    def lower(self, remote_ip: str, mtu: int, ceiling: int, now: float) -> bool:
        """Take a report, and tell whether it changed anything."""
        mtu = max(mtu, MIN_PATH_MTU[ip_version(remote_ip)])
        if mtu >= self.get(remote_ip, ceiling, now):
            return False
        self._reports.pop(remote_ip, None)
        if len(self._reports) >= MAX_PATH_MTUS:
            del self._reports[next(iter(self._reports))]
        self._reports[remote_ip] = mtu, now + PATH_MTU_LIFETIME
        return True

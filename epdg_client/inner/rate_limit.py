"""A bound on the answers that a peer can draw from us."""


class RateLimit:
    __slots__ = ("_count", "_per_second", "_second")

    def __init__(self, per_second: int) -> None:
        self._per_second = per_second
        self._second = self._count = 0

    def allows(self, now: float) -> bool:
        """Count one more answer, and tell whether it may be sent."""
        if int(now) != self._second:
            self._second, self._count = int(now), 0
        self._count += 1
        return self._count <= self._per_second

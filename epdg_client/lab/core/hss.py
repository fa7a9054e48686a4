"""The subscribers of a lab. A range costs nothing until one of its IMSIs is used."""

from collections.abc import Sequence

from epdg_client.lab.core.aaa import Subscriber
from epdg_client.lab.spec import SubscriberSpec

MAX_REMEMBERED = 200_000  # Beyond this the oldest SQN is forgotten, and must be resynchronised.


class Hss:
    def __init__(self, entries: Sequence[SubscriberSpec]) -> None:
        # The narrowest entry wins, so one IMSI can be barred within a range.
        self._entries = sorted(entries, key=lambda entry: entry.count)
        self._used: dict[str, Subscriber] = {}

    def entry(self, imsi: str) -> SubscriberSpec | None:
        """Return the entry of an IMSI that the network knows, be it barred or not."""
        if not (imsi.isascii() and imsi.isdigit()):
            return None
        entry = next((each for each in self._entries if each.holds(imsi)), None)
        return entry if entry and entry.status != "unknown" else None

    def find(self, imsi: str) -> Subscriber | None:
        if imsi not in self._used and (entry := self.entry(imsi)):
            if len(self._used) >= MAX_REMEMBERED:
                del self._used[next(iter(self._used))]
            self._used[imsi] = Subscriber(
                imsi, entry.k, entry.opc, entry.sqn, res_length=entry.res_length
            )
        return self._used.get(imsi)

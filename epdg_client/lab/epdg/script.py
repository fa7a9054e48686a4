"""The scripted refusals of an ePDG."""

import math
from collections.abc import Collection, Sequence

from epdg_client.ike.wire.notify3gpp import backoff_timer
from epdg_client.ike.wire.payloads import Notify, Payload
from epdg_client.lab.spec import Refusal


class Script:
    """An attempt is an initiator's SPI, so a repeated request is refused again but counts once."""

    def __init__(self, refusals: Sequence[Refusal]) -> None:
        self._rules = [(refusal, set[bytes]()) for refusal in refusals]

    def refusal(
        self, spi: bytes, rounds: Collection[int | str], kinds: Collection[str] = ()
    ) -> Refusal | None:
        """Return the first rule that fits. `kinds` holds the values of `only` that apply."""
        for rule, refused in self._rules:
            if rule.round not in rounds or (rule.only != "any" and rule.only not in kinds):
                continue
            if rule.attempts == math.inf:
                return rule
            if spi in refused or len(refused) < rule.attempts:
                refused.add(spi)
                return rule
        return None


def refusal_payloads(refusal: Refusal) -> list[Payload]:
    if isinstance(refusal.notify, str):
        return []
    timer = [] if refusal.backoff is None else [backoff_timer(refusal.backoff)]
    return [Notify(refusal.notify, refusal.data), *timer]

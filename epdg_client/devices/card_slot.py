"""The phone's USIM, if it has one. A real card works in a thread, so it stalls no timer."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

from epdg_client.base.errors import handling_secrets
from epdg_client.base.text import Key
from epdg_client.config.settings import Settings
from epdg_client.sim.software import SoftwareUsim, derive_opc
from epdg_client.sim.usim import AkaAnswer, AkaChallenge, CardFailure, CardInfo, IsimChallenge

if TYPE_CHECKING:
    from epdg_client.devices.cards.card import Card


class CardSlot:
    """`sqns` holds, by IMSI, the highest SQN that each software USIM has seen.

    A `meddler` answers challenges in the card's place, and may use the card to do so.
    """

    def __init__(self, sqns: dict[str, int]) -> None:
        self.sqns = sqns
        self.meddler: Callable[[SoftwareUsim | Card, AkaChallenge], AkaAnswer] | None = None
        self._usim: SoftwareUsim | Card | None = None
        self._busy = asyncio.Lock()

    @property
    def info(self) -> CardInfo | None:
        return self._usim.info if self._usim else None

    @property
    def is_slow(self) -> bool:
        return self._usim is not None and not isinstance(self._usim, SoftwareUsim)

    async def insert(self, settings: Settings) -> None:
        """Put in the card that the settings name, or none."""
        await self.close()
        imsi, k = settings.identity.imsi, settings.identity.k
        if settings.identity.sim:
            from epdg_client.devices.cards import open_card

            with handling_secrets():  # The PIN is in the command to the card.
                self._usim = await asyncio.to_thread(
                    open_card,
                    settings.identity.sim,
                    settings.identity.pin,
                    isim=settings.identity.isim,
                )
        elif imsi and k:
            opc = settings.identity.opc or Key(derive_opc(k, settings.identity.op or b""))
            sqn = max(settings.identity.sqn, self.sqns.get(imsi, 0))
            self._usim = SoftwareUsim(
                imsi, k, opc, sqn=sqn, res_length=settings.identity.res_length
            )

    def answer_now(self, challenge: AkaChallenge) -> AkaAnswer:
        if (usim := self._usim) is None:
            return CardFailure("it was taken out")
        if self.meddler:
            answer = self.meddler(usim, challenge)
        elif isinstance(usim, SoftwareUsim):
            answer = usim.authenticate(challenge.rand, challenge.autn)
        else:
            isim = isinstance(challenge, IsimChallenge)
            answer = usim.authenticate(challenge.rand, challenge.autn, isim=isim)
        if isinstance(usim, SoftwareUsim):
            self.sqns[usim.info.imsi] = usim.sqn
        return answer

    async def answer(self, challenge: AkaChallenge) -> AkaAnswer:
        async with self._busy:
            return await asyncio.to_thread(self.answer_now, challenge)

    async def close(self) -> None:
        slow, usim, self._usim = self.is_slow, self._usim, None
        if usim and slow:
            async with self._busy:
                await asyncio.to_thread(usim.close)

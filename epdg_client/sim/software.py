"""A USIM in software, on Milenage."""

import hmac

from epdg_client.sim.milenage import Milenage, derive_opc, sized_res
from epdg_client.sim.usim import (
    AkaAnswer,
    AkaMacFailure,
    AkaSuccess,
    AkaSyncFailure,
    CardInfo,
)

__all__ = ["SoftwareUsim", "derive_opc"]


class SoftwareUsim:
    """`sqn` is the highest sequence number accepted so far; only a higher one is fresh."""

    def __init__(
        self,
        imsi: str,
        k: bytes,
        opc: bytes,
        *,
        sqn: int = 0,
        mnc_length: int | None = None,
        res_length: int = 8,
    ) -> None:
        self.sqn = sqn
        self._info = CardInfo(imsi, mnc_length)
        self._milenage = Milenage(k, opc)
        self._res_length = res_length

    @property
    def info(self) -> CardInfo:
        return self._info

    def authenticate(self, rand: bytes, autn: bytes) -> AkaAnswer:
        """Check the MAC, then the SQN, as TS 33.102 6.3.3 orders it."""
        if len(rand) != 16 or len(autn) != 16:
            return AkaMacFailure()
        outputs = self._milenage.outputs(rand)
        sqn = int.from_bytes(autn[:6]) ^ outputs.ak
        if not hmac.compare_digest(self._milenage.autn(rand, sqn, autn[6:8], outputs.ak), autn):
            return AkaMacFailure()
        if sqn <= self.sqn:
            return AkaSyncFailure(self._milenage.auts(rand, self.sqn))
        self.sqn = sqn
        return AkaSuccess(sized_res(outputs, self._res_length), outputs.ck, outputs.ik)

    def close(self) -> None:
        """There is nothing to release."""

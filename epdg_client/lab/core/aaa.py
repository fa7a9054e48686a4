"""The lab's HSS and AAA server: subscribers, vectors and temporary identities."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from epdg_client.base.context import Context
from epdg_client.eap.keys import AkaKeys
from epdg_client.eap.packet import TYPE_AKA
from epdg_client.eap.prime import SEPARATION_BIT
from epdg_client.sim.milenage import MAX_SQN, Milenage, sized_res

MAX_TEMPORARY_IDENTITIES = 20_000  # Of each kind. The oldest is forgotten first.
_PERMANENT = re.compile(r"[06]([0-9]{6,15})")
T = TypeVar("T")


@dataclass(slots=True)
class Subscriber:
    """`sqn` is that of the last vector made."""

    imsi: str
    k: bytes = field(repr=False)
    opc: bytes = field(repr=False)
    sqn: int = 0
    amf: bytes = bytes(2)  # The separation bit is 0 for EAP-AKA (TS 33.402 8.2.2).
    res_length: int = 8  # 4 to 16. It must be the same in the USIM.


class Vector(NamedTuple):
    rand: bytes
    autn: bytes
    xres: bytes
    ck: bytes
    ik: bytes

    def __repr__(self) -> str:
        return "Vector(...)"


class Reauthentication(NamedTuple):
    imsi: str
    keys: AkaKeys
    counter: int  # The last one used.
    method: int = TYPE_AKA


class Aaa:
    """`find` looks up an IMSI. It must give the same object each time, as that holds the SQN."""

    def __init__(self, ctx: Context, find: Callable[[str], Subscriber | None]) -> None:
        self.ctx = ctx
        self._find = find
        self._pseudonyms: dict[str, str] = {}
        self._reauthentications: dict[str, Reauthentication] = {}

    def knows(self, imsi: str) -> bool:
        return self._find(imsi) is not None

    def vector(
        self, imsi: str, res_length: int | None = None, *, stale: bool = False, prime: bool = False
    ) -> Vector:
        """Make a vector (TS 33.102 6.3.2); a `stale` one has SQN 0. KeyError: no such IMSI."""
        subscriber = self._find(imsi)
        if subscriber is None:
            raise KeyError(imsi)
        subscriber.sqn = (subscriber.sqn + 1) & MAX_SQN
        milenage = Milenage(subscriber.k, subscriber.opc)
        rand = self.ctx.random(16, "aaa-rand")
        outputs = milenage.outputs(rand)
        amf = bytes((subscriber.amf[0] | SEPARATION_BIT * prime, subscriber.amf[1]))
        autn = milenage.autn(rand, 0 if stale else subscriber.sqn, amf, outputs.ak)
        xres = sized_res(outputs, res_length or subscriber.res_length)
        return Vector(rand, autn, xres, outputs.ck, outputs.ik)

    def resynchronise(self, imsi: str, rand: bytes, auts: bytes) -> bool:
        """Catch up with the USIM's SQN if `auts` is genuine (TS 33.102 6.3.5)."""
        subscriber = self._find(imsi)
        if subscriber is None:
            return False
        sqn = Milenage(subscriber.k, subscriber.opc).open_auts(rand, auts)
        if sqn is None:
            return False
        subscriber.sqn = max(subscriber.sqn, sqn)
        return True

    def imsi_of(self, identity: str) -> str | None:
        """Return the IMSI that an identity stands for, be it a subscriber's or not."""
        username = _username(identity)
        if permanent := _PERMANENT.fullmatch(username):
            return permanent[1]
        if username in self._reauthentications:
            return self._reauthentications[username].imsi
        return self._pseudonyms.get(username)

    # For AkaServer. The leading digits are those of TS 23.003 19.3.4 and 19.3.5.

    def new_pseudonym(self, imsi: str, method: int) -> str:
        return self._issue("2" if method == TYPE_AKA else "7", self._pseudonyms, imsi)

    def new_reauthentication(self, state: Reauthentication) -> str:
        prefix = "4" if state.method == TYPE_AKA else "8"
        return self._issue(prefix, self._reauthentications, state)

    def take_reauthentication(self, identity: str) -> Reauthentication | None:
        """Return what a re-authentication identity stands for. Each works once."""
        return self._reauthentications.pop(_username(identity), None)

    def _issue(self, prefix: str, table: dict[str, T], value: T) -> str:
        if len(table) >= MAX_TEMPORARY_IDENTITIES:
            del table[next(iter(table))]
        username = prefix + self.ctx.random(10, "aaa-identity").hex()
        table[username] = value
        return username


def _username(identity: str) -> str:
    return identity.partition("@")[0]

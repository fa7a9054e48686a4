"""Checks of the AAA server behind the ePDG, for which the USIM's answers are changed."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from epdg_client.conformance.bench import Bench, Trial
from epdg_client.conformance.verdicts import Blocked, Broken, Inapplicable
from epdg_client.eap.packet import FAILURE
from epdg_client.ike.exchanges.identity import asks_device_identity
from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Eap
from epdg_client.sim.milenage import MAX_SQN
from epdg_client.sim.software import SoftwareUsim
from epdg_client.sim.usim import AkaAnswer, AkaChallenge, AkaSuccess, AkaSyncFailure

if TYPE_CHECKING:
    from epdg_client.devices.cards.card import Card

Usim: TypeAlias = "SoftwareUsim | Card"
LEAD = 1024  # 32 vectors, with the usual 5 bits of IND (TS 33.102 C.3.2).


class _Ahead:
    """A USIM that finds the first good challenge stale.

    A copy of a software USIM runs ahead, so a network that cannot catch up locks nobody out. A
    real card cannot be set, but gives a genuine AUTS if it is shown a challenge twice.
    """

    def __init__(self) -> None:
        self.began = self.sent_auts = False
        self.copy: SoftwareUsim | None = None

    def __call__(self, usim: Usim, challenge: AkaChallenge) -> AkaAnswer:
        answer = usim.authenticate(challenge.rand, challenge.autn)
        if self.copy:
            return self.copy.authenticate(challenge.rand, challenge.autn)
        if isinstance(answer, AkaSuccess) and not self.began:
            self.began = True
            if isinstance(usim, SoftwareUsim):
                usim = self.copy = copy.copy(usim)
                usim.sqn = min(usim.sqn + LEAD, MAX_SQN)
            answer = usim.authenticate(challenge.rand, challenge.autn)
            self.sent_auts = isinstance(answer, AkaSyncFailure)
        return answer


async def resynchronisation(bench: Bench) -> str:
    usim = _Ahead()
    trial = await _attach_with(bench, usim)
    if not usim.began:
        raise Blocked(f"The attach ended before a good challenge. {trial.why}")
    if not usim.sent_auts:
        raise Inapplicable("The card takes the same challenge twice, so it gives no AUTS.")
    if trial.tunnel is None:
        raise Broken(f"After AUTS the phone got no tunnel. {trial.why}")
    if trial.tunnel.auth == "imei":
        raise Broken("After AUTS the network gave up on the USIM, and went by the IMEI.")
    lead = f"an SQN {LEAD} ahead" if usim.copy else "a challenge that it had seen"
    return f"The USIM sent AUTS for {lead}, and a fresh challenge led to a tunnel."


async def wrong_res(bench: Bench) -> str:
    spoilt = []

    def spoil(usim: Usim, challenge: AkaChallenge) -> AkaAnswer:
        answer = usim.authenticate(challenge.rand, challenge.autn)
        if not isinstance(answer, AkaSuccess):
            return answer
        spoilt.append(challenge)
        return answer._replace(res=answer.res[:-1] + bytes((answer.res[-1] ^ 1,)))

    trial = await _attach_with(bench, spoil)
    if not spoilt:
        raise Blocked(f"The attach ended before a good challenge. {trial.why}")
    if trial.tunnel and trial.tunnel.auth != "imei":
        raise Broken("The phone sent a wrong RES under a right AT_MAC, and got a tunnel.")
    responses = trial.responses(Exchange.IKE_AUTH)
    if any(asks_device_identity(each) and not _goes_on_with_eap(each) for each in responses):
        return "After a wrong RES the network gave up on the USIM, and went by the IMEI."
    if trial.eap_succeeded:
        raise Broken("The phone sent a wrong RES under a right AT_MAC, and got EAP-Success.")
    if trial.outcome == "no-response":
        raise Broken(f"A wrong RES got no answer. {trial.why} Silence is no refusal.")
    return f"A wrong RES under a right AT_MAC got no tunnel. {trial.why}"


def _goes_on_with_eap(response: Message) -> bool:
    return any(each.data[:1] != bytes((FAILURE,)) for each in response.all(Eap))


async def _attach_with(bench: Bench, meddler: Callable[[Usim, AkaChallenge], AkaAnswer]) -> Trial:
    if not bench.has_usim:
        raise Inapplicable("It needs a USIM: --imsi, --k and --opc, or --sim.")
    if bench.need_tunnel().auth == "imei":
        raise Inapplicable("The network does not challenge this USIM, but goes by the IMEI.")
    bench.driver.slot.meddler = meddler
    try:
        return await bench.attach()
    finally:
        bench.driver.slot.meddler = None

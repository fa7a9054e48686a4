"""For the log: what a refused client offered, and which setting would accept it."""

import hmac
import json
from collections.abc import Callable
from typing import get_args

from epdg_client.base.context import Context
from epdg_client.crypto.offers import spell_codes
from epdg_client.eap.imei_key import imei_msk
from epdg_client.ike.wire import negotiation
from epdg_client.ike.wire.constants import Exchange, NotifyType, Protocol, name_of
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Ke, Sa
from epdg_client.lab.handsets import EVERY_ESP, EVERY_IKE
from epdg_client.lab.spec import EpdgSpec, ImeiKey

SCRIPTED = "an entry of refuse says so"
_MAX_SHOWN = 8  # Proposals.


def log(ctx: Context, who: str, notify: int | str, reason: str) -> None:
    answer = notify if isinstance(notify, str) else name_of(NotifyType, notify)
    ctx.note(f"{who} was refused with {answer}: {reason}")


def setting(key: str, value: object) -> str:
    return f"{key} = {json.dumps(value)} would accept it"


def proposals(request: Message) -> str:
    sa, ke, exchange = request.need(Sa), request.find(Ke), request.header.exchange
    rekey = exchange == Exchange.CREATE_CHILD_SA
    ike = sa.proposals[0].protocol == Protocol.IKE if rekey else exchange == Exchange.IKE_SA_INIT
    protocol, spi_size = (Protocol.IKE, 8 * rekey) if ike else (Protocol.ESP, 4)
    offered = ",".join(
        spell_codes([each[:3] for each in proposal.transforms], ike=ike)
        for proposal in sa.proposals[:_MAX_SHOWN]
    )
    every = EVERY_IKE if ike else EVERY_ESP
    if exchange == Exchange.IKE_AUTH:  # Its child SA has no group (RFC 7296 1.2).
        every = negotiation.with_groups(every, ())
    if (choice := negotiation.choose(every, sa, protocol, spi_size, ke.group if ke else 0)) is None:
        return f"it offered {offered}; no setting accepts that, as the lab lacks a part of each"
    return f"it offered {offered}; {setting('ike' if ike else 'esp', str(choice.suite))}"


def group(request: Message, wanted: int) -> str:
    sent = request.need(Ke).group
    again = f"its KE is in group {sent}, and it may try again in {wanted}"
    choice = negotiation.choose(EVERY_IKE, request.need(Sa), Protocol.IKE, 0, sent)
    if choice and choice.suite.group and choice.suite.group.id == sent:
        return f"{again}; {setting('ike', str(choice.suite))} at once"
    return again


def final_auth(imei: str | None, sent: bytes, auth_for: Callable[[bytes], bytes]) -> str:
    """`imei` is None after EAP-AKA. `auth_for` gives the AUTH that belongs to an MSK."""
    if imei is None:
        return "its AUTH is not made with the MSK of EAP-AKA; no setting accepts that"
    for reading in get_args(ImeiKey):
        if hmac.compare_digest(sent, auth_for(imei_msk(imei, reading))):
            return f"it derives the key from the IMEI otherwise; {setting('imei_key', reading)}"
    return "its AUTH fits no imei_key; no setting accepts that"


def distrust(spec: EpdgSpec, idr: str, scheme: str) -> str:
    """A client does not say why."""
    if spec.faults:
        return f"the lab has the faults {', '.join(spec.faults)}"
    advice = f"it must trust ca.pem, which is new at each start, and expect the IDr {idr} (set idr)"
    if scheme == "classic" and spec.certificate == "rsa":
        advice += '; for classic RSA with SHA-1, set faults = "sha1-signature"'
    return advice

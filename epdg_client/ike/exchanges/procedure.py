"""What the procedures of an established IKE SA have in common."""

from collections.abc import Callable, Sequence

from epdg_client.base.errors import EpdgError
from epdg_client.crypto.offers import spell_codes
from epdg_client.ike.sa.association import Association, Done, Job
from epdg_client.ike.sa.ike_sa import Silence
from epdg_client.ike.wire.constants import Exchange, NotifyType, name_of
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import Notify, Payload, Sa

NONCE_SIZE = 32
MAX_RETRIES = 10  # After TEMPORARY_FAILURE, or a wrong guess at the group.
_PROPOSALS_SHOWN = 4


class Procedure(Job):
    what = "request"

    def __init__(self, session: Association, on_done: Done | None = None) -> None:
        self.session = session
        self.ctx = session.ctx
        self.on_done = on_done
        self.refusal: int | None = None  # The notify that ended it.
        self._retries = 0

    def request(
        self,
        exchange: Exchange,
        payloads: Sequence[Payload],
        on_response: Callable[[Message], object],
    ) -> None:
        self.session.sa.request(exchange, payloads, on_response, self.on_silence)

    def on_silence(self, silence: Silence) -> None:
        if silence.fault is None:
            self.session.peer_is_dead(self.what)
        else:
            message = f"The answer to our {self.what} is not acceptable: {silence.fault}."
            self.finish(
                EpdgError("bad-response", message, silence.hint or "Look at it with --record.")
            )

    def finish(self, error: EpdgError | None = None) -> None:
        self.session.finished(self, error)

    def may_retry(self) -> bool:
        self._retries += 1
        return self._retries <= MAX_RETRIES

    def refused(self, notify: Notify) -> None:
        """End with the peer's error, or try later if it is only busy (RFC 7296 2.25)."""
        if notify.type == NotifyType.TEMPORARY_FAILURE and self.may_retry():
            # At random, or two peers that collided would collide again.
            self.session.postpone(self, 0.2 + self.ctx.fraction("ike-retry"))
        else:
            self.refusal = notify.type
            message = f"Our {self.what} was refused with {name_of(NotifyType, notify.type)}."
            self.finish(EpdgError("request-refused", message, "The ePDG's log should say why."))


def no_proposal(session: Association, request: Message, flag: str) -> list[Payload]:
    """Refuse the peer's rekey. The user must hear of it, since the SA will now expire."""
    if session.policy.is_ue:
        ike = flag == "--ike"
        proposals = request.need(Sa).proposals[:_PROPOSALS_SHOWN]
        codes = ([(t.type, t.id, t.key_bits) for t in each.transforms] for each in proposals)
        offered = ",".join(spell_codes(each, ike=ike) for each in codes)
        session.ctx.note(
            f"The ePDG's rekey of the {'IKE' if ike else 'child'} SA was refused, so the tunnel "
            f"may expire. It offered {offered}: allow that with {flag}.",
            warning=True,
        )
    return [Notify(NotifyType.NO_PROPOSAL_CHOSEN)]


class Inform(Procedure):
    """Any INFORMATIONAL exchange. `response` holds the answer once it is done."""

    what = "INFORMATIONAL request"

    def __init__(
        self, session: Association, payloads: Sequence[Payload], on_done: Done | None = None
    ) -> None:
        super().__init__(session, on_done)
        self.payloads = payloads
        self.response: Message | None = None

    def start(self) -> None:
        self.request(Exchange.INFORMATIONAL, self.payloads, self._answered)

    def _answered(self, response: Message) -> None:
        self.response = response
        self.finish()

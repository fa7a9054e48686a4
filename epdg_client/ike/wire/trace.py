"""The ladder's rung for an IKE message."""

from epdg_client.base.context import Context
from epdg_client.base.events import Trace
from epdg_client.ike.wire.describe import describe
from epdg_client.ike.wire.message import Message


def trace(ctx: Context, sent: bool, peer: str, message: Message, remark: str = "") -> None:
    if ctx.tracing:
        summary = describe(message, brief=True) + (f" ({remark})" if remark else "")
        ctx.emit(Trace(ctx.now, "ike", sent, peer, summary, message))

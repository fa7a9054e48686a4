"""The lab's IMS, with the refusals, silences and delays of a captured one."""

from typing import Any

from epdg_client.ims.sip.transactions import ServerTransaction
from epdg_client.lab.ims.core import CAPACITY, LabIms
from epdg_client.lab.spec import SipScript


class ScriptedIms(LabIms):
    """A phone's nth request of a method gets the nth answer, and any later one the last."""

    def __init__(self, script: SipScript, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._script = script
        self._seen: dict[tuple[str, str], list[object]] = {}  # By the phone and the method.

    def _on_request(self, transaction: ServerTransaction) -> None:
        request, serve = transaction.request, super()._on_request
        answers = self._script.get(request.method)
        if not answers or (request.method == "INVITE" and request.tag("To")):
            serve(transaction)
            return
        if len(self._seen) > CAPACITY:
            self._seen.clear()
        local, remote, _ = transaction.flow
        seen = self._seen.setdefault((remote.ip, request.method), [])
        key = local.ip, request.call_id, request.cseq  # The same over another transport.
        if key not in seen and len(seen) < len(answers):
            seen.append(key)
        answer = answers[seen.index(key) if key in seen else -1]
        for status in answer.provisional:
            transaction.respond(status)

        def conclude() -> None:
            if answer.refusal:
                transaction.respond(*answer.refusal)
            elif not transaction.finished:
                serve(transaction)

        transaction.on_cancel = lambda: transaction.respond(487)
        if answer.delay is not None:
            self._endpoint.ctx.call_later(answer.delay, conclude)

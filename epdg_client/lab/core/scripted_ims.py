"""The lab's IMS, with the refusals, silences and delays of a captured one."""

from collections import Counter
from typing import Any

from epdg_client.ims.sip.transactions import ServerTransaction
from epdg_client.lab.ims.core import CAPACITY, LabIms
from epdg_client.lab.spec import SipScript


class ScriptedIms(LabIms):
    """A phone's nth request of a method gets the nth answer, and any later one the last."""

    def __init__(self, script: SipScript, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._script = script
        self._counts: Counter[tuple[str, str]] = Counter()

    def _on_request(self, transaction: ServerTransaction) -> None:
        request, serve = transaction.request, super()._on_request
        answers = self._script.get(request.method)
        if not answers or (request.method == "INVITE" and request.tag("To")):
            serve(transaction)
            return
        if len(self._counts) > CAPACITY:
            self._counts.clear()
        key = transaction.flow.remote.ip, request.method
        answer = answers[min(self._counts[key], len(answers) - 1)]
        self._counts[key] += 1
        for status in answer.provisional:
            transaction.respond(status)

        def conclude() -> None:
            if answer.refusal:
                transaction.respond(*answer.refusal)
            else:
                serve(transaction)

        if answer.delay is not None:
            transaction.on_cancel = lambda: transaction.respond(487)
            self._endpoint.ctx.call_later(answer.delay, conclude)

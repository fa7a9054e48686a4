"""The sums of the calls of a load run."""

from collections import Counter
from typing import Any

from epdg_client.loadtest import events as e
from epdg_client.loadtest.samples import Level, Timeline


class CallTally:
    """A phone whose attach fails has failed to call. Times are seconds since `start`."""

    def __init__(self, start: float) -> None:
        self._start = start
        self.answer_ms, self.loss_percent, self.mos = Timeline(), Timeline(), Timeline()
        self.talking = Level()
        self.failed = Counter[str]()
        self.unpaced = 0
        self._modes = Counter[str]()
        self._rtp = Counter[str]()

    @property
    def answered(self) -> int:
        return self.answer_ms.all.total

    def add(self, call: e.Called) -> None:
        answered, ended = call.answered - self._start, call.ended - self._start
        self.answer_ms.add(answered, (call.answered - call.scheduled) * 1e3)
        self.talking.change(answered, 1)
        self.talking.change(ended, -1)
        self._modes[call.mode] += 1
        self.unpaced += not call.paced
        if audio := call.audio:
            self._rtp.update(sent=audio.sent, received=audio.received, lost=audio.lost)
            self.loss_percent.add(ended, audio.loss_percent)
            if audio.mos is not None:
                self.mos.add(ended, audio.mos)

    def result(self) -> dict[str, Any]:
        return {
            "answered": self.answered,
            "failed": dict(self.failed.most_common()),
            "modes": dict(self._modes),
            "peak": self.talking.peak(),
            "unpaced": self.unpaced,
            "time_to_answer_ms": self.answer_ms.all.spread(),
            "rtp": dict(self._rtp) or None,
            "loss_percent": self.loss_percent.all.spread(),
            "mos": self.mos.all.spread((1, 5, 50, 95, 99)),
        }

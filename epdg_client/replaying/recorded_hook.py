"""Does to the handset's messages what a user's hook did in the recorded run."""

from pathlib import Path

from epdg_client.recording.reader import Recording


class RecordedHook:
    def __init__(self, folder: Path) -> None:
        self.replaced: dict[int, bytes] = {}  # By number, for comparing with the recorded ones.
        self._edits = Recording(folder).edits()
        self._count = 0

    def __call__(self, protocol: str, message: bytes) -> bytes | None:
        self._count += 1
        if self._count not in self._edits:
            return message
        self.replaced[self._count] = message
        return self._edits.pop(self._count)

"""Takes the verdict on a certificate chain from a journal of version 1.

Release 1.0.0 had its chains judged by cryptography, whose verdicts differ between its versions.
No setting can bring those back, so they count as an input. Signatures are still checked.
"""

from functools import cached_property
from pathlib import Path
from typing import Any

from epdg_client.base.errors import EpdgError
from epdg_client.recording.reader import Recording
from epdg_client.ue.report import MAX_ATTEMPTS
from epdg_client.ue.ue import Ue

_CHAIN_CODES = ("untrusted-ca", "certificate-expired", "certificate-invalid")
_TRUSTED = "trusted"


class RecordedVerdicts:
    """Serves as `Context.review`, and warns wherever today's verdict is another."""

    def __init__(self, folder: Path, playing: Recording, ue: Ue, warnings: list[str]) -> None:
        self._folder = folder
        self._playing = playing
        self._ue = ue
        self._warnings = warnings

    def __call__(self, address: str, error: EpdgError | None) -> EpdgError | None:
        today = error.code if error else _TRUSTED
        then = self._recorded(address, today)
        if then == today or (then not in _CHAIN_CODES and today not in _CHAIN_CODES):
            return error
        warning = (
            f"The certificate of {address} was judged {then} in the recording, but is {today} in "
            "this release. The replay follows the recording; record again to test today's verdict."
        )
        if warning not in self._warnings:
            self._warnings.append(warning)
        message = "The release that made the recording refused the ePDG's certificate."
        return None if then == _TRUSTED else EpdgError(then, message, "Record again to see why.")

    @cached_property
    def _conclusions(self) -> dict[int, dict[str, Any]]:
        return Recording(self._folder).conclusions()

    def _recorded(self, address: str, today: str) -> str:
        """Where the journal does not tell, today's verdict stands."""
        attempt = self._attempt(address)
        if attempt is None:  # The run was killed, so only a tunnel shows a verdict.
            later = (each for line, each in self._conclusions.items() if line > self._playing.line)
            return _TRUSTED if _field(next(later, None), "tunnel", "epdg") == address else today
        code = _field(attempt, "error", "code")
        if code in (*_CHAIN_CODES, "wrong-name", "bad-signature", "no-certificate"):
            return str(code)
        if attempt.get("authenticated") is False and not self._ue.handset.settings.trust.insecure:
            # The ePDG's own refusal hides why its certificate did not prove it.
            return "certificate-invalid" if today == _TRUSTED else today
        return _TRUSTED

    def _attempt(self, address: str) -> dict[str, Any] | None:
        """The recorded end of the attempt that is now in IKE_AUTH."""
        recorded = _field(next(reversed(self._conclusions.values()), None), "attempts")
        if not isinstance(recorded, list) or len(recorded) >= MAX_ATTEMPTS:
            return None
        pairs = zip(self._ue.handset.report.attempts, recorded, strict=False)
        found = [it for ours, it in pairs if ours.address == address == _field(it, "address")]
        return found[-1] if found else None


def without_certificates(recorded: object) -> object:
    """Leave out what depends on which certificates that release could parse."""
    if not isinstance(recorded, dict):
        return recorded
    if recorded.get("kind") == "roots":
        return {"kind": "roots"}
    if isinstance(dropped := recorded.get("dropped"), dict):
        kept = {kind: count for kind, count in dropped.items() if kind != "ike-certificate"}
        return recorded | {"dropped": kept}
    return recorded


def _field(data: object, *path: str) -> object:
    for name in path:
        data = data.get(name) if isinstance(data, dict) else None
    return data

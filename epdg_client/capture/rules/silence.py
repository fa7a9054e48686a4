"""After an unanswered IKE_SA_INIT, the search goes on without that ePDG (TS 24.302 7.2.5)."""

from collections.abc import Callable

from epdg_client.capture.frame import Recent
from epdg_client.capture.names import Names
from epdg_client.capture.rules.attaches import SOS_NAME
from epdg_client.capture.rules.findings import SILENCE, Findings, Ruling, not_shown
from epdg_client.capture.session import Session

MAX_TRAIL = 16
MAX_PAUSE = 60.0  # Seconds. A later attempt belongs to another emergency.


class Silence:
    """IKE_SA_INIT names nobody, so a phone is known by its address."""

    def __init__(
        self, names: Names, findings: Findings, is_emergency: Callable[[Session], bool]
    ) -> None:
        self._names, self._findings, self._is_emergency = names, findings, is_emergency
        self._trails: Recent[str, list[Session]] = Recent()

    def begin(self, new: Session) -> None:
        """Take a session at its first IKE_SA_INIT."""
        trail = self._trails.get(new.ue.ip, [])
        over = any(each.outcome == "connected" for each in trail)
        if over or (trail and new.time - trail[-1].last_time > MAX_PAUSE):
            trail = []
        self._trails[new.ue.ip] = [*trail[-MAX_TRAIL:], new]
        if any(map(_is_silent, trail)):
            offered = self._names.beside(_epdg(new), new.ue.ip)
            self._findings.later(SILENCE, new.frame, lambda: self._judge(new, trail, offered))

    def _judge(self, new: Session, trail: list[Session], offered: list[str]) -> Ruling | None:
        silent, epdg = list(filter(_is_silent, trail)), _epdg(new)
        by_name = new.names and all(map(SOS_NAME.search, new.names))
        if not silent or not (by_name or self._is_emergency(new)):
            return None
        same = [each for each in silent if _epdg(each) == epdg]
        if not same:
            return "pass", f"{_epdg(silent[-1])} did not answer, and the phone went on to {epdg}."
        old = same[-1]
        if old.last_frame > new.frame or old.last_time == old.time:
            return not_shown(
                f"whether the request of frame {old.frame} was this phone's, and given up"
            )
        tried = set(map(_epdg, trail))
        if left := [
            each for each in offered if each not in tried and (":" in each) == (":" in epdg)
        ]:
            why = f"{epdg} was silent from frame {old.frame}, yet was tried again before {left[0]}."
            return self._findings.by_absence("fail", why, None)
        return not_shown(f"whether the return to the silent {epdg} is for a new emergency call")


def _epdg(session: Session) -> str:
    return session.epdg.ip if session.epdg else ""


def _is_silent(session: Session) -> bool:
    return not session.answered and not session.unread

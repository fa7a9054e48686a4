"""Gives each rule the messages that it needs. Media never comes here."""

from epdg_client.capture.frame import Frame, Recent
from epdg_client.capture.names import Names
from epdg_client.capture.rules.attaches import Attaches
from epdg_client.capture.rules.findings import Finding, Findings
from epdg_client.capture.rules.registration import Registration
from epdg_client.capture.rules.silence import Silence
from epdg_client.capture.session import Seen, Session
from epdg_client.ike.wire.constants import Exchange
from epdg_client.ike.wire.message import Message
from epdg_client.ims.sip.message import SipMessage


class Judge:
    def __init__(self, names: Names) -> None:
        self.findings = Findings()
        self._attaches = Attaches(names, self.findings)
        self._silence = Silence(names, self.findings, self._is_emergency)
        self._registrations: Recent[int, Registration] = Recent()  # By session.
        self._all_read = True

    def _is_emergency(self, session: Session) -> bool:
        attach = self._attaches.of(session)
        return bool(attach and attach.emergency)

    def on_unread(self, frame: Frame) -> None:
        """Take a frame that has a problem, or an IKE fragment that completes nothing."""
        content, attaches = frame.content, self._attaches
        self._all_read &= not content.problem
        if frame.from_ue and content.summary.startswith("IKE_AUTH"):
            unread = attaches.unread if content.problem else attaches.unfinished
            unread[frame.datagram.source.ip] = frame.number

    def on_ike(self, session: Session, seen: Seen[Message]) -> None:
        if seen.protected:
            self._attaches.see(session, seen)
        elif seen.frame == session.frame and seen.message.header.exchange == Exchange.IKE_SA_INIT:
            self._silence.begin(session)

    def on_sip(self, session: Session, seen: Seen[SipMessage]) -> None:
        registration = self._registrations.get(session.number)
        registration = registration or Registration(
            session, self._attaches.of(session), self.findings
        )
        self._registrations[session.number] = registration
        registration.see(seen)

    def finish(self, *, whole: bool) -> list[Finding]:
        self.findings.whole = whole
        return self.findings.finish(all_read=self._all_read)

"""The decisions of one emergency call (TS 24.229 5.1.6.1): when to register, call and try again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from epdg_client.base.context import Timer
from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import Endpoint
from epdg_client.base.text import printable
from epdg_client.ims import failures
from epdg_client.ims.agent import Agent, silence_limit
from epdg_client.ims.alternative import CALL_ANONYMOUSLY, REGISTER_AGAIN, emergency_alternative
from epdg_client.ims.invite import Invite, Wish
from epdg_client.ims.media.codecs import usable_codecs
from epdg_client.ims.numbers import SOS, check_dialled
from epdg_client.ims.registration import Registration
from epdg_client.ims.result import CallResult, Mode
from epdg_client.ims.session import min_se
from epdg_client.ims.sip.message import SipMessage
from epdg_client.ims.sip.reasons import explained

MAX_INVITES = 6
MAX_RINGING = 180.0  # As timer C of a proxy (RFC 3261 16.6).
MAX_RELEASE = 5.0  # The wait for the answer to BYE or CANCEL.

# Takes the P-CSCF and the deadline of Release 18.
Register = Callable[[Endpoint, float | None], Registration]


class EmergencyCall:
    """`register` is None for a phone that will not register. `held` is what it has from before."""

    def __init__(
        self,
        agent: Agent,
        register: Register | None,
        held: Registration | None,
        urn: str,
        duration: float,
        audio: bytes | None,
        decided_at: float,
        on_done: Callable[[CallResult], None],
    ) -> None:
        self.invite: Invite | None = None  # The latest.
        self._agent = agent
        self._ctx = agent.ctx
        self._settings = agent.settings
        self._register = register
        self._registration = held
        self._reused = held is not None and held.valid
        self._wish = Wish(urn, agent.settings.location)
        self._duration = duration
        self._audio = audio
        self._decided_at = decided_at
        self._on_done = on_done
        self._state: Literal["new", "waiting", "calling", "talking", "releasing", "done"] = "new"
        self._mode: Mode | None = None
        self._anonymous = register is None
        self._may_go_early = self._went_early = self._repeated = False
        self._failed_pcscfs: list[Endpoint] = []
        self._invites = 0
        self._earlier_audio = b""
        agent.endpoint.reasons.clear()
        self._urns = [urn]  # Each is a target only once (RFC 3261 8.1.3.4).
        self._amended: Invite | None = None
        self._started = self._ctx.now
        self._times: dict[str, float] = {}  # Of the latest INVITE's steps.
        self._ending: tuple[EpdgError | None, Literal["phone", "network"] | None] = None, None
        self._silence = self._threshold = Timer()
        self._timer = self._ctx.call_later(0, self._start)  # So `on_done` never runs in here.

    def hang_up(self) -> None:
        """A second time, it stops waiting for the answer to BYE or CANCEL."""
        if self._state == "talking":
            self._release(None, "phone")
        elif self._state == "calling":
            self._release(failures.cancelled(), None)
        else:
            self.abort(None)

    def abort(self, error: EpdgError | None) -> None:
        """End with no more signalling. A call that was already being released keeps its verdict."""
        if self._state == "releasing":
            self._finish(*self._ending)
        else:
            self._finish(error or (None if self._state == "talking" else failures.cancelled()))

    def registration_changed(self) -> None:
        registration, invite = self._registration, self.invite
        if self._state == "waiting":
            self._proceed()
        elif self._state in ("calling", "talking") and self._mode == "parallel":
            assert registration is not None and invite is not None
            if registration.valid and registration.pcscf == invite.pcscf:
                invite.protect(registration)

    # Getting to the INVITE.

    def _start(self) -> None:
        try:
            usable_codecs(self._settings.codec, self._ctx.has_amr)
        except InputError as error:
            self._finish(error)
            return
        self._state = "waiting"
        if self._registration is not None:
            self._registration.keep_fresh(True)
            self._await_threshold()
        elif not self._anonymous:
            r18 = self._settings.emerg_reg_rule == "r18"
            self._register_anew(self._decided_at + self._settings.emerg_reg if r18 else None)
        self._proceed()

    def _register_anew(self, deadline: float | None = None) -> None:
        pcscf = self._agent.next_pcscf(self._failed_pcscfs)
        if deadline is not None and deadline <= self._ctx.now:
            self._ctx.note("emerg-reg expired before the tunnel was up", warning=True)
        elif pcscf is not None and self._register is not None:
            self._reused = False
            self._registration = self._register(pcscf, deadline)
            self._registration.keep_fresh(True)
            self._await_threshold()

    def _await_threshold(self) -> None:
        def passed() -> None:
            self._may_go_early = True
            if self._state == "waiting":
                self._proceed()

        self._may_go_early = False
        self._threshold.cancel()
        if self._settings.parallel_after is not None and not self._went_early:
            self._threshold = self._ctx.call_later(self._settings.parallel_after, passed)

    def _proceed(self) -> None:
        """Send the INVITE that the state of the registration allows, if there is one yet."""
        registration = None if self._anonymous else self._registration
        if registration is not None and registration.outcome == "pending":
            # A P-CSCF that has passed on a 401 may not know that registration is under way.
            if self._may_go_early and not self._went_early and not registration.challenged:
                self._went_early = True
                self._ctx.note("registration is slow; calling in parallel with it")
                self._send("parallel", registration.pcscf)
        elif registration is not None and registration.valid:
            self._send("registered", registration.pcscf)
        elif pcscf := self._agent.next_pcscf(self._failed_pcscfs):
            self._send("anonymous", pcscf)
        else:
            self._finish(failures.no_pcscf(self._agent.pcscfs))

    def _send(self, mode: Mode, pcscf: Endpoint) -> None:
        self._state, self._mode = "calling", mode
        self._invites += 1
        if self.invite is not None:
            self._earlier_audio += self.invite.media.stop().audio
        self._times = {"invite": self._ctx.now}
        registration = self._registration if mode == "registered" else None
        amends, self._amended = self._amended, None
        self.invite = Invite(
            self._agent, self, self._wish, pcscf, registration, self._audio, amends
        )
        seconds = self._settings.emerg_request
        self._set_timer(seconds, self._request_expired)
        if self._agent.next_pcscf([*self._failed_pcscfs, pcscf]):
            limit = silence_limit(seconds)
            why = f"{pcscf} has been silent for {limit:g} s"
            self._silence = self._ctx.call_later(limit, lambda: self.unreachable(why))

    def _set_timer(self, seconds: float, callback: Callable[[], object]) -> None:
        self._timer.cancel()
        self._silence.cancel()
        if math.isfinite(seconds):
            self._timer = self._ctx.call_later(seconds, callback)

    # What becomes of an INVITE.

    def heard(self, status: int) -> None:
        self._silence.cancel()
        if status > 100 and "ringing" not in self._times:  # As 183, if unknown (RFC 3261 8.1.3.2).
            self._times["ringing"] = self._ctx.now
            error = failures.unanswered(MAX_RINGING)
            self._set_timer(MAX_RINGING, lambda: self._release(error, None))

    def answered(self) -> None:
        self._state = "talking"
        self._times["answer"] = self._ctx.now
        self._set_timer(self._duration, self.hang_up)

    def ended(self, error: EpdgError | None, by: Literal["phone", "network"]) -> None:
        self._finish(error, by)

    def unreachable(self, why: str) -> None:
        if not self._try_elsewhere(why):
            self._release(failures.unreachable(why), None)

    def _request_expired(self) -> None:
        assert self.invite is not None
        seconds, heard = self._settings.emerg_request, self.invite.transaction.heard
        if not self._wait_for_registration(f"emerg-request ({seconds:g} s) has expired"):
            error = failures.no_response(self.invite.pcscf, seconds, self._mode, heard=heard)
            self._release(error, None)

    def refused(self, response: SipMessage) -> None:
        status, why = response.status, f"the INVITE got {explained(response)}"
        least = min_se(response)
        if status in (413, 415, 424) and self._wish.location is not None:
            self._wish, self._amended = self._wish._replace(location=None), self.invite
            again = self._retry(f"{why}; calling without the location")
        elif status == 422 and least > self._wish.min_se:
            self._wish, self._amended = self._wish._replace(min_se=least), self.invite
            again = self._retry(f"{why}; asking for a session interval of {least} s")
        elif status in (305, 503):
            again = self._try_elsewhere(why)
        else:
            again = status == 380 and self._follow(response, why)
        if not (again or self._wait_for_registration(why)):
            alternative = emergency_alternative(self._ctx, response)
            self._finish(failures.rejected(response, self._mode, alternative))

    def _follow(self, response: SipMessage, why: str) -> bool:
        """Act on a 380 (TS 24.229 5.1.6.8.1, R.2.2.6.1)."""
        urn = next(filter(None, (_service(each.uri) for each in response.addresses("Contact"))), "")
        moved = urn not in ("", *self._urns)
        if moved:
            self._urns.append(urn)
            self._wish = self._wish._replace(urn=urn)
        alternative, registration = emergency_alternative(self._ctx, response), self._registration
        if alternative is None or registration is None or self._mode != "registered":
            return moved and self._retry(f"{why}; calling {urn}")
        # Only our own P-CSCF may give orders.
        asserted = [each.uri for each in response.addresses("P-Asserted-Identity")]
        action = alternative.action if registration.path in asserted else ""
        if action == CALL_ANONYMOUSLY:
            self._anonymous = True
            return self._retry(f"{why}; calling anonymously, as it asks")
        if self._repeated and not moved:
            return False
        self._repeated = True
        if action == REGISTER_AGAIN:
            return self._retry(f"{why}; registering again, as it asks", register=True)
        return self._retry(f"{why}; calling {self._wish.urn}")

    def _wait_for_registration(self, why: str) -> bool:
        """A call in parallel that has failed is not tried again until registration has ended."""
        text = f"{why}; calling again once registration has ended"
        return self._mode == "parallel" and self._retry(text)

    def _try_elsewhere(self, why: str) -> bool:
        assert self.invite is not None
        if self._mode == "parallel":
            return self._wait_for_registration(why)
        self._failed_pcscfs.append(self.invite.pcscf)
        self._agent.avoid(self.invite.pcscf)
        following = self._agent.next_pcscf(self._failed_pcscfs)
        text = f"{why}; trying the P-CSCF {following}"
        return following is not None and self._retry(text, register=self._mode == "registered")

    def _retry(self, text: str, *, register: bool = False) -> bool:
        assert self.invite is not None
        if self._invites >= MAX_INVITES:
            return False
        self._ctx.note(text)
        self._timer.cancel()
        self._silence.cancel()
        self.invite.hang_up()
        self._state = "waiting"
        if register:
            self._register_anew()
        self._proceed()
        return True

    # The end.

    def _release(self, error: EpdgError | None, by: Literal["phone"] | None) -> None:
        assert self.invite is not None
        self._state, self._ending = "releasing", (error, by)
        self._times["end"] = self._ctx.now

        def give_up() -> None:
            text = f"the network did not confirm the end of the call within {MAX_RELEASE:g} s"
            self._ctx.note(text, warning=True)
            self._finish(error, by)

        self._set_timer(MAX_RELEASE, give_up)
        self.invite.hang_up(lambda: self._finish(error, by))
        if not self.invite.transaction.heard or (error and self.invite.status):
            self._finish(error, by)  # No CANCEL could be sent, so there is nothing to wait for.

    def _finish(
        self, error: EpdgError | None, by: Literal["phone", "network"] | None = None
    ) -> None:
        if self._state == "done":
            return
        self._state = "done"
        self._times.setdefault("end", self._ctx.now)
        for timer in (self._timer, self._silence, self._threshold):
            timer.cancel()
        result = CallResult(self._wish.urn, error, ended_by=by, timings_ms=self._timings())
        result = replace(result, reasons=[each._asdict() for each in self._agent.endpoint.reasons])
        if registration := self._registration:
            registration.keep_fresh(False)
            outcome = "reused" if self._reused else registration.outcome
            identity = next(map(printable, registration.identities), None)
            result = replace(result, registration=outcome, identity=identity)
        if self.invite is not None:
            self.invite.close()
            result = self._with_invite(result, self.invite)
        self._on_done(result)

    def _with_invite(self, result: CallResult, invite: Invite) -> CallResult:
        media, answered = invite.media.stop(), "answer" in self._times
        if answered and media.rtp_sent > 1 and not media.rtp_received:
            self._ctx.note("the call was answered, but no audio came back", warning=True)
        associations = invite.registration.associations if invite.registration else None
        return replace(
            result,
            mode=self._mode,
            answered=answered,
            status=invite.status,
            invites=self._invites,
            pcscf=invite.pcscf.ip,
            transport="tcp" if invite.transaction.flow.tcp else "udp",
            protected=associations is not None,
            security=associations.algorithm if associations else None,
            location_sent=invite.wish.location is not None,
            earlier_audio=self._earlier_audio,
            **media._asdict(),
        )

    def _timings(self) -> dict[str, float]:
        at, registration = self._times.get, None if self._reused else self._registration
        spans = {
            "registration": (registration.started, registration.ended)
            if registration
            else (0, None),
            "until_invite": (self._started, at("invite")),
            "invite_to_ringing": (at("invite"), at("ringing")),
            "invite_to_answer": (at("invite"), at("answer")),
            "time_to_answer": (self._decided_at, at("answer")),
            "talk": (at("answer"), at("end")),
        }
        return {
            name: round((end - start) * 1000, 3)
            for name, (start, end) in spans.items()
            if start is not None and end is not None
        }


def _service(uri: str) -> str | None:
    """Return the URI if it is a service URN that may be called over WLAN."""
    try:
        urn = check_dialled(uri)
    except InputError:
        return None
    return urn if urn.startswith(SOS) else None

"""The decisions of one emergency call (TS 24.229 5.1.6.1): when to register, call and try again."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import Endpoint
from epdg_client.base.tasks import Future
from epdg_client.base.text import printable
from epdg_client.ims import failures
from epdg_client.ims.agent import Agent, blames_the_way
from epdg_client.ims.alternative import (
    CALL_ANONYMOUSLY,
    REGISTER_AGAIN,
    Alternative,
    read_alternative,
)
from epdg_client.ims.invite import Invite, Wish
from epdg_client.ims.numbers import SOS, check_dialled
from epdg_client.ims.registration import Registration
from epdg_client.ims.result import CallResult, Mode
from epdg_client.ims.session import PRECONDITION, extensions, min_se
from epdg_client.ims.sip.message import SipMessage
from epdg_client.ims.sip.reasons import explained

MAX_INVITES = 6  # Besides the first at each further P-CSCF.


class _Retry(NamedTuple):
    text: str
    register: bool = False
    amends: Invite | None = None


class EmergencyCall:
    """`held` is the registration from before, and `register` makes a new one if the phone will."""

    def __init__(
        self,
        agent: Agent,
        register: Callable[[Endpoint, float | None], Registration] | None,
        held: Registration | None,
        wish: Wish,
        decided_at: float,
    ) -> None:
        self.invites: list[Invite] = []
        self._agent = agent
        self._ctx = agent.ctx
        self._options = agent.options
        self._register = register
        self._registration = held
        self._reused = held is not None and held.valid
        self._wish = wish
        self._decided_at = decided_at
        self._started = self._ctx.now
        self._anonymous = register is None
        self._repeated = self._restored = False
        self._failed_pcscfs: list[Endpoint] = []
        self._step: Future[None] = Future()  # What `hang_up` cuts short.

    async def run(self, duration: float) -> CallResult:
        self._agent.endpoint.reasons.clear()
        error, self._step = None, self._ctx.start(self._call(duration))
        try:
            await self._step
        except EpdgError as failure:
            error = failure
        invite, ended = self.invites[-1] if self.invites else None, self._ctx.now
        if invite and invite.open:
            self._step = self._ctx.start(invite.release())
            with suppress(EpdgError):  # The verdict stands, however this is cut short.
                await self._step
        return self._result(invite, error, ended)

    def hang_up(self) -> None:
        """A second time, it stops waiting for the answer to BYE or CANCEL."""
        self._step.cancel(failures.cancelled())

    def abort(self, error: EpdgError | None) -> None:
        """End with no more signalling."""
        if self.invites:
            self.invites[-1].close()
        self._step.cancel(error or failures.cancelled())

    async def _call(self, duration: float) -> None:
        await self._ctx.sleep(0)  # Recordings have the first request leave on a timer.
        if self._registration is not None:
            self._registration.keep_fresh(True)
        else:
            r18 = self._options.manner.emerg_reg_rule == "r18"
            self._register_anew(self._decided_at + self._options.manner.emerg_reg if r18 else None)

        invite = await self._invite()
        while retry := await self._connect(invite):
            invite.hang_up()
            if retry.register:
                self._register_anew()
            invite = await self._invite(retry.amends)

        with suppress(TimeoutError):
            await (self._ctx.within(duration, invite.over) if duration < math.inf else invite.over)

    def _register_anew(self, deadline: float | None = None) -> None:
        pcscf = self._agent.next_pcscf(self._failed_pcscfs)
        if self._register is None:
            return
        if deadline is not None and deadline <= self._ctx.now:
            self._ctx.note("emerg-reg expired before the tunnel was up", warning=True)
        elif pcscf is not None:
            self._registration, self._reused = self._register(pcscf, deadline), False
            self._registration.keep_fresh(True)

    async def _invite(self, amends: Invite | None = None) -> Invite:
        """Send an INVITE as soon as the registration allows one."""
        registration = None if self._anonymous else self._registration
        mode: Mode
        if registration and await self._too_slow(registration):
            self._ctx.note("registration is slow; calling in parallel with it")
            mode, pcscf = "parallel", registration.pcscf
        elif registration and registration.valid and not self._has_failed(registration.pcscf):
            mode, pcscf = "registered", registration.pcscf
        elif found := self._agent.next_pcscf(self._failed_pcscfs):
            mode, pcscf, registration = "anonymous", found, None
        else:
            raise failures.no_pcscf(self._agent.pcscfs)
        self.invites.append(Invite(self._agent, self._wish, mode, pcscf, registration, amends))
        return self.invites[-1]

    def _has_failed(self, pcscf: Endpoint) -> bool:
        """A registration that the next P-CSCF refuses may come back to one that has failed us."""
        return self._options.manner.persevere and pcscf in self._failed_pcscfs

    async def _too_slow(self, registration: Registration) -> bool:
        """Wait for its end; or, once in a call, only until it is time to call in parallel."""
        threshold = self._options.manner.parallel_after
        if threshold is None or any(each.mode == "parallel" for each in self.invites):
            await registration.settled
        else:
            try:
                await self._ctx.within(threshold, registration.settled)
            except TimeoutError:
                # A P-CSCF that has passed on a 401 may not know that registration is under way.
                await registration.challenge_over.until(lambda: not registration.challenged)
        return not registration.settled.done

    async def _connect(self, invite: Invite) -> _Retry | None:
        """Return None once it is answered, or how to try again. Raises if there is no way."""
        impatient = self._agent.next_pcscf([*self._failed_pcscfs, invite.pcscf]) is not None
        match await invite.outcome(impatient=impatient):
            case SipMessage() as response if response.status < 300:
                invite.confirm(response)
                return None
            case SipMessage() as response:
                why = f"the INVITE got {explained(response)}"
                alternative = read_alternative(self._ctx, response)
                error = failures.rejected(response, invite.mode, alternative)
                retry = self._after_refusal(invite, response, alternative)
            case str() as why:
                error, retry = failures.unreachable(why), self._elsewhere(invite)
            case None:
                seconds, heard = self._options.manner.emerg_request, invite.transaction.heard
                why = f"emerg-request ({seconds:g} s) has expired"
                retry = self._elsewhere(invite) if self._options.manner.persevere else None
                error = failures.no_response(invite.pcscf, seconds, invite.mode, heard=heard)
        if retry is None and invite.mode == "parallel":
            retry = _Retry("calling again once registration has ended")
        moves = len(set(self._failed_pcscfs)) if self._options.manner.persevere else 0
        if retry is None or len(self.invites) - moves >= MAX_INVITES:
            raise error
        self._ctx.note(f"{why}; {retry.text}")
        return retry

    def _after_refusal(
        self, invite: Invite, response: SipMessage, alternative: Alternative | None
    ) -> _Retry | None:
        status, least = response.status, min_se(response)
        too_large = status == 513 and self._options.manner.persevere
        if (status in (413, 415, 424) or too_large) and self._wish.location is not None:
            self._wish = self._wish._replace(location=None)
            return _Retry("calling without the location", amends=invite)
        if status in (488, 606) and self._wish.content.text is not None:
            self._wish = self._wish._replace(content=self._wish.content._replace(text=None))
            self._ctx.note("the offer was refused, so the text will not be sent", warning=True)
            return _Retry("calling with audio alone", amends=invite)
        if status == 422 and least > self._wish.min_se:
            self._wish = self._wish._replace(min_se=least)
            return _Retry(f"asking for a session interval of {least} s", amends=invite)
        if self._options.manner.persevere and (change := self._adapt_extensions(response)):
            return _Retry(change, amends=invite)
        if status == 504 and self._restores(invite, response):
            return _Retry("registering again, as it asks", register=True)
        local = blames_the_way(status) or status == 421
        if status in (305, 503) or (local and self._options.manner.persevere):
            return self._elsewhere(invite)
        return self._redirected(invite, response, alternative) if status == 380 else None

    def _adapt_extensions(self, response: SipMessage) -> str | None:
        """Change the wish as a 420, 421 or 580 asks, and say how (TS 24.229 5.1.3.1)."""
        wish, status = self._wish, response.status
        refused = status == 580 or (status == 420 and response.has("Unsupported", PRECONDITION))
        if refused and wish.preconditions:
            self._wish = wish._replace(preconditions=False, required=())
            return "calling without preconditions"
        demanded = {each.lower() for each in response.values("Require")}
        if status != 421 or not demanded <= set(extensions(preconditions=True)):
            return None
        if PRECONDITION in demanded and not wish.preconditions:
            self._wish = wish._replace(preconditions=True)
            return "calling with preconditions"
        if demanded <= set(wish.required):
            return None
        # Supported was not enough for it. RFC 3312 11 wants Require, though 3GPP does not.
        self._wish = wish._replace(required=tuple(sorted(demanded.union(wish.required))))
        return f"calling with Require: {', '.join(self._wish.required)}"

    def _restores(self, invite: Invite, response: SipMessage) -> bool:
        """Tell, once, whether the network has lost the registration (TS 24.229 5.1.2A.1.6)."""
        if self._restored or invite.identity is None or not self._options.manner.persevere:
            return False
        self._restored = read_alternative(self._ctx, response, "restoration") is not None
        return self._restored

    def _redirected(
        self, invite: Invite, response: SipMessage, alternative: Alternative | None
    ) -> _Retry | None:
        """Act on a 380 (TS 24.229 5.1.6.8.1, R.2.2.6.1)."""
        urn = next(filter(None, (_service(each.uri) for each in response.addresses("Contact"))), "")
        moved = urn not in ("", *(each.wish.urn for each in self.invites))  # RFC 3261 8.1.3.4.
        if moved:
            self._wish = self._wish._replace(urn=urn)
        if alternative is None or invite.identity is None:
            return _Retry(f"calling {urn}") if moved else None
        # Only our own P-CSCF may give orders.
        asserted = [each.uri for each in response.addresses("P-Asserted-Identity")]
        action = alternative.action if invite.identity.path in asserted else ""
        if action == CALL_ANONYMOUSLY:
            self._anonymous = True
            return _Retry("calling anonymously, as it asks")
        if self._repeated and not moved:
            return None
        self._repeated = True
        if action == REGISTER_AGAIN:
            return _Retry("registering again, as it asks", register=True)
        return _Retry(f"calling {self._wish.urn}")

    def _elsewhere(self, invite: Invite) -> _Retry | None:
        if invite.mode == "parallel":  # The registration will find the P-CSCF.
            return None
        self._failed_pcscfs.append(invite.pcscf)
        self._agent.avoid(invite.pcscf)
        following = self._agent.next_pcscf(self._failed_pcscfs)
        return following and _Retry(f"trying the P-CSCF {following}", invite.mode == "registered")

    def _result(self, invite: Invite | None, error: EpdgError | None, ended: float) -> CallResult:
        reasons = [each._asdict() for each in self._agent.endpoint.reasons]
        timings = self._timings(invite.times if invite else {}, ended)
        result = CallResult(self._wish.urn, error, reasons=reasons, timings_ms=timings)
        if registration := self._registration:
            registration.keep_fresh(False)
            outcome = "reused" if self._reused else registration.outcome
            identity = next(map(printable, registration.identities), None)
            result = replace(result, registration=outcome, identity=identity)
        if invite is None:
            return result
        invite.close()
        media, answered = invite.media.stop(), "answer" in invite.times
        associations = invite.registration.associations if invite.registration else None
        return replace(
            result,
            error=None if answered and error and error.code == "call-cancelled" else error,
            mode=invite.mode,
            answered=answered,
            status=invite.status,
            ended_by=invite.ended_by,
            invites=len(self.invites),
            pcscf=invite.pcscf.ip,
            transport="tcp" if invite.transaction.flow.tcp else "udp",
            protected=associations is not None,
            security=associations.algorithm if associations else None,
            location_sent=invite.wish.location is not None,
            earlier_audio=b"".join(each.media.stop().audio for each in self.invites[:-1]),
            **media._asdict(),
        )

    def _timings(self, times: dict[str, float], ended: float) -> dict[str, float]:
        at, registration = times.get, self._registration
        spans = {
            "until_invite": (self._started, at("invite")),
            "invite_to_ringing": (at("invite"), at("ringing")),
            "invite_to_answer": (at("invite"), at("answer")),
            "time_to_answer": (self._decided_at, at("answer")),
            "talk": (at("answer"), ended),
        }
        if registration and registration.settled.done and not self._reused:
            spans = {"registration": (registration.started, registration.settled.result()), **spans}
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

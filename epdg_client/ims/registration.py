"""One emergency registration (TS 24.229 5.1.6.2) with IMS AKA. It is never taken back."""

import math

from epdg_client.base.context import Timer
from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.base.tasks import Future, Signal
from epdg_client.base.text import printable
from epdg_client.ims import agreement, digest
from epdg_client.ims.agent import MMTEL, Agent, blames_the_way, silence_limit
from epdg_client.ims.agreement import Associations
from epdg_client.ims.alternative import CALL_ANONYMOUSLY, read_alternative
from epdg_client.ims.failures import SetbackError, Step
from epdg_client.ims.identity import ImsIdentity
from epdg_client.ims.result import RegistrationOutcome
from epdg_client.ims.security import Security
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import Header, SipMessage
from epdg_client.ims.sip.reasons import explained
from epdg_client.ims.sip.transactions import ClientTransaction
from epdg_client.ims.sip.transport import Link
from epdg_client.sim.usim import (
    AkaChallenge,
    AkaSuccess,
    AkaSyncFailure,
    CardFailure,
    IsimChallenge,
)

EXPIRES = 600_000
MAX_REGISTERS = 8  # For one registration or refresh, over all P-CSCFs.
MAX_INVALID_CHALLENGES = 2  # In a row (TS 24.229 5.1.1.5.12).
MIN_REFRESH_DELAY = 1.0


class Registration:
    """Starts at once. With no `deadline`, that of Release 18, each REGISTER gets emerg-reg anew."""

    def __init__(
        self, agent: Agent, identity: ImsIdentity, pcscf: Endpoint, deadline: float | None
    ) -> None:
        self.pcscf = pcscf
        self.outcome: RegistrationOutcome = "pending"
        self.settled: Future[float] = Future()  # When it stopped being pending.
        self.challenged = False  # Between a 401 and the REGISTER that answers it.
        self.challenge_over = Signal()
        self.started = agent.ctx.now
        self.identities: list[str] = []  # The best first.
        self.service_route: list[str] = []
        self.path = ""  # The URI of the last Path entry.
        self.user = agent.endpoint.token("sip-contact")
        self._agent = agent
        self._ctx = agent.ctx
        self._deadline = deadline
        self._identity = identity
        self._uri = f"sip:{identity.domain}"
        self._transaction: ClientTransaction | None = None
        self._security = Security(agent)
        self._asked = EXPIRES
        self._sent = self._invalid = 0
        self._restarted = self._in_doubt = False
        self._kept_fresh = self._identified = self._sent_on_3gpp = False
        self._refresh_at = self._expires_at = 0.0
        self._emerg_reg = self._silence = self._next_refresh = Timer()
        self._attempt: Future[None] = Future()  # The latest run of `_exchange`.
        self._ctx.start(self._register())

    @property
    def associations(self) -> Associations | None:
        return self._security.established

    @property
    def link(self) -> Link:
        return self.associations.link if self.associations else self._security.plain

    @property
    def valid(self) -> bool:
        """Tell whether a new call can use it (TS 24.229 5.1.6.2A)."""
        return self._held and not self._in_doubt

    @property
    def _held(self) -> bool:
        return (
            self._ctx.now < self._expires_at
            and self.pcscf in self._agent.pcscfs
            and self._security.plain.source.ip in self._agent.stack.addresses
        )

    def security_headers(self) -> list[Header]:
        """Return what a request on the security association must carry (RFC 3329 2.3.1)."""
        return [*agreement.REQUIRE, self.associations.verify] if self.associations else []

    def keep_fresh(self, wanted: bool) -> None:
        """It is refreshed only while there is a call (TS 24.229 5.1.6.4)."""
        self._kept_fresh, ctx = wanted, self._ctx
        self._next_refresh.cancel()
        if wanted and self._held and self._attempt.done:
            moved = self._sent_on_3gpp != self._agent.on_3gpp
            delay = 0 if moved else max(self._refresh_at - ctx.now, 0)
            self._next_refresh = ctx.call_later(delay, lambda: ctx.start(self._refresh()))

    def access_changed(self) -> None:
        """A refresh tells the network of the new access."""
        self.keep_fresh(self._kept_fresh)

    def pcscfs_changed(self) -> None:
        if self.outcome == "pending" and self.pcscf not in self._agent.pcscfs:
            why = f"the ePDG has withdrawn the P-CSCF {self.pcscf}"
            self._attempt.cancel(SetbackError("failed", why, "avoid"))

    def close(self) -> None:
        self._attempt.cancel()
        self._drop_request()
        self._emerg_reg.cancel()
        self._next_refresh.cancel()
        self._security.close()
        self._expires_at = 0.0

    # The procedures.

    async def _register(self) -> None:
        """Try one P-CSCF after another (TS 24.229 5.1.1.2.1)."""
        tried: list[Endpoint] = []
        while True:
            tried.append(self.pcscf)
            self._begin()
            setback = await self._try(impatient=self._agent.next_pcscf(tried) is not None)
            if setback is None:
                how = f", protected by {self.associations.algorithm}" if self.associations else ""
                self._ctx.note(f"registered as {printable(self.identities[0][:100])}{how}")
                if self.associations and self.associations.algorithm in agreement.WEAK:
                    self._ctx.note("SIP is protected by HMAC-MD5, which is weak", warning=True)
                break
            if setback.step == "again" and not self._restarted:
                self._restarted = True
            elif setback.step in ("next", "avoid") and (following := self._agent.next_pcscf(tried)):
                self._ctx.note(f"{setback.message}; trying the P-CSCF {following}")
                if setback.step == "avoid":  # Otherwise it may still take the anonymous call.
                    self._agent.avoid(self.pcscf)
                self.pcscf = following
                self._security.algorithms = self._agent.options.manner.sec_algorithm
            else:
                self._ctx.note(f"the emergency registration has failed: {setback}", warning=True)
                break
        self._emerg_reg.cancel()
        self.outcome = setback.outcome if setback else "registered"
        self.settled.set(self._ctx.now)
        self.challenge_over.notify()
        self.keep_fresh(self._kept_fresh)

    async def _refresh(self) -> None:
        self._sent = 0
        self._security.renew_offer()
        if setback := await self._try():
            self._ctx.note(f"the registration could not be refreshed: {setback}", warning=True)
            self._in_doubt = True  # The call keeps its SAs, but the next one must register anew.
            # The network may end the call with the registration, so try again while that lasts.
            wait = max((self._expires_at - self._ctx.now) / 2, MIN_REFRESH_DELAY)
            self._refresh_at = self._ctx.now + wait
            passing = setback.step == "avoid" and self._agent.options.manner.persevere
            if not passing or self._refresh_at >= self._expires_at:
                self._expires_at = 0.0
        self.keep_fresh(self._kept_fresh)

    async def _try(self, *, impatient: bool = False) -> SetbackError | None:
        """Run an exchange, which a timer or the ePDG may cut short."""
        self._attempt = self._ctx.start(self._exchange())
        if impatient:
            limit = silence_limit(self._agent.options.manner.emerg_reg)
            why = f"{self.pcscf} has been silent for {limit:g} s"
            self._silence = self._time_out(limit, why, "avoid")
        setback = None
        try:
            await self._attempt
        except SetbackError as error:
            setback = error
            temporary = self._security.temporary
            if temporary and self._transaction and not self._transaction.heard:
                why = (
                    f"{error.message}. The silence began with the security association, so the "
                    f"P-CSCF may have installed another algorithm than {temporary.algorithm}"
                    ": offer only one, with --sec-algorithm"
                )
                setback = SetbackError(error.outcome, why, error.step)
        self._drop_request()
        return setback

    async def _exchange(self) -> None:
        """Send REGISTER to one P-CSCF until it is granted."""
        while self._sent < MAX_REGISTERS:
            response = await self._send().final
            if isinstance(response, str):
                raise SetbackError("failed", response, "avoid")
            self._emerg_reg.cancel()
            if response.status < 300:
                self._take_grant(response)
                return
            if response.status == 401:
                await self._take_challenge(response)
            else:
                self._take_refusal(response)
        raise SetbackError("failed", f"{MAX_REGISTERS} REGISTER requests did not settle it")

    async def _take_challenge(self, response: SipMessage) -> None:
        """Make the next REGISTER its answer (TS 24.229 5.1.1.5.1, 5.1.1.5.3)."""
        try:
            challenge = digest.read_challenge(response)
        except MalformedError as error:
            raise SetbackError("failed", f"the challenge cannot be answered: {error}") from None
        if self._security.temporary is not None:  # Our answer was not taken; its ports are spent.
            self._drop_request()
            self._security.renew_offer()
            return
        entries = response.values("Security-Server")
        may_restart = self.outcome == "pending" and not self._restarted
        chosen = self._security.choose(entries, may_restart=may_restart)

        self.challenged = True
        self._start_emerg_reg()  # So that a card that hangs cannot hold up the call.
        question = IsimChallenge if self._identity.on_isim else AkaChallenge
        answer = await self._ctx.ask(question(challenge.rand, challenge.autn))
        self._emerg_reg.cancel()
        if isinstance(answer, CardFailure):
            raise SetbackError("failed", f"the card failed: {answer.reason}")

        password = auts = None
        if isinstance(answer, AkaSuccess):
            self._invalid = 0
            password = digest.aka_password(challenge.algorithm, answer.res, answer.ck, answer.ik)
            if chosen is not None:
                self._security.install(chosen, entries, answer.ck, answer.ik)
        else:
            fault = f"was not made with this {'ISIM' if self._identity.on_isim else 'USIM'}'s keys"
            if isinstance(answer, AkaSyncFailure):
                password, auts, fault = b"", answer.auts, "has a stale sequence number"
            self._invalid += 1
            if self._invalid > MAX_INVALID_CHALLENGES:
                raise SetbackError("failed", f"yet another challenge {fault}")
            self._ctx.note(f"the IMS challenge {fault}", warning=auts is None)
            self._security.renew_offer()
        cnonce = self._agent.endpoint.token("sip-cnonce")
        self._authorization = digest.authorization(
            challenge, self._identity.impi, self._uri, cnonce, password, auts
        )
        self._identified = True

    def _take_refusal(self, response: SipMessage) -> None:
        """Correct the next REGISTER, or give up at this P-CSCF."""
        status, why = response.status, f"{self.pcscf} answered {explained(response)}"
        alternative = read_alternative(self._ctx, response)
        least = fields.number(response.get("Min-Expires")) or 0
        unwanted = status == 420 and response.has("Unsupported", "sec-agree")
        if status == 494:
            why += " (check --sec-agree and --sec-algorithm)"
        if alternative and alternative.action == CALL_ANONYMOUSLY:
            raise SetbackError("refused", f"{why} and asks for an anonymous call")
        if status == 423 and least > self._asked:
            self._asked = least
        elif unwanted and self._security.may_go_plain:
            self._security.go_plain("refuses")
        elif blames_the_way(status):
            raise SetbackError("refused", why, "avoid")
        elif self._identified:  # The home network's verdict, which no P-CSCF can change.
            raise SetbackError("refused", why)
        else:  # Another may be tried, but must not hold up the call.
            if self._deadline is None:
                self._deadline = self.started + self._agent.options.manner.emerg_reg
            raise SetbackError("refused", why, "next")

    def _take_grant(self, response: SipMessage) -> None:
        contacts = response.addresses("Contact")
        ours = [each for each in contacts if each.uri.split(";")[0] == self._contact]
        if not ours and self._agent.options.manner.persevere:  # It has rewritten the address.
            ours = [each for each in contacts if f":{self.user}@" in each.uri]
        texts = [*(each.parameters.get("expires") for each in ours), response.get("Expires")]
        granted = next((n for n in map(fields.number, texts) if n is not None), self._asked)
        if not granted:
            raise SetbackError("refused", "the registration was granted for 0 s")
        self._security.granted()
        now, impu = self._ctx.now, self._identity.impu
        self._expires_at, self._in_doubt = now + granted, False
        self._refresh_at = now + max(granted / 2, MIN_REFRESH_DELAY)  # TS 24.229 5.1.6.4.
        listed = [each.uri for each in response.addresses("P-Associated-URI")]
        avoided = impu if self._identity.temporary else None
        self.identities = [each for each in listed if each != avoided] or [impu]
        self.service_route = [each.uri for each in response.addresses("Service-Route")]
        self.path = next((each.uri for each in reversed(response.addresses("Path"))), "")

    # The request.

    def _begin(self) -> None:
        """Start from nothing, with a new Call-ID."""
        plain = self._agent.link(self.pcscf)
        self._call_id = self._agent.endpoint.token("sip-call-id")
        self._tag = self._agent.endpoint.token("sip-tag")
        self._cseq, self._identified = 0, False
        self._security.begin(plain)
        impi, domain = self._identity.impi, self._identity.domain
        self._authorization = digest.first_authorization(impi, domain, self._uri)

    def _send(self) -> ClientTransaction:
        self._sent += 1
        self._sent_on_3gpp = self._agent.on_3gpp
        self._cseq += 1
        security = self._security
        link = security.newest.link if security.newest else security.plain
        self._contact = f"sip:{self.user}@{link.contact}"
        headers = [
            ("From", f"<{self._identity.impu}>;tag={self._tag}"),
            ("To", f"<{self._identity.impu}>"),
            ("Call-ID", self._call_id),
            ("CSeq", f"{self._cseq} REGISTER"),
            (
                "Contact",
                f"<{self._contact}{security.rinstance};sos>;{self._agent.instance};{MMTEL};audio",
            ),
            ("Expires", str(self._asked)),
            ("Supported", "path, sec-agree" if security.offer else "path"),
            ("Authorization", self._authorization),
            *security.register_headers(),
        ]
        if security.newest or security.offer is None:
            headers += self._agent.access_headers()
        request = SipMessage("REGISTER", self._uri, headers)
        within = self._time_left if self.outcome == "pending" else math.inf
        transaction = self._transaction = self._agent.endpoint.request(request, link, within=within)
        transaction.on_response = lambda _: self._silence.cancel()
        self._start_emerg_reg()
        if self.challenged:
            self.challenged = False
            self.challenge_over.notify()
        return transaction

    def _drop_request(self) -> None:
        self._silence.cancel()
        if self._transaction is not None:
            self._transaction.close()
        self._security.drop_temporary()
        self._transaction, self.challenged = None, False

    def _start_emerg_reg(self) -> None:
        if self.outcome == "pending" and not self._emerg_reg.running:
            why = f"emerg-reg ({self._agent.options.manner.emerg_reg:g} s) has expired"
            self._emerg_reg = self._time_out(self._time_left, why)

    @property
    def _time_left(self) -> float:
        seconds = self._agent.options.manner.emerg_reg
        return seconds if self._deadline is None else self._deadline - self._ctx.now

    def _time_out(self, delay: float, why: str, step: Step = "stop") -> Timer:
        setback = SetbackError("timeout", why, step)
        return self._ctx.call_later(delay, lambda: self._attempt.cancel(setback))

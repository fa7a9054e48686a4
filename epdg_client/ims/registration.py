"""One emergency registration (TS 24.229 5.1.6.2) with IMS AKA. It is never taken back."""

from __future__ import annotations

from collections.abc import Callable

from epdg_client.base.context import Timer
from epdg_client.base.errors import MalformedError
from epdg_client.base.identities import Plmn
from epdg_client.base.net import Endpoint
from epdg_client.base.text import printable
from epdg_client.ims import agreement, digest
from epdg_client.ims.agent import MMTEL, Agent, silence_limit
from epdg_client.ims.agreement import Associations, Side
from epdg_client.ims.alternative import CALL_ANONYMOUSLY, emergency_alternative
from epdg_client.ims.result import RegistrationOutcome
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import Header, SipMessage
from epdg_client.ims.sip.reasons import explained
from epdg_client.ims.sip.transactions import LIFETIME, ClientTransaction
from epdg_client.ims.sip.transport import Link
from epdg_client.sim.usim import AkaAnswer, AkaChallenge, AkaSuccess, AkaSyncFailure, CardFailure

EXPIRES = 600_000
MAX_REGISTERS = 8  # For one registration or refresh, over all P-CSCFs.
MAX_INVALID_CHALLENGES = 2  # In a row (TS 24.229 5.1.1.5.12).
MIN_REFRESH_DELAY = 1.0


class Registration:
    """`on_change` runs when `outcome` is settled, and when a challenge has been answered."""

    def __init__(self, agent: Agent, imsi: str, home: Plmn, on_change: Callable[[], None]) -> None:
        self.outcome: RegistrationOutcome = "pending"
        self.challenged = False  # Between a 401 and the REGISTER that answers it.
        self.started = agent.ctx.now
        self.ended: float | None = None
        self.associations: Associations | None = None
        self.identities: list[str] = []  # The best first.
        self.service_route: list[str] = []
        self.path = ""  # The URI of the last Path entry.
        self.user = agent.endpoint.token("sip-contact")
        self._agent = agent
        self._ctx = agent.ctx
        self._on_change = on_change
        self._domain = f"ims.{home.labels}.3gppnetwork.org"
        self._impi = f"{imsi}@{self._domain}"
        self._tried: list[Endpoint] = []
        self._transaction: ClientTransaction | None = None
        self._temporary: Associations | None = None
        self._retired: Associations | None = None
        self._verify: dict[Associations, list[str]] = {}  # What Security-Server said of each.
        self._asked = EXPIRES
        self._sent = self._invalid = 0
        self._restarted = self._busy = self._kept_fresh = False
        self._refresh_at = self._expires_at = 0.0
        self._emerg_reg = self._silence = self._refresh = self._retirement = Timer()

    def start(self, pcscf: Endpoint, deadline: float | None) -> None:
        """`deadline` is that of Release 18. Without it, each REGISTER gets emerg-reg anew."""
        self._deadline = deadline
        self._busy = True
        self._begin(pcscf)

    @property
    def link(self) -> Link:
        return self.associations.link if self.associations else self._plain

    @property
    def valid(self) -> bool:
        """Tell whether a new call can use it (TS 24.229 5.1.6.2A)."""
        return (
            self.outcome == "registered"
            and self._ctx.now < self._expires_at
            and self.pcscf in self._agent.pcscfs
            and self._plain.source.ip in self._agent.stack.addresses
        )

    def security_headers(self) -> list[Header]:
        """Return what a request on the security association must carry (RFC 3329 2.3.1)."""
        if self.associations is None:
            return []
        return [*agreement.REQUIRE, ("Security-Verify", ", ".join(self._verify[self.associations]))]

    def keep_fresh(self, wanted: bool) -> None:
        """It is refreshed only while there is a call (TS 24.229 5.1.6.4)."""
        self._kept_fresh = wanted
        self._refresh.cancel()
        if wanted and self.valid and not self._busy:
            delay = max(self._refresh_at - self._ctx.now, 0)
            self._refresh = self._ctx.call_later(delay, self._start_refresh)

    def pcscfs_changed(self) -> None:
        if self.outcome == "pending" and self.pcscf not in self._agent.pcscfs:
            self._move_on("failed", f"the ePDG has withdrawn the P-CSCF {self.pcscf}")

    def close(self) -> None:
        self._stop()
        self._refresh.cancel()
        self._retire(self.associations)
        self._retire(None)
        self.associations, self._expires_at = None, 0.0

    # Sending.

    def _begin(self, pcscf: Endpoint) -> None:
        self._drop_attempt()
        self._tried.append(pcscf)
        self.pcscf = pcscf
        self._plain = self._agent.link(pcscf)
        self._call_id = self._agent.endpoint.token("sip-call-id")
        self._tag = self._agent.endpoint.token("sip-tag")
        self._cseq = 0
        self._identified = False  # A challenge has been answered.
        self._offer: Side | None = None
        if self._agent.settings.sec_agree:
            self._new_offer(self._agent.new_port(self._plain.source.ip))
        self._authorization = digest.first_authorization(self._impi, self._domain, self._uri)
        self._send()
        if self.outcome == "pending" and self._agent.next_pcscf(self._tried):
            limit = silence_limit(self._agent.settings.emerg_reg)
            why = f"{pcscf} has been silent for {limit:g} s"
            self._silence = self._ctx.call_later(limit, lambda: self._move_on("timeout", why))

    def _start_refresh(self) -> None:
        self._busy, self._sent, self._deadline = True, 0, None
        self._renew_offer()
        self._send()

    def _new_offer(self, port_s: int) -> None:
        port_c = self._agent.new_port(self._plain.source.ip)
        self._offer = agreement.new_side(self._ctx, port_c, port_s)

    def _renew_offer(self) -> None:
        if self._offer is not None:
            self._new_offer(self._offer.port_s)  # Only this stays (TS 33.203 7.4).

    @property
    def _uri(self) -> str:
        return f"sip:{self._domain}"

    def _send(self) -> None:
        if self._sent >= MAX_REGISTERS:
            self._fail("failed", f"{MAX_REGISTERS} REGISTER requests did not settle it")
            return
        self._sent += 1
        self._cseq += 1
        using = self._temporary or self.associations
        link = using.link if using else self._plain
        self._contact = f"sip:{self.user}@{link.contact}"
        headers = [
            ("From", f"<sip:{self._impi}>;tag={self._tag}"),
            ("To", f"<sip:{self._impi}>"),
            ("Call-ID", self._call_id),
            ("CSeq", f"{self._cseq} REGISTER"),
            ("Contact", f"<{self._contact};sos>;{self._agent.instance};{MMTEL};audio"),
            ("Expires", str(self._asked)),
            ("Supported", "path, sec-agree" if self._offer else "path"),
            ("Authorization", self._authorization),
        ]
        if self._offer is not None:
            offers = (agreement.mechanism(each, self._offer) for each in agreement.ALGORITHMS)
            headers += [*agreement.REQUIRE, ("Security-Client", ", ".join(offers))]
        if using is not None:
            headers.append(("Security-Verify", ", ".join(self._verify[using])))
        if using is not None or self._offer is None:
            headers += self._agent.access_headers()
        self._transaction = self._agent.endpoint.request(
            SipMessage("REGISTER", self._uri, headers), link
        )
        self._transaction.on_response = self._receive
        self._transaction.on_failure = lambda why: self._move_on("failed", why)
        self._start_emerg_reg()
        self.challenged = False

    def _start_emerg_reg(self) -> None:
        if self.outcome == "pending" and not self._emerg_reg.running:
            seconds = self._agent.settings.emerg_reg
            why = f"emerg-reg ({seconds:g} s) has expired"
            delay = seconds if self._deadline is None else self._deadline - self._ctx.now
            self._emerg_reg = self._ctx.call_later(delay, lambda: self._fail("timeout", why))

    # Responses.

    def _receive(self, response: SipMessage) -> None:
        self._silence.cancel()
        status = response.status
        if status < 200:
            return
        self._emerg_reg.cancel()
        why = f"{self.pcscf} answered {explained(response)}"
        alternative = emergency_alternative(self._ctx, response)
        least = fields.number(response.get("Min-Expires")) or 0
        if status < 300:
            self._registered(response)
        elif status == 401:
            self._take_challenge(response)
        elif alternative and alternative.action == CALL_ANONYMOUSLY:
            self._fail("refused", f"{why} and asks for an anonymous call")
        elif status == 423 and least > self._asked:
            self._asked = least
            self._send()
        elif status == 420 and response.has("Unsupported", "sec-agree") and self._may_go_plain:
            self._go_plain("refuses")
            self._send()
        elif status in (305, 408, 480) or 500 <= status < 600:
            self._move_on("refused", why)
        elif self._identified:  # The home network's verdict, which no P-CSCF can change.
            self._fail("refused", why)
        else:  # Another may be tried (TS 24.229 5.1.1.2.1), but must not hold up the call.
            if self._deadline is None:
                self._deadline = self.started + self._agent.settings.emerg_reg
            self._move_on("refused", why, avoid=False)

    @property
    def _may_go_plain(self) -> bool:
        return self._offer is not None and not (self.associations or self._temporary)

    def _go_plain(self, verb: str) -> None:
        self._offer = None
        text = f"the P-CSCF {verb} the security agreement, so SIP is protected only by the tunnel"
        self._ctx.note(text, warning=True)

    def _take_challenge(self, response: SipMessage) -> None:
        try:
            challenge = digest.read_challenge(response)
        except MalformedError as error:
            self._fail("failed", f"the challenge cannot be answered: {error}")
            return
        if self._temporary is not None:  # Our answer was not taken, and its ports are spent.
            self._drop_attempt()
            self._renew_offer()
            self._send()
            return
        entries, chosen = response.values("Security-Server"), None
        if not entries and self._may_go_plain:
            self._go_plain("ignores")
        if self._offer is not None:
            try:
                chosen = agreement.choose(entries)
            except MalformedError as error:
                self._start_again(f"its Security-Server is of no use: {error}")
                return
            if chosen is None:
                self._fail("failed", "the P-CSCF offers no security algorithm that we have")
                return
        transaction = self._transaction

        def on_answer(answer: AkaAnswer) -> None:
            if self._transaction is transaction:
                self._answer(challenge, answer, chosen, entries)

        self.challenged = True
        self._start_emerg_reg()  # So that a card that hangs cannot hold up the call.
        self._ctx.ask(AkaChallenge(challenge.rand, challenge.autn)).then(on_answer)

    def _start_again(self, why: str) -> None:
        """Try once more with a new Call-ID (TS 24.229 5.1.1.5.1)."""
        if self._restarted or self.outcome != "pending":
            self._fail("failed", why)
        else:
            self._restarted = True
            self._begin(self.pcscf)

    def _answer(
        self,
        challenge: digest.Challenge,
        answer: AkaAnswer,
        chosen: tuple[str, Side] | None,
        entries: list[str],
    ) -> None:
        if isinstance(answer, CardFailure):
            self._fail("failed", f"the card failed: {answer.reason}")
            return
        password = auts = None
        if isinstance(answer, AkaSuccess):
            self._invalid = 0
            password = digest.aka_password(challenge.algorithm, answer.res, answer.ck, answer.ik)
            if chosen is not None and self._offer is not None:
                algorithm, theirs = chosen
                keys = agreement.esp_keys(algorithm, answer.ck, answer.ik)
                transport, sides = self._agent.endpoint.transport, (self._offer, theirs)
                made = Associations(self._ctx, transport, self._plain, sides, algorithm, keys)
                self._temporary, self._verify[made] = made, entries
        else:
            fault = "was not made with this USIM's keys"
            if isinstance(answer, AkaSyncFailure):
                password, auts, fault = b"", answer.auts, "has a stale sequence number"
            self._invalid += 1
            if self._invalid > MAX_INVALID_CHALLENGES:
                self._fail("failed", f"yet another challenge {fault}")
                return
            self._ctx.note(f"the IMS challenge {fault}", warning=auts is None)
            self._renew_offer()
        cnonce = self._agent.endpoint.token("sip-cnonce")
        self._authorization = digest.authorization(
            challenge, self._impi, self._uri, cnonce, password, auts
        )
        self._identified = True
        self._emerg_reg.cancel()
        self._send()
        self._on_change()

    def _registered(self, response: SipMessage) -> None:
        ours = [c for c in response.addresses("Contact") if c.uri.split(";")[0] == self._contact]
        texts = [*(each.parameters.get("expires") for each in ours), response.get("Expires")]
        granted = next((n for n in map(fields.number, texts) if n is not None), self._asked)
        if not granted:
            self._fail("refused", "the registration was granted for 0 s")
            return
        if self._temporary is not None:
            self._retire(self.associations)
            self.associations, self._temporary = self._temporary, None
        elif self._may_go_plain:
            self._go_plain("ignores")
        now, temporary = self._ctx.now, f"sip:{self._impi}"
        self._expires_at = now + granted
        self._refresh_at = now + max(granted / 2, MIN_REFRESH_DELAY)  # TS 24.229 5.1.6.4.
        listed = [each.uri for each in response.addresses("P-Associated-URI")]
        self.identities = [each for each in listed if each != temporary] or [temporary]
        self.service_route = [each.uri for each in response.addresses("Service-Route")]
        self.path = next((each.uri for each in reversed(response.addresses("Path"))), "")
        self._stop()
        if self.outcome == "pending":
            how = f", protected by {self.associations.algorithm}" if self.associations else ""
            self._ctx.note(f"registered as {printable(self.identities[0][:100])}{how}")
            self._settle("registered")
        self.keep_fresh(self._kept_fresh)

    # Endings.

    def _move_on(self, outcome: RegistrationOutcome, why: str, *, avoid: bool = True) -> None:
        """A P-CSCF that is not to be avoided may still take the anonymous call."""
        following = self._agent.next_pcscf(self._tried)
        if self.outcome != "pending" or following is None:
            self._fail(outcome, why)
            return
        self._ctx.note(f"{why}; trying the P-CSCF {following}")
        if avoid:
            self._agent.avoid(self.pcscf)
        self._begin(following)

    def _fail(self, outcome: RegistrationOutcome, why: str) -> None:
        self._stop()
        if self.outcome == "pending":
            self._ctx.note(f"the emergency registration has failed: {why}", warning=True)
            self._settle(outcome)
        else:  # The call keeps its SAs, but the next one must register anew.
            self._ctx.note(f"the registration could not be refreshed: {why}", warning=True)
            self._expires_at = 0.0

    def _settle(self, outcome: RegistrationOutcome) -> None:
        self.outcome, self.ended = outcome, self._ctx.now
        self._on_change()

    def _stop(self) -> None:
        self._drop_attempt()
        self._emerg_reg.cancel()
        self._busy = self.challenged = False

    def _drop_attempt(self) -> None:
        self._silence.cancel()
        if self._transaction is not None:
            self._transaction.close()
        if self._temporary is not None:
            self._delete(self._temporary)
        self._transaction = self._temporary = None

    def _retire(self, associations: Associations | None) -> None:
        """Keep the old SAs for the transactions that are still on them (TS 33.203 7.4.1a)."""
        self._retirement.cancel()
        if self._retired is not None:
            self._delete(self._retired)
        self._retired = associations
        if associations is not None:
            self._retirement = self._ctx.call_later(LIFETIME, lambda: self._retire(None))

    def _delete(self, associations: Associations) -> None:
        associations.close()
        del self._verify[associations]

"""The keys of a profile that the phone's IKE messages show."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.identities import TEST_IMEI
from epdg_client.base.text import shown
from epdg_client.capture.profiling.redaction import Redaction
from epdg_client.capture.session import Seen, Session
from epdg_client.config.ike_lists import ID_TYPES, PCSCF_PLACES, numbered
from epdg_client.config.ike_manner import IkeManner
from epdg_client.crypto.algorithms import GROUPS, Code
from epdg_client.crypto.offers import NAMES, parse_offers, spell_codes
from epdg_client.ike.exchanges.configuration import Wanted, config_request
from epdg_client.ike.sa.path import nat_hash
from epdg_client.ike.wire import payloads as p
from epdg_client.ike.wire.constants import Attribute, Exchange, NotifyType, TransformType
from epdg_client.ike.wire.message import Message

_NAMES: dict[type, str] = {
    p.Sa: "SA",
    p.Ke: "KE",
    p.Nonce: "Nonce",
    p.IdI: "IDi",
    p.IdR: "IDr",
    p.TsI: "TSi",
    p.TsR: "TSr",
    p.Config: "CP",
    p.CertReq: "CERTREQ",
}
_ID_NAMES = {number: name for name, number in ID_TYPES.items()}
_MADE = ("NAT_DETECTION_SOURCE_IP", "NAT_DETECTION_DESTINATION_IP", "DEVICE_IDENTITY")
_PLACES = ("ADDITIONAL_IP4_ADDRESS", "ADDITIONAL_IP6_ADDRESS", "NO_NATS_ALLOWED")
# The pairs of attributes by which phones ask for a P-CSCF.
_PCSCF_PAIRS = ((20, 21), (16389, 16390), (16384, 16386))
_COPY = 0.02  # Seconds. A message that is back sooner was only captured twice.
_USUAL = IkeManner()


class IkeReading:
    def __init__(self, session: Session, redaction: Redaction, warnings: list[str]) -> None:
        self._session, self._redaction, self._warn = session, redaction, warnings.append
        self._requests = [s for s in session.ike if s.from_ue and not s.message.header.response]
        self._inits = self._having(Exchange.IKE_SA_INIT, p.Sa, p.Ke, p.Nonce)
        auths = self._having(Exchange.IKE_AUTH, p.IdI, p.Sa)
        if not self._inits or (not auths and (session.unread or session.idi)):
            lacking = "first IKE_AUTH with a child SA" if self._inits else "IKE_SA_INIT"
            why = " Frame {}: {}.".format(*session.unread) if session.unread else ""
            raise InputError(
                "no-profile",
                f"Session {session.number} does not show the phone's {lacking}.{why}",
                "Give its keys with --keys, and capture from the first IKE_SA_INIT.",
            )
        self._auth = auths[0].message if auths else None

    def keys(self) -> dict[str, Any]:
        keys = dict(self._sa_init())
        if self._auth:
            keys.update(self._ike_auth(self._auth))
        else:
            self._warn("The phone sent no IKE_AUTH, so the profile says nothing of it.")
        keys.update(self._waits())
        return keys

    def _having(self, exchange: Exchange, *kinds: type) -> list[Seen[Message]]:
        requests = (each for each in self._requests if each.message.header.exchange == exchange)
        return [each for each in requests if all(each.message.find(k) is not None for k in kinds)]

    def _sa_init(self) -> Iterator[tuple[str, object]]:
        seen = self._inits[0]
        first, last = seen.message, self._inits[-1].message
        yield "ike", [self._proposal(each, ike=True) for each in first.need(p.Sa).proposals]
        number = first.need(p.Ke).group
        if group := next((name for name, each in GROUPS.items() if each.id == number), None):
            yield "ke_group", group
        else:
            self._warn(f"The phone's KE is in group {number}, which this client lacks.")
        if len(last.need(p.Sa).proposals) < len(first.need(p.Sa).proposals):
            yield "narrow_proposals", True
        yield "nonce_size", len(first.need(p.Nonce).data)
        yield "sa_init_payloads", list(self._payloads(first))
        if source := first.notify(NotifyType.NAT_DETECTION_SOURCE_IP):
            spis = first.header.spi_i, first.header.spi_r
            if source.data != nat_hash(spis, seen.source):  # A NAT, real or feigned.
                yield "force_udp", True

    def _ike_auth(self, message: Message) -> Iterator[tuple[str, object]]:
        yield "esp", [self._esp(each) for each in message.need(p.Sa).proposals]
        yield from self._identities(message)
        words = list(self._payloads(message))
        if config := message.find(p.Config):
            yield from self._attributes(config)
        else:
            self._warn("The phone asked for no address, but this client must.")
            words.append("CP")
        yield "auth_payloads", words

    def _proposal(self, proposal: p.Proposal, *, ike: bool, more: Sequence[Code] = ()) -> str:
        codes = [*(each[:3] for each in proposal.transforms), *more]
        text = spell_codes(codes, ike=ike, name_groups=ike or bool(more))
        try:
            exact = list(parse_offers(text, ike=ike)[0].codes(ike=ike)) == codes
        except ValueError:
            exact = False
        if not exact or any(each.unknown_attributes for each in proposal.transforms):
            self._warn(f"The proposal {text[:100]} cannot be sent exactly as the phone sent it.")
        return text

    def _esp(self, proposal: p.Proposal) -> str:
        """The groups for PFS show only in a rekey."""
        rekeys = (each.message for each in self._having(Exchange.CREATE_CHILD_SA, p.Sa, p.TsI))
        groups = [
            each[:3]
            for rekey in itertools.islice(rekeys, 1)
            for same in rekey.need(p.Sa).proposals
            for each in same.transforms
            if same.number == proposal.number
            and each.type == TransformType.DH
            and each[:3] in NAMES
        ]
        own = any(each.type == TransformType.DH for each in proposal.transforms)
        return self._proposal(proposal, ike=False, more=() if own else groups)

    def _identities(self, message: Message) -> Iterator[tuple[str, object]]:
        idi, idr = message.need(p.IdI), message.find(p.IdR)
        realm = idi.data.decode("latin-1").lower().partition("@")[2]
        with_mac = re.match("([0-9a-f]{2}[-:]){5}[0-9a-f]{2}:", realm)
        form = "{user}@{bssid}:{realm}" if with_mac else "{user}@{realm}"
        yield "idi", self._typed("IDi", idi, "rfc822") + form
        if re.match(rb"6[0-9]{6,15}@", idi.data):  # TS 23.003 19.3.2
            yield "eap", "aka-prime,aka"
        if idr is None:
            return
        name, prefix = idr.data.decode("latin-1"), self._typed("IDr", idr, "fqdn")
        if idr.type not in _ID_NAMES:
            return
        if self._redaction.reveals(name):
            self._warn("The IDr is left out, as it may hold an identity.")
            return
        yield "idr", (prefix or ("fqdn:" if ":" in name else "")) + name
        if not re.search("sos|emerg|911|112", name.lower()):
            self._warn(f"The IDr {shown(idr.data)} may be a normal APN: if so, give it as --apn.")
            return
        if realm.endswith(".3gppnetwork.org"):
            yield "plain_realm", "sos." not in realm
        if any(each.startswith("epdg.") for each in self._session.names):
            yield "plain_names", True

    def _typed(self, name: str, identity: p.Id, usual: str) -> str:
        kind = _ID_NAMES.get(identity.type)
        if kind is None:
            self._warn(f"The {name} has type {identity.type}, which this client does not send.")
        return "" if kind in (None, usual) else f"{kind}:"

    def _payloads(self, message: Message) -> Iterator[str]:
        for each in message.payloads:
            if type(each) in _NAMES:
                yield _NAMES[type(each)]
            elif isinstance(each, p.Notify):
                yield from self._notify(each)
            elif isinstance(each, p.VendorId):
                yield self._entry("VID", each.data)
            elif isinstance(each, p.Unknown):
                yield self._entry(f"payload:{each.type}", each.body)
                if each.critical:
                    self._warn(f"Payload {each.type} is sent without its critical bit.")
            else:
                name = type(each).__name__.upper()
                self._warn(f"The phone's {name} payload is left out: this client uses only EAP.")

    def _notify(self, notify: p.Notify) -> Iterator[str]:
        name = numbered("notify", notify.type)
        if name == "REDIRECTED_FROM":
            yield "REDIRECT_SUPPORTED"  # It stands in its place (RFC 5685 5).
        elif name in _MADE:
            yield name
        elif name in _PLACES:  # They say where that phone was.
            yield self._entry(name, bytes(len(notify.data)))
        elif name != "COOKIE":
            yield self._entry(name, notify.data)
        if notify.spi:
            self._warn(f"The notify {name} is sent without its SPI.")

    def _entry(self, name: str, data: bytes) -> str:
        return f"{name}={self._redaction.data(name, data)}" if data else name

    def _attributes(self, config: p.Config) -> Iterator[tuple[str, object]]:
        types = [kind for kind, _ in config.attributes]
        words = []
        for kind, value in config.attributes:
            # Any other value of an address is that of a handover, and no part of a manner.
            held = kind in (Attribute.INTERNAL_IP4_ADDRESS, Attribute.INTERNAL_IP6_ADDRESS)
            data = b"" if held and any(value[:16]) else value
            words.append(self._entry(numbered("attribute", kind), data))
        addresses = Attribute.INTERNAL_IP4_ADDRESS, Attribute.INTERNAL_IP6_ADDRESS
        wanted = Wanted(*("" if each in types else None for each in addresses))

        def fits(words: list[str], pairs: Sequence[int]) -> bool:
            manner = IkeManner(cfg_attributes=tuple(words), pcscf_attributes=tuple(pairs))
            return [kind for kind, _ in config_request(wanted, manner, TEST_IMEI)[1]] == types

        # Only what is known as a P-CSCF attribute is read from the reply.
        pairs = [each for pair in _PCSCF_PAIRS if {*pair} & {*types} for each in pair]
        place = {kind: PCSCF_PLACES[index % 2] for index, kind in enumerate(pairs)}
        placed = list(dict.fromkeys(place.get(k, w) for k, w in zip(types, words, strict=True)))
        options = (placed, pairs), (words, pairs), (words, list[int]())
        if not (best := next((each for each in options if fits(*each)), None)):
            self._warn("CFG_REQUEST cannot be sent exactly as the phone sent it.")
        words, pairs = best or (words, pairs)
        yield "cfg_attributes", words
        yield "pcscf_attributes", pairs

    def _waits(self) -> Iterator[tuple[str, object]]:
        """Beyond the copies that the capture shows, the waits grow as they last did."""
        longest: list[float] = []
        for seen in self._requests:
            gaps = (b - a for a, b in itertools.pairwise([seen.time, *seen.repeats]))
            longest = max(longest, [each for each in gaps if _COPY < each <= 600], key=len)
        if not longest:
            return
        growth = min(max(longest[-1] / longest[-2], 1.0), 2.0) if longest[1:] else 2.0
        for key in ("retransmit", "retransmit_auth"):
            waits = longest[:31]
            while len(waits) == min(len(longest), 31) or (
                len(waits) < 32 and sum(waits) < sum(getattr(_USUAL, key))
            ):
                waits.append(min(waits[-1] * growth, 600))
            yield key, [round(each, 2) for each in waits]

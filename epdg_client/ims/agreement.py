"""The ipsec-3gpp security agreement (RFC 3329; TS 33.203 7, annexes H and I), for either end."""

import hmac
import re
from collections.abc import Iterable
from typing import NamedTuple

from epdg_client.base.context import Context
from epdg_client.base.errors import MalformedError
from epdg_client.base.net import Endpoint
from epdg_client.crypto.algorithms import ENCRYPTIONS, INTEGRITIES, CipherKeys
from epdg_client.crypto.keylog import EspKeysMade
from epdg_client.esp.sa import InboundSa, OutboundSa
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.transport import Flow, Link, SipTransport

# Our name for each pair of `alg` and `ealg`.
ALGORITHMS = {
    "aes-cbc": ("hmac-sha-1-96", "aes-cbc"),
    "aes-gcm": ("null", "aes-gcm"),
    "aes-gmac": ("aes-gmac", "null"),
    "null": ("hmac-sha-1-96", "null"),
    "md5-aes-cbc": ("hmac-md5-96", "aes-cbc"),
    "md5-null": ("hmac-md5-96", "null"),
}
WEAK = ("md5-aes-cbc", "md5-null")  # Annex H has dropped them, but not every P-CSCF.
REQUIRE = [("Require", "sec-agree"), ("Proxy-Require", "sec-agree")]
_TEN_DIGITS = 10**9  # The grammar of annex H wants as many in an SPI.


class Side(NamedTuple):
    """One end's inbound SPIs and its ports."""

    spi_c: int
    spi_s: int
    port_c: int
    port_s: int


def new_side(ctx: Context, port_c: int, port_s: int) -> Side:
    spi = _TEN_DIGITS + int.from_bytes(ctx.random(4, "sip-spi")) // 2
    return Side(spi, spi + 1, port_c, port_s)


def mechanism(algorithm: str, side: Side) -> str:
    """Return one entry of Security-Client or Security-Server."""
    alg, ealg = ALGORITHMS[algorithm]
    return (
        f"ipsec-3gpp;alg={alg};ealg={ealg};"
        f"spi-c={side.spi_c};spi-s={side.spi_s};port-c={side.port_c};port-s={side.port_s}"
    )


def choose(entries: Iterable[str], wanted: Iterable[str] = ALGORITHMS) -> tuple[str, Side] | None:
    """Return the peer's most preferred entry that we can use. MalformedError: it is incomplete."""
    names = {ALGORITHMS[name]: name for name in wanted}
    usable = []
    for entry in entries:
        kind, found = fields.with_parameters(entry.lower())
        name = names.get((found.get("alg", ""), found.get("ealg", "null")))
        form = kind, found.get("prot", "esp"), found.get("mod", "trans")
        if name and form == ("ipsec-3gpp", "esp", "trans"):
            q = found.get("q", "")
            usable.append((float(q) if re.fullmatch(r"[01](\.[0-9]*)?", q) else 0.0, name, found))
    if not usable:
        return None
    _, name, found = max(usable, key=lambda each: each[0])  # Of equals, the first.
    side = Side(*(fields.number(found.get(key.replace("_", "-"))) or 0 for key in Side._fields))
    if not all(0 < spi < 2**32 for spi in side[:2]):
        raise MalformedError("an SPI is missing or out of range")
    if not all(0 < port < 2**16 and port not in (5060, 5061) for port in side[2:]):
        raise MalformedError("a protected port is missing or not allowed")
    return name, side


def esp_keys(algorithm: str, ck: bytes, ik: bytes) -> CipherKeys:
    """Expand the keys of AKA (TS 33.203 annex I). All four SAs share them."""

    def salt(code: int, label: bytes) -> bytes:
        return hmac.digest(ck + ik, bytes([code]) + label + len(label).to_bytes(2), "sha256")[-4:]

    if algorithm == "aes-gcm":
        return CipherKeys(ENCRYPTIONS["aes128gcm16"], None, ck + salt(0x59, b"AES_GCM_SALT"))
    if algorithm == "aes-gmac":
        return CipherKeys(ENCRYPTIONS["aes128gmac"], None, ik + salt(0x58, b"AES_GMAC_SALT"))
    encryption, key = ("aes128", ck) if ALGORITHMS[algorithm][1] == "aes-cbc" else ("null", b"")
    integrity, padded = ("md5", ik) if algorithm in WEAK else ("sha1", ik + bytes(4))
    return CipherKeys(ENCRYPTIONS[encryption], INTEGRITIES[integrity], key, padded)


class Associations:
    """The four SAs between a UE and a P-CSCF, in force until `close`."""

    def __init__(
        self,
        transport: SipTransport,
        plain: Link,
        sides: tuple[Side, Side],
        algorithm: str,
        keys: CipherKeys,
    ) -> None:
        ctx, (ours, theirs) = transport.ctx, sides
        here, there = plain.source.ip, plain.remote.ip
        self.algorithm = algorithm
        self.verify = "Security-Verify", ""  # For a UE: what Security-Server said of them.
        self._transport = transport
        self._out = Flow(Endpoint(here, ours.port_c), Endpoint(there, theirs.port_s), tcp=False)
        self._in = Flow(Endpoint(here, ours.port_s), Endpoint(there, theirs.port_c), tcp=False)
        self.link = Link(self._out.local, self._out.remote, self._in.local, protected=True)
        self._undo = {}
        for flow, sending, receiving in (
            (self._out, theirs.spi_s, ours.spi_c),
            (self._in, theirs.spi_c, ours.spi_s),
        ):
            transport.open(flow.local, protected=True)
            outbound = OutboundSa(ctx, sending, keys, random_iv=True)
            inbound = InboundSa(receiving, keys)
            self._undo[flow] = transport.stack.protect(flow.local, flow.remote, outbound, inbound)
            ctx.emit(EspKeysMade(sending, here, there, keys))
            ctx.emit(EspKeysMade(receiving, there, here, keys))
        transport.udp_replies[self._in] = self._out

    def carried(self, flow: Flow) -> bool:
        return flow._replace(tcp=False) in self._undo

    def close(self) -> None:
        if self._transport.udp_replies.get(self._in) is self._out:
            del self._transport.udp_replies[self._in]
        for flow, undo in self._undo.items():
            self._transport.disconnect(flow._replace(tcp=True))
            undo()
            self._transport.release(flow.local)
        self._undo.clear()

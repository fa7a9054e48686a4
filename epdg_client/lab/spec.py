"""What a lab holds and how it behaves. Each field is a key of the lab file; times are seconds."""

# ruff: noqa: RUF009 (the helpers return `field`s)

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

from epdg_client.base.identities import EmergencyNumber, Plmn
from epdg_client.config import values as v
from epdg_client.crypto.algorithms import Offer
from epdg_client.crypto.offers import DEFAULT_ESP, DEFAULT_IKE, parse_offers
from epdg_client.ike.wire.constants import NotifyType
from epdg_client.lab import spec_values as lab
from epdg_client.lab.core.aka_server import AkaBehaviour
from epdg_client.lab.epdg.manner import Manner
from epdg_client.lab.ims.behaviour import ImsBehaviour
from epdg_client.lab.network.impairment import Impairment
from epdg_client.lab.spec_values import Pool

Regulation = Literal["normal-only", "valid-imsi", "imsi-present", "all"]
Status = Literal["valid", "unknown", "barred"]
Families = Literal["4", "6", "both"]
ImeiKey = Literal["ascii", "spare-zero", "14-digits", "tbcd", "misprint"]
Fault = Literal[
    "untrusted-ca",
    "wrong-name",
    "expired",
    "short-key",
    "sha1-signature",
    "no-certificate",
    "no-signature",
    "forged-signature",
    "forged-auth",
    "unoffered-proposal",
    "endless-cookie",
    "ignore-retransmission",
    "vary-retransmission",
    "refuse-child-rekey",
    "refuse-ike-rekey",
    "ignore-liveness",
    "ignore-delete",
    "drop-traffic",
    "ignore-move",
    "forget-move",
    "ignore-fragments",
    "normal-by-imei",
]
Quirk = Literal[
    "last-proposal",
    "silent-no-proposal",
    "ignore-single-fragment",
    "nat-protocol-id",
    "stray-nonce",
    "ip6-subnet",
    "pcscf-ip6-only",
    "imei-after-failure",
]

TEST_PLMN = Plmn("001", "01")
POOL4 = lab.parse_pool("10.45.0.0/16", 4)
POOL6 = lab.parse_pool("2001:db8:4::/48", 6)
# TS 33.210 5.3.3 and 5.3.4 oblige an ePDG to take integrity without encryption too.
_ESP = DEFAULT_ESP + parse_offers("null-sha256-sha1-none,aes128gmac-none", ike=False)


def _key(default: Any, parse: Callable[[Any], object]) -> Any:
    return field(default=default, metadata={"parse": parse})


def _keys(default: Any, parse: Callable[[Any], object]) -> Any:
    return _key(default, partial(v.parse_list, parse=parse))


def _within(default: Any, low: int, high: int) -> Any:
    return field(default=default, metadata={"low": low, "high": high})


@dataclass(frozen=True, slots=True)
class Refusal:
    """`[[epdg.refuse]]`. Round 0 is IKE_SA_INIT, and round n the nth IKE_AUTH exchange."""

    notify: int | Literal["empty", "silence"] = field(metadata={"parse": lab.parse_answer})
    round: int | Literal["last"] = _within(1, 0, 40)
    authenticated: bool = True
    backoff: float | None = _key(None, partial(v.parse_seconds, high=31 * 36000, infinite=True))
    data: bytes = _key(b"", lab.parse_data)
    attempts: float = _key(math.inf, partial(v.parse_integer, low=1, high=100_000))
    only: Literal["any", "emergency", "normal", "imei", "imsi"] = "any"


@dataclass(frozen=True, slots=True)
class EpdgSpec:
    """`[[epdg]]`. The defaults break no rule."""

    # Where it is.
    name: str = _key("", v.parse_name)
    plmn: Plmn = _key(TEST_PLMN, v.parse_plmn)
    addresses: tuple[str, ...] = _keys((), lab.parse_own_address)
    outer_ip: Families = "both"
    dns: Literal["both", "sos", "normal", "none"] = "both"
    names: tuple[str, ...] = _keys((), v.parse_name)

    # Whom it admits.
    handsets: bool = False
    regulation: Regulation = "all"
    emergency_idrs: tuple[str, ...] = _keys(("EMERGENCY",), v.parse_label)
    apns: tuple[str, ...] = _keys(("ims", "internet"), v.parse_name)
    silent: bool = False
    refuse: tuple[Refusal, ...] = ()
    redirect: str | None = _key(None, v.parse_host)
    redirect_in: Literal["init", "auth"] = "init"
    cookie: bool = False

    # How it authenticates.
    ike: tuple[Offer, ...] = _key(DEFAULT_IKE, partial(v.parse_proposals, ike=True))
    esp: tuple[Offer, ...] = _key(_ESP, partial(v.parse_proposals, ike=False))
    certificate: Literal["ecdsa", "rsa"] = "ecdsa"
    signature: Literal["rfc7427", "classic", "pss"] = "rfc7427"
    intermediates: int = _within(0, 0, 20)
    eap_only: Literal["no", "yes", "required"] = "no"
    idr: str | None = _key(None, v.parse_label)
    device_identity: Literal["no", "auth", "informational"] = "no"
    imei_key: ImeiKey = "ascii"
    aka: AkaBehaviour = field(default_factory=AkaBehaviour)

    # What it grants.
    ip: Families = "both"
    pool4: Pool = _key(POOL4, partial(lab.parse_pool, version=4))
    pool6: Pool = _key(POOL6, partial(lab.parse_pool, version=6))
    handover: Literal["keep", "keep-prefix", "ignore", "refuse"] = "keep"
    pcscf_attributes: tuple[int, ...] = _key((20, 21), v.parse_attribute_pairs)
    emergency_support: bool = True
    emergency_numbers: tuple[EmergencyNumber, ...] = _key((), lab.parse_emergency_numbers)
    liveness_timeout: int = _within(0, 0, 2**32 - 1)

    # How it keeps a tunnel.
    mobike: bool = True
    fragmentation: bool = True
    mtu: int = _within(1280, 576, 9000)
    uplink_mtu: int = _within(65535, 576, 65535)
    force_udp: bool = False
    child_rekey: float = _key(0.0, lab.parse_period)
    ike_rekey: float = _key(0.0, lab.parse_period)
    liveness: float = _key(0.0, lab.parse_period)
    replace_pcscf_after: float = _key(0.0, lab.parse_period)

    faults: tuple[Fault, ...] = ()
    quirks: tuple[Quirk, ...] = ()
    manner: Manner = field(default_factory=Manner, hash=False)  # No key: a capture gives it.


@dataclass(frozen=True, slots=True)
class SubscriberSpec:
    """`[[subscriber]]`: `count` IMSIs from `imsi` on. The default keys are TS 35.208 test set 1."""

    imsi: str = _key("001010000000001", v.parse_imsi)
    count: int = _within(1, 1, 10**10)
    status: Status = "valid"
    notify: int = _key(NotifyType.NON_3GPP_ACCESS_TO_EPC_NOT_ALLOWED, lab.parse_notify)
    k: bytes = field(
        default=bytes.fromhex("465b5ce8b199b49faa5f0a2ee238a6bc"),
        repr=False,
        metadata={"parse": v.parse_key},
    )
    opc: bytes = field(
        default=bytes.fromhex("cd63cb71954a9f4e48a5994e37a02baf"),
        repr=False,
        metadata={"parse": v.parse_key},
    )
    sqn: int = _key(0, v.parse_sqn)
    res_length: int = _within(8, 4, 16)

    def holds(self, imsi: str) -> bool:
        return len(imsi) == len(self.imsi) and 0 <= int(imsi) - int(self.imsi) < self.count

    def imsi_at(self, index: int) -> str:
        return str(int(self.imsi) + index).zfill(len(self.imsi))


@dataclass(frozen=True, slots=True)
class CountrySpec:
    """`[[country]]`: the answer to the visited-country NAPTR query."""

    mcc: str = field(metadata={"parse": lab.parse_mcc})
    plmns: tuple[Plmn, ...] = _keys((), v.parse_plmn)
    answer: Literal["records", "silent", "servfail", "refused"] = "records"


@dataclass(frozen=True, slots=True)
class DnsSpec:
    """`[dns]`. `hosts` holds further names and their addresses."""

    cname: bool = False
    truncate: bool = False
    silent: bool = False
    hosts: tuple[tuple[str, tuple[str, ...]], ...] = _key((), lab.parse_hosts)


class SipAnswer(NamedTuple):
    delay: float | None  # None: no final response.
    provisional: tuple[int, ...] = ()
    refusal: tuple[int, list[tuple[str, str]], bytes] | None = None  # None: the lab serves it.


SipScript = Mapping[str, Sequence[SipAnswer]]  # By method.


class CapturedCore(NamedTuple):
    """What lay behind a captured ePDG. The lab takes these inner addresses beside its own."""

    pcscfs: tuple[str, ...] = ()
    resolvers: tuple[str, ...] = ()
    hosts: tuple[str, ...] = ()
    sip: SipScript = MappingProxyType({})


DEFAULT_SUBSCRIBERS = (
    SubscriberSpec(count=1_000_000),
    SubscriberSpec(imsi="001018000000001", status="barred"),
    SubscriberSpec(imsi="001019000000001", status="unknown"),
)


@dataclass(frozen=True, slots=True)
class LabSpec:
    epdgs: tuple[EpdgSpec, ...] = (EpdgSpec(name="epdg1"),)
    subscribers: tuple[SubscriberSpec, ...] = DEFAULT_SUBSCRIBERS
    countries: tuple[CountrySpec, ...] = ()
    dns: DnsSpec = field(default_factory=DnsSpec)
    ims: ImsBehaviour = field(default_factory=ImsBehaviour)
    network: Impairment = field(default_factory=Impairment)
    network_seed: int | None = None
    captured: CapturedCore = field(default_factory=CapturedCore, hash=False)

"""Every option of a phone, checked and in its final form. options.py says how each is spelt."""

from typing import Literal, NamedTuple

from epdg_client.base.identities import TEST_IMEI, Imei, Plmn, SelectionEntry
from epdg_client.base.net import Endpoint
from epdg_client.crypto.algorithms import Offer
from epdg_client.crypto.offers import DEFAULT_ESP, DEFAULT_IKE

SECRETS = ("k", "opc", "op", "pin")  # Never written to a recording, a log or a result.


class Location(NamedTuple):
    latitude: float
    longitude: float
    radius: float | None = None  # Metres.
    altitude: float | None = None  # Metres, in WGS 84.


class Settings(NamedTuple):
    """Each field is also a flag (`--emerg-reg`), a variable (`EPDG_EMERG_REG`) and a TOML key."""

    # Who the phone is.
    imsi: str | None = None
    k: bytes | None = None
    opc: bytes | None = None
    op: bytes | None = None
    sqn: int = 0  # The highest SQN that the software USIM has seen.
    res_length: int = 8  # Octets of the software USIM's RES.
    sim: str | None = None  # pcsc, pcsc:READER or at:DEVICE
    pin: str | None = None
    imei: Imei = TEST_IMEI
    plmn: Plmn | None = None

    # Where it is, and how it selects.
    country: str | None = None  # An MCC or "unknown". None: the country of `plmn`.
    vplmn: Plmn | None = None  # The visited PLMN that it is attached to over 3GPP access.
    tac: int | None = None
    tac_5gs: int | None = None
    lac: int | None = None
    epdg: tuple[str, ...] = ()  # Names or addresses. They outrank the card's.
    epdg_selection: tuple[SelectionEntry, ...] = ()  # Likewise.
    plain_names: bool = False  # Try the normal name after each sos name.
    sequential: bool = False  # No stagger: give up on one silent ePDG before the next.
    forget_unauthenticated: bool = False  # An unauthenticated refusal leaves no lasting bar.
    dns: tuple[Endpoint, ...] = ()  # Empty: the system's resolvers.
    local_address: str | None = None
    ike_port: int = 500
    nat_port: int = 4500

    # Whom it trusts.
    ca: tuple[bytes, ...] = ()  # DER. Empty: the system's roots.
    server_name: str | None = None
    insecure: bool = False
    eap_only: Literal["auto", "yes", "no"] = "auto"  # auto: with a USIM and no `ca`.

    # What it asks for.
    apn: str | None = None  # A normal attach; "default" asks for the default APN.
    idr: str = "EMERGENCY"
    plain_realm: bool = False
    imei_key: Literal["ascii", "spare-zero", "14-digits", "tbcd", "misprint"] = "ascii"
    ip: Literal["4", "6", "both"] = "both"
    handover_ip4: str | None = None
    handover_ip6: str | None = None  # ADDRESS/LENGTH
    pcscf_attributes: tuple[int, ...] = (20, 21, 16389, 16390)  # Pairs of IPv4 and IPv6 types.
    ike: tuple[Offer, ...] = DEFAULT_IKE
    esp: tuple[Offer, ...] = DEFAULT_ESP
    timeout: float = 30.0

    # How it keeps the tunnel.
    mtu: int = 1400  # Of the access network. Bounds IKE fragments and inner packets.
    mobike: bool = True
    reattach: bool = True  # After the ePDG dies or cannot follow a move.
    force_udp: bool = False
    child_rekey: float = 3600.0
    ike_rekey: float = 14400.0
    liveness: float = 60.0  # Idle seconds before a check, unless the ePDG sets them. 0: never.
    keepalive: float = 20.0

    # The call.
    emerg_reg: float = 10.0
    emerg_reg_rule: Literal["r14", "r18"] = "r14"
    emerg_request: float = 10.0
    parallel_after: float | None = None
    anonymous: bool = False  # Do not register, even with a USIM.
    sec_agree: bool = True
    sip_transport: Literal["auto", "udp", "tcp"] = "auto"
    pcscf: tuple[Endpoint, ...] = ()  # In place of those that the ePDG gives.
    location: Location | None = None
    retransmission_allowed: Literal["no", "yes", "omit"] = "no"  # Of the location.
    bssid: str = "00005e005301"
    cell: str | None = None  # utran-cell-id-3gpp, for Cellular-Network-Info.
    codec: tuple[str, ...] = ()  # pcmu, pcma, amr, best first. Empty: all that we can send.
    duration: float = 5.0
    ignore_bye_cause: bool = False
    linger: float | None = None  # None: 10 s in limited service, else 0.
    allow_live_call: bool = False

    # Files.
    state: str | None = None
    record: str | None = None

    def __repr__(self) -> str:
        shown = (each for each in self._asdict().items() if each[0] not in (*SECRETS, "ca"))
        return f"Settings({', '.join(f'{name}={value!r}' for name, value in shown)})"

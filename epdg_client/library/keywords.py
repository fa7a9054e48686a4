"""The keywords, for editors and mypy. None is the same as leaving one out.

Do not edit: `make docs` writes this from the options' declarations.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

from epdg_client.library.events import Event

File = str | os.PathLike[str]


class Options(TypedDict, total=False):
    config: File | None
    imsi: str | None
    k: str | bytes | None
    opc: str | bytes | None
    op: str | bytes | None
    sqn: int | None
    res_length: int | None
    sim: str | None
    pin: str | None
    isim: bool | None
    imei: str | None
    plmn: str | None
    ims_domain: str | None
    impi: str | None
    impu: str | None
    country: str | None
    vplmn: str | None
    tac: int | None
    tac_5gs: int | None
    lac: int | None
    epdg: Sequence[str] | None
    epdg_selection: Sequence[str] | None
    plain_names: bool | None
    sequential: bool | None
    forget_unauthenticated: bool | None
    dns: Sequence[str] | None
    local_address: str | None
    ike_port: int | None
    nat_port: int | None
    mtu: int | None
    force_udp: bool | None
    ca: File | bytes | Sequence[File | bytes] | None
    server_name: str | None
    insecure: bool | None
    apn: str | None
    ip: Literal["4", "6", "both", 4, 6] | None
    handover_ip4: str | None
    handover_ip6: str | None
    timeout: float | None
    reattach: bool | None
    ike: Sequence[str] | None
    esp: Sequence[str] | None
    idr: str | None
    plain_realm: bool | None
    imei_key: Literal["ascii", "spare-zero", "14-digits", "tbcd", "misprint"] | None
    eap: Sequence[str] | None
    pseudonyms: bool | None
    eap_only: Literal["auto", "yes", "no"] | None
    pcscf_attributes: str | Sequence[int] | None
    mobike: bool | None
    child_rekey: float | None
    ike_rekey: float | None
    liveness: float | None
    keepalive: float | None
    duration: float | None
    dtmf: str | None
    text: str | None
    linger: float | None
    allow_live_call: bool | None
    pcscf: Sequence[str] | None
    location: str | Sequence[float] | Mapping[str, float] | None
    civic: str | Mapping[str, str | int] | None
    bssid: str | None
    cell: str | None
    emerg_reg: float | None
    emerg_reg_rule: Literal["r14", "r18"] | None
    emerg_request: float | None
    parallel_after: float | None
    anonymous: bool | None
    sec_agree: bool | None
    sec_algorithm: Sequence[str] | None
    sip_port: int | Literal["random"] | None
    sip_transport: Literal["auto", "udp", "tcp"] | None
    retransmission_allowed: Literal["no", "yes", "omit"] | None
    codec: Sequence[str] | None
    amr_packing: Literal["both", "bandwidth-efficient", "octet-aligned"] | None
    telephone_event: bool | None
    preconditions: bool | None
    rtcp: bool | None
    ignore_bye_cause: bool | None
    profile: File | None
    state: File | None
    record: File | None


class PhoneKeywords(Options, total=False):
    cellular: str | None
    cellular_hook: Sequence[str] | None
    on_send: Callable[[Any], object] | None
    on_event: Callable[[Event], object] | None


class CheckKeywords(Options, total=False):
    regulation: str | None
    unknown_imsi: str | None
    handsets: bool | None
    move_to: str | None
    ping: str | None
    count: int | None
    interval: float | None
    only: Sequence[str] | None
    skip: Sequence[str] | None
    junit: File | None
    html: File | None


class RunKeywords(Options, total=False):
    repeat: int | None
    seed: int | None
    workers: int | None
    real_time: bool | None
    no_lab: bool | None
    ping: Sequence[str] | None
    move_to: Sequence[str] | None
    cellular: str | None
    cellular_hook: Sequence[str] | None
    save_audio: File | None
    csv: File | None
    html: File | None
    plots: File | None


class LoadKeywords(Options, total=False):
    attaches: int | None
    rate: float | None
    ramp_to: float | None
    arrivals: Literal["even", "poisson"] | None
    concurrency: int | None
    soak: float | None
    mix: str | Mapping[str, int] | None
    subscribers: File | None
    ping: str | None
    count: int | None
    interval: float | None
    call: float | None
    hold: float | None
    workers: int | None
    allow_live_load: bool | None
    html: File | None

"""The JSON results, for editors and mypy. The manual says what each field means."""

from typing import Any, Literal, TypedDict

Spread = dict[str, float]  # min, median, max, and perhaps samples and percentiles.


class Error(TypedDict):
    code: str
    message: str
    hint: str


class Result(TypedDict):
    schema: int
    ok: bool
    error: Error | None


class Candidate(TypedDict):
    name: str | None
    plmn: str | None
    addresses: list[str]
    reason: str
    note: str | None


class Attempt(TypedDict):
    name: str | None
    address: str | None
    plmn: str | None
    outcome: str
    notify: str | None
    authenticated: bool | None
    reason: str
    error: Error | None


class Position(TypedDict):
    access: str
    ip4: str | None
    ip6: str | None
    address_kept: bool | None


class Ping(TypedDict):
    address: str
    sent: int
    received: int
    rtt_ms: Spread | None
    longest_gap_ms: float


class Call(TypedDict):
    urn: str
    mode: str | None
    answered: bool
    status: int | None
    ended_by: str | None
    reasons: list[dict[str, Any]]
    invites: int
    registration: str | None
    identity: str | None
    pcscf: str | None
    transport: str | None
    protected: bool
    security: str | None
    location_sent: bool
    codec: str | None
    rtp_sent: int
    rtp_received: int
    rtp_lost: int
    jitter_ms: float
    rtcp_sent: int
    rtcp_received: int
    peer_rtp_lost: int | None
    peer_jitter_ms: float | None
    dtmf_sent: str
    dtmf_received: str
    text_sent: str | None
    text_received: str | None
    audio_gap_ms: float | None
    round_trip_ms: float | None
    mos: float | None
    time_to_answer_ms: float | None


class PhoneResult(Result):
    attempts: list[Attempt]
    tunnel: dict[str, Any] | None  # The fields of Tunnel.
    barred_plmns: list[str]
    ping: Ping | None
    call: Call | None
    timings_ms: dict[str, float | None]
    dropped: dict[str, int]
    warnings: list[str]


class LabEpdg(TypedDict):
    name: str
    plmn: str
    addresses: list[str]
    attaches: int
    tunnels: int
    dropped: dict[str, int]


class LabResult(Result):
    dns: str
    ike_port: int
    nat_port: int
    host4: str
    host6: str
    epdgs: list[LabEpdg]


class Frame(TypedDict):
    number: int
    time: float
    source: str
    destination: str
    protocol: str
    protected: bool
    decrypted: bool
    inner: str | None
    summary: str
    problem: str | None
    encapsulation: list[str]
    fields: dict[str, Any]


class Session(TypedDict):
    number: int
    first_frame: int
    last_frame: int
    start: float
    end: float
    ue: str
    epdg: str | None
    name: str | None
    idi: str | None
    idr: str | None
    eap_identity: str | None
    imei: str | None
    eap_method: str | None
    ike: str | None
    esp: str | None
    outcome: str | None
    notify: str | None
    ip4: str | None
    ip6: str | None
    dns: list[str]
    pcscf: list[str]
    child_rekeys: int
    ike_rekeys: int
    ended_by: str | None
    timings_ms: dict[str, float | None]
    registration: int | None
    call: dict[str, Any] | None
    problem: str | None


class Finding(TypedDict):
    rule: str
    clause: str
    verdict: Literal["pass", "fail", "skip"]
    frame: int | None
    evidence: str


class DecodeResult(Result):
    frames: list[Frame]
    packets: int
    skipped: dict[str, int]
    sessions: list[Session]
    findings: list[Finding]
    warnings: list[Error]


class Check(TypedDict):
    name: str
    clause: str
    rule: str
    verdict: Literal["pass", "fail", "skip"]
    blocked: bool
    evidence: str
    ladder: list[str]
    duration_ms: float


class CheckResult(Result):
    epdg: dict[str, str | None] | None
    regulation: str | None
    checks: list[Check]
    passed: int
    failed: int
    skipped: int
    warnings: list[str]


class Run(TypedDict):
    run: int
    ok: bool
    failures: list[dict[str, Any]]
    not_judged: list[dict[str, Any]]
    figures: dict[str, Any]
    steps: list[dict[str, Any]]


class Variant(TypedDict):
    name: str | None
    sweep: dict[str, Any]
    passed: int
    failed: int
    summary: dict[str, Spread | None]
    steps: list[dict[str, Any]]
    runs: list[Run]


class RunResult(Result):
    scenario: str
    target: Literal["lab", "epdg"]
    clock: Literal["simulated", "real"]
    seed: int | None
    repeat: int
    sweeps: list[dict[str, Any]]
    variants: list[Variant]
    warnings: list[str]


class LoadFailure(Error):
    stage: str
    count: int
    notify: str | None
    status: int | None
    first: str


class Generator(TypedDict):
    was_limit: bool
    reasons: list[str]
    workers: int
    busy: float | None
    start_lag_ms: Spread | None


class LoadResult(Result):
    epdg: str
    attaches: int
    rate: float | None
    arrivals: str | None
    concurrency: int | None
    soak: dict[str, float] | None
    attached: int
    failed: int
    not_run: int
    duration_s: float
    attaches_per_s: float | None
    latency_ms: Spread | None
    failures: list[LoadFailure]
    tunnels: dict[str, int]
    ping: dict[str, Any] | None
    calls: dict[str, Any] | None
    handovers: dict[str, int] | None
    ramp: dict[str, Any] | None
    profiles: list[dict[str, Any]] | None
    generator: Generator
    warnings: list[str]


class _OfRecordingOrCapture(TypedDict, total=False):
    frames: int
    sent: int
    received: int
    dns: int
    seconds: float
    complete: bool

    offline: bool
    session: Session
    played: Session | None
    actions: list[str]
    compared: int
    ignored: list[str]
    differences: list[dict[str, Any]]


class ReplayResult(Result, _OfRecordingOrCapture):
    difference: dict[str, Any] | None
    result: dict[str, Any] | None
    warnings: list[str]

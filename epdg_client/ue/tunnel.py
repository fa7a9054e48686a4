"""The public description of a tunnel. Importing this loads no protocol code."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, slots=True, kw_only=True)
class Tunnel:
    """A tunnel at one moment: the `tunnel` object of the JSON result (docs/results.md)."""

    epdg: str
    name: str | None
    plmn: str | None
    apn: str | None
    auth: str
    trust: str
    signature: str | None
    ip4: str | None
    ip6: str | None
    dns: list[str]
    pcscf: list[str]
    networks: list[str]
    emergency_numbers: list[dict[str, Any]]
    emergency_support: bool
    reused: bool
    address_kept: bool | None
    kept: dict[str, bool | None] | None
    ike: str
    esp: str
    local_address: str
    esp_in_udp: bool
    mobike: bool
    mtu: int
    child_rekeys: int
    ike_rekeys: int
    moves: int
    reattaches: int

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

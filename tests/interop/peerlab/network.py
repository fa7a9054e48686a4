"""The namespaces, and the links and routes between them."""

import shutil
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from .configuration import render, template_values
from .plan import (
    CORE_GATEWAY,
    EPDG,
    GATEWAY,
    HOST,
    INNER_DNS,
    NAT,
    PCSCF,
    PSAP,
    ROLES,
    UE,
    UE_NETWORK,
    Address,
)
from .system import call

NETNS_ETC = Path("/etc/netns")


def enter(name: str) -> list[str]:
    """Return the command prefix that enters a namespace."""
    return ["ip", "netns", "exec", name]


def existing(netns: dict[str, str]) -> list[str]:
    return [name for name in netns.values() if Path("/run/netns", name).exists()]


def add_namespace(name: str, *, router: bool) -> None:
    call("ip", "netns", "add", name)
    settings = "echo 0 > ipv6/conf/default/accept_dad"
    if router:
        settings += " && echo 1 > ipv4/ip_forward && echo 1 > ipv6/conf/all/forwarding"
    call(*enter(name), "sh", "-c", f"cd /proc/sys/net && {settings}")


def build_network(netns: dict[str, str], options: Namespace) -> None:
    def link(device: str, length: int, *addresses: Address) -> Iterator[str]:
        for address in addresses:
            yield f"address add {address.v4}/{length} dev {device}"
            yield f"address add {address.v6}/64 dev {device} nodad"
        yield f"link set {device} up"

    def veth(device: str, peer_role: str, peer_device: str) -> str:
        return f"link add {device} type veth peer {peer_device} netns {netns[peer_role]}"

    def route(destination: Address, via: Address) -> list[str]:
        return [f"route add {to} via {hop}" for to, hop in zip(destination, via, strict=True)]

    everywhere = Address("0.0.0.0/0", "::/0")
    plan = {
        "ue": [
            veth("wlan0", "access", "lan0"),
            *link("wlan0", 24, UE),
            *route(everywhere, GATEWAY),
        ],
        "access": [
            veth("wan0", "epdg", "swu0"),
            *link("lan0", 24, GATEWAY),
            *link("wan0", 24, NAT),
        ],
        "epdg": [
            veth("sgi0", "core", "eth0"),
            *link("swu0", 24, EPDG),
            *link("sgi0", 25, CORE_GATEWAY),
            *route(UE_NETWORK, NAT),
        ],
        "core": [*link("eth0", 25, HOST, PCSCF, PSAP, INNER_DNS), *route(everywhere, CORE_GATEWAY)],
    }
    for role in ROLES:
        add_namespace(netns[role], router=role in ("access", "epdg"))
    for role, commands in plan.items():
        batch = "\n".join(["link set lo up", *commands, ""])
        call("ip", "-netns", netns[role], "-batch", "-", stdin=batch)
    rules = render("access.nft", template_values(options))
    call(*enter(netns["access"]), "nft", "--file", "-", stdin=rules)
    etc = NETNS_ETC / netns["ue"]
    etc.mkdir(parents=True, exist_ok=True)
    (etc / "resolv.conf").write_text(f"nameserver {GATEWAY.v4}\n")


def remove_network(netns: dict[str, str]) -> None:
    if names := existing(netns):
        call("ip", "-batch", "-", stdin="".join(f"netns delete {name}\n" for name in names))
    shutil.rmtree(NETNS_ETC / netns["ue"], ignore_errors=True)

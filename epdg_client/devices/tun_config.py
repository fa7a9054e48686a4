"""The addresses, routes, namespace and resolv.conf of a TUN interface, set with iproute2."""

import contextlib
import ipaddress
import json
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.net import ip_version, parse_ip

NAMESPACES = Path("/var/run/netns")
NAMESPACE_ETC = Path("/etc/netns")  # `ip netns exec` mounts these files over those in /etc.
IPV6_MIN_MTU = 1280
# The network chooses the prefix. A shorter one than this is not routed: /0 would take everything.
MIN_SUBNET_PREFIX = {4: 16, 6: 48}

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]*")
_COMMAND_TIMEOUT = 10
_FIRST_TABLE = 45_000_000  # Plus the interface's index: a routing table that nobody else uses.

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def check_request(name: str, routes: Sequence[str], netns: str | None, dns: Sequence[str]) -> None:
    """Raise InputError for names or routes that no machine would take."""
    for what, text, limit in (("interface", name, 15), ("namespace", netns, 64)):
        if text is not None and (not _NAME.fullmatch(text) or len(text) > limit):
            raise InputError(
                "tun-bad-name",
                f"{text!r} cannot be the name of a network {what}.",
                f"Use 1 to {limit} letters, digits, dots, dashes and underscores.",
            )
    parse_routes(routes)
    for server in dns:
        if parse_ip(server) is None:
            raise InputError(
                "tun-bad-dns",
                f"The DNS server {server!r} is not an IP address.",
                "Give an address such as 203.0.113.53.",
            )
    if dns and netns is None:
        raise dns_needs_netns()


def dns_needs_netns() -> InputError:
    return InputError(
        "tun-dns-needs-netns",
        "The tunnel's DNS servers can be set only inside a network namespace.",
        "Name a namespace too: the resolv.conf of the machine is never changed.",
    )


def parse_routes(routes: Sequence[str]) -> list[Network]:
    """Return the networks to route, each once.

    A default route becomes its two halves, which win over the existing one and leave it alone.
    """
    networks: list[Network] = []
    for route in routes:
        for text in ("0.0.0.0/0", "::/0") if route == "default" else (route,):
            try:
                network = ipaddress.ip_network(text, strict=False)
            except ValueError:
                raise InputError(
                    "tun-bad-route",
                    f"The route {route!r} is not an IP network.",
                    "Give one such as 203.0.113.0/24 or 2001:db8::/32, or the word default.",
                ) from None
            networks.extend([network] if network.prefixlen else network.subnets())
    return list(dict.fromkeys(networks))


def find_ip() -> str | None:
    """Return the path of iproute2's `ip`, which a PATH under sudo may lack."""
    return shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin")


def _ip(*arguments: str) -> str:
    try:
        done = subprocess.run(
            [find_ip() or "ip", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_TIMEOUT,
            start_new_session=True,  # A Ctrl-C must not stop it halfway.
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        problem = str(error)
    else:
        if not done.returncode:
            return done.stdout
        problem = " ".join(done.stderr.split()).rstrip(".")
    raise EpdgError(
        "tun-setup-failed",
        f"The command `ip {' '.join(arguments)}` failed: {problem}.",
        "Check that the name, addresses and routes are free, or use a new network namespace.",
    )


class InterfaceConfig:
    """Addresses and routes vanish with the interface; `undo` removes all else that was made."""

    def __init__(self, name: str, netns: str | None, routes: Sequence[str]) -> None:
        self._name = name
        self._netns = netns
        self._routes = parse_routes(routes)
        self._hints: list[Network] = []
        self._table = ""
        self._rules: list[tuple[str, ...]] = []
        self._addresses: list[str] = []
        self._mtu = self._link_mtu = IPV6_MIN_MTU  # What was asked for, and what is set.
        self._outside: list[str] = []
        self._pins: dict[str, list[str]] = {}  # Our host routes to those.
        self._pinned_among: dict[str, list[list[str]]] = {}  # The routes that each then had.
        self._undo: list[Callable[[], object]] = []

    def enter_namespace(self) -> None:
        """Move the interface to its namespace, which is made if it is missing."""
        netns = self._netns
        if netns is None:
            return
        if not (NAMESPACES / netns).exists():
            _ip("netns", "add", netns)
            self._undo.append(lambda: _ip("netns", "delete", netns))
            self._ip("link", "set", "dev", "lo", "up")
        elif any(link["ifname"] == self._name for link in json.loads(self._ip("-j", "link"))):
            raise name_taken(self._name)
        if not any(self._ip(family, "route", "show", "default") for family in ("-4", "-6")):
            self._routes = parse_routes([*map(str, self._routes), "default"])  # None to take.

    def bring_up(self, created_as: str, mtu: int) -> None:
        if self._netns is not None:
            _ip("link", "set", "dev", created_as, "netns", self._netns, "name", self._name)
        (link,) = json.loads(self._ip("-j", "link", "show", "dev", self._name))
        self._table = str(_FIRST_TABLE + link["ifindex"])
        self._quieten_ipv6()
        self.set_mtu(mtu)

    def set_mtu(self, mtu: int) -> None:
        self._mtu = mtu
        self._apply_mtu(self._addresses)

    def set_addresses(self, addresses: Sequence[str]) -> None:
        """Change the addresses, and add the routes of the families that now have one."""
        self._pin_outside(addresses)
        self._apply_mtu([*self._addresses, *addresses])
        # Old ones go first: removing a primary IPv4 address takes its subnet's others with it.
        for address in [each for each in self._addresses if each not in addresses]:
            self._ip("address", "delete", address, "dev", self._name)
            self._addresses.remove(address)
        for address in [each for each in addresses if each not in self._addresses]:
            subnet = ipaddress.ip_interface(address).network
            flags = ["nodad"] if subnet.version == 6 else []
            if subnet.prefixlen < MIN_SUBNET_PREFIX[subnet.version]:
                flags.append("noprefixroute")
            self._ip("address", "add", address, "dev", self._name, *flags)
            self._addresses.append(address)
        self._apply_routes()
        self._apply_rules()

    def set_hints(self, routes: Sequence[str]) -> None:
        """Replace the routes that the network calls for. One that the machine has stays its own."""
        former, self._hints = self._hints, parse_routes(routes)
        self._pin_outside(self._addresses)
        self._apply_routes(former)

    def keep_outside(self, addresses: Sequence[str]) -> None:
        """Keep these on the path that they would have without us.

        This changes nothing unless the routes have changed, so it may answer every change.
        """
        if self._netns is None:
            self._outside = list(addresses)
            for address in list(self._pins):
                among = self._pinned_among.get(address)
                if address not in addresses or among != _paths_to(address, self._name):
                    self._unpin(address)
            self._pin_outside(self._addresses)

    def write_resolv_conf(self, servers: Sequence[str]) -> None:
        folder = NAMESPACE_ETC / str(self._netns)
        path = folder / "resolv.conf"
        try:
            for missing in [each for each in (NAMESPACE_ETC, folder) if not each.exists()]:
                missing.mkdir()
                self._undo.append(missing.rmdir)
            with path.open("x") as file:
                self._undo.append(path.unlink)
                file.writelines(f"nameserver {server}\n" for server in servers)
        except OSError as error:
            raise InputError(
                "tun-resolv-conf",
                f"Cannot create {path}: {os.strerror(error.errno or 0)}.",
                "Move an existing file away, or use another namespace.",
            ) from None

    def undo(self) -> None:
        for address in list(self._pins):
            self._unpin(address)
        self._keep_rules([])
        while self._undo:
            # Someone else may have removed it first, or put a file of their own in the folder.
            with contextlib.suppress(EpdgError, OSError):
                self._undo.pop()()

    def _ip(self, *arguments: str) -> str:
        return _ip("-n", self._netns, *arguments) if self._netns else _ip(*arguments)

    def _apply_mtu(self, addresses: Sequence[str]) -> None:
        # Below 1280 Linux would take IPv6 off the interface (RFC 8200 5).
        floor = IPV6_MIN_MTU if any(ip_version(each) == 6 for each in addresses) else 0
        mtu = max(self._mtu, floor)
        self._ip("link", "set", "dev", self._name, "mtu", str(mtu), "up")
        if self._link_mtu < IPV6_MIN_MTU <= mtu:  # IPv6 comes back with the machine's defaults.
            self._quieten_ipv6()
        self._link_mtu = mtu

    def _quieten_ipv6(self) -> None:
        """Solicit no router, and take no default route from one that speaks up anyway."""
        with contextlib.suppress(EpdgError):  # IPv6 may be off.
            self._ip("link", "set", "dev", self._name, "addrgenmode", "none")
            self._ip("-6", "address", "flush", "dev", self._name, "scope", "link")
        setting = f"/proc/sys/net/ipv6/conf/{self._name}/accept_ra"
        with contextlib.suppress(EpdgError, OSError):  # Containers mount this read-only.
            if self._netns is None:
                Path(setting).write_text("0")
            else:
                _ip("netns", "exec", self._netns, "sh", "-c", 'echo 0 > "$0"', setting)

    def _apply_routes(self, former: Sequence[Network] = ()) -> None:
        usable = self._usable_routes(self._addresses)
        for network in dict.fromkeys([*self._routes, *self._hints, *former]):
            route = str(network), "dev", self._name
            present = bool(self._ip(f"-{network.version}", "route", "show", *route))
            try:
                if present != (network in usable):
                    self._ip("route", "delete" if present else "add", *route)
            except EpdgError:
                if network in self._routes:
                    raise

    def _apply_rules(self) -> None:
        """What is bound to the interface or its address goes through it, to any destination."""
        wanted = [
            (f"-{ip_version(address)}", *selector)
            for address in self._addresses
            for selector in (("from", address.partition("/")[0]), ("oif", self._name))
        ]
        self._keep_rules(wanted)
        for rule in wanted:
            family, table = rule[0], ("table", self._table)
            # A kernel without policy routing refuses the rule, and must not be given the route.
            with contextlib.suppress(EpdgError):
                if rule not in self._rules:
                    self._ip(family, "rule", "add", *rule[1:], *table)
                    self._rules.append(rule)
                if rule[1] == "from":
                    self._ip(family, "route", "replace", "default", "dev", self._name, *table)

    def _keep_rules(self, wanted: Sequence[tuple[str, ...]]) -> None:
        for rule in [each for each in self._rules if each not in wanted]:
            self._rules.remove(rule)
            with contextlib.suppress(EpdgError):
                self._ip(rule[0], "rule", "delete", *rule[1:], "table", self._table)

    def _usable_routes(self, addresses: Sequence[str]) -> list[Network]:
        versions = [ip_version(address) for address in addresses]
        return [each for each in (*self._routes, *self._hints) if each.version in versions]

    def _pin_outside(self, addresses: Sequence[str]) -> None:
        subnets = [ipaddress.ip_interface(address).network for address in addresses]
        networks = self._usable_routes(addresses) + subnets
        for address in self._outside:
            captured = any(ipaddress.ip_address(address) in network for network in networks)
            if captured and address not in self._pins and (path := _path_to(address, self._name)):
                _ip("route", "add", address, *path)
                self._pins[address] = path
                self._pinned_among[address] = _paths_to(address, self._name)

    def _unpin(self, address: str) -> None:
        self._pinned_among.pop(address, None)
        with contextlib.suppress(EpdgError):  # It goes by itself with its interface.
            _ip("route", "delete", address, *self._pins.pop(address))


def _covering(address: str, avoid: str) -> list[dict[str, Any]]:
    routes = json.loads(_ip("-j", f"-{ip_version(address)}", "route", "show", "match", address))
    return [each for each in routes if each.get("dev", avoid) != avoid]


def _paths_to(address: str, avoid: str) -> list[list[str]]:
    return [[route["dst"], *_words(route)] for route in _covering(address, avoid)]


def _path_to(address: str, avoid: str) -> list[str]:
    """Return the words of a host route that avoids an interface, if one is needed and possible."""
    family = f"-{ip_version(address)}"
    try:
        route = json.loads(_ip("-j", "route", "get", address))[0]
    except EpdgError:  # Unreachable.
        return []
    if route.get("type") == "local" or _ip(family, "route", "show", address):
        return []
    if route["dev"] == avoid:
        others = _covering(address, avoid)
        if not others:
            return []
        route = min(
            others,
            key=lambda each: (-int(each["dst"].partition("/")[2] or 0), each.get("metric", 0)),
        )
    return _words(route)


def _words(route: dict[str, Any]) -> list[str]:
    path = ["dev", route["dev"]]
    if "gateway" in route:
        path += ["via", route["gateway"], "onlink"]
    elif "via" in route:  # An IPv6 next hop of an IPv4 route.
        path += ["via", route["via"]["family"], route["via"]["host"]]
    return path


def name_taken(name: str) -> InputError:
    return InputError(
        "tun-exists",
        f"A network interface named {name} already exists.",
        "Choose another name for the tunnel.",
    )

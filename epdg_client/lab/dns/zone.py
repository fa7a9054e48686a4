"""Where the lab's ePDGs are, and the DNS records that lead to them."""

from collections.abc import Mapping, Sequence

from epdg_client.base.errors import InputError
from epdg_client.base.net import ip_version
from epdg_client.lab.dns.server import DnsServer
from epdg_client.lab.spec import EpdgSpec, LabSpec
from epdg_client.selection.names import operator_name, visited_country_name

_FIRST_HOST = 10
_SOS_FORMS = {"both": (True, False), "sos": (True,), "normal": (False,), "none": ()}


def plan_addresses(
    epdgs: Sequence[EpdgSpec], *, loopback: bool, has_ip6: bool
) -> dict[str, tuple[str, ...]]:
    """Return each ePDG's addresses by its name. Loopback has one IPv6 address to give."""
    plan = {each.name: each.addresses for each in epdgs}
    taken = {address for each in epdgs for address in each.addresses}
    hosts = (n for n in range(_FIRST_HOST, 255) if taken.isdisjoint(_pair(n, loopback)[:1]))
    unplaced = [(each, _pair(next(hosts), loopback)) for each in epdgs if not each.addresses]
    for epdg, (ip4, ip6) in sorted(unplaced, key=lambda pair: pair[0].outer_ip != "6"):
        addresses = [] if epdg.outer_ip == "6" else [ip4]
        if epdg.outer_ip != "4" and has_ip6 and ip6 not in taken:
            taken.add(ip6)
            addresses.append(ip6)
        if not addresses:
            message = f"There is no IPv6 address left for the ePDG {epdg.name}."
            raise InputError("lab-address", message, "Give it `addresses`, or let it use IPv4.")
        plan[epdg.name] = tuple(addresses)
    return plan


def _pair(host: int, loopback: bool) -> tuple[str, str]:
    if loopback:
        return f"127.0.0.{host}", "::1"
    return f"198.51.100.{host}", f"2001:db8:2::{host}"


def same_family(addresses: Sequence[str], other: str) -> str:
    """Return the first address of the family of `other`, or else the first."""
    return next((a for a in addresses if ip_version(a) == ip_version(other)), addresses[0])


def fill_zone(server: DnsServer, spec: LabSpec, plan: Mapping[str, Sequence[str]]) -> None:
    hosts: dict[str, list[str]] = {}
    for epdg in spec.epdgs:
        names = [operator_name(epdg.plmn, sos=sos) for sos in _SOS_FORMS[epdg.dns]]
        for name in (*names, *epdg.names):
            hosts.setdefault(name, []).extend(plan[epdg.name])
    for name, addresses in spec.dns.hosts:
        hosts.setdefault(name, []).extend(addresses)
    for number, (name, found) in enumerate(hosts.items(), 1):
        holder = f"node{number}.lab.example" if spec.dns.cname else name
        if spec.dns.cname:
            server.add_cname(name, holder)
        for address in found:
            server.add_address(holder, address)
    for country in spec.countries:
        for sos in (True, False):
            name = visited_country_name(country.mcc, sos=sos)
            for rank, plmn in enumerate(country.plmns):
                server.add_naptr(name, operator_name(plmn, sos=sos), order=100 + rank)
            if country.answer != "records":
                server.set_fault(name, country.answer)
    if spec.dns.silent or spec.dns.truncate:
        server.set_fault(None, "silent" if spec.dns.silent else "truncate")

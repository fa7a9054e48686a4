"""The daemons' configuration files and certificates."""

import re
import shlex
import shutil
from argparse import Namespace
from ipaddress import ip_address
from pathlib import Path

from .plan import EPDG, EPDG_NAMES, IMS_DOMAIN, SILENT_EPDG, Address, address_values
from .system import call, own_command

TEMPLATES = Path(__file__).resolve().parent / "templates"
TYPE_A, TYPE_AAAA = 1, 28


def address_records(names: list[str], addresses: list[Address]) -> str:
    """Return dnsmasq lines that answer with the addresses in this order.

    It serves dns-rr lines last first. The order of host-record lines varies between starts,
    even with no-round-robin.
    """
    return "\n".join(
        f"dns-rr={name},{kind},{ip_address(ip).packed.hex()}"
        for name in names
        for address in reversed(addresses)
        for kind, ip in ((TYPE_A, address.v4), (TYPE_AAAA, address.v6))
    )


def template_values(options: Namespace) -> dict[str, object]:
    epdgs = [SILENT_EPDG, EPDG] if options.silent_epdg else [EPDG]
    return {
        **vars(options),
        **address_values(),
        "ims_domain": IMS_DOMAIN,
        "dos_protection": "yes" if options.cookie else "no",
        "half_open_timeout": 86400 if options.cookie else 30,
        "key_log_level": 4 if options.log_keys else 1,
        "signature_authentication": "no" if options.signature == "classic" else "yes",
        "rsa_pss": "yes" if options.signature == "pss" else "no",
        "local_auth": "eap" if options.eap_only else "pubkey",
        "send_cert": "never" if options.eap_only else "always",
        "child_lifetime": options.child_rekey + 60,
        "nat_rule": 'oifname "wan0" masquerade random' if options.nat else "",
        "epdg_records": address_records(EPDG_NAMES, epdgs),
        "ims_vector_command": shlex.join(own_command("ims_vector")),
    }


def render(name: str, values: dict[str, object], folder: Path = TEMPLATES) -> str:
    """Fill in the {{name}} fields of a template."""
    return re.sub(r"\{\{(\w+)\}\}", lambda m: str(values[m[1]]), (folder / name).read_text())


def write_configuration(directory: Path, options: Namespace) -> None:
    values = template_values(options)
    for template in TEMPLATES.iterdir():
        folder = "swanctl" if template.name == "swanctl.conf" else "etc"
        (directory / folder / template.name).write_text(render(template.name, values))


def make_certificates(directory: Path, kind: str) -> None:
    def pki(output: Path, *arguments: str | Path) -> None:
        plain = ("env", "STRONGSWAN_CONF=" + str(directory / "etc/strongswan.conf"))
        output.write_text(call(*plain, "pki", *arguments, "--outform", "pem"))

    ca_key, ca = directory / "etc/ca.key", directory / "ca.pem"
    key, certificate = directory / "swanctl/private/epdg.key", directory / "swanctl/x509/epdg.pem"
    for path in (ca_key, key):
        pki(path, "--gen", "--type", kind, "--size", "2048" if kind == "rsa" else "256")
    pki(ca, "--self", "--ca", "--in", ca_key, "--dn", "O=peerlab, CN=peerlab CA")
    pki(
        certificate,
        *("--issue", "--type", "priv", "--in", key, "--cacert", ca, "--cakey", ca_key),
        *("--dn", "O=peerlab, CN=ePDG", "--flag", "serverAuth"),
        *(f"--san={name}" for name in ("EMERGENCY", "ims", *EPDG_NAMES)),
    )
    shutil.copy(ca, directory / "swanctl/x509ca")

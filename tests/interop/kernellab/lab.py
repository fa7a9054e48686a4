"""Building the lab: its files, its two namespaces, its daemons and the guest."""

import json
import os
import shutil
import subprocess
from argparse import Namespace

from tests.interop.peerlab import configuration, plan
from tests.interop.peerlab.lab import Lab
from tests.interop.peerlab.network import add_namespace, enter
from tests.interop.peerlab.system import LabError, call, own_command, wait_for

from .packages import CACHE, KERNEL, require_kernel
from .tones import write_tone

TEMPLATES = configuration.TEMPLATES.parents[1] / "kernellab/templates"
BOOT_TIMEOUT = 120.0
ADDRESSES = {
    f"{name}{version}": text
    for name, address in {
        "ue": plan.UE,
        "gateway": plan.GATEWAY,
        "nat": plan.NAT,
        "epdg": plan.EPDG,
        "sgi": plan.CORE_GATEWAY,
        "host": plan.HOST,
        "psap": ("203.0.113.12", "2001:db8:3::12"),
        "gm": ("203.0.113.17", "2001:db8:5::1"),
        "pcscf": ("203.0.113.20", "2001:db8:5::20"),
        "pool": ("203.0.113.128/25", "2001:db8:4::/112"),
    }.items()
    for version, text in zip((4, 6), address, strict=True)
}
READY = {  # What each daemon logs once it is.
    "guest": "guest is ready",
    "home": "home is ready",
    "hostapd": "Setup of interface done",
    "psap4": "baresip is ready",
    "psap6": "baresip is ready",
    "gateway": "Startup complete",
}


class Site(Lab):
    roles = ("ue", "net")

    def build(self, options: Namespace) -> None:
        require_kernel()
        self.configure(options)
        for role in self.roles:
            add_namespace(self.netns[role], router=role == "net")
        for role in ("net", "ue"):
            call("ip", "-netns", self.netns[role], "-batch", self.dir / f"etc/{role}.ip")
        call(*enter(self.netns["net"]), "nft", "--file", self.dir / "etc/net.nft")
        self.start_guest()
        self.start_core(options)
        self.wait_until_ready()

    def configure(self, options: Namespace) -> None:
        source = "host" if options.multihomed_psap else "psap"
        values = {
            **ADDRESSES,
            **vars(options),
            **{f"media_source{v}": ADDRESSES[f"{source}{v}"] for v in (4, 6)},
            "dir": self.dir,
            "cache": CACHE,
            "ue_netns": self.netns["ue"],
            "gateway_switch": "#!define WITH_GATEWAY" if options.gateway else "",
            "reuse_server_port": int(options.stock_pcscf),
            "nat_rule": 'iifname "lan0" oifname "tap0" masquerade random' if options.nat else "",
        }

        def write(path: str, template: str, **more: object) -> None:
            (self.dir / path).parent.mkdir(exist_ok=True)
            (self.dir / path).write_text(configuration.render(template, values | more, TEMPLATES))

        for name in ("hostapd.conf", "hostapd.users"):
            shutil.copy(configuration.TEMPLATES / name, self.dir / "etc")
        for name in (each.name for each in TEMPLATES.iterdir() if each.stem != "psap"):
            write(f"{'swanctl' if name == 'swanctl.conf' else 'etc'}/{name}", name)
        for script in self.dir.glob("etc/*.sh"):
            script.chmod(0o755)
        for version, form in ((4, "{}"), (6, "[{}]")):
            address = ADDRESSES[f"psap{version}"]
            own = {"version": version, "address": address, "host": form.format(address)}
            for name in ("config", "accounts"):
                write(f"psap{version}/{name}", f"psap.{name}", **own)
        write_tone(self.dir / "etc/tone.wav")
        configuration.make_certificates(self.dir, "ecdsa")

    def start_guest(self) -> None:
        arguments = (
            f"mem=384M rootfstype=hostfs rootflags=/ ro init={self.dir}/etc/guest.sh uml_dir=/run"
            " con=null con0=fd:0,fd:1 vec0:transport=tap,ifname=tap0"
            " quiet lpj=10000000 initcall_blacklist=raid6_select_algo,calibrate_xor_blocks"
        )
        self.start("guest", "net", [str(KERNEL), *arguments.split()], subprocess.PIPE)

    def start_core(self, options: Namespace) -> None:
        manner = json.dumps([options.expires, options.rechallenge, options.stale_sqn])
        self.start("home", "net", [*own_command("registrar", __package__), manner])
        self.start("hostapd", "net", ["stdbuf", "-oL", "hostapd", "-d", "-t", "etc/hostapd.conf"])
        for version in (4, 6):
            baresip = f"stdbuf -oL baresip -{version} -s -f psap{version}"
            self.start(f"psap{version}", "net", baresip.split(), subprocess.PIPE)
        if options.gateway:
            libraries = f"LD_LIBRARY_PATH={CACHE}/usr/lib/x86_64-linux-gnu"
            rtpengine = ["env", libraries, "rtpengine", "--config-file=etc/gateway.conf"]
            self.start("gateway", "net", rtpengine)

    def wait_until_ready(self) -> None:
        def late() -> list[str]:
            self.check_daemons()
            logs = {p.name: self.log(p.name).read_text(errors="replace") for p in self.processes}
            return [name for name, text in logs.items() if READY[name] not in text]

        if not wait_for(lambda: not late(), BOOT_TIMEOUT):
            raise LabError(f"{late()} did not come up; the logs are in {self.dir}/log")

    def type_into(self, name: str, line: str) -> None:
        keyboard = self.children[[each.name for each in self.processes].index(name)].stdin
        os.write(keyboard.fileno(), f"{line}\n".encode())

    def down(self) -> None:
        super().down()
        for child in self.children:
            if child.stdin:
                child.stdin.close()

    def describe(self) -> dict[str, str]:
        logs = (*READY, "charon", "pcscf", "xfrm")
        return {
            **ADDRESSES,
            **{f"log_{name}": str(self.log(name)) for name in logs},
            "dir": str(self.dir),
            "ca_file": str(self.dir / "ca.pem"),
            "epdg_sos_fqdn": plan.EPDG_NAMES[0],
            "mcc": "001",
            "mnc": "01",
            "imsi": plan.IMSI,
            "k": plan.K,
            "opc": plan.OPC,
        }

"""Starting and stopping a lab.

Every daemon sees the lab directory mounted on /run, so the templates use fixed paths
and two labs share no pid file or socket.
"""

import hashlib
import json
import signal
import subprocess
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .configuration import make_certificates, write_configuration
from .network import build_network, enter, existing, remove_network
from .plan import (
    AMF,
    AUC_SOCKET,
    EPDG_NAMES,
    GATEWAY,
    HOST,
    IMS_DOMAIN,
    IMSI,
    INNER_DNS,
    OP,
    OPC,
    PCSCF,
    PSAP,
    ROLES,
    K,
    address_values,
)
from .system import START_TIMEOUT, STOP_TIMEOUT, LabError, Process, call, own_command, wait_for


class Lab:
    """The namespaces, files and daemons that belong to one directory."""

    roles: Sequence[str] = ROLES

    def __init__(self, directory: Path) -> None:
        self.dir = directory.resolve()
        tag = hashlib.sha256(bytes(self.dir)).hexdigest()[:8]
        self.netns = {role: f"peerlab-{tag}-{role}" for role in self.roles}
        self.state_file = self.dir / "pids.json"
        self.processes: list[Process] = []
        self.children: list[subprocess.Popen] = []

    def up(self, options: Namespace) -> dict[str, str]:
        """Build the lab and return the contents of lab.json."""
        if self.state_file.exists() or existing(self.netns):
            raise LabError(f"{self.dir} is already up; run `down` on it first")
        for name in ("etc", "log", "swanctl/x509", "swanctl/x509ca", "swanctl/private"):
            (self.dir / name).mkdir(parents=True, exist_ok=True)
        self.state_file.write_text("[]")
        try:
            self.build(options)
            description = self.describe()
            (self.dir / "lab.json").write_text(json.dumps(description, indent=2) + "\n")
        except BaseException:
            self.down()
            raise
        return description

    def build(self, options: Namespace) -> None:
        write_configuration(self.dir, options)
        with ThreadPoolExecutor(1) as pool:
            certificates = pool.submit(make_certificates, self.dir, options.cert)
            build_network(self.netns, options)
            self.start_daemons()
            certificates.result()
        self.wait_until_ready()
        call(*self.inside("epdg"), "swanctl", "--load-all", "--noprompt")
        if options.cookie:
            call(*self.inside("epdg"), *own_command("cookies"))

    def down(self) -> None:
        """Undo `up`, however far it got. Logs and configuration stay."""
        if self.state_file.exists():
            processes = [Process(*entry) for entry in json.loads(self.state_file.read_text())]
            for number in (signal.SIGTERM, signal.SIGKILL):
                for process in processes:
                    process.send(number)
                wait_for(lambda: not any(p.alive() for p in processes), STOP_TIMEOUT)
            for name in ("lab.json", "charon.pid", "charon.vici", "auc.sock", "pids.json"):
                (self.dir / name).unlink(missing_ok=True)
        for child in self.children:
            child.poll()
        remove_network(self.netns)

    def inside(self, role: str) -> list[str]:
        """Return the prefix that enters a namespace and mounts the lab on /run."""
        return [
            *enter(self.netns[role]),
            *("env", "STRONGSWAN_CONF=/run/etc/strongswan.conf", "SWANCTL_DIR=/run/swanctl"),
            *("sh", "-c", 'mount -n --bind "$0" /run && cd /run && exec "$@"', str(self.dir)),
        ]

    def start(
        self, name: str, role: str, argv: Sequence[str], stdin: int = subprocess.DEVNULL
    ) -> None:
        with self.log(name).open("w") as log:
            child = subprocess.Popen(
                [*self.inside(role), *argv],
                stdin=stdin,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.children.append(child)
        self.processes.append(Process(name, child.pid, Process.start_time(child.pid)))
        self.state_file.write_text(json.dumps(self.processes))

    def log(self, name: str) -> Path:
        return self.dir / "log" / f"{name}.log"

    def start_daemons(self) -> None:
        self.start("auc", "epdg", own_command("auc"))
        self.start("charon", "epdg", ["/usr/lib/ipsec/charon"])
        self.start("hostapd", "epdg", ["stdbuf", "-oL", "hostapd", "-d", "-t", "etc/hostapd.conf"])
        for name, role in (("dns", "access"), ("inner_dns", "core")):
            self.start(name, role, ["dnsmasq", "--no-daemon", f"--conf-file=etc/{name}.conf"])
        self.start("echo", "core", own_command("echo"))
        self.start("iperf3", "core", ["iperf3", "--server", "--forceflush"])
        self.start(
            "pcscf", "core", ["kamailio", "-DD", "-E", "-Y", "/run", "-f", "/run/etc/kamailio.cfg"]
        )
        for name, address in (("psap4", PSAP.v4), ("psap6", PSAP.v6)):
            sipp = (
                f"sipp -sf etc/psap.xml -i {address} -p 5060 -mi {address} -mp 6000 -rtp_echo"
                f" -nostdin -ci 127.0.0.1 -trace_msg -message_file log/{name}.sip"
            )
            self.start(name, "core", sipp.split())

    def check_daemons(self) -> None:
        for process in self.processes:
            if not process.alive():
                tail = self.log(process.name).read_text(errors="replace")[-2000:]
                raise LabError(f"{process.name} exited:\n{tail}")

    def wait_until_ready(self) -> None:
        listeners = {
            "access": [f"{GATEWAY.v4}:53 "],
            "epdg": [":500 ", ":4500 ", ":1812 ", "/run/charon.vici ", f"{AUC_SOCKET} "],
            "core": [
                f"{INNER_DNS.v4}:53 ",
                f"[{HOST.v6}]:7 ",
                ":5201 ",
                f"{PCSCF.v4}:5060 ",
                f"[{PCSCF.v6}]:5060 ",
                f"{PSAP.v4}:6000 ",
                f"[{PSAP.v6}]:6000 ",
            ],
        }

        def missing() -> list[str]:
            self.check_daemons()
            # Not --listening: that hides the AuC's datagram socket once hostapd has connected.
            sockets = {role: call(*enter(self.netns[role]), "ss", "-Hanutx") for role in listeners}
            return [s for role in listeners for s in listeners[role] if s not in sockets[role]]

        if not wait_for(lambda: not missing(), START_TIMEOUT):
            raise LabError(f"nothing listens on {missing()}")

    def describe(self) -> dict[str, str]:
        return {
            "dir": str(self.dir),
            **{f"{role}_netns": name for role, name in self.netns.items()},
            "ue_interface": "wlan0",
            **address_values(),
            "epdg_sos_fqdn": EPDG_NAMES[0],
            "epdg_fqdn": EPDG_NAMES[1],
            "visited_mcc": "002",
            "ca_file": str(self.dir / "ca.pem"),
            "vici_uri": f"unix://{self.dir}/charon.vici",
            "mcc": "001",
            "mnc": "01",
            "imsi": IMSI,
            "k": K,
            "op": OP,
            "opc": OPC,
            "amf": AMF,
            "ims_domain": IMS_DOMAIN,
            "echo_port": "7",
            **{f"log_{p.name}": str(self.log(p.name)) for p in self.processes},
            **{f"log_psap{v}_sip": str(self.dir / f"log/psap{v}.sip") for v in (4, 6)},
        }


def variables(description: dict[str, str]) -> dict[str, str]:
    """Return lab.json as environment variables."""
    return {f"PEERLAB_{key.upper()}": value for key, value in description.items()}

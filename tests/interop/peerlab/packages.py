"""Installing the Debian packages that the lab and the tests around it need."""

import contextlib
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path

from .system import LabError, call

LAB = """
    dnsmasq-base hostapd iperf3 iproute2 iputils-ping kamailio libcharon-extauth-plugins
    libcharon-extra-plugins libosmocore-utils libstrongswan-extra-plugins
    libstrongswan-standard-plugins nftables sip-tester strongswan-charon strongswan-pki
    strongswan-swanctl
"""
TESTS = """
    gcc libc6-dev libopencore-amrnb0 libpcsclite-dev libsox-fmt-base pcscd python3-dev python3-venv
    sox swig time tshark util-linux vsmartcard-vpcd
    baresip-core libopencore-amrwb0 libvo-amrwbenc0 linphone-cli chromium fonts-dejavu-core
"""
PACKAGES = (LAB + TESTS).split()


def apt_get(*arguments: str, cwd: str | None = None) -> None:
    environment = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
    if subprocess.call(["apt-get", *arguments], env=environment, cwd=cwd):
        raise LabError(f"apt-get {' '.join(arguments)} failed")


def install(packages: Sequence[str] = PACKAGES) -> None:
    listing = call("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package}\n")
    missing = [name for name in packages if f"installed {name}" not in listing.splitlines()]
    if not missing:
        return
    with contextlib.ExitStack() as cleanup:
        # Debian's maintainer scripts ask this hook before they start a service.
        policy = Path("/usr/sbin/policy-rc.d")
        if os.path.lexists(policy):
            saved = policy.rename(policy.with_name("policy-rc.d.peerlab"))
            cleanup.callback(saved.rename, policy)
        policy.write_text("#!/bin/sh\nexit 101\n")
        cleanup.callback(policy.unlink)
        policy.chmod(0o755)
        apt_get("update")
        apt_get("install", "--yes", "--no-install-recommends", *missing)

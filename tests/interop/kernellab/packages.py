"""Installing what this lab needs besides peerlab's packages."""

import platform
import tempfile
from pathlib import Path

from tests.interop.peerlab import packages
from tests.interop.peerlab.system import LabError, call

CACHE = Path("/var/cache/kernellab")
KERNEL = CACHE / "usr/bin/linux.uml"
PACKAGES = ("kamailio-ims-modules", "libaribb24-0", "rtpengine-daemon")
# These go into CACHE and are never installed. The last would replace the machine's libavcodec.
UNPACKED = ("user-mode-linux", "kmod", "libavcodec-extra59")


def install() -> None:
    packages.install([*packages.PACKAGES, *PACKAGES])
    if KERNEL.exists() or platform.machine() != "x86_64":
        return  # Without the kernel, only this lab's tests fail.
    packages.apt_get("update")
    with tempfile.TemporaryDirectory(dir=CACHE.parent) as folder:
        packages.apt_get("download", *UNPACKED, cwd=folder)
        root = Path(folder, "root")
        for package in Path(folder).glob("*.deb"):
            call("dpkg", "--extract", package, root)
        (root / "lib/modules").symlink_to("../usr/lib/uml/modules")
        (root / "bin/modprobe").symlink_to("kmod")
        root.rename(CACHE)


def require_kernel() -> None:
    if platform.machine() != "x86_64":
        raise LabError("Debian has User-Mode Linux only for x86, so this lab cannot run here")
    if not KERNEL.exists():
        raise LabError(f"{CACHE} holds no guest kernel; run `make peers`")

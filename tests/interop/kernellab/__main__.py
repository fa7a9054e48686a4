"""python -m tests.interop.kernellab install. See README.md."""

import argparse
import sys

from tests.interop.peerlab.system import LabError, require_root

from .packages import install

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.interop.kernellab")
    parser.add_argument("action", choices=["install"], help="install what both labs need")
    parser.parse_args()
    try:
        require_root()
        install()
    except (LabError, OSError) as error:
        sys.exit(f"kernellab: {error}")

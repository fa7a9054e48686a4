"""The lab's options. README.md says what each does."""

import argparse

from tests.interop.peerlab.options import natural, proposals

GROUPS = "modp2048-ecp256-x25519"
DEFAULT_IKE = f"aes128-aes256-sha256-sha1-{GROUPS},aes128gcm16-aes256gcm16-prfsha256-{GROUPS}"
DEFAULT_ESP = f"aes128gcm16-aes256gcm16-{GROUPS}-none,aes128-aes256-sha256-sha1-{GROUPS}-none"


def option_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("kernellab")
    add = parser.add_argument
    add("--ike", type=proposals, default=DEFAULT_IKE)
    add("--esp", type=proposals, default=DEFAULT_ESP)
    add("--child-rekey", type=natural, default=3600)
    add("--alg", choices=("hmac-sha-1-96", "hmac-md5-96"), default=".*")
    add("--ealg", choices=("null", "aes-cbc", "des-ede3-cbc"), default=".*")
    add("--expires", type=natural, default=600)
    add("--codecs", default="PCMU,PCMA,AMR/8000,G722/16000")
    add("--gateway")
    for flag in ("nat", "stock-pcscf", "multihomed-psap", "rechallenge", "stale-sqn"):
        add(f"--{flag}", action="store_true")
    return parser

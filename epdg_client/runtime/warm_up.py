"""First uses that are slow, made where they delay no answer. Each runs once a process."""

import contextlib
import functools
import importlib
import sys
import threading

from epdg_client.base.errors import EpdgError
from epdg_client.config.place import TrustOptions
from epdg_client.crypto.algorithms import ENCRYPTIONS, GROUPS, INTEGRITIES, PRFS, CipherKeys
from epdg_client.crypto.certificates import authority_hashes, load_certificate, verify_chain
from epdg_client.crypto.cipher import new_cipher
from epdg_client.crypto.dh import new_key_exchange
from epdg_client.eap.keys import full_keys
from epdg_client.ike.sa.keys import prf


def validator(trust: TrustOptions) -> None:
    """Before the clock starts: this import outlasts a round trip, and would count as the ePDG's."""
    if trust.ca and not trust.insecure:
        importlib.import_module("epdg_client.crypto.openssl_path")


@functools.lru_cache(maxsize=1)
def key_exchange(roots: tuple[bytes, ...]) -> None:
    """OpenSSL looks each algorithm up when it is first used."""
    authority_hashes(roots[:1])
    exchange = new_key_exchange(GROUPS["ecp256"], bytes)
    key = prf(PRFS["prfsha256"], exchange.secret(exchange.public), b"")
    cipher = new_cipher(CipherKeys(ENCRYPTIONS["aes128gcm16"], None, key[:20]))
    cipher.open(cipher.seal(b"", bytes(8), b""), 0)


@functools.lru_cache(maxsize=1)
def authentication(roots: tuple[bytes, ...]) -> None:
    key = full_keys(b"", b"", b"")[0].k_encr
    cipher = new_cipher(CipherKeys(ENCRYPTIONS["aes128"], INTEGRITIES["sha1"], key))
    cipher.open(cipher.seal(b"", key, key), 0)
    if roots and "OpenSSL" in sys.modules:
        with contextlib.suppress(EpdgError):  # No verdict is wanted here.
            root = load_certificate(roots[0])
            verify_chain([root], roots, root.not_before.timestamp())


@functools.cache
def modp() -> None:
    """Import gmpy2 in a thread. Done in the middle of a rekey, that would hold up the packets."""
    threading.Thread(target=importlib.import_module, args=("gmpy2",)).start()

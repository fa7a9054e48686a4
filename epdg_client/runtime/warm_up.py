"""First uses that are slow, made where they delay no answer. Each runs once a process."""

import contextlib
import functools
import importlib
import threading

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey

from epdg_client.base.errors import EpdgError
from epdg_client.config.place import TrustOptions
from epdg_client.crypto.algorithms import ENCRYPTIONS, GROUPS, INTEGRITIES, PRFS, CipherKeys
from epdg_client.crypto.certificates import authority_hashes, readable, verify_chain
from epdg_client.crypto.cipher import new_cipher
from epdg_client.crypto.dh import new_key_exchange
from epdg_client.eap.keys import full_keys
from epdg_client.ike.exchanges.signatures import verify_signature
from epdg_client.ike.sa.keys import prf
from epdg_client.ike.wire.constants import AuthMethod
from epdg_client.ike.wire.payloads import Auth


def attach(trust: TrustOptions) -> None:
    """Before the clock starts: these can outlast a round trip, and would count as the ePDG's."""
    _algorithms()
    if trust.ca and not trust.insecure:
        _certificates(trust.ca[0])


@functools.cache
def _algorithms() -> None:
    """OpenSSL looks each algorithm up when it is first used."""
    exchange = new_key_exchange(GROUPS["ecp256"], bytes)
    key = prf(PRFS["prfsha256"], exchange.secret(exchange.public), b"")
    gcm = new_cipher(CipherKeys(ENCRYPTIONS["aes128gcm16"], None, key[:20]))
    gcm.open(gcm.seal(b"", bytes(8), b""), 0)
    key = full_keys(b"", b"", b"")[0].k_encr
    cbc = new_cipher(CipherKeys(ENCRYPTIONS["aes128"], INTEGRITIES["sha1"], key))
    cbc.open(cbc.seal(b"", key, key), 0)


@functools.lru_cache(maxsize=16)
def _certificates(der: bytes) -> None:
    """No verdict is wanted here."""
    importlib.import_module("epdg_client.crypto.openssl_path")
    for root in readable((der,)):
        authority_hashes((der,))
        with contextlib.suppress(EpdgError):
            verify_chain([root], (der,), root.not_before.timestamp())
        auth = Auth(AuthMethod.ECDSA_256, b"\1" * 64)  # The ePDG's key is likely of its CA's kind.
        if isinstance(root.key, RSAPublicKey):
            auth = Auth(AuthMethod.RSA, b"\1" * (root.key.key_size // 8))
        with contextlib.suppress(EpdgError):
            verify_signature(auth, root.key, b"")


@functools.cache
def modp() -> None:
    """Import gmpy2 in a thread. Done in the middle of a rekey, that would hold up the packets."""
    threading.Thread(target=importlib.import_module, args=("gmpy2",)).start()

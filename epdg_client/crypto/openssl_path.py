"""OpenSSL's path validation (RFC 5280 6), as `openssl verify -partial_chain` does it.

It is slow to import, so import it only where a chain is judged.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from OpenSSL import crypto

from epdg_client.crypto.x509 import Certificate


class Refusal(NamedTuple):
    code: int  # X509_V_ERR_..., or 0 if the certificate cannot be read.
    reason: str
    certificate: Certificate


@functools.lru_cache(maxsize=512)
def _load(der: bytes) -> crypto.X509 | None:
    try:
        return crypto.load_certificate(crypto.FILETYPE_ASN1, der)
    except crypto.Error:
        return None


def validate(
    leaf: Certificate, others: Sequence[Certificate], roots: Sequence[Certificate], at: datetime
) -> list[Certificate] | Refusal:
    """Return the path from `leaf` to one of `roots`. The store has no files to look in."""
    if (target := _load(leaf.der)) is None:
        return Refusal(0, "it is damaged", leaf)
    store = crypto.X509Store()
    store.set_flags(crypto.X509StoreFlags.PARTIAL_CHAIN)
    store.set_time(at)
    for root in filter(None, (_load(each.der) for each in roots)):
        store.add_cert(root)
    untrusted = list(filter(None, (_load(each.der) for each in others)))
    given = {each.der: each for each in (leaf, *others, *roots)}

    def ours(certificate: crypto.X509) -> Certificate:
        der = crypto.dump_certificate(crypto.FILETYPE_ASN1, certificate)
        return given.get(der) or Certificate(der)

    try:
        path = crypto.X509StoreContext(store, target, untrusted).get_verified_chain()
    except crypto.X509StoreContextError as error:
        code, depth, reason = error.errors
        return Refusal(code, reason, ours(error.certificate) if depth else leaf)
    return [ours(each) for each in path]

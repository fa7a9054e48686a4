"""The system's trusted root certificates, where OpenSSL finds them."""

import functools
import ssl
from collections.abc import Sequence
from pathlib import Path

from epdg_client.base.errors import EpdgError
from epdg_client.config.certificates import load_certificates
from epdg_client.crypto.x509 import Certificate, Name

_BUNDLES = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt")


def roots_named(subjects: Sequence[bytes]) -> tuple[bytes, ...]:
    """Return the roots with one of these subjects. SSL_CERT_FILE and SSL_CERT_DIR are obeyed."""
    paths = ssl.get_default_verify_paths()
    roots, wanted = _load(paths.cafile, paths.capath), {Name(each).folded for each in subjects}
    # A search in the bytes spares parsing the hundred others, unless the name is spelt otherwise.
    likely = (der for der in roots if any(each in der for each in subjects))
    found = tuple(der for der in likely if Certificate(der).subject.folded in wanted)
    return found or tuple(der for der in roots if Certificate(der).subject.folded in wanted)


@functools.cache
def _load(cafile: str | None, capath: str | None) -> tuple[bytes, ...]:
    files = [cafile] if cafile else [path for path in _BUNDLES if Path(path).is_file()]
    files += sorted(map(str, Path(capath).glob("????????.[0-9]"))) if capath else []
    roots: dict[bytes, None] = {}
    for file in files:
        try:
            roots.update(dict.fromkeys(load_certificates(file)))
        except (EpdgError, ValueError):
            continue
    return tuple(roots)

"""HTTP Digest with AKA: AKAv1 (RFC 3310) and AKAv2 (RFC 4169, TS 33.203 annex X)."""

import base64
import hashlib
import hmac
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.base.text import printable
from epdg_client.ims.sip import fields
from epdg_client.ims.sip.message import SipMessage

HASHES = {"akav1-md5": "md5", "akav2-md5": "md5", "akav2-sha-256": "sha256"}


class Challenge(NamedTuple):
    realm: str
    nonce: str  # As received, which is what is hashed.
    algorithm: str
    qop: bool
    opaque: str | None
    rand: bytes
    autn: bytes


def digest_fields(value: str) -> dict[str, str]:
    """Read a WWW-Authenticate or Authorization line. Another scheme gives nothing."""
    scheme, rest, *_ = [*value.split(None, 1), "", ""]
    return fields.parameters(fields.split(rest, ",")) if scheme.lower() == "digest" else {}


def read_challenge(response: SipMessage) -> Challenge:
    """Return the topmost challenge that we support (TS 24.229 5.1.1.5.1)."""
    offered = [digest_fields(line) for line in response.lines("WWW-Authenticate")]
    found = next((each for each in offered if each.get("algorithm", "").lower() in HASHES), None)
    if found is None:
        names = ", ".join(each.get("algorithm", "MD5") for each in offered) or "nothing"
        raise MalformedError(f"it asks for {printable(names[:60])}, not for IMS AKA")
    nonce = found.get("nonce", "")
    try:
        raw = base64.b64decode(nonce + "==")
    except ValueError:
        raw = b""
    if len(raw) < 32:
        raise MalformedError("its nonce does not hold RAND and AUTN")
    qops = fields.split(found.get("qop", "").lower(), ",")
    if qops and "auth" not in qops:
        raise MalformedError("it does not offer qop=auth")
    realm, algorithm, opaque = found.get("realm", ""), found["algorithm"], found.get("opaque")
    return Challenge(realm, nonce, algorithm, bool(qops), opaque, raw[:16], raw[16:32])


def aka_password(algorithm: str, res: bytes, ck: bytes, ik: bytes) -> bytes:
    if algorithm.lower() == "akav1-md5":
        return res
    name = HASHES[algorithm.lower()]
    return base64.b64encode(hmac.digest(res + ik + ck, b"http-digest-akav2-password", name))


def digest_response(
    challenge: Challenge, username: str, password: bytes, uri: str, nc: str, cnonce: str
) -> str:
    """Return the `response` for a REGISTER (RFC 2617 3.2.2.1)."""

    def h(text: str, tail: bytes = b"") -> str:
        data = text.encode(errors="surrogateescape") + tail
        return hashlib.new(HASHES[challenge.algorithm.lower()], data).hexdigest()

    ha1 = h(f"{username}:{challenge.realm}:", password)
    middle = f"{nc}:{cnonce}:auth:" if challenge.qop else ""
    return h(f"{ha1}:{challenge.nonce}:{middle}{h(f'REGISTER:{uri}')}")


def _line(quoted: dict[str, str], bare: dict[str, str]) -> str:
    items = [f"{name}={fields.quoted(value)}" for name, value in quoted.items()]
    return "Digest " + ", ".join(items + [f"{name}={value}" for name, value in bare.items()])


def first_authorization(username: str, realm: str, uri: str) -> str:
    """The header of an unchallenged REGISTER (TS 24.229 5.1.1.2.2)."""
    return _line(
        {"username": username, "realm": realm, "uri": uri, "nonce": "", "response": ""}, {}
    )


def authorization(
    challenge: Challenge,
    username: str,
    uri: str,
    cnonce: str,
    password: bytes | None,
    auts: bytes | None = None,
) -> str:
    """Answer a challenge. No password says that its MAC was wrong (TS 24.229 5.1.1.5.3)."""
    quoted = {"username": username, "realm": challenge.realm, "uri": uri, "nonce": challenge.nonce}
    bare = {"algorithm": challenge.algorithm}
    quoted["response"] = ""
    if password is not None:
        nc = "00000001"
        quoted["response"] = digest_response(challenge, username, password, uri, nc, cnonce)
        if challenge.qop:
            quoted["cnonce"] = cnonce
            bare |= {"qop": "auth", "nc": nc}
    if auts is not None:
        quoted["auts"] = base64.b64encode(auts).decode()
    if challenge.opaque is not None:
        quoted["opaque"] = challenge.opaque
    return _line(quoted, bare)

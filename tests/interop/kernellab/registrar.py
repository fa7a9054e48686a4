"""The home network: peerlab's authentication centre, and a registrar behind the P-CSCF."""

import base64
import hashlib
import json
import re
import select
import socket
import sys
from typing import NoReturn

from tests.interop.peerlab.auc import AuthenticationCentre
from tests.interop.peerlab.plan import AUC_SOCKET, HOST, IMS_DOMAIN
from tests.interop.peerlab.system import LabError

ACCEPTED = [
    f"P-Associated-URI: <sip:+15555550100@{IMS_DOMAIN}>, <tel:+15555550100>",
    f"Service-Route: <sip:orig@{HOST.v4}:5060;lr>",
]


def digest(given: dict[str, str], password: bytes) -> str:
    def md5(data: bytes) -> str:
        return hashlib.md5(data).hexdigest()

    a1 = md5(f"{given['username']}:{IMS_DOMAIN}:".encode() + password)
    a2 = md5(f"REGISTER:{given['uri']}".encode())
    middle = [given[key] for key in ("nonce", "nc", "cnonce", "qop") if key in given]
    return md5(":".join([a1, *middle, a2]).encode())


class Registrar:
    def __init__(self, expires: int, rechallenge: bool, stale: bool) -> None:
        self.expires, self.rechallenge, self.stale = expires, rechallenge, stale
        self.centre = AuthenticationCentre()
        self.challenges: dict[str, dict[str, str]] = {}  # By nonce.
        self.registered: set[str] = set()
        self.answers: dict[str, str] = {}  # By Via, for retransmissions.

    def answer(self, request: str) -> str:
        """Answer a REGISTER that the P-CSCF has relayed."""
        lines = request.partition("\r\n\r\n")[0].split("\r\n")[1:]

        def named(*names: str) -> list[str]:
            return [line for line in lines if line.partition(":")[0].strip().lower() in names]

        via = named("via")[0]
        if via not in self.answers:
            credentials = ",".join(named("authorization"))
            pairs = re.findall(r'([\w-]+)=(?:"([^"]*)"|([^,\s]*))', credentials)
            status, extra = self.judge({key: quoted or bare for key, quoted, bare in pairs})
            print(status, *named("cseq"))
            if status == "200 OK":
                contacts = [f"{line};expires={self.expires}" for line in named("contact")]
                extra = [*extra, *contacts, *named("path")]
            copied = [*named("via", "from", "call-id", "cseq"), f"{named('to')[0]};tag=home"]
            head = [f"SIP/2.0 {status}", *copied, *extra, "Content-Length: 0"]
            self.answers[via] = "\r\n".join(head) + "\r\n\r\n"
        return self.answers[via]

    def judge(self, given: dict[str, str]) -> tuple[str, list[str]]:
        """Apply RFC 3310 to the parameters of an Authorization header."""
        imsi = given.get("username", "").partition("@")[0]
        protected = given.get("integrity-protected") == "yes"
        if vector := self.challenges.pop(given.get("nonce", ""), None):
            password = b"" if "auts" in given else bytes.fromhex(vector["RES"])
            if given.get("response") != digest(given, password):
                return "403 Forbidden", []
            if "auts" not in given:
                self.registered.add(imsi)
                return "200 OK", ACCEPTED
            self.centre.resynchronise(imsi, base64.b64decode(given["auts"]).hex(), vector["RAND"])
        elif imsi in self.registered and protected and not self.rechallenge:
            return "200 OK", ACCEPTED
        if self.stale:
            self.stale, self.centre.last_sqn[imsi] = False, 0
        vector = self.centre.vector(imsi)
        nonce = vector["IMS nonce"]
        self.challenges[nonce] = vector
        return "401 Unauthorized", [
            f'WWW-Authenticate: Digest realm="{IMS_DOMAIN}", nonce="{nonce}", '
            f'algorithm=AKAv1-MD5, qop="auth", ck="{vector["CK"]}", ik="{vector["IK"]}"'
        ]


def serve(registrar: Registrar) -> NoReturn:
    eap = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    eap.bind(AUC_SOCKET)
    sip = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sip.bind((HOST.v4, 5060))
    answerers = {eap: registrar.centre.answer, sip: registrar.answer}
    print("home is ready")
    while True:
        for server in select.select(list(answerers), [], [])[0]:
            request, peer = server.recvfrom(65535)
            try:
                if answer := answerers[server](request.decode()):
                    server.sendto(answer.encode(), peer)
            except (LabError, LookupError, ValueError, OSError) as error:
                print(f"ignored a request: {error!r}")


if __name__ == "__main__":
    serve(Registrar(*json.loads(sys.argv[1])))

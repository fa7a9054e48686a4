"""One ePDG: what its handshakes and tunnels share."""

import re
from collections.abc import Callable, Sequence

from epdg_client.base.context import Context
from epdg_client.crypto.certificates import authority_hashes
from epdg_client.ike.sa.path import Path
from epdg_client.ike.sa.switch import Switch
from epdg_client.ike.wire.constants import IdType
from epdg_client.ike.wire.message import Message
from epdg_client.ike.wire.payloads import CertReq, IdR
from epdg_client.lab.core.core import Core
from epdg_client.lab.epdg import pki
from epdg_client.lab.epdg.manner import REDIRECT_TARGET, Imitation
from epdg_client.lab.epdg.script import Script
from epdg_client.lab.spec import EpdgSpec
from epdg_client.selection.names import operator_name

_NAME = re.compile(rb"[\w-]+(\.[\w-]+)*")


class Gateway:
    """`locate` turns the target of a redirect into a host, given the address that the UE uses."""

    def __init__(
        self,
        ctx: Context,
        spec: EpdgSpec,
        core: Core,
        addresses: Sequence[str],
        locate: Callable[[str, str], str],
    ) -> None:
        self.ctx = ctx
        self.spec = spec
        self.core = core
        self.addresses = addresses
        self.locate = locate
        self.raw_esp = False  # It can send and receive ESP without UDP.
        self.link_mtu: int | None = None
        self.script = Script(spec.refuse)
        self.switch = Switch(ctx)

    def change(self, spec: EpdgSpec, *, rewind: bool) -> None:
        self.spec = spec
        if rewind:
            self.script = Script(spec.refuse)

    def imitation(self, path: Path) -> Imitation:
        return Imitation(
            self.spec.manner, lambda: (path.local.ip, self.locate(REDIRECT_TARGET, path.local.ip))
        )

    def is_trusted_by(self, request: Message) -> bool:
        """Tell whether a CERTREQ names the lab's CA."""
        ours = authority_hashes((pki.root_der(pki.start_of_validity(self.ctx.epoch)),))
        return any(ours in each.data for each in request.all(CertReq))

    def credentials(self, idr: IdR) -> pki.Credentials:
        """The certificate also holds the IDr that is signed, as RFC 4945 3.1 demands."""
        spec = self.spec
        names = (*(operator_name(spec.plmn, sos=sos) for sos in (True, False)), *spec.names)
        if idr.type == IdType.ID_FQDN and _NAME.fullmatch(idr.data):
            names = tuple(dict.fromkeys((*names, idr.data.decode())))
        kind = "rsa" if "sha1-signature" in spec.faults else spec.certificate
        return pki.credentials(
            pki.start_of_validity(self.ctx.epoch),
            (pki.WRONG_NAME,) if "wrong-name" in spec.faults else (*names, *self.addresses),
            "short-rsa" if "short-key" in spec.faults else kind,
            spec.intermediates,
            trusted="untrusted-ca" not in spec.faults,
            expired="expired" in spec.faults,
            key_id=idr.data if idr.type == IdType.ID_KEY_ID else b"",
        )

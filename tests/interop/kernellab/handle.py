"""A running lab as a test uses it."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from tests.interop.peerlab.handle import PeerLab
from tests.interop.peerlab.system import call

from .lab import Site
from .options import option_parser
from .tones import UE_TONE, seconds_of_tone


class Seen(NamedTuple):
    """What the network saw."""

    raw_esp: int  # Packets from the UE as IP protocol 50,
    udp_esp: int  # and in UDP.
    rtcp_from_ue: int
    xfrm_errors: int  # Inbound packets that the guest's kernel refused.
    registrations: int  # REGISTERs that got 200.
    security: set[str]  # As "hmac-sha-1-96/aes-cbc".
    invite: list[str]  # How each came from the UE: "plain" or "protected", then "-udp" or "-tcp".
    bye: list[str]
    codecs: set[str]  # That baresip decoded.
    dtmf: str
    psap_heard: float  # Seconds of the UE's tone, up to baresip's first hold.


class KernelLab(PeerLab):
    site = Site
    option_parser = staticmethod(option_parser)

    def client_argv(self, *arguments: object, without: Collection[str] = ()) -> list[str]:
        """There is no DNS, so this also names the ePDG."""
        epdg = [] if "--epdg" in arguments else ["--epdg", self.env["epdg4"]]
        name = ["--server-name", self.env["epdg_sos_fqdn"]]
        return super().client_argv(*arguments, *epdg, *name, without=without)

    def command_psap(self, command: str, version: int = 4) -> None:
        """Have baresip `hold`, `resume` or `hangup`."""
        self._lab.type_into(f"psap{version}", f"/{command}")

    def observe(self) -> Seen:
        """Halt the guest and the PSAP, which completes their files, and read those."""
        self._lab.type_into("guest", "")
        self.wait_for_log("guest", "guest is done", 60)
        counters = call(*self._lab.inside("net"), "nft", "list", "counters")
        self.close()
        counted = re.findall(r"counter (\w+) \{\s+packets (\d+)", counters)
        # A packet that crosses a Delete finds no SA, or no policy.
        errors = re.findall(r"(?m)^XfrmIn(?!NoStates|NoPols)\w+\s+(\d+)", self.log("xfrm"))
        assert errors, "the guest wrote no counters"
        requests = re.findall(r"request (\w+) over (\w+) (plain|protected)", self.log("pcscf"))
        psap = self.log("psap4") + self.log("psap6")
        dumps = Path(self.env["dir"]).glob("psap?/dump-*-dec.wav")
        return Seen(
            **{name: int(packets) for name, packets in counted},
            xfrm_errors=sum(map(int, errors)),
            registrations=self.log("home").count("200 OK"),
            security=set(re.findall(r"agreed (\S+)", self.log("pcscf"))),
            invite=[f"{how}-{over}" for method, over, how in requests if method == "INVITE"],
            bye=[f"{how}-{over}" for method, over, how in requests if method == "BYE"],
            codecs={each.lower() for each in re.findall(r"Set audio decoder: (\S+)", psap)},
            dtmf="".join(re.findall(r"received event: '(.)' \(end=1", psap)),
            psap_heard=sum(seconds_of_tone(path, UE_TONE) for path in dumps),
        )

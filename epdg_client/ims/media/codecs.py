"""The codecs that we can send, and how SDP names them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from epdg_client.base.errors import InputError
from epdg_client.config.ims_manner import CODECS
from epdg_client.ims.media.g711 import a_law, mu_law
from epdg_client.ims.media.sdp import Format

G711 = ("pcmu", "pcma")
_AMR = "mode-change-capability=2;max-red=0"  # TS 26.114 6.2.2.2.


class _Kind(NamedTuple):
    payload_type: int  # In our offer. Octet-aligned AMR has the next.
    encoding: str
    rate: int
    modes: int
    bandwidth: tuple[int, int]  # kbit/s over IPv4 in each packing (TS 26.114 6.2.5).


_KINDS = {
    "amr-wb": _Kind(104, "AMR-WB/16000/1", 16000, 9, (41, 41)),
    "amr": _Kind(96, "AMR/8000/1", 8000, 8, (29, 30)),
    "pcmu": _Kind(0, "PCMU/8000", 8000, 0, (80, 80)),
    "pcma": _Kind(8, "PCMA/8000", 8000, 0, (80, 80)),
}


class Coder(Protocol):
    """PCM is at 8 kHz, whatever the codec's rate."""

    def encode(self, pcm: bytes) -> bytes: ...

    def decode(self, payload: bytes, ssrc: int, timestamp: int) -> bytes: ...

    def heed(self, payload: bytes) -> None:
        """Take what the peer's payload asks of our encoder."""


class Codec(NamedTuple):
    """A codec with its agreed parameters."""

    name: str
    octet_aligned: bool = False
    modes: tuple[int, ...] = ()  # AMR's mode-set. Empty: all.

    @property
    def rate(self) -> int:
        return _KINDS[self.name].rate

    @property
    def bandwidth(self) -> int:
        return _KINDS[self.name].bandwidth[self.octet_aligned]

    def coder(self) -> Coder:
        if self.name in G711:
            return mu_law() if self.name == "pcmu" else a_law()
        from epdg_client.ims.media.amr import Amr

        modes = self.modes or range(_KINDS[self.name].modes)
        return Amr(self.name, modes, octet_aligned=self.octet_aligned)

    def format(self, payload_type: int) -> Format:
        """In an answer, AMR's parameters must come back as offered (RFC 4867 8.3.1)."""
        parameters = "" if self.name in G711 else _AMR
        if self.modes:
            parameters = f"mode-set={','.join(map(str, self.modes))};{parameters}"
        if self.octet_aligned:
            parameters = f"octet-align=1;{parameters}"
        return Format(payload_type, _KINDS[self.name].encoding, parameters)


def offered_formats(names: Iterable[str], amr_packing: str) -> list[Format]:
    """Each AMR type comes first bandwidth-efficient, then octet-aligned (TS 26.114 A.14.1)."""
    packings = (False, True) if amr_packing == "both" else (amr_packing == "octet-aligned",)
    return [
        Codec(name, aligned).format(_KINDS[name].payload_type + aligned)
        for name in names
        for aligned in ((False,) if name in G711 else packings)
    ]


def recognise(offered: Format) -> Codec | None:
    """Return the codec that a format names, unless it needs something that we lack."""
    name, _, rate = offered.encoding.lower().partition("/")
    if name not in _KINDS or rate.removesuffix("/1") != str(_KINDS[name].rate):
        return None
    if name in G711:
        return Codec(name)
    given = offered.named()
    modes = given["mode-set"].split(",") if "mode-set" in given else []
    if "interleaving" in given or "1" in (given.get("crc"), given.get("robust-sorting")):
        return None
    if not set(modes) <= set(map(str, range(_KINDS[name].modes))):
        return None
    return Codec(name, given.get("octet-align") == "1", tuple(sorted(set(map(int, modes)))))


def usable_codecs(wanted: Sequence[str] = ()) -> tuple[str, ...]:
    """Return `wanted`, or if it is empty all that we can send. Raises InputError if we cannot."""
    for name in wanted:
        if packages := _lacking(name):
            raise InputError(
                "codec-unavailable",
                f"The libraries of {name.upper()} are not installed.",
                f"Install {packages} (on Debian and Ubuntu), or use --codec pcmu.",
            )
    return tuple(wanted) or tuple(name for name in CODECS if not _lacking(name))


def _lacking(name: str) -> str:
    if name in G711:
        return ""
    from epdg_client.ims.media.amr import lacking

    return lacking(name)

"""The codecs that we can send, and how SDP names them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from epdg_client.base.errors import InputError
from epdg_client.ims.media.g711 import a_law, mu_law
from epdg_client.ims.media.sdp import Format

# G.711 leads by default, so that a call goes the same way whether or not AMR is installed.
OFFERED = {
    "pcmu": Format(0, "PCMU/8000"),
    "pcma": Format(8, "PCMA/8000"),
    "amr": Format(96, "AMR/8000/1", "mode-change-capability=2;max-red=0"),  # TS 26.114 6.2.2.2.
}


class Coder(Protocol):
    def encode(self, pcm: bytes) -> bytes: ...

    def decode(self, payload: bytes) -> bytes: ...


class Codec(NamedTuple):
    """A codec with its agreed parameters."""

    name: str
    octet_aligned: bool = False
    modes: tuple[int, ...] = ()  # AMR's mode-set. Empty: all.

    def coder(self) -> Coder:
        if self.name != "amr":
            return mu_law() if self.name == "pcmu" else a_law()
        from epdg_client.ims.media.amr import Amr

        return Amr(self.modes or range(8), octet_aligned=self.octet_aligned)

    def format(self, payload_type: int) -> Format:
        """Return our answer. AMR parameters must come back as offered (RFC 4867 8.3.1)."""
        _, encoding, parameters = OFFERED[self.name]
        if self.modes:
            parameters = f"mode-set={','.join(map(str, self.modes))};{parameters}"
        if self.octet_aligned:
            parameters = f"octet-align=1;{parameters}"
        return Format(payload_type, encoding, parameters)


def recognise(offered: Format) -> Codec | None:
    """Return the codec that a format names, unless it needs something that we lack."""
    name, _, rate = offered.encoding.lower().partition("/")
    if name not in OFFERED or rate not in ("8000", "8000/1"):
        return None
    if name != "amr":
        return Codec(name)
    pairs = (each.partition("=") for each in offered.parameters.lower().replace(" ", "").split(";"))
    given = {key: value for key, _, value in pairs}
    modes = given["mode-set"].split(",") if "mode-set" in given else []
    if "interleaving" in given or "1" in (given.get("crc"), given.get("robust-sorting")):
        return None
    if any(mode not in list("01234567") for mode in modes):
        return None
    return Codec(name, given.get("octet-align") == "1", tuple(sorted(set(map(int, modes)))))


def usable_codecs(wanted: Sequence[str] = (), has_amr: bool | None = None) -> tuple[str, ...]:
    """Return `wanted`, or if it is empty all that we can send. Raises InputError for others."""
    for name in wanted:
        if name not in OFFERED:
            raise InputError(
                "codec-unavailable", f"The codec {name!r} is not known.", "Use pcmu, pcma or amr."
            )
    names = tuple(dict.fromkeys(wanted or OFFERED))
    if "amr" not in names:
        return names
    from epdg_client.ims.media.amr import library

    if library() is not None if has_amr is None else has_amr:
        return names
    if wanted:
        raise InputError(
            "codec-unavailable",
            "AMR needs the opencore-amr library, which is not installed.",
            "Install it (libopencore-amrnb0 on Debian and Ubuntu), or use --codec pcmu.",
        )
    return tuple(name for name in names if name != "amr")

"""Real USIMs, in a PC/SC reader or a modem."""

from epdg_client.base.errors import InputError
from epdg_client.devices.cards.card import Card
from epdg_client.devices.cards.uicc import Link


def open_card(spec: str, pin: str | None = None, *, isim: bool = True) -> Card:
    """Open `pcsc`, `pcsc:READER` or `at:DEVICE` and read the card's files.

    This blocks, as does the card's `authenticate`, though never without bound. Raises InputError
    for what the user must put right, and EpdgError if the card or its reader misbehaves.
    """
    link = _open_link(spec)
    try:
        return Card(link, pin, isim=isim)
    except BaseException:
        link.close()
        raise


def _open_link(spec: str) -> Link:
    kind, _, name = spec.partition(":")
    try:
        if kind == "at":
            from epdg_client.devices.cards.modem import Modem

            return Modem(name)
        from epdg_client.devices.cards.pcsc import PcscReader

        return PcscReader(name)
    except ImportError as why:
        extra, package = ("modem", "pyserial") if kind == "at" else ("pcsc", "pyscard")
        hint = f"Install the {extra} extra of epdg-client, or run: pip install {package}"
        if not isinstance(why, ModuleNotFoundError):
            hint = f"{package} is installed: add the system library that it lacks, or rebuild it."
        raise InputError(
            "extra-missing",
            f"--sim {kind} needs {package}, which could not be loaded: {why}.",
            hint,
        ) from None

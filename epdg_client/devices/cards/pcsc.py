"""A card in a PC/SC reader.

PC/SC calls have no timeout and cannot be interrupted. They run in a thread that can be abandoned.
"""

import contextlib
import queue
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from smartcard import scard

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.text import printable
from epdg_client.devices.cards import uicc

CLOSE_TIMEOUT = 1.0
T = TypeVar("T")


class PcscReader:
    """A `Link`. It holds the card exclusively, so no other program can select files under us."""

    def __init__(self, wanted: str) -> None:
        self.t0 = True
        self._name = "the reader"
        self._context: int | None = None
        self._card: int | None = None
        self._closed = False
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._worker = threading.Thread(target=self._work, name="pcsc", daemon=True)
        self._worker.start()
        try:
            self._call(lambda: self._connect(wanted), uicc.COMMAND_TIMEOUT)
        except BaseException:
            self.close()
            raise

    def transmit(self, command: bytes, timeout: float) -> bytes:
        protocol = scard.SCARD_PCI_T0 if self.t0 else scard.SCARD_PCI_T1
        result, reply = self._call(
            lambda: scard.SCardTransmit(self._card, protocol, list(command)), timeout
        )
        self._check(result)
        return bytes(reply)

    def close(self) -> None:
        self._closed = True
        self._jobs.put(None)
        self._worker.join(CLOSE_TIMEOUT)

    def _call(self, job: Callable[[], T], timeout: float) -> T:
        if self._closed:
            raise uicc.card_failed("The card is closed.")
        outcome: Future[T] = Future()
        self._jobs.put((job, outcome))
        try:
            return outcome.result(timeout)
        except TimeoutError:
            outcome.cancel()
            raise uicc.card_failed(
                f"The card in {self._name} did not answer within {timeout:g} s.", uicc.NoAnswerError
            ) from None

    def _work(self) -> None:
        for job, outcome in iter(self._jobs.get, None):
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(job())
                except scard.error as why:
                    outcome.set_exception(uicc.card_failed(f"The PC/SC library failed: {why}."))
                except Exception as error:
                    outcome.set_exception(error)
        with contextlib.suppress(scard.error):
            if self._card is not None:  # The reset makes the card ask for its PIN again.
                scard.SCardDisconnect(self._card, scard.SCARD_RESET_CARD)
            if self._context is not None:
                scard.SCardReleaseContext(self._context)

    def _connect(self, wanted: str) -> None:
        result, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
        if result != scard.SCARD_S_SUCCESS:
            there = shutil.which("pcscd") or shutil.which("/usr/sbin/pcscd")
            raise InputError(
                "pcsc-unavailable",
                f"The PC/SC service cannot be used ({_explain(result)}).",
                f"{'Start' if there else 'Install and start'} pcscd, and check that this user "
                "may use it.",
            )
        self._context = context
        result, names = scard.SCardListReaders(context, [])
        if result != scard.SCARD_E_NO_READERS_AVAILABLE:
            self._check(result)
        name = self._with_card(_matching(names, wanted))
        self._name = _quoted([name])
        protocols = scard.SCARD_PROTOCOL_T0 | scard.SCARD_PROTOCOL_T1
        result, card, protocol = scard.SCardConnect(
            context, name, scard.SCARD_SHARE_EXCLUSIVE, protocols
        )
        self._check(result)
        self._card, self.t0 = card, protocol == scard.SCARD_PROTOCOL_T0

    def _with_card(self, names: list[str]) -> str:
        """Never guess between cards: the wrong one would lose a try of its PIN."""
        unaware = [(name, scard.SCARD_STATE_UNAWARE) for name in names]
        result, states = scard.SCardGetStatusChange(self._context, 0, unaware)
        self._check(result)
        loaded: list[str] = [name for name, state, _ in states if state & scard.SCARD_STATE_PRESENT]
        if not loaded:
            raise _no_card(_quoted(names))
        if len(loaded) > 1:
            raise InputError(
                "reader-ambiguous",
                f"Several readers hold a card: {_quoted(loaded)}.",
                "Choose one with --sim pcsc:READER. A part of its name is enough.",
            )
        return loaded[0]

    def _check(self, result: int) -> None:
        if result in (scard.SCARD_E_NO_SMARTCARD, scard.SCARD_W_REMOVED_CARD):
            raise _no_card(self._name)
        if result == scard.SCARD_E_SHARING_VIOLATION:
            raise InputError(
                "card-busy",
                f"The card in {self._name} is in use by another program.",
                "Stop that program.",
            )
        if result != scard.SCARD_S_SUCCESS:
            raise uicc.card_failed(f"The card in {self._name} failed ({_explain(result)}).")


def _matching(names: list[str], wanted: str) -> list[str]:
    """`wanted` is a reader's name, its position from 0, or a part of its name."""
    if not names:
        raise InputError(
            "reader-not-found",
            "PC/SC knows no card reader.",
            "Plug one in, and check that its driver (libccid, for most) is installed.",
        )
    exact = [name for position, name in enumerate(names) if wanted in (name, str(position))]
    if exact:
        return exact
    # Every name ends in digits, so a position that is out of range must not match as text.
    is_position = wanted.isdigit() and len(wanted) == 1
    partial = [name for name in names if wanted.casefold() in name.casefold()]
    if is_position or not partial:
        raise InputError(
            "reader-not-found",
            f"No card reader matches {_quoted([wanted])}.",
            f"The readers, from number 0, are {_quoted(names)}.",
        )
    return partial


def _no_card(where: str) -> EpdgError:
    return InputError(
        "card-absent", f"There is no card in {where}.", "Put a USIM in, the right way up."
    )


def _quoted(names: list[str]) -> str:
    return ", ".join(f'"{printable(name)}"' for name in names)


def _explain(result: int) -> str:
    return str(scard.SCardGetErrorMessage(result)).strip().rstrip(".")

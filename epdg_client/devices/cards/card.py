"""The USIM and ISIM of a real card: found, unlocked, read, and then asked to authenticate."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator

from epdg_client.base.errors import InputError, MalformedError
from epdg_client.base.identities import EmergencyNumber, SelectionEntry
from epdg_client.base.text import shown
from epdg_client.config.values import parse_impi, parse_impu, parse_name
from epdg_client.devices.cards.pin import unlock
from epdg_client.devices.cards.uicc import (
    ABSENT,
    FAILURES,
    Link,
    RefusedError,
    Uicc,
    card_failed,
    dispensable,
    reason,
)
from epdg_client.sim import files, replies
from epdg_client.sim.usim import AkaAnswer, AkaMacFailure, CardFailure, CardInfo, Isim

_NOT_THERE = (*ABSENT, 0x6A86, 0x6D00, 0x6E00)  # A GSM SIM knows no class 00.


class Card:
    """Any thread may call it; challenges are answered one at a time.

    Only the USIM and its IMSI are needed. Nothing else that fails may stop an emergency call.
    """

    def __init__(self, link: Link, pin: str | None, *, isim: bool = True) -> None:
        self._link = link
        self._uicc = Uicc(link)
        self._lock = threading.Lock()
        self._warnings: list[str] = []
        self._usim_is_left = False  # For the ISIM, on the basic channel.
        self._uicc.begin()
        usims, isims = self._list_applications()
        try:
            info = self._read_info(self._read_imsi(self._select_usim(usims), pin))
        except (MalformedError, RefusedError) as why:
            raise card_failed(f"The card could not be read: {why}.") from None
        self._isim_aid = isims[0] if isims else files.ISIM_AID
        found = self._read_isim() if isim and (isims or not usims) else None
        self.info = info._replace(isim=found, warnings=tuple(self._warnings))

    def authenticate(self, rand: bytes, autn: bytes, *, isim: bool = False) -> AkaAnswer:
        if len(rand) != 16 or len(autn) != 16:
            return AkaMacFailure()
        with self._lock:
            self._uicc.begin()
            try:
                with self._on_isim() if isim else self._on_usim():
                    return replies.parse_authentication(self._uicc.authenticate(rand, autn))
            except FAILURES as why:
                if isinstance(why, RefusedError) and why.status == replies.WRONG_MAC:
                    return AkaMacFailure()
                return CardFailure(reason(why))

    def close(self) -> None:
        self._link.close()

    @contextlib.contextmanager
    def _on_usim(self) -> Iterator[None]:
        """A modem uses the card too, and may have left another directory selected."""
        with contextlib.nullcontext() if self._usim_is_left else dispensable():
            self._uicc.select_application("the USIM", self._usim_aid)
            self._usim_is_left = False
        yield

    @contextlib.contextmanager
    def _on_isim(self) -> Iterator[None]:
        """On a channel of its own if we can, since a modem's USIM session is on the basic one."""
        with contextlib.ExitStack() as undo:
            apart = False
            with dispensable(), contextlib.ExitStack() as channel:
                channel.enter_context(self._uicc.logical_channel())
                self._uicc.select_application("the ISIM", self._isim_aid)
                undo.push(channel.pop_all())
                apart = True
            if not apart:
                self._usim_is_left = True
                undo.callback(self._return_to_usim)
                self._uicc.select_application("the ISIM", self._isim_aid)
            yield

    def _return_to_usim(self) -> None:
        self._uicc.begin()
        with contextlib.suppress(*FAILURES), self._on_usim():
            pass

    def _list_applications(self) -> tuple[list[bytes], list[bytes]]:
        """Return the AIDs of the USIMs and ISIMs in as much of EF DIR as can be read."""
        aids = []
        with contextlib.suppress(*FAILURES):
            with dispensable():  # After a reset we are there already.
                self._uicc.select_root()
            for record in self._uicc.read_records(files.EF_DIR):
                with contextlib.suppress(MalformedError):
                    aids.append(files.parse_aid(record))
        usims = [aid for aid in aids if aid.startswith(files.USIM_AID)]
        return usims, [aid for aid in aids if aid.startswith(files.ISIM_AID)]

    def _select_usim(self, listed: list[bytes]) -> int:
        """Return the reference of its PIN. The start of an AID selects one too."""
        refusals = []
        for aid in (*listed, files.USIM_AID):
            try:
                self._usim_aid = aid
                return self._uicc.select_application("the USIM", aid).pin_reference
            except RefusedError as why:
                refusals.append(why)
        if refusals[0].status not in _NOT_THERE:
            raise refusals[0]
        raise InputError(
            "card-no-usim",
            f"The card has no USIM application: {refusals[0]}.",
            "EAP-AKA needs a USIM. A GSM-only SIM cannot do it.",
        )

    def _read_imsi(self, pin_reference: int, pin: str | None) -> str:
        """The card gets a PIN only when it asks for one."""
        try:
            return files.parse_imsi(self._uicc.read_binary(files.EF_IMSI))
        except RefusedError as why:
            if why.status != replies.PIN_NEEDED:
                raise
        unlock(self._uicc, pin_reference, pin)
        return files.parse_imsi(self._uicc.read_binary(files.EF_IMSI))

    def _read_info(self, imsi: str) -> CardInfo:
        mnc_length, services = None, b""
        with self._optional(files.EF_AD.name):
            mnc_length = files.parse_mnc_length(self._uicc.read_binary(files.EF_AD))
        with self._optional(files.EF_UST.name):
            services = self._uicc.read_binary(files.EF_UST)
        numbers = self._read_emergency_numbers()
        normal = self._read_epdgs(
            files.EF_EPDG_ID, files.EF_EPDG_SELECTION, files.EPDG_SERVICES, services
        )
        emergency = self._read_epdgs(
            files.EF_EPDG_ID_EM, files.EF_EPDG_SELECTION_EM, files.EMERGENCY_EPDG_SERVICES, services
        )
        return CardInfo(imsi, mnc_length, numbers, *normal, *emergency)

    def _read_isim(self) -> Isim | None:
        """It shares the USIM's PIN. One of its own is not tried: ours might block it."""
        impi = domain = impu = None
        with self._optional("ISIM"), self._on_isim():
            impi = _identity(files.EF_IMPI, [self._uicc.read_binary(files.EF_IMPI)], parse_impi)
            with self._optional(files.EF_DOMAIN.name):
                content = self._uicc.read_binary(files.EF_DOMAIN)
                domain = _identity(files.EF_DOMAIN, [content], parse_name)
            with self._optional(files.EF_IMPU.name):
                impu = _identity(files.EF_IMPU, self._uicc.read_records(files.EF_IMPU), parse_impu)
        return Isim(impi, domain, impu) if impi else None

    def _read_emergency_numbers(self) -> tuple[EmergencyNumber, ...]:
        numbers = []
        with self._optional(files.EF_ECC.name):
            for position, record in enumerate(self._uicc.read_records(files.EF_ECC), 1):
                with self._optional(f"{files.EF_ECC.name} record {position}"):
                    if number := files.parse_emergency_number(record):
                        numbers.append(number)
        return tuple(numbers)

    def _read_epdgs(
        self, id_file: files.File, list_file: files.File, needed: tuple[int, int], services: bytes
    ) -> tuple[tuple[str, ...], tuple[SelectionEntry, ...]]:
        identifiers: tuple[str, ...] = ()
        selection = files.Selection()
        with self._optional(id_file.name):
            identifiers = files.parse_epdg_ids(self._uicc.read_binary(id_file))
        with self._optional(list_file.name):
            selection = files.parse_epdg_selection(self._uicc.read_binary(list_file))
        if selection.patterns:
            what = f"{list_file.name} entry for {', '.join(selection.patterns)}"
            self._ignore(what, 'wild digits are understood only as "any PLMN"')
        if all(files.has_service(services, number) for number in needed):
            return identifiers, selection.entries
        for file, content in ((id_file, identifiers), (list_file, selection.entries)):
            if content:
                self._ignore(file.name, f"EF UST lacks service {needed[0]} or {needed[1]}")
        return (), ()

    @contextlib.contextmanager
    def _optional(self, what: str) -> Iterator[None]:
        try:
            yield
        except FAILURES as why:
            if not (isinstance(why, RefusedError) and why.status in ABSENT):
                self._ignore(what, reason(why))

    def _ignore(self, what: str, why: str) -> None:
        self._warnings.append(f"The card's {what} is ignored: {why}.")


def _identity(file: files.File, contents: Iterable[bytes], parse: Callable[[str], str]) -> str:
    """Return the first that is fit for a SIP header, by the rule of the option that gives one."""
    flaws = []
    for content in contents:
        try:
            if text := files.parse_isim_text(content):
                return parse(text)
        except MalformedError as why:
            flaws.append(f"is damaged: {why}")
        except ValueError as why:
            flaws.append(f'holds "{shown(text.encode())}", but {why}')
    raise MalformedError(f"{file.name} {flaws[0] if flaws else 'is blank'}")

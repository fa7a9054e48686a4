"""The USIM application of a real card: found, unlocked, read, and then asked to authenticate."""

import contextlib
import threading
from collections.abc import Iterator

from epdg_client.base.errors import EpdgError, InputError, MalformedError
from epdg_client.base.identities import EmergencyNumber, SelectionEntry
from epdg_client.devices.cards.pin import unlock
from epdg_client.devices.cards.uicc import Link, RefusedError, Uicc, card_failed
from epdg_client.sim import files, replies
from epdg_client.sim.usim import AkaAnswer, AkaMacFailure, CardFailure, CardInfo

_ABSENT = (replies.NOT_FOUND, replies.FILE_DEACTIVATED)
_NOT_A_USIM = (*_ABSENT, 0x6A86, 0x6D00, 0x6E00)  # A GSM SIM knows no class 00.


class Card:
    """A `Usim`. Any thread may call it; challenges are answered one at a time."""

    def __init__(self, link: Link, pin: str | None) -> None:
        self._link = link
        self._uicc = Uicc(link)
        self._lock = threading.Lock()
        self._warnings: list[str] = []
        self._uicc.begin()
        try:
            self._aid = self._find_usim()
            self.info = self._read_info(self._read_imsi(self._select_usim(), pin))
        except (MalformedError, RefusedError) as why:
            raise card_failed(f"The card could not be read: {why}.") from None

    def authenticate(self, rand: bytes, autn: bytes) -> AkaAnswer:
        if len(rand) != 16 or len(autn) != 16:
            return AkaMacFailure()
        with self._lock:
            self._uicc.begin()
            try:
                # A modem uses the card too, and may have left another directory selected.
                self._uicc.select_application(self._aid)
                return replies.parse_authentication(self._uicc.authenticate(rand, autn))
            except RefusedError as why:
                return AkaMacFailure() if why.status == replies.WRONG_MAC else CardFailure(str(why))
            except MalformedError as why:
                return CardFailure(str(why))
            except EpdgError as error:
                return CardFailure(error.message[0].lower() + error.message[1:])

    def close(self) -> None:
        self._link.close()

    def _find_usim(self) -> bytes:
        """Return the first USIM in EF DIR; failing that, the start of an AID selects one too."""
        with contextlib.suppress(MalformedError, RefusedError):
            self._uicc.select_root()
            for record in self._uicc.read_records(files.EF_DIR):
                with contextlib.suppress(MalformedError):
                    if aid := files.parse_usim_aid(record):
                        return aid
        return files.USIM_AID

    def _select_usim(self) -> int:
        """Return the reference of its PIN."""
        try:
            return self._uicc.select_application(self._aid).pin_reference
        except RefusedError as why:
            if why.status not in _NOT_A_USIM:
                raise
            raise InputError(
                "card-no-usim",
                f"The card has no USIM application: {why}.",
                "EAP-AKA needs a USIM. A GSM-only SIM cannot do it.",
            ) from None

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
        return CardInfo(imsi, mnc_length, numbers, *normal, *emergency, tuple(self._warnings))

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
        """A file that an attach can do without must not stop an emergency call."""
        try:
            yield
        except MalformedError as why:
            self._ignore(what, why)
        except RefusedError as why:
            if why.status not in _ABSENT:
                self._ignore(what, why)

    def _ignore(self, what: str, why: object) -> None:
        self._warnings.append(f"The card's {what} is ignored: {why}.")

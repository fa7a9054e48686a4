"""A CSV file of subscribers, as spreadsheets save it. No error repeats a cell: it may be a key."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from epdg_client.base.countries import mnc_length
from epdg_client.base.errors import InputError
from epdg_client.base.files import decode_lines, read_bytes
from epdg_client.base.identities import Imei, Plmn, luhn_digit
from epdg_client.base.text import printable
from epdg_client.config import values
from epdg_client.config.settings import BY_NAME, Settings
from epdg_client.loadtest.identities import Identity, imei_after

MIN_ROWS = 1000  # Read in any case, so that a small trial shows the slips of a hand-made file.
MAX_TITLE_LINES = 50  # Above the header.
DELIMITERS = ",;\t| "
COLUMNS = {name: name for name in ("imsi", "k", "opc", "op", "imei", "sqn")}
COLUMNS |= {"ki": "k", "key": "k", "imeisv": "imei"}

_AS_TEXT = "Format the column as text, enter its values again, and save the file."
_ROUNDED = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+?[0-9]{1,3}")


def read_subscribers(
    path: str, defaults: Settings, needed: int
) -> tuple[list[Identity], list[str]]:
    """Return the first rows and any warnings. `defaults` supplies what has no column."""
    reader = _Reader(printable(path), defaults)
    rows = reader.read(read_bytes(path, "subscriber file"), max(needed, MIN_ROWS))
    return rows, list(reader.warnings)


def _bare(cell: str) -> str:
    """Drop the ="..." or the apostrophe with which people keep a spreadsheet off their digits."""
    return cell.strip().removeprefix("=").strip("\"'\u2018\u2019\u201c\u201d").strip()


def _column(cell: str) -> str | None:
    return COLUMNS.get(re.sub(r"\(.*\)|[\W_]", "", cell.lower()))


class _Reader:
    def __init__(self, name: str, defaults: Settings) -> None:
        self.warnings: dict[str, None] = {}
        self._name = name
        self._defaults = defaults.identity
        self._line = 0

    def error(self, reason: str, hint: str = "Correct that line.") -> InputError:
        at = f" at line {self._line}" if self._line else ""
        message = f"The subscriber file {self._name} is not valid{at}: {reason}."
        return InputError("bad-subscriber-file", message, hint)

    def read(self, data: bytes, count: int) -> list[Identity]:
        identities: list[Identity] = []
        lines: dict[str, int] = {}
        for row in itertools.islice(self._rows(self._lines(data)), count):
            identity = self._identity(row, len(identities))
            first = lines.setdefault(identity.imsi or f"imei{identity.imei.imei[:14]}", self._line)
            if first != self._line:
                raise self.error(f"{identity!r} is in line {first} too", "Remove one of the two.")
            identities.append(identity)
        if not identities:
            self._line = 0
            raise self.error("it has no row below its header", "Add one for each subscriber.")
        return identities

    def _lines(self, data: bytes) -> Iterator[str]:
        try:
            yield from decode_lines(data)
        except ValueError as reason:
            self._line = 0
            raise self.error(f"it {reason}", "Save it as CSV, not as a workbook.") from None

    def _rows(self, lines: Iterator[str]) -> Iterator[dict[str, str]]:
        """Yield the cells of each row, by the name of their column."""
        top = list(itertools.islice(lines, MAX_TITLE_LINES))
        above, delimiter, header = self._header(top)
        columns = self._columns(header)
        stream = itertools.chain(top[above:], lines)
        rows = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in rows:
                self._line = above + rows.line_num
                bare = [_bare(cell) for cell in cells]
                if not any(bare) or bare[0].startswith("#") or bare == header:
                    continue
                if any(bare[len(header) :]):
                    hint = "Put quotes around a cell that holds the separator."
                    raise self.error("it has more cells than the header", hint)
                if any("\n" in cell and delimiter in cell.partition("\n")[2] for cell in cells):
                    self.warnings[f"A quoted cell of {self._name} runs over several lines."] = None
                bare += [""] * (len(header) - len(bare))
                yield {name: bare[place] for name, place in columns.items()}
        except csv.Error as reason:
            raise self.error(str(reason), "Look for a quote that is not closed.") from None

    def _header(self, lines: Iterable[str]) -> tuple[int, str, list[str]]:
        """Return the line number, delimiter and cells of the line that names most columns."""
        best: tuple[int, str, list[str]] | None = None
        most = 0
        for number, line in enumerate(lines, 1):
            for delimiter in DELIMITERS:
                rows = csv.reader(
                    [line[:10_000].rstrip("\n")], delimiter=delimiter, skipinitialspace=True
                )
                cells = [_bare(cell) for cell in next(rows, [])]
                names = [name for cell in cells if (name := _column(cell))]
                prose = delimiter == " " and len(names) < len(cells)
                if {"imsi", "imei"} & set(names) and not prose and len(names) > most:
                    best, most = (number, delimiter, cells), len(names)
        if best is None:
            hint = "Begin it with a line that names the columns, such as imsi,k,opc."
            raise self.error("it has no column imsi or imei", hint)
        self._line = best[0]
        return best

    def _columns(self, header: list[str]) -> dict[str, int]:
        columns: dict[str, int] = {}
        for place, cell in enumerate(header):
            name = _column(cell)
            if name and columns.setdefault(name, place) != place:
                raise self.error(f"two columns give the {name}", "Remove or rename one.")
        if unknown := [printable(cell[:20]) for cell in header if cell and not _column(cell)]:
            self.warnings[f"These columns of {self._name} are ignored: {', '.join(unknown)}."] = (
                None
            )
        return columns

    def _identity(self, row: Mapping[str, str], index: int) -> Identity:
        defaults, cell = self._defaults, partial(self._cell, row)
        imsi, imei = cell("imsi", self._imsi), cell("imei", _imei)
        if imsi is None:
            if imei is None or row.get("k"):
                raise self.error("it has no IMSI" if "imsi" in row or imei else "it has no IMEI")
            return Identity(imei, defaults.plmn, None, None, None, None, 0)
        k, opc, op = (cell(name, values.parse_key) for name in ("k", "opc", "op"))
        k = k or defaults.k
        if not (opc or op):
            opc, op = defaults.opc, defaults.op
        if not (k and (opc or op)):
            hint = "Give the columns k and opc or op, or the options of those names for all rows."
            raise self.error(f"it has no {'OPc or OP' if k else 'K'}", hint)
        sqn = cell("sqn", BY_NAME["sqn"].parser)
        imei = imei or imei_after(defaults.imei, index)
        sqn = defaults.sqn if sqn is None else sqn
        return Identity(imei, self._home(imsi), imsi, k, opc, None if opc else op, sqn)

    def _cell(self, row: Mapping[str, str], name: str, parse: Callable[[str], Any]) -> Any:
        if not (text := row.get(name)):
            return None
        if len(text) < 32 and _ROUNDED.fullmatch(text):
            reason = f"a spreadsheet has rounded the {name} to the form 1.01E+13, and lost digits"
            raise self.error(reason, _AS_TEXT)
        try:
            return parse(text)
        except ValueError as reason:
            raise self.error(f"in the column {name}, {reason}", _AS_TEXT) from None

    def _imsi(self, text: str) -> str:
        """Put back lost zeros only where the PLMN proves them. No MCC begins with 1."""
        imsi = values.parse_imsi(re.sub(r"^([0-9]+)[.,]0{1,2}$", r"\1", text))
        home = "".join(self._defaults.plmn or ())
        if len(imsi) == 15 or imsi[0] == "0" or (home and imsi.startswith(home)):
            return imsi
        padded = imsi.zfill(15)
        if (home and padded.startswith(home)) or padded.startswith("001"):
            self.warnings[f"IMSIs in {self._name} had lost their leading zeros: put back."] = None
            return padded
        if len(imsi) < 14 or imsi[0] == "1":
            raise ValueError(f"{len(imsi)} digits suggest lost leading zeros, or a need for --plmn")
        return imsi

    def _home(self, imsi: str) -> Plmn:
        given, mcc = self._defaults.plmn, imsi[:3]
        if given and imsi.startswith("".join(given)):
            return given
        length = len(given.mnc) if given and given.mcc == mcc else mnc_length(mcc)
        if length is None:
            hint = f"Give --plmn {mcc}-{imsi[3:5]} or --plmn {mcc}-{imsi[3:6]}."
            raise self.error(f"the MCC {mcc} does not tell how long the MNC is", hint)
        return Plmn(mcc, imsi[3 : 3 + length])


def _imei(text: str) -> Imei:
    """With its zero gone, an IMEI that began 011 to 019 would pass for one of 14 digits."""
    beheaded = re.fullmatch("1[1-9][0-9]{12}", text) and luhn_digit(f"0{text[:13]}") == text[13]
    if beheaded or re.fullmatch("[1-9][0-9]{10,12}", text):
        raise ValueError(f"{len(text)} digits suggest lost leading zeros")
    return values.parse_imei(text)

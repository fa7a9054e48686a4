"""Sums up, by SA, why frames could not be read."""

from collections.abc import Sequence

from epdg_client.base.errors import EpdgError
from epdg_client.base.text import printable
from epdg_client.capture.keying.row_cipher import RowCipher
from epdg_client.capture.keying.tables import LOG_LEVELS, KeyTables

MAX_LISTED = 20  # SAs, of each kind of problem.


class _Tally:
    __slots__ = ("count", "first", "row")

    def __init__(self, first: int, row: RowCipher | None) -> None:
        self.first, self.row, self.count = first, row, 0

    def __str__(self) -> str:
        if self.count == 1:
            return f"frame {self.first}"
        return f"{self.count} frames, from frame {self.first}"


class KeyProblems:
    """`frame` is the number of the frame being read. `sa` is such as "ESP SPI 0x0a0b0c0d"."""

    def __init__(self, keys: KeyTables) -> None:
        self.frame = 0
        self._keys = keys
        self._missing: dict[tuple[str, str], _Tally] = {}
        self._failed: dict[tuple[str, str], _Tally] = {}

    def missing(self, sa: str, table: str) -> str:
        """Count a frame with no row, and return its problem."""
        self._count(self._missing, sa, table, None)
        return f"no key for {sa} in {printable(self._keys.log.name) if self._keys.log else table}"

    def failed(self, sa: str, rows: Sequence[RowCipher], why: object) -> str:
        """Count a frame that none of its rows opened, and return its problem."""
        row = max(rows, key=lambda each: (each.proved, not each.problem))
        self._count(self._failed, sa, row.where, row)
        if row.problem:
            return row.problem
        if row.proved:
            return f"damaged: {why}"
        return f"wrong key in {row.where}, or a damaged packet: {why}"

    def _count(
        self, table: dict[tuple[str, str], _Tally], sa: str, where: str, row: RowCipher | None
    ) -> None:
        key = (sa, where)
        if key not in table and len(table) >= MAX_LISTED:
            key = ("other SAs", "the key tables")
        tally = table.setdefault(key, _Tally(self.frame, row))
        tally.count += 1
        if row and not row.proved:
            tally.row = row

    def summary(self) -> list[EpdgError]:
        found = [_failure(sa, tally) for (sa, _), tally in self._failed.items()]
        folder = printable(str(self._keys.directory))
        present = [path.name for path in self._keys.files]
        for (sa, table), tally in self._missing.items():
            if table in present:
                hint = f"Add a row to {table} in {folder}."
            elif self._keys.log:
                hint = f"{LOG_LEVELS}, as it makes the SA. Or the cipher is not supported."
            else:
                hint = f"Put {table} beside the capture, or use --keys."
            found.append(EpdgError("key-missing", f"There is no key for {sa} ({tally}).", hint))
        return found

    def none_fits(self) -> EpdgError | None:
        """For a capture of which nothing was decrypted: say so, if the tables are for other SAs."""
        if self._failed or not (self._missing and self._keys.files):
            return None
        tables = " or ".join(printable(str(path)) for path in self._keys.files)
        (sa, _), *_ = self._missing
        return EpdgError(
            "no-key-fits",
            f"Nothing was decrypted: no key in {tables} fits an SA of the capture, such as {sa}.",
            "Keys are new in each run. Use those of the run that was captured.",
        )


def _failure(sa: str, tally: _Tally) -> EpdgError:
    row = tally.row
    assert row is not None
    if row.problem:
        return EpdgError(
            "key-unusable",
            f"{sa} cannot be decrypted ({tally}): {row.problem}.",
            "Correct the row. A key for AES-GCM, CCM or CTR ends in its salt.",
        )
    if row.proved:
        return EpdgError(
            "frames-damaged",
            f"The key in {row.where} fits {sa}, but not all of it ({tally}).",
            "Those packets were damaged or forged, or the SPI was used again with another key.",
        )
    return EpdgError(
        "wrong-capture-key",
        f"The key in {row.where} is wrong for {sa} ({tally}).",
        "Check the row's algorithms, that its two directions are not swapped, "
        "and that it comes from the same run as the capture.",
    )

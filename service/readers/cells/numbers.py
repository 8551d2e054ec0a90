"""Cells to floats: decimal marks, grouped digits and missing values."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from mdm_core import MAX_MAGNITUDE
from service.readers.options import DECIMALS, TableError, TableOptions
from service.readers.source import Cells, as_text

SAVE_FORMULAS = "Open the file in a spreadsheet program, and save it again."

_BLANKS = {
    *("", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", ".", "?"),
    *("unavailable", "unknown"),  # Home Assistant's
}
_OTHER_MARK = {".": ",", ",": "."}
# A comma at the end, as in "20.013,", is punctuation.
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d++|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})++)(?:[{mark}]\d*+)?|[{mark}]\d++)"
        r"(?<!,)(?:[eEdD][+-]?\d++)?",
        re.ASCII,
    )
    for mark, group in _OTHER_MARK.items()
}
_TYPOGRAPHY = str.maketrans("−–’", "--'")


@dataclass(frozen=True)
class Column:
    """One block's cells of one column."""

    name: str
    cells: Cells
    numbers: Sequence[int]  # of the rows in the file
    row_word: str

    def cell(self, row: int) -> str:
        return as_text(self.cells[row : row + 1])[0]

    def refuse(self, row: int, cause: str) -> NoReturn:
        place = f"{self.row_word} {self.numbers[row]}, column {self.name}"
        raise TableError(f"{place}: {self.cell(row).strip()[:40]!r} {cause}") from None


def tidy(cell: str) -> str:
    """Trim, and turn full-width digits, hard spaces and typeset minus signs into plain ones."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    return cell.strip()


def is_blank(cell: str) -> bool:
    return tidy(cell).lower() in _BLANKS


def is_number(cell: str) -> bool:
    return bool(_marks(tidy(cell)))


def is_formula(cell: str) -> bool:
    return cell.startswith("=") and cell.strip("=") != ""


def _marks(cell: str) -> list[str]:
    """The decimal marks with which this is a number."""
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]


class Numbers:
    """Reads a table's numbers. All share one decimal mark, fixed by the first that shows it."""

    def __init__(self, options: TableOptions, delimiter: str) -> None:
        self._options = options
        self._delimiter = delimiter
        self.mark = DECIMALS.get(options.decimal or "")
        self._codes = {tidy(code).lower() for code in options.missing}
        self._numeric_codes = [float(_plain(c, m[0])) for c in self._codes if (m := _marks(c))]

    def settle(self, columns: Sequence[Column]) -> None:
        """Fix the decimal mark from these cells, or refuse a 1,234 that nothing explains."""
        if self.mark:
            return
        doubts = []
        for column in columns:
            joined = "" if isinstance(column.cells, np.ndarray) else "".join(column.cells)
            if "." not in joined and "," not in joined:
                continue
            for row, cell in enumerate(column.cells):
                marks = _marks(tidy(cell)) if "." in cell or "," in cell else []
                if len(marks) == 1:
                    self.mark = marks[0]
                    return
                if marks and ("," in cell or self._may_group_by_points(column)):
                    doubts.append((column, row))
                    if len(doubts) > 2000:
                        break
        if doubts:
            column, row = doubts[0]
            column.refuse(
                row,
                "may have a decimal mark or a thousands separator. Give "
                f"{self._options.spell('decimal', 'point')} or "
                f"{self._options.spell('decimal', 'comma')}.",
            )

    def _may_group_by_points(self, column: Column) -> bool:
        """Spreadsheets that write 1.234 for a thousand separate cells with semicolons or tabs."""
        whole = any(cell.strip().isdigit() for cell in column.cells[:50])
        return self._delimiter == ";" or (self._delimiter == "\t" and whole)

    def plain(self, cell: str) -> str | None:
        """Return the number as Python spells it, or None if it is none."""
        cell, mark = tidy(cell), self.mark or "."
        return _plain(cell, mark) if _SPELLINGS[mark].fullmatch(cell) else None

    def quickly(self, cells: Sequence[str]) -> Sequence[str]:
        """Respell a whole column at once; whatever is unusual is left for float() to refuse."""
        text = "\n".join(cells)
        if self.mark == ",":
            text = text.replace(".", "?").replace(",", ".")
        elif "_" not in text:
            return cells
        return text.replace("_", "?").split("\n")  # Python would read 1_0 as 10

    def floats(self, column: Column) -> NDArray[np.float64]:
        """Return the column with NaN for what is missing."""
        cells = column.cells
        if not isinstance(cells, np.ndarray):
            values = self._parse(column, cells)
        elif cells.dtype.kind in "Mm":
            column.refuse(0, "is a time, not a reading. Choose another column.")
        else:
            values = cells.astype(np.float64)
        if self._codes:
            # In single precision, -99.9 is another number than in double.
            single = isinstance(cells, np.ndarray) and cells.dtype == np.float32
            with np.errstate(over="ignore"):
                codes = np.array(self._numeric_codes, np.float32 if single else np.float64)
            values[np.isin(values, codes)] = np.nan
        for row in np.flatnonzero(np.abs(values) > MAX_MAGNITUDE).tolist():
            values[row] = self._unusable(
                column, row, f"is infinite or larger than {MAX_MAGNITUDE:g}"
            )
        return values

    def _parse(self, column: Column, cells: Sequence[str]) -> NDArray[np.float64]:
        count = len(cells)
        try:
            return np.fromiter(map(float, self.quickly(cells)), np.float64, count)
        except ValueError:
            return np.fromiter((self._one(column, k) for k in range(count)), np.float64, count)

    def _one(self, column: Column, row: int) -> float:
        cell = column.cell(row)
        if (number := self.plain(cell)) is not None:
            return float(number)
        if is_blank(cell):
            return np.nan
        if is_formula(cell):
            column.refuse(row, f"is a formula with no saved value. {SAVE_FORMULAS}")
        if is_number(cell):
            return self._unusable(column, row, "has another decimal mark than the rest")
        return self._unusable(column, row, "is not a number")

    def _unusable(self, column: Column, row: int, cause: str) -> float:
        cell = tidy(column.cell(row))
        if cell.lower() not in self._codes:
            remedy = self._options.spell("missing", cell[:40])
            column.refuse(row, f"{cause}. Correct it, or give {remedy} if it means no reading.")
        return np.nan


def _plain(cell: str, mark: str) -> str:
    for group in (_OTHER_MARK[mark], "'", " "):
        cell = cell.replace(group, "")
    return cell.replace(",", ".").lower().replace("d", "e")

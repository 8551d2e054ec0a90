"""Splitting one line into cells, and telling what kind of thing a cell holds."""

import csv
import re

from service.readers.cells.dates import is_date
from service.readers.cells.numbers import is_blank, is_number

# A spreadsheet's "#N/A" or "#DIV/0!" at the start of a line is a cell.
COMMENT = re.compile(r"\s*(?:#+(?!N/A|[A-Z/0]+[!?])|%|//|```)")


def split(line: str, delimiter: str) -> list[str] | None:
    """Return the trimmed cells, or None if a quote is left open. A space means any run of them."""
    if '"' not in line:
        return line.split() if delimiter == " " else [c.strip() for c in line.split(delimiter)]
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    # The csv module reads on into the second line exactly when a quoted cell is unfinished.
    reader = csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return None if reader.line_num > 1 else [cell.strip() for cell in cells]


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_text(cell: str) -> bool:
    return not is_blank(cell) and not is_value(cell)

"""Splitting one line into cells, without its comment."""

import csv
import re
from itertools import islice

from service.readers.cells.kinds import is_text

# A spreadsheet's "#N/A" or "#DIV/0!" at the start of a line is a cell.
COMMENT = re.compile(r"\s*(?:#+(?!N/A|[A-Z/0]+[!?])|%|//|```)")
# After other cells, #3 is more likely a label, and a lone % a unit.
_END_MARK = r"(?:#(?!\d|N/A|[A-Z/0]+[!?])|//|(?<=\s)%\s+[^\W\d])"
END_COMMENT = re.compile(rf"(?<=[\s\d,;|]){_END_MARK}")
_AFTER_NUMBER = re.compile(
    rf'^([^"]*?(?<![^\s,;|])[+-]?[.,]?\d[\d.,:eE+-]{{0,40}}+(?<!\.)\s*){_END_MARK}.*'
)


def without_comment(line: str) -> str:
    """Cut a comment that follows a number. This serves while the rows' width is not known."""
    return _AFTER_NUMBER.sub(r"\1", line) if END_COMMENT.search(line) else line


def split_row(line: str, delimiter: str, width: int) -> list[str] | None:
    """Split, leaving out a comment that follows a full row. A label such as "pump #a" stays."""
    whole = split(line, delimiter)
    for mark in islice(END_COMMENT.finditer(line), 4):
        cells = split(line[: mark.start()], delimiter)
        if cells and len(cells) == width + 1 and not cells[-1]:
            cells.pop()
        if cells and len(cells) == width:
            in_a_label = whole is not None and len(whole) == width and is_text(cells[-1])
            return whole if in_a_label else cells
    return whole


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

"""Excel workbooks, through openpyxl.

A sheet is laid out by a person, with titles, units and totals, so it is read as its CSV would be.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import openpyxl

from service.readers.cells.kinds import is_value
from service.readers.cells.numbers import SAVE_FORMULAS, is_formula
from service.readers.formats.text.lines import Block
from service.readers.formats.text.rows import text_source
from service.readers.options import TableError
from service.readers.source import Request, Source, Topic

Row = tuple[Any, ...]

_BLOCK_ROWS = 4096
_MOST_COLUMNS = 1024
_TOP_BYTES = 1 << 20
# A program that writes a formula need not work it out. One whose result is no text has t="str".
_UNSAVED = re.compile(
    rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>(?:[^<>]*</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def topics(path: Path, request: Request) -> list[Topic]:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise TableError(
                "This is a zip archive, or a spreadsheet that is not .xlsx. "
                "Unpack it, or save it as .xlsx or CSV."
            )
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        unsaved = any(_UNSAVED.search(archive.open(name).read(_TOP_BYTES)) for name in sheets)
    book = _workbook(path, request, values=True)
    formulas = _workbook(path, request, values=False) if unsaved else None
    as_csv = replace(request, options=replace(request.options, delimiter="comma"))

    def source(title: str) -> Source:
        rows = _rows(book[title], request)
        if formulas:
            rows = _with_formulas(rows, _rows(formulas[title], request))
        return text_source(_blocks(rows, request), as_csv, "row")

    return [Topic(sheet.title, "sheet", partial(source, sheet.title)) for sheet in book.worksheets]


def _workbook(path: Path, request: Request, *, values: bool) -> Any:
    file = request.resources.enter_context(path.open("rb"))  # the library minds a path's suffix
    with warnings.catch_warnings(action="ignore"):  # about styles
        return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _rows(sheet: Any, request: Request) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare wrong ones, which would hide rows
    return sheet.iter_rows(min_row=request.options.skip + 1, values_only=True)


def _with_formulas(values: Iterator[Row], formulas: Iterator[Row]) -> Iterator[Row]:
    """A formula stands in for its missing value, so that it is refused where it is needed."""
    rows = (
        tuple(formula if value is None else value for value, formula in zip(*pair, strict=True))
        for pair in zip(values, formulas, strict=True)
    )
    top = list(islice(rows, _BLOCK_ROWS))
    cells = [_text(cell) for row in top for cell in row]
    if any(map(is_formula, cells)) and sum(map(is_value, cells)) < len(top) / 2:
        raise TableError(f"The sheet holds formulas with no saved values. {SAVE_FORMULAS}")
    return chain(top, rows)


def _blocks(rows: Iterator[Row], request: Request) -> Iterator[Block]:
    number, width = request.options.skip + 1, 1
    while block := [_texts(row) for row in islice(rows, _BLOCK_ROWS)]:
        if number == request.options.skip + 1:
            width = max(width, *map(len, block))
        text = io.StringIO()
        padded = (cells[:width] + [""] * (width - len(cells)) for cells in block)
        csv.writer(text, lineterminator="\n").writerows(padded)
        yield Block(number, text.getvalue())
        number += len(block)
        request.limits.check_rows(number // 2)  # with room for empty rows


def _texts(row: Row) -> list[str]:
    cells = [_text(value) for value in row[:_MOST_COLUMNS]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).split())

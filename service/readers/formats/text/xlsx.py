"""Excel workbooks, through openpyxl.

A sheet is laid out by a person, with titles, units and totals, so it is read as its CSV would be.
"""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from service.readers.formats.text.lines import Block
from service.readers.formats.text.rows import text_source
from service.readers.options import TableError
from service.readers.source import Request, Source, Topic

_BLOCK_ROWS = 4096
_MOST_COLUMNS = 1024


def topics(path: Path, request: Request) -> list[Topic]:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise TableError(
                "This is a zip archive, or a spreadsheet that is not .xlsx. "
                "Unpack it, or save it as .xlsx or CSV."
            )
    file = request.resources.enter_context(path.open("rb"))  # the library minds a path's suffix
    with warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    as_csv = replace(request, options=replace(request.options, delimiter="comma"))

    def source(sheet: Any) -> Source:
        return text_source(_blocks(sheet, request), as_csv, "row")

    return [Topic(sheet.title, "sheet", partial(source, sheet)) for sheet in book.worksheets]


def _blocks(sheet: Any, request: Request) -> Iterator[Block]:
    sheet.reset_dimensions()  # some programs declare wrong ones, which would hide rows
    number, width = request.options.skip + 1, 1
    rows = sheet.iter_rows(min_row=number, values_only=True)
    while block := [_texts(row) for row in islice(rows, _BLOCK_ROWS)]:
        if number == request.options.skip + 1:
            width = max(width, *map(len, block))
        text = io.StringIO()
        padded = (cells[:width] + [""] * (width - len(cells)) for cells in block)
        csv.writer(text, lineterminator="\n").writerows(padded)
        yield Block(number, text.getvalue())
        number += len(block)
        request.limits.check_rows(number // 2)  # with room for empty rows


def _texts(row: tuple[Any, ...]) -> list[str]:
    cells = [_text(value) for value in row[:_MOST_COLUMNS]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return "" if value is None else " ".join(str(value).split())

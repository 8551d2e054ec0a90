"""Blocks of lines to columns of cells, without what is not a sample."""

import re
from collections.abc import Iterator
from itertools import chain, repeat

from service.readers.cells.kinds import is_text, is_value
from service.readers.formats.text import arrow
from service.readers.formats.text.layout import Layout, find_layout
from service.readers.formats.text.lines import Block
from service.readers.formats.text.mot import with_boxes
from service.readers.formats.text.splitting import COMMENT, END_COMMENT, split_row
from service.readers.options import TableError
from service.readers.source import Needed, Request, Rows, Source

_SUMMARY = r"(?:grand )?(?:totals?|sum|mean|average)\b"
_SUMMARY_CELL = re.compile(_SUMMARY + ":?", re.IGNORECASE)
# How every line begins that needs a second look.
_UNUSUAL = re.compile(rf"\n(?![-0-9])[ \t]*+(?:[#%/`\n,;|]|{_SUMMARY})", re.IGNORECASE)
_LONGEST_RECORD = 100  # lines, where a quoted cell holds line breaks


def text_source(blocks: Iterator[Block], request: Request, row_word: str = "line") -> Source:
    head = next(blocks, None)
    if head is None:
        raise TableError("The table is empty. Give one line per sample.")
    layout = find_layout(head, request.options, request.channel_count)

    def read(needed: Needed) -> Iterator[Rows]:
        by_line, done = _LineSplitter(layout, request.notes), 0
        for whole in chain([head], blocks):
            block, rows = whole.starting_at(layout.start), None
            done += len(block.text)
            if not by_line.open_record and _is_plain(block, layout):
                rows = arrow.parse(block, layout, needed) if done > arrow.WORTHWHILE else None
                rows = rows or _split_at_once(block, layout)
            rows = rows or by_line.split(block)
            if rows.numbers:
                yield rows
        by_line.finish()

    table = Source(layout.names, read, row_word, delimiter=layout.delimiter, doubt=layout.doubt)
    return with_boxes(table, layout.typical, request)


def _is_plain(block: Block, layout: Layout) -> bool:
    """Whether no line holds a quote, a comment, the header or anything else that is no sample."""
    text = "\n" + block.text
    if '"' in text or (layout.header and f"\n{layout.header}\n" in text):
        return False
    if any(mark in text for mark in "#%/") and END_COMMENT.search(text):
        return False
    return not _UNUSUAL.search(text)


def _split_at_once(block: Block, layout: Layout) -> Rows | None:
    """Return None unless every line has the right number of cells."""
    width, delimiter = len(layout.names), layout.delimiter
    if delimiter == " ":
        widths, cells = set(map(len, map(str.split, block.lines))), block.text.split()
    else:
        widths = {count + 1 for count in set(map(str.count, block.lines, repeat(delimiter)))}
        cells = delimiter.join(block.lines).split(delimiter)
    if widths != {width}:
        return None
    numbers = range(block.first, block.first + len(block.lines))
    return Rows(numbers, {k: cells[k::width] for k in range(width)})


class _LineSplitter:
    """Goes line by line, past comments, empty lines, repeated headers and totals."""

    def __init__(self, layout: Layout, notes: list[str]) -> None:
        self._layout, self._notes = layout, notes
        self._skipped_summary = False
        self.open_record: list[tuple[int, str]] = []

    def split(self, block: Block) -> Rows:
        lines, rows = [], []
        for number, line in enumerate(block.lines, block.first):
            if not self.open_record and self._is_filler(line):
                continue
            record = " ".join([*(text for _, text in self.open_record), line])
            cells = split_row(record, self._layout.delimiter, len(self._layout.names))
            if cells is None:
                self._hold(number, line)
                continue
            if self.open_record:
                number = self._close(cells)
            if not self._is_summary(number, cells):
                lines.append(number)
                rows.append(self._fitted(number, cells))
        return Rows(lines, dict(enumerate(zip(*rows, strict=True))))

    def finish(self) -> None:
        if self.open_record:
            self._refuse_quote()

    def _is_filler(self, line: str) -> bool:
        if line.strip():
            return bool(COMMENT.match(line)) or line == self._layout.header
        # Tabs alone are a row of blank cells, like commas alone.
        return self._layout.delimiter != "\t" or "\t" not in line or len(self._layout.names) == 1

    def _hold(self, number: int, line: str) -> None:
        self.open_record.append((number, line))
        if len(self.open_record) > _LONGEST_RECORD:
            self._refuse_quote()

    def _close(self, cells: list[str]) -> int:
        """Two stray quotes would swallow the rows between them, so look for numbers inside."""
        number, delimiter = self.open_record[0][0], self._layout.delimiter
        for cell in cells:
            parts = cell.split(delimiter)
            if len(parts) >= len(self._layout.names) and any(map(is_value, parts)):
                self._refuse_quote()
        self.open_record = []
        return number

    def _refuse_quote(self) -> None:
        raise TableError(
            f"line {self.open_record[0][0]}: opens a quote that is not closed. Close or remove it."
        )

    def _is_summary(self, number: int, cells: list[str]) -> bool:
        if self._layout.labelled or not _SUMMARY_CELL.fullmatch(cells[0]):
            return False
        if not self._skipped_summary:
            self._notes.append(f"Summary rows are left out, such as {cells[0]!r} on line {number}.")
        self._skipped_summary = True
        return True

    def _fitted(self, number: int, cells: list[str]) -> list[str]:
        width = len(self._layout.names)
        if len(cells) == width or not any(cells):
            return cells if any(cells) else [""] * width
        if len(cells) > width and not any(cells[width:]):
            return cells[:width]
        # A remark after the last number may have any number of words.
        delimiter, words = self._layout.delimiter, cells[self._layout.last_value + 1 :]
        if len(cells) > width and is_text(words[0]):
            last = [delimiter.join(cells[width - 1 :])]
            return (
                cells[:width] if self._layout.last_value == width - 1 else cells[: width - 1] + last
            )
        is_whole = self._layout.last_value < len(cells) < width and all(map(is_text, words))
        if is_whole and delimiter == " ":  # between blanks, an empty cell cannot be written
            return cells + [""] * (width - len(cells))
        shown = delimiter.join(cells)[:60]
        raise TableError(
            f"line {number}: {shown!r} has {len(cells)} cells where the other rows have {width}. "
            "Complete or remove the line; write a missing reading as NaN."
        )

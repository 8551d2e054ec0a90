"""Bytes to numbered lines, a block at a time: encodings and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from service.readers.options import TableError, TableOptions
from service.readers.source import Request

BLOCK_CHARACTERS = 1 << 20

_LINES_PER_SAMPLE, _SPARE_LINES = 3, 1000  # room for blank lines and comments under a limit
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # as a terminal's log keeps them
_UNDECODED = re.compile("[\udc80-\udcff]")


@dataclass(frozen=True)
class Block:
    """Consecutive lines."""

    first: int  # the number of the first in the file, counted from 1
    text: str  # each line ends in a line break

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")[:-1]

    def starting_at(self, number: int) -> "Block":
        if number <= self.first:
            return self
        return Block(number, "\n".join([*self.lines[number - self.first :], ""]))


def read_text(file: io.BufferedReader, request: Request) -> Iterator[str]:
    """Yield, in chunks, the text after the lines that the user skips."""
    options, number = request.options, 1
    try:
        text = _decode(file, options)
        while number <= options.skip and (line := text.readline(BLOCK_CHARACTERS)):
            number += line.endswith("\n")
        while chunk := text.read(BLOCK_CHARACTERS):
            number += chunk.count("\n")
            if chunk := _mend(chunk, request):
                yield chunk
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise TableError(
            f"The gzip data is cut short or damaged after line {number - 1}. Copy the file again."
        ) from None
    except UnicodeError:
        raise TableError(
            f"The text after line {number - 1} is cut short or in another encoding. "
            f"Give the right one with {options.spell('encoding', 'NAME')}."
        ) from None


def blocks_of(chunks: Iterator[str], request: Request) -> Iterator[Block]:
    number, rest = request.options.skip + 1, ""
    while (chunk := next(chunks, "")) or rest:
        whole, end, rest = (rest + (chunk or "\n")).rpartition("\n")
        block = Block(number, whole + end)
        number += block.text.count("\n")
        if len(rest) > BLOCK_CHARACTERS:
            raise TableError(
                f"line {number}: is longer than the limit of "
                f"{BLOCK_CHARACTERS:,} characters. Put each sample on a line of its own."
            )
        request.limits.check_rows((number - _SPARE_LINES) // _LINES_PER_SAMPLE)
        if block.text:
            yield block


def _decode(file: io.BufferedReader, options: TableOptions) -> io.TextIOWrapper:
    start = file.peek(64)[:64]
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or options.encoding or _unmarked_encoding(start)
    # Only a guessed UTF-8 lets stray bytes through, for _mend to read as a legacy code page.
    return io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8" else "strict")


def _unmarked_encoding(start: bytes) -> str:
    """In UTF-16, every other byte of plain text is zero."""
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"


def _mend(chunk: str, request: Request) -> str:
    """Digits are the same in every legacy code page, so a wrong guess can only spoil a name."""
    if not chunk.isascii() and _UNDECODED.search(chunk):
        note = (
            "The text is not UTF-8 and was read as Windows-1252. "
            f"If names look wrong, give {request.options.spell('encoding', 'NAME')}."
        )
        if note not in request.notes:
            request.notes.append(note)
        chunk = chunk.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    if "\x1b" in chunk:
        chunk = _COLOUR.sub("", chunk)
    # Byte-order marks also turn up where files were joined; 0x1A ends a DOS file.
    return chunk.replace("\ufeff", "").replace("\x1a", "")

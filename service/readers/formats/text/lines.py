"""Bytes to numbered lines, a block at a time: compression, encodings and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from service.readers.options import TableError, TableOptions

BLOCK_CHARACTERS = 1 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"BZh9": "compressed with bzip2. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    _GZIP: "compressed with gzip. Unpack it first",
    b"PAR1": "a Parquet file. Save it as CSV",
    b"\x93NUMPY": "a NumPy array. Save it as CSV",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


@dataclass(frozen=True)
class Block:
    """Consecutive lines without their ends."""

    first: int  # the number of lines[0] in the file, counted from 1
    lines: list[str]


class _Peeked(io.RawIOBase):
    """A source whose first bytes can be looked at, although a pipe cannot be rewound."""

    def __init__(self, source: Readable) -> None:
        self._source = source
        self.start = self._unread = source.read(64)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._source.read(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        return len(data)


def read_blocks(
    source: Readable, options: TableOptions, notes: list[str], gunzip: bool
) -> Iterator[Block]:
    """Yield the lines after those that the user skips."""
    number, rest = 1, ""
    try:
        text = _decode(source, options, gunzip)
        while (chunk := text.read(BLOCK_CHARACTERS)) or rest:
            *lines, rest = (rest + _mend(chunk or "\n", options, notes)).split("\n")
            if len(rest) > BLOCK_CHARACTERS:
                raise TableError(
                    f"line {number + len(lines)}: is longer than the limit of "
                    f"{BLOCK_CHARACTERS:,} characters. Put each sample on a line of its own."
                )
            skipped = min(max(options.skip + 1 - number, 0), len(lines))
            if skipped < len(lines):
                yield Block(number + skipped, lines[skipped:])
            number += len(lines)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise TableError(
            f"The gzip data is cut short or damaged after line {number - 1}. Copy the file again."
        ) from None
    except UnicodeError:
        raise TableError(
            f"The text after line {number - 1} is cut short or in another encoding. "
            f"Give the right one with {options.spell('encoding', 'NAME')}."
        ) from None


def _decode(source: Readable, options: TableOptions, gunzip: bool) -> io.TextIOWrapper:
    raw = _Peeked(source)
    if gunzip and raw.start.startswith(_GZIP):
        raw = _Peeked(gzip.GzipFile(fileobj=io.BufferedReader(raw)))
    for magic, verdict in _OTHER_FORMATS.items():
        if raw.start.startswith(magic):
            raise TableError(f"This is not a text table: it is {verdict}.")
    marked = next((name for mark, name in _MARKS.items() if raw.start.startswith(mark)), None)
    encoding = marked or options.encoding or _unmarked_encoding(raw.start)
    # Only a guessed UTF-8 lets stray bytes through, for _mend to read as a legacy code page.
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    return io.TextIOWrapper(io.BufferedReader(raw), encoding, errors)


def _unmarked_encoding(start: bytes) -> str:
    """In UTF-16, every other byte of plain text is zero."""
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else "utf-8"


def _mend(chunk: str, options: TableOptions, notes: list[str]) -> str:
    """Digits are the same in every legacy code page, so a wrong guess can only spoil a name."""
    if not chunk.isascii() and _UNDECODED.search(chunk):
        note = (
            "The text is not UTF-8 and was read as Windows-1252. "
            f"If names look wrong, give {options.spell('encoding', 'NAME')}."
        )
        if note not in notes:
            notes.append(note)
        chunk = chunk.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    # Byte-order marks also turn up where files were joined; 0x1A ends a DOS file.
    return chunk.replace("\ufeff", "").replace("\x1a", "")

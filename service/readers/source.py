"""What every format yields: named columns, a block of rows at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.readers.options import TableError, TableOptions
from service.readers.wire.errors import TooLargeError

BLOCK_CELLS = 1 << 19  # bounds a block's memory, however wide the table
LONGEST_LIST = 64  # a longer one, such as a laser scan, is not taken apart into columns
COPY_NAME = "mdm-copy.db3"  # of a temporary copy; the library for ROS 2 bags minds the suffix

# Text as it was written, or an array of numbers (NaN is missing) or of times (NaT is missing).
Cells = Sequence[str] | NDArray[Any]


@dataclass(frozen=True)
class Rows:
    """A block of samples, column by column."""

    numbers: Sequence[int]  # of each row's line or message in the file, counted from 1
    columns: Mapping[int, Cells]  # by position; those that are not needed may be absent

    def select(self, keep: NDArray[np.bool_]) -> "Rows":
        if keep.all():
            return self
        mask = keep.tolist()
        columns = {
            k: cells[keep] if isinstance(cells, np.ndarray) else list(compress(cells, mask))
            for k, cells in self.columns.items()
        }
        return Rows(list(compress(self.numbers, mask)), columns)


@dataclass
class Needed:
    """The columns to read. The first block holds them all; the table then narrows this down."""

    verbatim: list[int]  # stamps and labels, which a float could not hold exactly
    floats: list[int] = field(default_factory=list)  # a text format may parse these itself
    decimal_mark: str | None = None  # once the numbers have shown it

    @property
    def positions(self) -> list[int]:
        return sorted({*self.verbatim, *self.floats})


@dataclass(frozen=True)
class Source:
    """One table of a file."""

    names: list[str]  # one per column; blank where the file gives none
    read: Callable[[Needed], Iterator[Rows]]  # is called once
    row_word: str = "row"  # how an error refers to a row
    count: int | None = None  # of rows, if the file tells
    delimiter: str = ""  # of text
    is_log: bool = False  # a recorder named the fields, so their names fix meanings and units
    is_sparse: bool = False  # a row with none of the channels is some other kind of record
    # What the format itself says of its columns, by their positions:
    measured: Sequence[int] | None = None  # only these may hold readings
    channels: Sequence[int] = ()  # the default ones
    tags: Sequence[int] = ()  # these tell devices apart
    track: int | None = None
    doubt: str | None = None  # why the cells may be no columns at all


@dataclass(frozen=True)
class Topic:
    """A table among several: a log's topic, a workbook's sheet, a group of variables."""

    name: str
    description: str
    open: Callable[[], Source]


@dataclass(frozen=True)
class Limits:
    """What an uploaded file may grow to when it is unpacked."""

    max_bytes: float = np.inf
    max_rows: float = np.inf

    def check_bytes(self, size: int) -> None:
        if size > self.max_bytes:
            raise TooLargeError(
                f"body: unpacked, it is past the limit of {self.max_bytes:,} bytes. "
                "Send a shorter record, or run `mdm fit`, which has no such limit."
            )

    def check_rows(self, count: int) -> None:
        if count > self.max_rows:
            raise TooLargeError(
                f"z: the rows are past the limit of {self.max_rows:,} samples in a batch. "
                "Send several batches, as `mdm push` does, or run `mdm fit`."
            )


@dataclass(frozen=True)
class Request:
    """What a format is told, and where it leaves its notes and the files that it keeps open."""

    options: TableOptions
    limits: Limits
    channel_count: int | None
    notes: list[str] = field(default_factory=list)
    resources: ExitStack = field(default_factory=ExitStack)

    def accept_damage(self, finding: str) -> None:
        """A recorder that loses power leaves a file that is good up to there."""
        if not self.options.salvage:
            remedy = self.options.spell("salvage", True)
            raise TableError(f"{finding}. Copy it again, or give {remedy} to read what is whole.")
        self.notes.append(f"{finding}; what is whole of it was read.")


def array_source(names: list[str], arrays: Sequence[Cells], *, is_log: bool = False) -> Source:
    """Serve columns that are in memory, or mapped into it."""
    count, step = len(arrays[0]), block_rows(len(names))

    def read(needed: Needed) -> Iterator[Rows]:
        for start in range(0, count, step):
            stop = min(start + step, count)
            columns = {k: arrays[k][start:stop] for k in needed.positions}
            yield Rows(range(start + 1, stop + 1), columns)

    return Source(names, read, count=count, is_log=is_log)


def block_rows(width: int) -> int:
    return max(BLOCK_CELLS // max(width, 8), 16)


def as_text(cells: Cells) -> Sequence[str]:
    """Spell cells as a CSV file of them would, with a blank for what is missing."""
    if not isinstance(cells, np.ndarray):
        return cells
    if cells.dtype.kind in "Mm":
        stamps = cells.astype(f"{cells.dtype.kind}8[ns]").view("M8[ns]")
        return ["" if text == "NaT" else text for text in np.datetime_as_string(stamps).tolist()]
    return ["" if text == "nan" else text.removesuffix(".0") for text in cells.astype(str).tolist()]

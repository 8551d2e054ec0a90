"""A file of any format as a series of batches."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mdm_core import Batch, Spec
from service.readers.cells.numbers import Column, Numbers, is_blank
from service.readers.formats.detect import Readable, open_topics
from service.readers.options import TableError, TableOptions
from service.readers.source import Limits, Needed, Request, Rows, as_text
from service.readers.specs import channel_count
from service.readers.table.batches import batch_of, joined, rows_of
from service.readers.table.columns import Chooser
from service.readers.table.devices import DeviceWatch
from service.readers.table.header import Header
from service.readers.table.time_column import TimeColumn
from service.readers.table.topics import open_topic

Floats = NDArray[np.float64]

_BLANK_ROWS = 1 << 16  # the most that one batch restores
_MOST_GROUPS = 10_000
_LONGEST_LABEL = 200  # characters; every label in a block takes the room of the longest
_NO_POSITION = -2e10  # Septentrio's
_NO_SAMPLES = "The table has no samples. Give one line per sample."


class Table:
    """Reads the top of a file at once, and the rest on demand, a block at a time.

    Attributes:
        channels: the names of the measured columns; positions where they have none.
        named: whether the file gives those names.
        truths: the names of the columns of true values, which come as each batch's `truth`.
        timed: whether batches carry time stamps.
        geodetic: whether the channels are latitude, longitude and maybe height.
        devices: tells whether the rows seem to come from several devices.
        notes: what was assumed. Reading may add to it.
        is_text: whether it is a text table, whose bytes are read only as its rows are.
        count, done: the rows in the file, if it tells, and those read so far.
    """

    def __init__(
        self,
        file: Readable | None,
        options: TableOptions | None = None,
        spec: Spec | None = None,
        *,
        path: Path | None = None,
        limits: Limits | None = None,
        gunzip: bool = True,
    ) -> None:
        """Find the format and the columns. The spec's channels, if any, are the default columns."""
        self.options = options = options or TableOptions()
        count = channel_count(spec) if spec else None
        self._request = request = Request(options, limits or Limits(), count)
        self.notes = request.notes
        try:
            self._source = open_topic(open_topics(file, path, request, gunzip), request, spec)
            request.limits.check_rows(self._source.count or 0)
            self._needed = Needed(list(range(len(self._source.names))))
            blocks = self._source.read(self._needed)
            head = next(blocks, None)
            if head is None:
                raise TableError(_NO_SAMPLES)
            self._header = header = Header(self._source.names)
            self._roles = roles = Chooser(self._source, header, head, request, spec).choose()
        except BaseException:
            request.resources.close()
            raise
        self._blocks = chain([head], blocks)
        self.channels = tuple(header.labels[k] for k in roles.channels)
        self.truths = tuple(header.labels[k] for k in roles.truth)
        self.named = all(header.names[k] for k in roles.channels)
        self.timed, self.geodetic = bool(roles.time), roles.geodetic
        self.is_text = self._source.row_word == "line" and not self._source.is_log
        self.count, self.done = self._source.count, 0
        self._numbers = Numbers(options, self._source.delimiter)
        # Each track has its own stamps, so they may fall from one row to the next.
        timing = replace(options, any_order=options.any_order or bool(roles.track))
        self._times = TimeColumn(self._numbers, timing, self.notes, roles.time_unit, roles.frame)
        self.devices = DeviceWatch(header, roles.labels, self._source.tags, options, self.notes)
        self._groups: set[str] = set()
        self._without_fix = 0
        self._unweighted: Counter[str] = Counter()  # readings, by the figure that they lack

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._request.resources.close()

    def grouped_batches(self) -> Iterator[tuple[str, Batch]]:
        """Yield the samples, once, with their group. A faulty row raises when it is reached."""
        any_batch = False
        for rows in self._samples():
            if isinstance(rows, int):
                blank = np.full((rows, 1), np.nan)
                truth = blank.repeat(len(self.truths), 1) if self.truths else None
                yield "", batch_of({"z": blank.repeat(len(self.channels), 1), "truth": truth})
                continue
            for pair in self._convert(rows):
                any_batch = True
                yield pair
        if not any_batch:
            raise TableError(
                "No row has a position fix. Record under open sky."
                if self._without_fix
                else _NO_SAMPLES
            )
        if self._without_fix:
            self.notes.append(f"Rows with no fix are left out: {self._without_fix:,}.")
        for figure, count in (+self._unweighted).items():
            self.notes.append(f"Readings with no {figure} above 0 are left out: {count:,}.")

    def batches(self) -> Iterator[Batch]:
        return (batch for _, batch in self.grouped_batches())

    def read(self) -> Batch:
        """Return all samples as one batch."""
        return joined(list(self.batches()))

    def _samples(self) -> Iterator[Rows | int]:
        """Yield blocks of rows, and counts of blank rows that stand for missed samples."""
        roles, needed = self._roles, self._needed
        held = 0  # blank rows, which are samples only if readings follow them
        needs_cells = roles.inputs or roles.sigma or roles.scale or roles.track or roles.group
        for rows in self._blocks:
            is_sparse = self._source.is_sparse
            keep = _filled_rows(rows, roles.channels if is_sparse else list(rows.columns))
            if not (roles.ordered or needs_cells or is_sparse):
                keep = np.maximum.accumulate(keep[::-1])[::-1]
                if keep.any():
                    self._count(held)
                    yield from (min(_BLANK_ROWS, held - k) for k in range(0, held, _BLANK_ROWS))
                    held = 0
                held += int(np.count_nonzero(~keep))
            if keep.any():
                self._count(int(np.count_nonzero(keep)))
                yield rows.select(keep)
            needed.verbatim = roles.time + roles.track + roles.group + self.devices.positions
            needed.floats, needed.decimal_mark = roles.numeric, self._numbers.mark

    def _count(self, rows: int) -> None:
        self.done += rows
        self._request.limits.check_rows(self.done)

    def _convert(self, rows: Rows) -> Iterator[tuple[str, Batch]]:
        roles = self._roles
        self._numbers.settle(self._columns(rows, roles.numeric + roles.time))
        z = self._floats(rows, roles.channels)
        if roles.factors:
            z *= roles.factors
        fixed = self._has_fix(rows)
        z[~fixed] = np.nan
        self._without_fix += int(np.count_nonzero(~fixed))
        if self.timed:
            # A row with neither time nor reading, such as a remark in another column, is no sample.
            keep = np.count_nonzero(~np.isnan(z), axis=1) > 0
            time = self._columns(rows, roles.time)[0]
            for row in np.flatnonzero(~keep & fixed).tolist():
                keep[row] = not is_blank(time.cell(row))
            rows, z = rows.select(keep), z[keep]
        if not len(z):
            return
        self.devices.look(rows, z)
        arrays = {
            "z": z,
            "u": self._inputs(rows),
            "sigma": self._weights(rows, roles.sigma, z, "accuracy figure"),
            "scale": self._weights(rows, roles.scale, z, "scale"),
            "t": self._times.nanoseconds(*self._columns(rows, roles.time)) if self.timed else None,
            "track": _labels(*self._columns(rows, roles.track)) if roles.track else None,
            "truth": self._floats(rows, roles.truth) if roles.truth else None,
        }
        if roles.group:
            yield from self._by_group(self._columns(rows, roles.group)[0], batch_of(arrays))
        else:
            yield "", batch_of(arrays)

    def _has_fix(self, rows: Rows) -> NDArray[np.bool_]:
        fix, fixed = self._roles.fix, np.ones(len(rows.numbers), dtype=bool)
        if fix:
            # A receiver that has no fix reports a blank, 0° north and 0° east, or a code.
            position = self._floats(rows, fix.channels[:2])
            fixed &= (np.abs(position).sum(axis=1) > 0) & (position[:, 0] != _NO_POSITION)
            if fix.status:
                fixed &= ~np.isin(self._floats(rows, [fix.status[0]])[:, 0], fix.status[1])
        return fixed

    def _inputs(self, rows: Rows) -> Floats | None:
        if not self._roles.inputs:
            return None
        u = self._floats(rows, self._roles.inputs)
        for row, k in np.argwhere(np.isnan(u)).tolist():
            column = self._columns(rows, self._roles.inputs)[k]
            column.refuse(row, "leaves an input open. Give a number, 0 if there was no input.")
        return u

    def _weights(self, rows: Rows, positions: list[int], z: Floats, figure: str) -> Floats | None:
        """A reading without its sigma or scale cannot be weighted, and is made a missing one."""
        if not positions:
            return None
        values = self._floats(rows, positions)
        unknown = np.broadcast_to(~(values > 0), z.shape)
        self._unweighted[figure] += int(np.count_nonzero(unknown & ~np.isnan(z)))
        z[unknown] = np.nan
        values = np.where(values > 0, values, 1.0)
        return values[:, 0] if values.shape[1] == 1 else values

    def _by_group(self, column: Column, batch: Batch) -> Iterator[tuple[str, Batch]]:
        members: dict[str, list[int]] = {}
        for row, cell in enumerate(as_text(column.cells)):
            members.setdefault(cell.strip() or "(blank)", []).append(row)
        self._groups |= members.keys()
        if len(self._groups) > _MOST_GROUPS:
            raise TableError(
                f"Column {column.name} has more than {_MOST_GROUPS:,} different values. "
                "Group by the column that names the device."
            )
        return ((key, rows_of(batch, own)) for key, own in members.items())

    def _floats(self, rows: Rows, positions: list[int]) -> Floats:
        return np.column_stack([self._numbers.floats(c) for c in self._columns(rows, positions)])

    def _columns(self, rows: Rows, positions: list[int]) -> list[Column]:
        labels, word = self._header.labels, self._source.row_word
        return [Column(labels[k], rows.columns[k], rows.numbers, word) for k in positions]


def _labels(column: Column) -> NDArray[np.str_]:
    """Always text, so that a track keeps its label in a block where others are words."""
    labels = list(map(str.strip, as_text(column.cells)))
    if "" in labels:
        column.refuse(labels.index(""), "names no track. Fill it in, or remove the row.")
    if len(longest := max(labels, key=len)) > _LONGEST_LABEL:
        cause = f"is longer than {_LONGEST_LABEL} characters. Give the track a shorter label."
        column.refuse(labels.index(longest), cause)
    return np.array(labels)


def _filled_rows(rows: Rows, positions: list[int]) -> NDArray[np.bool_]:
    """Only text has rows of blank cells."""
    columns = [rows.columns[k] for k in positions]
    if any(isinstance(cells, np.ndarray) for cells in columns) or "" not in columns[0]:
        return np.ones(len(rows.numbers), dtype=bool)
    return np.fromiter(map(any, zip(*columns, strict=True)), bool, len(rows.numbers))

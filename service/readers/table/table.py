"""A table as a series of batches, and the spec that its columns complete."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from mdm_core import Batch, Spec
from service.readers.cells.numbers import Column, Numbers, is_blank
from service.readers.formats.text.layout import find_layout
from service.readers.formats.text.lines import Readable, read_blocks
from service.readers.formats.text.rows import Cells, read_cells
from service.readers.options import TableError, TableOptions
from service.readers.table.columns import Chooser, Wanted
from service.readers.table.time_column import Stamps

_IMU_CHANNELS = 6
_BLANK_ROWS = 1 << 16  # the most that one batch restores


class Table:
    """Reads the top of a table at once, and the rest on demand in constant memory.

    Attributes:
        channels: the names of the measured columns; positions where they have none.
        named: whether a header gives those names.
        timed: whether batches carry time stamps.
        notes: what was assumed. Reading may add to it.
    """

    def __init__(
        self,
        source: Readable,
        options: TableOptions | None = None,
        spec: Spec | None = None,
        *,
        gunzip: bool = True,
    ) -> None:
        """Find the layout and the columns. The spec's channels, if any, are the default columns."""
        self.options = options = options or TableOptions()
        self.notes: list[str] = []
        blocks = read_blocks(source, options, self.notes, gunzip)
        head = next(blocks, None)
        if head is None:
            raise TableError("The table is empty. Give one line per sample.")
        wanted = Wanted(spec.channels, _channel_count(spec)) if spec else Wanted(None, None)
        layout = find_layout(head, options, wanted.count)
        cells = read_cells(chain([head], blocks), layout, self.notes)
        first = next(cells, None)
        if first is None:
            raise TableError("The table has no samples. Give one line per sample.")
        self._cells = chain([first], cells)
        chooser = Chooser(layout.names, first, options)
        self._roles, self._labels = chooser.choose(wanted), chooser.labels
        self.notes += chooser.notes
        self.channels = tuple(self._labels[k] for k in self._roles.channels)
        self.named = all(layout.names[k] for k in self._roles.channels)
        self.timed = bool(self._roles.time)
        self._numbers = Numbers(options, layout.delimiter)
        self._stamps = Stamps(self._numbers, options, self.notes)

    def batches(self) -> Iterator[Batch]:
        """Yield the samples, once. A faulty line raises TableError when it is reached."""
        held = 0  # blank rows, which are samples only if readings follow them
        for cells in self._cells:
            filled = _filled_rows(cells)
            if self._roles.ordered or self._roles.inputs:
                keep = filled
            else:
                keep = np.maximum.accumulate(filled[::-1])[::-1]
                if keep.any():
                    yield from self._blank_batches(held)
                    held = 0
                held += int(np.count_nonzero(~keep))
            if keep.any() and (batch := self._convert(_select(cells, keep))) is not None:
                yield batch

    def read(self) -> Batch:
        """Return all samples as one batch."""
        batches = list(self.batches())
        if not batches:
            raise TableError("The table has no samples. Give one line per sample.")
        return Batch(
            z=np.concatenate([batch.z for batch in batches]),
            t=np.concatenate([batch.t for batch in batches]) if self.timed else None,
            time_unit="ns" if self.timed else None,
            u=np.concatenate([batch.u for batch in batches]) if self._roles.inputs else None,
        )

    def _blank_batches(self, count: int) -> Iterator[Batch]:
        for done in range(0, count, _BLANK_ROWS):
            yield Batch(np.full((min(_BLANK_ROWS, count - done), len(self.channels)), np.nan))

    def _convert(self, cells: Cells) -> Batch | None:
        roles = self._roles
        self._numbers.settle(self._columns(cells, roles.channels + roles.inputs + roles.time))
        z = self._floats(cells, roles.channels)
        if not self.timed:
            return Batch(z, u=self._inputs(cells))
        # A row with neither time nor reading, such as a remark in another column, is no sample.
        keep = np.count_nonzero(~np.isnan(z), axis=1) > 0
        for row in np.flatnonzero(~keep).tolist():
            keep[row] = not is_blank(cells.columns[roles.time[0]][row])
        if not keep.any():
            return None
        cells = _select(cells, keep)
        time, *clock = self._columns(cells, roles.time)
        if clock:
            joined = list(map(" ".join, zip(time.cells, clock[0].cells, strict=True)))
            time = Column(time.name, joined, time.lines)
        return Batch(z[keep], self._stamps.nanoseconds(time), "ns", self._inputs(cells))

    def _inputs(self, cells: Cells) -> NDArray[np.float64] | None:
        if not self._roles.inputs:
            return None
        u = self._floats(cells, self._roles.inputs)
        for row, k in np.argwhere(np.isnan(u)).tolist():
            column = self._columns(cells, self._roles.inputs)[k]
            column.refuse(row, "leaves an input open. Give a number, 0 if there was no input.")
        return u

    def _floats(self, cells: Cells, positions: list[int]) -> NDArray[np.float64]:
        return np.column_stack([self._numbers.floats(c) for c in self._columns(cells, positions)])

    def _columns(self, cells: Cells, positions: list[int]) -> list[Column]:
        return [Column(self._labels[k], cells.columns[k], cells.lines) for k in positions]


def _filled_rows(cells: Cells) -> NDArray[np.bool_]:
    if "" not in cells.columns[0]:
        return np.ones(len(cells.lines), dtype=bool)
    return np.fromiter(map(any, zip(*cells.columns, strict=True)), bool, len(cells.lines))


def _select(cells: Cells, keep: NDArray[np.bool_]) -> Cells:
    if keep.all():
        return cells
    mask = keep.tolist()
    return Cells(
        list(compress(cells.lines, mask)), [list(compress(c, mask)) for c in cells.columns]
    )


def _channel_count(spec: Spec) -> int | None:
    model = spec.model
    if model.H is not None:
        return len(model.H)
    if model.preset == "imu":
        return _IMU_CHANNELS
    if model.clocks is not None:
        return model.clocks - 1
    return model.axes or (len(spec.channels) if spec.channels else None)


def spec_for(spec: Spec, table: Table) -> Spec:
    """Fill in what the spec leaves to the table: the number of axes, and the channels' names."""
    document = spec.model_dump(exclude_none=True)
    preset, count = spec.model.preset, len(table.channels)
    if preset == "clock_ensemble":
        document["model"]["clocks"] = count + 1
    elif preset == "imu":
        _check_imu_order(table.channels, table.options)
    elif preset is not None:
        document["model"]["axes"] = count
    if table.named:
        document.setdefault("channels", list(table.channels))
    return Spec.parse(document)


def _check_imu_order(names: Sequence[str], options: TableOptions) -> None:
    """Many loggers write the accelerometer first, which would swap the two sensors' noise."""
    if all(re.search(r"acc|^a(?:_|[xyz]\b)", name, re.IGNORECASE) for name in names[:3]):
        swapped = options.spell("columns", ",".join([*names[3:], *names[:3]]))
        raise TableError(f"The imu preset takes the gyroscope's columns first. Give {swapped}.")

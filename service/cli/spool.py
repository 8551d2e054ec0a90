"""Parsed batches kept on disk, because a fit reads its record many times and a pipe only once."""

from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from mdm_core import Batch


class Spool:
    """Can be iterated again and again, one pass at a time, in the memory of one batch."""

    def __init__(self, file: IO[bytes], batches: Iterable[Batch]) -> None:
        self._file, self._count = file, 0
        self._fields: list[str] = []
        self.rows = 0
        for batch in batches:
            self._fields = [name for name in "ztu" if getattr(batch, name) is not None]
            for name in self._fields:
                np.save(file, getattr(batch, name))
            self._count += 1
            self.rows += len(batch.z)

    def __iter__(self) -> Iterator[Batch]:
        self._file.seek(0)
        for _ in range(self._count):
            arrays = {name: np.load(self._file) for name in self._fields}
            yield Batch(**arrays, time_unit="ns" if "t" in arrays else None)


def rows_of(batch: Batch, start: int, stop: int) -> Batch:
    """Return part of a batch that a table gave."""
    t, u = (None if column is None else column[start:stop] for column in (batch.t, batch.u))
    return Batch(batch.z[start:stop], t, batch.time_unit, u)

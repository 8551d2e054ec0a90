"""Parsed batches kept on disk, because a fit reads its record many times and a pipe only once."""

import os
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from mdm_core import Batch
from service.readers.table.batches import arrays_of, batch_of


class Spool:
    """Can be iterated again and again, in the memory of one batch. Spools may share a file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._offsets: list[int] = []
        self._fields: list[str] = []
        self.rows = 0

    def add(self, batch: Batch) -> None:
        arrays = arrays_of(batch)
        self._fields = list(arrays)
        self._offsets.append(self._file.seek(0, os.SEEK_END))
        for array in arrays.values():
            np.save(self._file, array.astype(str) if array.dtype == object else array)  # no pickle
        self.rows += len(batch.z)

    def __iter__(self) -> Iterator[Batch]:
        for offset in self._offsets:
            self._file.seek(offset)
            yield batch_of({name: np.load(self._file) for name in self._fields})


def spool_groups(file: IO[bytes], batches: Iterable[tuple[str, Batch]]) -> dict[str, Spool]:
    spools: dict[str, Spool] = {}
    for key, batch in batches:
        spools.setdefault(key, Spool(file)).add(batch)
    return spools
